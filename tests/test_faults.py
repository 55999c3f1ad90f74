"""The faults that real scans have: each leaves the geometry as it is, or is named."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import cross_scene, free_scene
from trials.scoring import assert_accurate


def assert_same(found, clean, angle=0.01, shift=0.02, offset=0.0):
    both = found.ok & clean.ok
    assert both.mean() > 0.95
    assert (
        np.abs(found.angle_deg - clean.angle_deg - np.median((found.angle_deg - clean.angle_deg)[both]))[both].mean()
        < angle
    )
    assert np.abs(found.shift_px - clean.shift_px - offset)[both].mean() < shift


def said(calibration):
    return " ".join(calibration.warnings + calibration.notes)


def test_an_axis_far_from_the_middle(cross, cross_result):
    assert_same(sinocal.calibrate(np.pad(cross.scan, ((0, 0), (120, 0)), mode="edge")), cross_result, offset=60)


@pytest.mark.parametrize(
    ("convert", "decision"),
    [
        (lambda counts: counts / 20000, "taken as intensity"),
        (lambda counts: -np.log(counts / 20000), "taken as attenuation"),
        (lambda counts: np.log(counts / 20000), "negated"),
        (lambda counts: (-5000 * np.log(counts / 30000)).astype(np.uint16), "taken as attenuation"),
    ],
)
def test_the_logarithm_is_taken_once(cross, cross_result, convert, decision):
    found = sinocal.calibrate(convert(cross.scan))
    assert_same(found, cross_result, 0.002, 0.004)
    assert decision in said(found)


def test_invalid_pixels_are_masked_and_counted(cross, cross_result):
    scan = cross.scan.astype(float)
    spoilt = np.random.default_rng(0).choice(scan.size, (4, scan.size // 1000), replace=False)
    scan.flat[spoilt.ravel()] = np.repeat([0, -5, np.nan, np.inf], spoilt.shape[1])
    found = sinocal.calibrate(scan)
    assert_same(found, cross_result)
    assert f"{spoilt.size} pixels" in said(found)


@pytest.mark.parametrize("columns", [[100, 251, 400], [250, 251, 252]])
def test_dead_columns_and_zingers_are_no_markers(cross, cross_result, columns):
    scan = cross.scan.copy()
    scan[:, columns] = [0, 300, 65535]
    scan.flat[np.random.default_rng(1).choice(scan.size, 50)] = 65535
    found = sinocal.calibrate(scan)
    assert_same(found, cross_result)
    assert len(found.markers) == len(cross.truth.markers)
    assert "Dead or hot columns" in said(found)


@pytest.mark.parametrize("blank", [0, 1, 20000])
def test_a_drifting_beam_and_blank_views(cross, blank):
    random = np.random.default_rng(2)
    scan = cross.scan * random.uniform(0.7, 1.3, (len(cross.scan), 1))
    scan[[0, 57]] = random.poisson(blank, scan.shape[1])
    found = sinocal.calibrate(scan)
    assert_accurate(found, cross.truth, 0.02, 0.04)
    assert np.flatnonzero(~found.ok).tolist() == [0, 57]
    assert np.isnan(found.angle_deg[[0, 57]]).all()
    assert found.angle_deg[1] == 0


@pytest.mark.parametrize("columns", [640, 641])
def test_no_half_pixel_is_lost(columns):
    scene = cross_scene(8, columns=columns, views=120)
    scene = replace(scene, motion=replace(scene.motion, jitter_px=0, axis_offset_px=3.3))
    found = sinocal.calibrate(simulate_scene(scene, 8).scan)
    assert found.rotation_centre_px == pytest.approx((columns - 1) / 2 + 3.3, abs=0.05)


def test_the_centres_error_bar_includes_the_jitter():
    deviations = []
    for seed in range(6):
        scene = cross_scene(seed, views=80)
        found = sinocal.calibrate(simulate_scene(scene, seed).scan)
        true_centre = scene.detector.middle_column + scene.motion.axis_offset_px
        deviations.append((found.rotation_centre_px - true_centre) / found.rotation_centre_std_px)
    assert 0.4 < np.sqrt(np.mean(np.square(deviations))) < 1.8


def test_radians_and_a_wrong_count_are_refused(cross):
    with pytest.raises(sinocal.InputError, match="radians"):
        sinocal.calibrate(cross.scan, angles=np.linspace(0, 3.14, 120))
    with pytest.raises(sinocal.InputError, match=r"119 angles.*120 views"):
        sinocal.calibrate(cross.scan, angles=np.linspace(0, 180, 119))


@pytest.mark.parametrize("factor", [0.5, 2, -2])
def test_the_data_win_over_a_wrong_range(cross, factor):
    found = sinocal.calibrate(cross.scan, angles=factor * cross.truth.angle_deg)
    assert_accurate(found, cross.truth, 0.02, 0.04)
    assert "the sample turned through" in said(found)


def test_the_handedness_follows_the_nominal_angles(cross, cross_result):
    falling = sinocal.calibrate(cross.scan, angles=90 - cross.truth.angle_deg)
    assert falling.angle_deg == pytest.approx(90 - cross.truth.angle_deg, abs=0.5)
    assert "handedness is unknown" in said(cross_result)
    assert "handedness is unknown" not in said(falling)
    rising = sinocal.calibrate(cross.scan, angles=cross.truth.angle_deg)
    assert np.prod(np.diff(falling.angle_deg[:2]) * np.diff(rising.angle_deg[:2])) < 0


@pytest.mark.parametrize("order", ["interlaced", "dose-symmetric"])
def test_a_free_layout_out_of_order_needs_angles(order):
    simulation = simulate_scene(free_scene(3, views=120, count=5, span=179), 3)
    index = np.arange(120)
    index = np.argsort(index % 8, kind="stable") if order == "interlaced" else np.argsort(np.abs(index - 59.8))
    truth = replace(
        simulation.truth, angle_deg=simulation.truth.angle_deg[index], shift_px=simulation.truth.shift_px[index]
    )
    assert_accurate(sinocal.calibrate(simulation.scan[index], angles=1.5 * index), truth, 0.04, 0.06)
    try:
        assert_accurate(sinocal.calibrate(simulation.scan[index]), truth, 0.04, 0.06, share=0.1)
    except sinocal.CalibrationError as error:
        assert "--angles" in str(error)


@pytest.mark.parametrize(("left", "right"), [(110, 0), (55, 55), (110, 110)])
def test_markers_that_leave_the_field(left, right):
    simulation = sinocal.simulate("cross-stepped")
    found = sinocal.calibrate(simulation.scan[:, left : 640 - right])
    truth = replace(simulation.truth, shift_px=simulation.truth.shift_px + (right - left) / 2)
    assert_accurate(found, truth, 0.05, 0.08, share=0.9)


def test_a_hardened_beam_is_not_taken_for_a_slip():
    scene = free_scene(1)
    simulation = simulate_scene(
        replace(scene, markers=tuple(replace(m, density=2 * m.density) for m in scene.markers)), 1
    )
    found = sinocal.calibrate(0.85 * simulation.scan + 2500)
    assert_accurate(found, simulation.truth, 0.02, 0.04, share=0.9)
    assert "moved" not in said(found)


def test_a_wide_blur():
    simulation = simulate_scene(replace(cross_scene(2), blur_px=2.2), 2)
    found = sinocal.calibrate(simulation.scan)
    assert_accurate(found, simulation.truth, 0.03, 0.05)
    assert found.blur_px == pytest.approx(2.2, rel=0.1)


def test_a_sinogram_on_its_side(cross, cross_result):
    with pytest.raises(sinocal.CalibrationError, match="--transpose"):
        sinocal.calibrate(cross.scan.T)
    assert_same(sinocal.calibrate(cross.scan.T, transpose=True), cross_result, 1e-4, 1e-4)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_fixed_angles_need_one_marker(count):
    scene = free_scene(6, count=5, views=150)
    simulation = simulate_scene(
        replace(scene, markers=scene.markers[:count], motion=replace(scene.motion, wobble=0)), 6
    )
    found = sinocal.calibrate(simulation.scan, angles=simulation.truth.angle_deg, fix_angles=True)
    assert_accurate(found, simulation.truth, 1e-9, 0.06)
    assert len(found.markers) == count
