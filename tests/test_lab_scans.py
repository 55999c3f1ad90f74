"""--rig none on random cone beams and tilt series."""

import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import sinocal
from trials.unmarked import case, judged, sweep_case
from trials.unmarked.plan import Plan, steps
from trials.unmarked.samples import nut
from trials.unmarked.scan import scanned


def solved(drawn, **changes):
    return sinocal.calibrate(drawn.counts, **drawn.options | changes)


@pytest.mark.parametrize(
    ("kind", "seed", "blur"),
    [
        ("lab", 1, 0.1),
        ("lab-short", 2, 0.15),
        ("lab-truncated", 3, 0.15),
        ("lab-half-fan", 4, 0.15),
        ("lab-fan", 5, 0.05),
        ("small-overlap", 6, 0.1),
        ("thin-film", 7, 0.2),
    ],
)
def test_a_steady_scan_has_its_centre_and_tilt_within_their_error_bars(kind, seed, blur):
    drawn = case(kind, seed, small=True)
    found = solved(drawn)
    result = judged(drawn, found)
    assert result.share == 1 and result.honest and result.blur_px < blur
    assert abs(found.rotation_centre_px - drawn.centre) < 3.3 * found.rotation_centre_std_px < 4.5
    assert abs((found.axis_tilt_deg or 0) - drawn.tilt_deg) <= 3.3 * (found.axis_tilt_std_deg or 0) < 2.5


@pytest.mark.parametrize(("kind", "seed"), [("lab-jitter", 1), ("lab-drift", 2), ("bare-section", 3), ("ramps", 4)])
def test_every_view_gets_its_shifts(kind, seed):
    drawn = case(kind, seed, small=True)
    result = judged(drawn, solved(drawn))
    assert result.share == 1 and result.honest and result.blur_px < 0.3


@pytest.mark.parametrize(
    ("seed", "faults"),
    [
        (628, {"off the axis", "unstated end view"}),
        (716, {"off the axis", "play"}),
        (550, {"limited arc", "distances withheld"}),
        (821, {"half fan", "layered"}),
        (321, {"truncated", "low dose"}),
        (3575, {"not steady", "unstated end view"}),
    ],
)
def test_what_the_centre_or_the_shifts_could_hide_is_within_the_error_bars(seed, faults):
    drawn = sweep_case(seed)
    result = judged(drawn, solved(drawn))
    assert faults <= set(drawn.faults) and result.share > 0.9 and result.honest and result.blur_px < 1.5


def test_what_an_object_far_off_the_axis_hides_is_within_the_error_bars():
    drawn = sweep_case(3500)
    assert "shrinkage" in drawn.faults and judged(drawn, solved(drawn)).honest


@pytest.mark.parametrize(("seed", "blur"), [(691, 0.5), (451, 0.8), (494, 0.8)])
def test_a_slow_motion_of_a_truncated_object_does_not_run_away(seed, blur):
    drawn = sweep_case(seed)
    result = judged(drawn, solved(drawn))
    assert {"truncated", "not steady"} <= set(drawn.faults) and result.honest and result.blur_px < blur


@pytest.mark.parametrize("seed", [450, 599, 871])
def test_faint_detail_in_the_overlap_places_a_half_fan(seed):
    drawn = sweep_case(seed)
    assert "half fan" in drawn.faults and solved(drawn).rotation_centre_px == pytest.approx(drawn.centre, abs=0.3)


@pytest.mark.parametrize("seed", [36008, 36322])
def test_a_weak_match_overrules_neither_the_stated_arc_nor_a_parallel_beam(seed):
    drawn = sweep_case(seed)
    found = solved(drawn)
    assert judged(drawn, found).blur_px < 0.4 and found.geometry == drawn.faults[0] and not found.warnings


def test_layers_are_not_taken_for_an_axis_along_the_rows():
    with pytest.raises(sinocal.CalibrationError, match="correlate at only"):
        solved(sweep_case(36271))


def test_noise_gives_no_view_a_large_shift():
    drawn = sweep_case(815)
    assert "low dose" in drawn.faults and len(drawn.counts) > 256
    assert np.abs(np.diff(solved(drawn).shift_px)).max() < 12


@pytest.mark.parametrize("seed", [112, 819, 32354])
def test_a_match_that_conjugate_rays_do_not_confirm_is_refused(seed):
    with pytest.raises(sinocal.CalibrationError, match="share no detail"):
        solved(sweep_case(seed))


@pytest.mark.parametrize("seed", [3100, 3102])
def test_an_overlap_of_under_twenty_columns_places_the_axis(seed):
    drawn = case("small-overlap", seed)
    assert solved(drawn).rotation_centre_px == pytest.approx(drawn.centre, abs=0.4)


