"""Stacks of every kind, a view at a time."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import ball_scene, bead_scene, disk
from trials.scoring import assert_accurate, stack_shift_errors


def test_the_axis_and_the_markers_are_found(balls, balls_result):
    found, truth = balls_result, balls.truth
    assert (found.axis_tilt_deg, found.axis_pitch_deg) == pytest.approx(
        (truth.axis_tilt_deg, truth.axis_pitch_deg), abs=0.05
    )
    assert np.abs(stack_shift_errors(found, truth)[1]).mean() < 0.05
    assert found.markers.radius == pytest.approx(truth.markers.radius, rel=0.1)


def test_the_origin_is_on_the_axis(balls_result):
    found = balls_result
    tilt, angle = np.radians(found.axis_tilt_deg), np.radians(found.angle_deg)
    across = found.shift_px * np.cos(tilt) - found.vertical_shift_px * np.sin(tilt)
    along = found.shift_px * np.sin(tilt) + found.vertical_shift_px * np.cos(tilt)
    fitted = np.linalg.lstsq(np.column_stack([angle * 0 + 1, np.cos(angle), np.sin(angle)]), across)[0]
    assert fitted == pytest.approx([found.rotation_centre_px - found.detector.middle_column, 0, 0], abs=1e-6)
    assert along.mean() == pytest.approx(0, abs=1e-6)


def test_bright_balls(balls):
    found = sinocal.calibrate(1000 - 2000 * np.log(balls.scan / 20000))
    assert_accurate(found, balls.truth, 0.05, 0.05)
    assert "bright balls" in " ".join(found.notes)


def test_faint_beads_in_correlated_noise():
    simulation = simulate_scene(bead_scene(3, photons=0), 3)
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=simulation.scan.shape), (0, 0.8, 0.8))
    light = 160 * np.exp(simulation.scan.mean(axis=(1, 2), keepdims=True) - simulation.scan)
    found = sinocal.calibrate(np.clip(light + 25 * noise / noise.std(), 0, 255).astype(np.uint8))
    assert_accurate(found, simulation.truth, 0.3, 0.15, share=0.95, worst=1.5)


def test_an_axis_along_the_rows(balls):
    turned = balls.scan.transpose(0, 2, 1)
    assert abs(sinocal.calibrate(turned).axis_tilt_deg) == pytest.approx(90 - abs(balls.truth.axis_tilt_deg), abs=0.05)
    assert_accurate(sinocal.calibrate(turned, transpose=True), balls.truth, 0.05, 0.05)


def test_defects_and_blank_views(balls):
    random = np.random.default_rng(0)
    scan = balls.scan * random.uniform(0.7, 1.3, (len(balls.scan), 1, 1))
    scan.flat[random.choice(scan.size, scan.size // 250)] = random.choice([0, -3, np.nan, np.inf], scan.size // 250)
    scan.flat[random.choice(scan.size, 200)] = 65535
    scan[:, :, [40, 90]] = [300, 65535]
    scan[[7, 21]] = 0
    found = sinocal.calibrate(scan)
    assert_accurate(found, balls.truth, 0.05, 0.05, share=0.95)
    assert list(found.status[[7, 21]]) == ["blank", "blank"]


def test_balls_of_very_unequal_size():
    scene = ball_scene(4, views=40, size=(150, 260), count=6)
    markers = tuple(disk(m.centre, r, 0.08 * r) for m, r in zip(scene.markers, [4, 11, 4, 11, 4, 11], strict=True))
    simulation = simulate_scene(replace(scene, markers=markers), 4)
    found = sinocal.calibrate(simulation.scan)
    assert_accurate(found, simulation.truth, 0.05, 0.05)
    assert np.sort(found.markers.radius) == pytest.approx([4, 4, 4, 11, 11, 11], rel=0.1)


def test_one_ball_with_fixed_angles():
    scene = ball_scene(3, views=60, size=(60, 160), radius=4)
    motion = replace(scene.motion, wobble=0, axis_tilt_deg=0, axis_pitch_deg=0, vertical_jitter_px=0.5, jitter_px=3)
    simulation = simulate_scene(replace(scene, markers=scene.markers[:1], motion=motion), 3)
    found = sinocal.calibrate(simulation.scan, angles=simulation.truth.angle_deg, fix_angles=True)
    assert_accurate(found, simulation.truth, 1e-9, 0.05)


@pytest.mark.parametrize("rows", [3, 60])
@pytest.mark.parametrize("name", ["cross", "fan"])
def test_rods_are_calibrated_from_their_sinogram(name, rows, request):
    simulation = request.getfixturevalue(name)
    stack = np.random.default_rng(0).poisson(
        simulation.scan[:, None] / 10, (len(simulation.scan), rows, simulation.scan.shape[1])
    )
    found = sinocal.calibrate(stack, rig=simulation.rig)
    assert_accurate(found, simulation.truth, 1.0 if name == "fan" else 0.03, 0.1, worst=5)
    assert found.detector.rows == rows
    assert found.sinogram_rows is not None


def test_balls_in_one_row_are_calibrated_from_their_sinogram():
    scene = ball_scene(5, views=120, size=(40, 300), radius=6, count=5)
    markers = tuple(replace(m, centre=(*m.centre[:2], 7.0)) for m in scene.markers)
    motion = replace(scene.motion, axis_tilt_deg=0, axis_pitch_deg=0, vertical_jitter_px=0)
    simulation = simulate_scene(replace(scene, markers=markers, motion=motion), 5)
    found = sinocal.calibrate(simulation.scan)
    assert np.mean(found.sinogram_rows) == pytest.approx(26.5, abs=0.6)
    assert_accurate(found, simulation.truth, 0.05, 0.06, share=0.95)


def test_a_stack_is_never_whole_in_memory(balls, tmp_path):
    stack = np.pad(balls.scan, ((0, 0), (400, 400), (400, 400)), mode="edge").repeat(3, axis=0)
    tifffile.imwrite(tmp_path / "stack.tif", stack)
    tracemalloc.start()
    found = sinocal.calibrate(tmp_path / "stack.tif", angles=balls.truth.angle_deg.repeat(3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.ok.mean() > 0.95
    assert peak < stack.nbytes / 2
