import numpy as np
import pytest
from scipy import ndimage

import sinocal
from sinocal.detection.balls import find_balls
from sinocal.detection.survey import survey
from sinocal.model import Scan


def places(centres):
    """As (views, balls, 2), from the top down."""
    order = np.lexsort([centres.row, centres.view])
    return np.column_stack([centres.column, centres.row])[order].reshape(centres.views, -1, 2)


@pytest.mark.parametrize("height", [0.5, -0.5])
def test_dark_and_bright_balls_are_found_with_their_size(draw, height):
    scan = Scan.of(draw.balls(draw.centre, 4.0, height))
    (kind,) = survey(scan).kinds
    assert (kind.radius, kind.height) == pytest.approx((4, height), rel=0.03)
    centres, heights, blank = find_balls(scan, (kind,))
    assert places(centres) == pytest.approx(draw.centre, abs=0.05)
    assert heights == pytest.approx(height, rel=0.04)
    assert not blank.any()


def test_a_blank_view_is_named(draw):
    stack = draw.balls(draw.centre, 4.0, 0.5)
    stack[5] = 0
    assert np.flatnonzero(find_balls(Scan.of(stack), survey(Scan.of(stack)).kinds)[2]).tolist() == [5]


@pytest.mark.parametrize("beam_reads_darker", [False, True])
@pytest.mark.parametrize("leak", [0.001, 0.02])
@pytest.mark.parametrize("power", [2, 20], ids=["round", "square"])
def test_one_ball_in_a_small_collimated_field(draw, beam_reads_darker, leak, power):
    centre = np.array([100.0, 78]) + np.random.default_rng(2).normal(0, 1, (7, 1, 2))
    w, u = np.mgrid[:160, :200]
    field = ndimage.gaussian_filter(1.0 * (((u - 100) / 21) ** power + ((w - 80) / 19) ** power < 1), 1.2) + leak
    counts = np.random.default_rng(3).poisson(8000 * field * np.exp(-draw.balls(centre, 4.0, 0.3, 0, (160, 200))))
    scan = sinocal.read((16383 - counts if beam_reads_darker else counts).astype(np.uint16))
    seen = survey(scan)
    assert [kind.radius for kind in seen.kinds] == pytest.approx([4], rel=0.1)
    assert not seen.cluttered
    assert places(find_balls(scan, seen.kinds)[0]) == pytest.approx(centre, abs=0.15)
