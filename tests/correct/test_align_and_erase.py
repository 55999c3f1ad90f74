from dataclasses import replace

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import ball_scene, cross_scene, fan_scene, free_scene


@pytest.mark.parametrize("columns", [500, 501])
def test_an_aligned_sinogram_has_no_shifts(columns):
    scan = simulate_scene(cross_scene(9, columns=columns, views=100), 9).scan
    again = sinocal.calibrate(sinocal.align(scan, sinocal.calibrate(scan)))
    assert again.ok.mean() > 0.97
    assert np.nanmean(np.abs(again.shift_px)) < 0.01
    assert again.rotation_centre_px == pytest.approx((columns - 1) / 2, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*pitch")
def test_an_aligned_stack_has_no_shifts_and_no_tilt(balls, balls_result, tmp_path):
    sinocal.align(balls.scan, balls_result, out=tmp_path)
    stored = tifffile.imread(tmp_path / "aligned.tif")
    assert (stored.shape, stored.dtype) == (balls.scan.shape, np.float32)
    assert np.loadtxt(tmp_path / "angles.txt") == pytest.approx(balls_result.angle_deg)
    again = sinocal.calibrate(stored)
    assert np.abs([again.shift_px, again.vertical_shift_px]).max() < 0.05
    assert again.axis_tilt_deg == pytest.approx(0, abs=0.01)


def test_edges_take_the_nearest_value_and_unsolved_views_are_nan(cross_result):
    status, shift = cross_result.status.copy(), np.full(120, 7.0)
    status[3] = "misfit"
    ramp = np.tile(np.arange(520.0), (120, 1)) + np.arange(120)[:, None]
    with pytest.warns(sinocal.SinocalWarning, match="NaN: 3"):
        quarter_turn = replace(cross_result, status=status, shift_px=shift, angle_deg=np.linspace(0, 90, 120))
        aligned = sinocal.align(ramp, quarter_turn, values="attenuation")
    assert aligned[0] == pytest.approx(np.minimum(np.arange(520) + 7, 519), abs=1e-3)
    assert np.isnan(aligned[3]).all()


def test_a_calibration_of_another_shape_is_refused(cross, cross_result):
    with pytest.raises(sinocal.InputError, match=r"120 views of 1 × 520.*120 views of 1 × 519"):
        sinocal.align(cross.scan[:, 1:], cross_result)


@pytest.mark.filterwarnings("ignore::sinocal.SinocalWarning")
@pytest.mark.parametrize("by_centres", [False, True])
@pytest.mark.parametrize(
    "scene",
    [
        cross_scene(1, views=90),
        free_scene(2),
        fan_scene(3, tilt_deg=2),
        ball_scene(4, views=30, size=(80, 150), count=5),
    ],
    ids=["cross", "free", "fan", "balls"],
)
def test_erasing_leaves_the_object(scene, by_centres):
    simulation = simulate_scene(scene, 0)
    rig = simulation.rig if scene.distance is None else replace(simulation.rig, first_source=None)
    found = sinocal.calibrate(simulation.scan, rig=rig)
    if by_centres:
        found = sinocal.solve(found.centres, detector=(found.detector.columns, found.detector.rows), rig=rig)
    clean, bare = (simulate_scene(replace(scene, photons=0.0, markers=m), 0).scan for m in (scene.markers, ()))
    with_markers, without = (sinocal.align(scan, found, values="attenuation") for scan in (clean, bare))
    erased = sinocal.align(clean, found, erase_markers=True)
    assert np.nanmean((erased - without) ** 2) < 0.1**2 * np.nanmean((with_markers - without) ** 2)


def test_rods_are_erased_only_in_the_rows_that_they_reach():
    scene = cross_scene(1, views=60, photons=0)
    clean, bare = (simulate_scene(replace(scene, markers=m), 0).scan for m in (scene.markers, ()))
    stack = np.stack([clean] * 24 + [bare] * 6, axis=1)
    found = sinocal.calibrate(stack)
    left = sinocal.align(stack, found, erase_markers=True) - sinocal.align(
        np.stack([bare] * 30, axis=1), found, values="attenuation"
    )
    assert np.sqrt(np.nanmean(left**2, axis=(0, 2))).max() < 0.1 * np.sqrt(np.mean((clean - bare) ** 2))
