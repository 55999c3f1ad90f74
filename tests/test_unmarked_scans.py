"""--rig none: the shifts, the centre and the tilt from the object alone."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.bare import bare_case, bare_scene
from trials.honesty import score

SMALL = {"columns": 256, "views": 120}


def rendered(seed=3, **changes):
    simulation = simulate_scene(bare_scene(seed, **SMALL | changes), seed)
    return simulation.scan, simulation.truth


def unmarked(scan, truth, **options):
    return sinocal.calibrate(scan, **{"rig": "none", "angles": truth.angle_deg} | options)


@pytest.mark.parametrize(
    ("kind", "seed", "blur"),
    [
        ("whole", 11, 0.1),
        ("truncated", 12, 0.3),
        ("truncated, full turn", 0, 0.3),
        ("truncated, 130°", 0, 0.5),
        ("whole stack", 13, 0.05),
        ("truncated stack", 14, 0.35),
    ],
)
def test_every_view_gets_its_shift_within_its_error_bar(kind, seed, blur):
    counts, truth, options = bare_case(kind, seed)
    found = sinocal.calibrate(counts, **options)
    result = score(found, truth)
    assert result.share == 1 and result.honest and result.blur_px < blur
    # Without air or opposite views, measured samples put the centre far less surely than these do.
    assert np.median(found.shift_std_px) < (5 if "130°" in kind else 3.5 * blur)
    assert np.array_equal(found.angle_deg, truth.angle_deg) and not len(found.markers) and not found.warnings
    assert found.range_conditions[-1].after < 0.5 * found.range_conditions[-1].before


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("steady, whole", 15), ("steady, truncated", 15), ("steady, axis near the edge", 1007), ("steady stack", 15)],
)
def test_a_steady_stage_gets_one_centre(kind, seed):
    counts, truth, options = bare_case(kind, seed)
    found = sinocal.calibrate(counts, **options)
    assert np.ptp(found.shift_px) < 1e-6 and not found.warnings
    assert abs(found.shift_px[0] - truth.shift_px[0]) < min(3 * found.rotation_centre_std_px, 0.3)
    assert abs((found.axis_tilt_deg or 0) - (truth.axis_tilt_deg or 0)) < 0.1


def test_a_stage_that_jitters_is_not_taken_for_steady():
    scan, truth = rendered()
    found = unmarked(scan, truth, steady=True)
    assert score(found, truth).honest and "Leave out --steady" in found.warnings[0]


def test_views_may_come_in_any_order_and_bad_ones_are_flagged():
    scan, truth = rendered(views=300)
    order = np.random.default_rng(0).permutation(len(scan))
    scan, usual = scan.copy(), unmarked(scan, truth)
    scan[[40, 44]], scan[100] = scan.max(), scan[220]
    found = sinocal.calibrate(scan[order], rig="none", angles=truth.angle_deg[order])
    status, shift = found.status[np.argsort(order)], found.shift_px[np.argsort(order)]
    assert {view: status[view] for view in np.flatnonzero(status != "ok")} == {40: "blank", 44: "blank", 100: "misfit"}
    assert np.nanstd(shift - usual.shift_px) < 0.25


@pytest.mark.parametrize("size", [{"jitter": 20}, {"jitter": 12, "rows": 96, "columns": 128, "views": 72}])
def test_large_jumps_of_a_truncated_object_are_followed(size):
    scan, truth = rendered(fill=1.6, **size)
    result = score(unmarked(scan, truth), truth)
    assert result.share > 0.97 and result.honest and result.blur_px < 2.5


def test_beam_hardening_does_not_pass_for_a_drift():
    scene = bare_scene(2, **SMALL)
    body = scene.bodies[0]
    rods = [
        replace(body, centre=at, axes=(18.0, 18.0), density=0.04) for at in ((50.0, 0.0), (-20.0, 35.0), (0.0, -30.0))
    ]
    simulation = simulate_scene(replace(scene, bodies=(body, *rods), grains=()), 2)
    hardened = np.log1p(np.asarray(sinocal.read(simulation.scan)) / 3) * 3
    result = score(unmarked(hardened, simulation.truth, values="attenuation"), simulation.truth)
    assert result.honest and result.blur_px < 0.3


@pytest.mark.parametrize("lines", [np.s_[:, [9, 30, 31, 63]], np.s_[..., [40, 63, 64, 90]]], ids=["rows", "columns"])
def test_weak_lines_of_the_detector_do_not_hold_the_shifts(lines):
    scan, truth = rendered(rows=64, columns=128, views=60)
    weak = np.array(scan, dtype=np.float32)
    weak[lines] *= 0.4
    clean, found = unmarked(scan, truth), unmarked(weak, truth)
    assert np.abs(found.vertical_shift_px - clean.vertical_shift_px).max() < 0.1
    assert np.abs(found.shift_px - clean.shift_px).max() < 0.1


def test_an_axis_along_the_rows_is_found():
    scan, truth = rendered(rows=80, columns=128, views=60)
    upright, lying = unmarked(scan, truth), unmarked(np.rot90(scan, axes=(1, 2)), truth)
    assert lying.axis_tilt_deg == pytest.approx(truth.axis_tilt_deg + 90, abs=0.1)
    assert np.abs(lying.vertical_shift_px + upright.shift_px).max() < 0.05
    assert np.abs(lying.shift_px - upright.vertical_shift_px).max() < 0.05


@pytest.mark.parametrize("steady", [False, True])
def test_a_plain_cylinder_that_overfills_the_detector_is_refused(steady):
    scene = bare_scene(1, 3.0, jitter=0 if steady else 3, **SMALL)
    cylinder = replace(scene.bodies[0], centre=(0.0, 0.0), axes=(400.0, 400.0))
    simulation = simulate_scene(replace(scene, bodies=(cylinder,), grains=()), 1)
    with pytest.raises(sinocal.CalibrationError, match="fix markers"):
        unmarked(simulation.scan, simulation.truth, steady=steady)


@pytest.mark.parametrize("fill", [0.75, 1.5])
def test_half_a_turn_that_is_told_as_a_whole_one_gets_its_angles(fill):
    scan, truth = rendered(fill=fill)
    found = unmarked(scan, truth, angles=2 * truth.angle_deg)
    assert np.abs(found.angle_deg - truth.angle_deg).max() < 1 and "not the stated 357°" in found.warnings[0]
    assert score(found, truth).honest and (found.angle_std_deg > 0).all()
    with pytest.raises(sinocal.CalibrationError, match="--angles"):
        unmarked(scan, truth, angles=2 * truth.angle_deg, fix_angles=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("place", [(0, 0), (0, 30), (25, 12)])
def test_a_plain_disc_keeps_its_stated_half_turn(place, seed):
    angle = np.radians(np.arange(180))
    middle = 132.8 + place[0] * np.cos(angle) + place[1] * np.sin(angle)
    chord = np.sqrt(np.maximum(1 - ((np.arange(256) - middle[:, None]) / 70) ** 2, 0))
    counts = np.random.default_rng(seed).poisson(1e4 * np.exp(-1.2 * chord))
    found = sinocal.calibrate(counts, rig="none", angles="0:179")
    assert found.rotation_centre_px == pytest.approx(132.8, abs=0.2) and not found.warnings


def test_half_a_turn_whose_ends_do_not_meet_gets_its_arc():
    scan, truth = rendered(span=172, jitter=0)
    found = unmarked(scan, truth, angles=truth.angle_deg * 180 / 172, steady=True)
    assert np.abs(found.angle_deg - truth.angle_deg).max() < 0.5 and score(found, truth).honest


def test_a_seam_that_noise_hides_in_each_view_does_no_harm():
    scan, truth = rendered(rows=48, columns=192, views=90, photons=300)
    clean = np.asarray(sinocal.read(scan))
    seamed = clean + 0.08 * (np.arange(192) < 12)
    found, usual = (unmarked(values, truth, values="attenuation") for values in (seamed, clean))
    assert np.abs(found.shift_px - usual.shift_px).max() < 0.2


def test_a_start_s_offset_places_an_axis_that_nothing_else_shows():
    scan, truth = rendered(fill=3.0, span=100, jitter=0, offset=0.2, photons=300)
    start = sinocal.export(truth, to="astra")
    found = sinocal.calibrate(scan, rig="none", steady=True, start=start, beam="parallel")
    assert np.abs(found.shift_px - truth.shift_px).max() < 3


def test_slight_perspective_is_fitted_or_covered():
    counts, truth, options = bare_case("cone of 20 widths", 1)
    found = sinocal.calibrate(counts, **options)
    assert score(found, truth).honest and (found.geometry == "cone" or "perspective" in found.warnings[0])


def test_a_stated_distance_that_the_views_deny_is_named():
    scan, truth = rendered()
    found = unmarked(scan, truth, source_to_detector=500)
    assert score(found, truth).honest and "not the stated 500" in found.warnings[0]


@pytest.mark.parametrize("first", [300, -90])
def test_angles_that_wrap_round_the_dial_give_the_same_shifts(first):
    scan, truth = rendered()
    found = unmarked(scan, truth, angles=(truth.angle_deg + first) % 360)
    assert found.ok.all() and np.abs(found.shift_px - unmarked(scan, truth).shift_px).max() < 0.05


def test_a_run_of_views_may_be_excluded():
    scan, truth = rendered()
    found = unmarked(scan, truth, exclude=range(50, 70))
    result = score(found, truth)
    assert found.ok.sum() == 100 and result.honest and result.blur_px < 0.2


def test_a_stage_that_never_turned_is_refused():
    scan, truth = rendered(span=120, photons=1e6)
    stalled = np.random.default_rng(0).poisson(np.tile(scan[0], (len(scan), 1)) / 100)
    with pytest.raises(sinocal.CalibrationError, match="Nothing changes from view to view"):
        unmarked(stalled, truth, steady=True)


def test_options_that_need_markers_are_named():
    scan, truth = rendered()
    with pytest.raises(sinocal.InputError, match="need markers"):
        unmarked(scan, truth, fit="rotation")
    with pytest.raises(sinocal.InputError, match="Use calibrate"):
        sinocal.detect(scan, rig="none")
    with pytest.raises(sinocal.CalibrationError, match="12 views over 30°"):
        unmarked(scan, truth, angles=truth.angle_deg / 10)
    with pytest.raises(sinocal.CalibrationError, match="No markers were found"):
        sinocal.calibrate(scan, radius=3)


@pytest.mark.parametrize("size", [{}, {"rows": 48, "columns": 96, "views": 48}])
def test_the_result_is_stored_shown_and_used_as_any_other(tmp_path, command, size):
    scan, truth = rendered(**size)
    tifffile.imwrite(path := tmp_path / "scan.tif", scan)
    found = unmarked(path, truth, out=tmp_path / "out")
    files = {"calibration.json", "views.csv", "alignment.png", "report.html"}
    assert {file.name for file in (tmp_path / "out").glob("[!.]*")} == files
    assert "Before and after" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    stored = sinocal.load(tmp_path / "out")
    assert stored.layout == "none" and np.allclose(stored.shift_px, found.shift_px) and "no markers" in repr(stored)
    assert (
        "shift (px)" in [axes.get_ylabel() for axes in stored.plot().axes]
        and np.isfinite(sinocal.export(stored, to="astra")).all()
    )
    again = unmarked(sinocal.align(path, stored, erase_markers=True), truth, values="attenuation")
    assert np.abs(again.shift_px).max() < 0.3
    assert np.isfinite(sinocal.reconstruct(path, stored)).all()
    angles = f"0:{truth.angle_deg[-1]}"
    assert (
        command("batch", path, "--out", tmp_path / "batch", "--rig", "none", "--angles", angles, "--no-report")[0] == 0
    )
    assert np.allclose(sinocal.load(tmp_path / "batch" / "scan").shift_px, found.shift_px, atol=1e-3)
