"""From one beam to another, and from more freedoms to fewer."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams import as_cone, as_parallel
from sinocal.beams.beam import Pose
from sinocal.beams.parallel import Parallel
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Freedom

ANGLE, ALL = np.radians(np.arange(0, 360, 30)), np.ones(12, dtype=bool)
POINTS = np.random.default_rng(0).uniform(-60, 60, (5, 3))
# The axis is 4 px from the middle, and the origin lies at (3, −2) from it.
LINE = Parallel(np.column_stack([ANGLE, 4 + 3 * np.cos(ANGLE) - 2 * np.sin(ANGLE)]), POINTS[:, :2])
PLANE = Parallel3D(np.pad(LINE.pose, ((0, 0), (0, 4))), POINTS, 0.05, 0.2)


@pytest.mark.parametrize("beam", [LINE, PLANE], ids=["line", "plane"])
def test_a_parallel_beam_is_a_cone_whose_source_is_infinitely_far(beam):
    cone = as_cone(beam)
    assert (cone.NAME, cone.rays()[Freedom.PERSPECTIVE], cone.free) == ("cone", 0, beam.free)
    assert cone.project() == pytest.approx(beam.project(), abs=1e-9)
    assert as_cone(cone) is cone
    assert as_parallel(beam) is beam


@pytest.mark.parametrize("beam", [LINE, replace(PLANE, pitch=0.0)], ids=["line", "plane"])
def test_a_cone_loses_its_perspective_and_nothing_else(beam):
    parallel = as_parallel(replace(as_cone(beam), perspective=1 / 500))
    assert parallel.NAME == "parallel"
    assert parallel.project() == pytest.approx(beam.project(), abs=1e-9)


def test_a_slight_pitch_survives_the_way_there_and_back():
    assert as_parallel(as_cone(replace(PLANE, pitch=0.02))).pitch == pytest.approx(0.02, abs=1e-4)


def test_a_steady_stage_has_its_origin_on_the_axis():
    steady = LINE.with_freedoms(Freedom.ANGLE | Freedom.CENTRE, ALL)
    assert steady.pose[:, Pose.SHIFT] == pytest.approx(np.full(12, 4))
    assert steady.points - LINE.points == pytest.approx(np.tile([3, -2], (5, 1)))
    assert (LINE.pose_size, steady.pose_size) == (2, 1)


@pytest.mark.parametrize(
    ("held", "tilt", "left"),
    [(Freedom.PITCH, 0.05, (0.05, 0)), (Freedom.TILT, 0.05, (0, 0.2)), (Freedom.TILT, 1.5, (np.pi / 2, 0.2))],
)
def test_a_held_angle_is_as_an_instrument_is_built(held, tilt, left):
    beam = replace(PLANE, tilt=tilt).with_freedoms(Freedom.USUAL & ~held, ALL)
    assert (beam.tilt, beam.pitch) == pytest.approx(left)
    assert not beam.finds(held)


def test_a_held_magnification_goes_into_the_layout():
    pose = PLANE.pose.copy()
    pose[:, Pose.LOG_MAGNIFICATION] = np.log(2)
    beam = replace(PLANE, pose=pose, free=Freedom.USUAL | Freedom.MAGNIFICATION).with_freedoms(Freedom.USUAL, ALL)
    assert beam.points == pytest.approx(2 * POINTS)
    assert beam.stretch() == pytest.approx(np.ones((12, 5)))


def test_a_held_perspective_is_none():
    cone = replace(as_cone(PLANE), perspective=1 / 500, free=Freedom.USUAL | Freedom.PERSPECTIVE)
    assert cone.with_freedoms(Freedom.USUAL, ALL).project() == pytest.approx(PLANE.project(), abs=1e-9)


@pytest.mark.parametrize(("more", "size"), [(Freedom.NONE, 3), (Freedom.MAGNIFICATION, 4), (Freedom.POSE, 5)])
def test_more_freedom_moves_no_shadow(more, size):
    freer = PLANE.with_freedoms(Freedom.USUAL.plus(more), ALL)
    assert freer.project() == pytest.approx(PLANE.project(), abs=1e-9)
    assert freer.pose_size == size
