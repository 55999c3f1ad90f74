"""A trajectory's own frame and angles."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sinocal.beams.upright import cone_through, upright
from sinocal.beams.vectors import matrices_of
from sinocal.model import Misreading

# Laminography over a detector that lies square to the axis. Its columns run towards the source's side.
LEVEL = np.array([[150, 0, 400], [0, 0, 0], [1, 0, 0], [0, 1, 0]], dtype=float)
UPRIGHT = np.array([[0, -400, 0], [3, 0, 0], [1, 0, 0], [0, 0, 1]], dtype=float)


def turned(view, degrees):
    return view @ Rotation.from_rotvec(-np.outer(degrees, [0, 0, 1]), degrees=True).as_matrix()


def test_a_level_detector_has_its_axis_shadow_along_the_tilted_rows():
    vectors = turned(LEVEL, np.arange(30) * 12.0) + np.random.default_rng(0).normal(0, 1e-12, (30, 4, 3))
    cone = cone_through(vectors, True)
    assert cone.matrices() == pytest.approx(matrices_of(vectors, True), abs=1e-6)
    assert abs(np.degrees(cone.tilt)) == pytest.approx(90) and cone.slant == pytest.approx(0, abs=1e-6)
    assert np.diff(np.degrees(cone.pose[:, 0])) == pytest.approx(12)


def test_shuffled_views_keep_within_their_arc_and_ordered_ones_count_their_turns():
    shuffled = np.random.default_rng(0).permutation(np.linspace(100, 320, 23))
    for degrees in (shuffled, np.linspace(0, 900, 40)):
        found = np.degrees(upright(turned(UPRIGHT, degrees), True, 2).angle)
        assert found - found[0] == pytest.approx(degrees - degrees[0])


def test_only_half_a_turn_may_stand_for_a_whole_one():
    half, whole = (upright(turned(UPRIGHT, np.arange(20) * step), True, 2) for step in (9.0, 18.0))
    assert Misreading.TWICE in half.misreadings and Misreading.TWICE not in whole.misreadings
    assert matrices_of(half.misread(Misreading.TWICE).vectors, True) == pytest.approx(
        matrices_of(whole.vectors, True), abs=1e-4
    )
