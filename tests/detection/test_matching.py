import numpy as np
import pytest

from sinocal.detection.matching import Matches, pursue
from sinocal.detection.picture import Shadows
from sinocal.detection.shapes import Shapes

SHAPES = Shapes(np.array([3.0, 6.0]), np.array([1.0, 1.0]), 0.7)
LAGS = np.arange(-40, 41)
# The products of two Gaussians, of these stds and of unit height.
STDS = np.array([2.0, 4.0])
SQUARES = (STDS[:, None] ** 2 + STDS**2)[..., None]
OVERLAP = np.outer(STDS, STDS)[..., None] * np.sqrt(2 * np.pi / SQUARES) * np.exp(-(LAGS**2) / SQUARES / 2)


def matches_of(column, kind):
    match = np.zeros((2, len(column), 120), dtype=np.float32)
    for view, slot in np.argwhere(np.isfinite(column)):
        for own in range(2):
            match[own, view] += np.interp(np.arange(120) - column[view, slot], LAGS, OVERLAP[own, kind[view, slot]])
    return Matches(match, OVERLAP.astype(np.float32))


def test_shadows_are_taken_out_of_their_matches_on_the_detector_and_beyond_it():
    random = np.random.default_rng(0)
    column, kind = random.uniform(-60, 180, (30, 3)), random.integers(2, size=(30, 3))
    column[random.random(column.shape) < 0.2] = np.nan
    assert np.abs(matches_of(column, kind).less(Shadows.at(SHAPES, column, kind)).match).max() < 1e-5


def test_the_pursuit_finds_each_views_shadows_and_their_kinds():
    random = np.random.default_rng(1)
    column, kind = random.uniform(-5, 5, (30, 3)) + np.array([20, 60, 100]), random.integers(2, size=(30, 3))
    column[:10, 2] = np.nan
    found = pursue(matches_of(column, kind), SHAPES)
    order, seen = np.argsort(found.column, axis=1), np.isfinite(column)
    assert np.take_along_axis(found.column, order, 1) == pytest.approx(column, abs=0.05, nan_ok=True)
    assert (np.take_along_axis(found.kind, order, 1) == kind)[seen].all()