def test_a_centre_that_only_noisy_mirror_images_show_gets_a_wide_error_bar():
    drawn = sweep_case(566)
    found = solved(drawn)
    assert {"truncated", "low dose"} <= set(drawn.faults) and judged(drawn, found).honest
    assert abs(found.rotation_centre_px - drawn.centre) < found.rotation_centre_std_px < 5


@pytest.mark.parametrize(
    ("seed", "fault", "arc"),
    [(2160, "wrong range", "35[6-9]"), (3088, "wrong range", r"12\d"), (3090, "angle scale", "34[3-6]")],
)
def test_a_wrong_arc_is_fitted_and_named(seed, fault, arc):
    drawn = sweep_case(seed)
    found = solved(drawn)
    result = judged(drawn, found)
    assert fault in drawn.faults and re.search(f"turned through {arc}", found.warnings[0])
    assert result.honest and result.blur_px < 0.3


def test_opposite_rays_that_hold_only_noise_leave_the_scan_to_other_ways():
    drawn = sweep_case(21102)
    result = judged(drawn, solved(drawn))
    assert result.share == 1 and result.honest and result.blur_px < 0.5


def test_a_drifting_focal_spot_is_no_wrong_arc():
    drawn = sweep_case(20168)
    assert "focal spot drift" in drawn.faults and np.array_equal(solved(drawn).angle_deg, drawn.options["angles"])


def test_a_full_turn_shows_the_distance_and_overrules_a_wrong_one():
    drawn = case("lab", 2, small=True)
    true = drawn.options["source_to_detector"]
    unstated = solved(drawn, source_to_detector=None, source_to_axis=None)
    assert unstated.source_to_detector == pytest.approx(true, rel=0.04)
    misstated = solved(drawn, source_to_detector=10 * true)
    assert misstated.source_to_detector == pytest.approx(true, rel=0.04) and "not the stated" in misstated.warnings[0]


def test_a_cone_is_not_taken_for_a_parallel_beam_even_when_told():
    with pytest.raises(sinocal.CalibrationError, match="Leave out --beam parallel"):
        solved(case("lab-fan", 2), beam="parallel")


def test_views_beyond_the_key_views_follow_the_volume():
    drawn = case("lab-fan", 3)
    jitter = np.random.default_rng(0).integers(-2, 3, len(drawn.counts))
    drawn.counts[:] = [np.roll(line, by) for line, by in zip(drawn.counts, jitter, strict=True)]
    drawn.matrices[:, 0] += jitter[:, None] * drawn.matrices[:, 1]
    result = judged(drawn, solved(drawn, steady=False))
    assert len(jitter) > 256 and result.share == 1 and result.honest and result.blur_px < 0.35


def test_a_cone_s_result_is_stored_shown_and_used(tmp_path):
    drawn = case("lab", 3, small=True)
    tifffile.imwrite(path := tmp_path / "scan.tif", drawn.counts)
    found = sinocal.calibrate(path, out=tmp_path / "out", **drawn.options)
    stored = sinocal.load(tmp_path / "out")
    assert stored.principal_row_std_px == pytest.approx(found.principal_row_std_px) and len(stored.markers) == 0
    assert judged(drawn, stored).blur_px < 0.1 and (tmp_path / "out" / "alignment.png").exists()
    again = sinocal.calibrate(sinocal.align(path, stored), values="attenuation", **drawn.options)
    assert abs(again.rotation_centre_px - again.detector.middle_column) < 0.1 and abs(again.axis_tilt_deg) < 0.1


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("shape", [(60, 96), (40, 48, 64)])
def test_noise_is_refused(shape, steady):
    counts = np.random.default_rng(0).poisson(1000, shape)
    with pytest.raises(sinocal.CalibrationError, match="markers"):
        sinocal.calibrate(counts, rig="none", angles=np.linspace(0, 360, shape[0], endpoint=False), steady=steady)


def test_the_edge_of_a_round_object_does_not_hide_the_tilt_from_many_columns():
    plan = Plan(
        width=288, height=150, angles_deg=steps(360, 100), steady=True, distance_px=730.0, tilt_deg=1.2, sample=nut
    )
    drawn = scanned(replace(plan, fill=0.62, attenuation=1.6, photons=20000.0), np.random.default_rng(1))
    assert solved(drawn).axis_tilt_deg == pytest.approx(drawn.tilt_deg, abs=0.1)


def test_the_tilt_of_a_small_detector_lies_within_its_error_bar():
    simulation = sinocal.simulate("lab-ct")
    found = sinocal.calibrate(simulation.scan, rig="none", steady=True, angles=simulation.truth.angle_deg)
    assert abs(found.axis_tilt_deg - simulation.truth.axis_tilt_deg) < 2 * found.axis_tilt_std_deg < 0.1
