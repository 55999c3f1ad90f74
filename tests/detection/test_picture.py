import numpy as np
import pytest

from sinocal.detection.noise import weigh
from sinocal.detection.picture import Picture, Shadows, improve_shapes
from sinocal.detection.shapes import Shapes


def test_rough_shapes_converge_on_the_true_ones(draw):
    shadows = Shadows.at(Shapes(np.array([5.5]), np.array([0.4]), 0.6), draw.column, np.zeros(4, dtype=int))
    picture = Picture(weigh(draw.rods(draw.column, 5.0, 0.6, 0.9)), shadows, 10)
    for _ in range(6):
        shadows = improve_shapes(picture, shadows, adapt=0)
    shapes = shadows.shapes
    assert [*shapes.radius, *shapes.height, shapes.blur] == pytest.approx([5, 0.6, 0.9], rel=0.02)


def test_a_wild_stretch_does_not_widen_the_windows_beyond_the_detector(draw):
    column, shapes = draw.column[:, :1], Shapes(np.array([5.0]), np.array([0.6]), 0.7)
    shadows = Shadows(shapes, column, np.zeros(column.shape, dtype=int), 1e6 + 0 * column, 1 + 0 * column)
    assert Picture(weigh(draw.rods(column, 5.0, 0.6)), shadows, 10).values.shape[1] < 2 * 300
