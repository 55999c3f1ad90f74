"""Random layouts, sizes, widths and doses: accuracy, and error bars that describe the errors."""

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import ball_scene, cross_scene, fan_scene, free_scene
from trials.scoring import assert_accurate, errors_against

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
