import numpy as np
import pytest
from scipy import ndimage

from sinocal.detection.textured import find_by_template, learn_template
from sinocal.model import Exposure, Scan


def grains(shape):
    return ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 0.6, shape), (0, 2.5, 2.5)).astype(np.float32)


def test_balls_among_grains_are_found_by_their_template(draw):
    stack = draw.balls(draw.centre, 4.0, 0.5)
    stack += grains(stack.shape)
    template = learn_template(list(stack[::5]), Exposure())
    assert (template.radius * template.whitener.factor, template.height) == pytest.approx((4, 0.5), rel=0.15)
    centres = find_by_template(Scan.of(stack), template)[0]
    found = np.column_stack([centres.column, centres.row])[np.lexsort([centres.row, centres.view])]
    assert found == pytest.approx(draw.centre.reshape(-1, 2), abs=0.2)


def test_grains_alone_give_no_template(draw):
    stack = draw.balls(draw.centre[:4], 4.0, 0.0)
    assert learn_template(list(stack + grains(stack.shape)), Exposure()) is None
