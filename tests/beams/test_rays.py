"""Points from their shadows, and shadows from their points."""

import numpy as np
import pytest

from sinocal.beams import rays
from sinocal.beams.circular_fan import CircularFan
from sinocal.beams.cone import Cone
from sinocal.beams.parallel import Parallel
from sinocal.beams.parallel_3d import Parallel3D

# At 0° with a shift of 1, at 90° with one of −2, and at 180° with none.
THREE_VIEWS = Parallel(np.array([[0, 1], [np.pi / 2, -2], [np.pi, 0]]), np.zeros((1, 2))).matrices()
RANDOM = np.random.default_rng(0)
POSE = np.column_stack([np.linspace(0, 5, 7), RANDOM.normal(0, 3, (7, 2)), RANDOM.normal(0, 0.01, (7, 6))])
POSE[:, 6] = 0
POINTS = RANDOM.uniform(-60, 60, (5, 3))


def test_a_point_source_magnifies_by_its_distances():
    # The source lies 100 before the detector, so a point half-way casts a shadow twice as far out.
    matrix = np.array([[[1, 0, 0], [0, 0.01, 1]]])
    assert rays.shadows(matrix, np.array([[10, -50], [10, 0], [10, 100]])).ravel() == pytest.approx([20, 10, 5])


def test_rays_that_miss_each_other_give_the_point_between():
    # The first view says x1 = 4, and the last that x1 = 6.
    place = np.array([5.0, 5, -6]).reshape(3, 1, 1)
    assert rays.triangulate(THREE_VIEWS, place)[0] == pytest.approx([5, 7], abs=1e-4)


def test_unseen_shadows_are_left_out_and_an_open_depth_stays_where_it_was():
    place = np.array([[5, 5, np.nan], [5, np.nan, np.nan], [np.nan] * 3])[..., None]
    found = rays.triangulate(THREE_VIEWS, place, np.array([30.0, 40.0]))
    assert found == pytest.approx(np.array([[4, 7], [4, 40], [30, 40]]), abs=1e-3)


@pytest.mark.parametrize(
    "beam",
    [
        Parallel(POSE[:, :2], POINTS[:, :2]),
        Parallel3D(POSE[:, :6], POINTS, 0.1, 0.2),
        CircularFan(POSE[:, [0, 1, 4]], POINTS[:, :2], 1 / 300, 0.02),
        Cone(POSE, POINTS, 0.1, 0.02, -1 / 300, 0.02, 0.03),
    ],
    ids=lambda beam: type(beam).__name__,
)
def test_the_matrices_lead_from_the_markers_to_their_shadows_and_back(beam):
    assert rays.shadows(beam.matrices(), beam.points) == pytest.approx(beam.project(), abs=1e-9)
    assert rays.triangulate(beam.matrices(), beam.project()) == pytest.approx(beam.points, abs=1e-3)
