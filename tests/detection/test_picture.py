from dataclasses import replace

import numpy as np
import pytest

from sinocal.detection.noise import Sinogram, weigh
from sinocal.detection.picture import By, Picture, Shadows, improve_shapes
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


@pytest.mark.parametrize("tail", [0.0, -2.0])
def test_the_derivatives_are_those_of_the_shadows_that_are_taken_out(draw, tail):
    random, shapes = np.random.default_rng(0), Shapes(np.array([5.0, 7.0]), np.array([0.6, 0.4]), 0.9, tail=tail)
    column = np.where(random.random(draw.column.shape) < 0.1, np.nan, draw.column)
    shadows = Shadows(shapes, column, random.integers(2, size=column.shape), *random.uniform(0.9, 1.1, (2, 60, 4)))
    picture = Picture(weigh(draw.rods(draw.column, 5.0, 0.6)), shadows, 10)
    probe, step = random.normal(size=picture.values.shape), 1e-7 * np.eye(4)[2]
    residual, derivatives = picture.compare(shadows, By.STRETCH, By.COLUMN, By.GAIN)
    changes = {"stretch": shadows.stretch * (1 + step), "column": column + step, "gain": shadows.gain * (1 + step)}
    for row, (name, changed) in enumerate(changes.items()):
        rate = (residual - picture.compare(replace(shadows, **{name: changed}))[0]) / 1e-7
        assert derivatives.along(probe)[:, 4 * row + 2] == pytest.approx(np.sum(rate * probe, axis=1), abs=1e-3)


def test_the_true_shadows_leave_nothing(draw):
    shadows = Shadows.at(Shapes(np.array([5.0]), np.array([0.6]), 0.9), draw.column, np.zeros(4, dtype=int))
    rods, bare = (draw.rods(draw.column, 5.0, height, 0.9, noise=0) for height in (0.6, 0))
    picture = Picture(Sinogram(rods - bare, np.ones(rods.shape)), shadows, 10)
    assert np.abs(picture.compare(shadows)[0] * picture.background.weight).max() < 0.005
