"""Identities through twins, crossings and jumps."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.tracking.link import popular
from trials.scenes import bead_scene, disk, free_scene
from trials.scoring import assert_accurate, stack_shift_errors


def test_a_square_of_markers_is_followed_although_each_view_has_twins():
    square = tuple(disk((150 * np.cos(a) + 20, 150 * np.sin(a)), 5, 0.6) for a in np.radians([10, 100, 190, 280]))
    simulation = simulate_scene(replace(free_scene(1, columns=500, views=240), markers=square), 1)
    assert_accurate(sinocal.calibrate(simulation.scan), simulation.truth, 0.04, 0.06, share=0.85)


def test_identities_hold_through_crossings():
    simulation = simulate_scene(free_scene(11, count=6, radius=5), 11)
    centres = sinocal.calibrate(simulation.scan).centres
    true_columns = simulation.truth.project()[0][centres.view]
    for marker in range(6):
        own = centres.marker == marker
        assert np.abs(true_columns[own] - centres.column[own, None]).max(axis=0).min() < 2


@pytest.mark.parametrize("seed", [0, 1])
def test_beads_that_jump_and_leave_the_field(seed):
    simulation = simulate_scene(bead_scene(seed), seed)
    found = sinocal.calibrate(simulation.scan)
    assert_accurate(found, simulation.truth, 0.15, 0.15, share=0.95)
    assert np.abs(stack_shift_errors(found, simulation.truth)[1]).mean() < 0.15
    assert found.axis_tilt_deg == pytest.approx(simulation.truth.axis_tilt_deg, abs=0.1)


@pytest.mark.parametrize(("dimensions", "reach"), [(1, 30), (2, 30), (2, 3e5)])
def test_the_fullest_cells_win_the_vote(dimensions, reach):
    random = np.random.default_rng(0)
    offsets = random.uniform(-reach, reach, (5, 40, dimensions))
    offsets[1, 20:] = np.nan
    # One cluster lies across a cell's edge, where only the staggered grid holds it whole.
    offsets[3, :12], offsets[0, :9] = (
        at + random.uniform(-0.1, 0.1, (n, dimensions)) for at, n in ((-8, 12), (5.25, 9))
    )
    which, places = popular(offsets, 1.0, 1 + 2**dimensions)
    assert which[:2].tolist() == [3, 0]
    assert places[:2] == pytest.approx(np.outer([-8, 5.25], np.ones(dimensions)), abs=0.1)
