"""Random layouts, sizes, widths and doses: accuracy, and error bars that describe the errors."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.phantom.simulation import simulate_scene
from tests.scenes import ball_scene, bead_scene, cross_scene, disk, fan_scene, free_scene
from tests.scoring import assert_accurate, errors_against, stack_shift_errors

FAMILIES = {
    "cross": (cross_scene, {}, 0.02, 0.04),
    "workshop cross": (cross_scene, {"skew_deg": 2, "stray_px": 2}, 0.02, 0.04),
    "cross at 500 photons": (cross_scene, {"photons": 500}, 0.1, 0.2),
    "free": (free_scene, {}, 0.04, 0.06),
    "tilted fan": (fan_scene, {"tilt_deg": 3}, 0.8, 0.1),
    "balls": (ball_scene, {"views": 40, "size": (90, 170)}, 0.05, 0.05),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_accuracy_and_error_bars(family):
    make, options, pose, shift = FAMILIES[family]
    covered = []
    for seed in range(100, 106):
        simulation = simulate_scene(make(seed, **options), seed)
        fan = simulation.truth.geometry == "fan"
        found = sinocal.calibrate(simulation.scan, rig=simulation.rig if fan else "auto")
        assert_accurate(found, simulation.truth, pose, shift, worst=5 if fan else 1)
        std = np.array([found.source_std if fan else found.angle_std_deg, found.shift_std_px])[:, found.ok]
        covered.append(np.abs(errors_against(found, simulation.truth)) < 2 * std)
    for share in np.hstack(covered).mean(axis=1):
        assert 0.9 < share < 0.99


@pytest.mark.parametrize("radius", [2, 28])
def test_the_smallest_and_largest_markers(radius):
    simulation = simulate_scene(free_scene(7, radius=radius, count=4, columns=700), 7)
    found = sinocal.calibrate(simulation.scan)
    assert_accurate(found, simulation.truth, 0.04, 0.08, share=0.95)
    assert np.sort(found.markers.radius) == pytest.approx(np.sort(simulation.truth.markers.radius), rel=0.1)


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


@pytest.mark.parametrize("make", [cross_scene, free_scene])
def test_a_scan_without_noise(make):
    simulation = simulate_scene(make(4, photons=0), 4)
    assert_accurate(sinocal.calibrate(simulation.scan), simulation.truth, 0.01, 0.02)


def test_bar_tilts_and_sizes_are_measured(fan):
    found = sinocal.calibrate(fan.scan, rig=fan.rig)
    for bar, tilt in enumerate(found.bar_tilt_deg):
        x1, x2 = fan.truth.markers.position[fan.truth.markers.group == bar].T
        assert tilt == pytest.approx(np.degrees(np.arctan(np.polyfit(x2, x1, 1)[0])), abs=0.1)
    assert found.markers.radius == pytest.approx(fan.truth.markers.radius, rel=0.03)
    assert (found.source[0], found.shift_px[0]) == pytest.approx((fan.rig.first_source, 0))


def test_the_range_conditions_improve(cross_result):
    assert [condition.order for condition in cross_result.range_conditions] == [0, 1, 2, 3]
    for condition in cross_result.range_conditions[1:]:
        assert condition.after < 0.05 * condition.before
