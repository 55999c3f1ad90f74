"""The plain command: it finds out whether there are markers, how far the sample turned, and whether it moved."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.correct.preview import preview
from sinocal.report.summary import is_steady
from trials import unmarked
from trials.bare import bare_scene
from trials.honesty import score, swept
from trials.unmarked.plain import plain_case


def sinogram(jitter=0, fill=0.7, **motion):
    scene = bare_scene(0, jitter=jitter, columns=300, views=120, fill=fill)
    return simulate_scene(replace(scene, motion=replace(scene.motion, **motion)), 0)


@pytest.mark.parametrize("last", [357, 360, -357, 178.5, 180, 230])
@pytest.mark.parametrize("fill", [0.7, 1.5])
def test_a_steady_scan_gets_its_arc_and_one_centre(last, fill):
    made = sinogram(fill=fill, last=last)
    found = sinocal.calibrate(made.scan)
    assert (found.layout, found.warnings, found.nominal_angle_deg) == ("none", (), None) and is_steady(found)
    assert found.angle_deg == pytest.approx(np.linspace(0, abs(last), 120), abs=0.5)
    assert found.rotation_centre_px == pytest.approx(149.5 + made.truth.shift_px[0], abs=0.25)


@pytest.mark.parametrize("kind", ["lab", "lab-short", "lab-half-fan", "lab-fan", "small-overlap", "lab-drift"])
def test_lab_scans(kind):
    case = plain_case(kind, 1)
    found = sinocal.calibrate(case.counts)
    judgement = unmarked.judged(case, found)
    assert judgement.honest and judgement.share > 0.99 and judgement.blur_px < 0.3
    assert is_steady(found) == (kind != "lab-drift")


@pytest.mark.parametrize("fill", [0.7, 1.5])
def test_jitter_is_found(fill):
    made = sinogram(jitter=4, fill=fill, last=357)
    result = score(sinocal.calibrate(made.scan), made.truth)
    assert result.honest and result.blur_px < 0.5


def test_one_view_that_jumps_is_not_called_steady():
    scan = simulate_scene(bare_scene(0, jitter=0, columns=300, views=600), 0).scan
    scan[301] = np.roll(scan[301], 5)
    found = sinocal.calibrate(scan)
    jump = found.shift_px[301] - np.nanmedian(found.shift_px)
    assert found.ok.sum() >= 599 and (found.status[301] == "misfit" or jump == pytest.approx(5, abs=0.5))


@pytest.mark.parametrize("motion", [{"last": 120}, {"last": 155}, {"last": 357, "order": "random"}])
def test_a_short_arc_and_shuffled_views_ask_for_the_angles_in_one_sentence(motion):
    made = sinogram(**motion)
    with pytest.raises(sinocal.CalibrationError, match=r"^[^.]*give --angles[^.]*\.$"):
        sinocal.calibrate(made.scan)
    assert score(sinocal.calibrate(made.scan, angles=made.truth.angle_deg), made.truth).honest


def test_missing_frames_keep_their_steps(tmp_path):
    for number, view in enumerate(plain_case("lab", 1, small=True).counts):
        if number not in (7, 8, 30):
            tifffile.imwrite(tmp_path / f"p_{number:03}.tif", view)
    steps = np.diff(sinocal.calibrate(tmp_path).angle_deg)
    assert steps[[6, 27]] / np.median(steps) == pytest.approx([3, 2])


def test_the_attempts_list_markers_and_the_object():
    attempts = sinocal.calibrate(sinogram(last=357).scan).attempts
    assert "layout" in attempts[0].hypothesis and attempts[0].outcome != "accepted"
    assert [attempt.hypothesis[:10] for attempt in attempts if attempt.outcome == "accepted"] == ["no markers"]


def test_four_large_rods_do_not_scatter_equal_steps(reference):
    found = sinocal.calibrate(reference / "measured/four-rods/sinogram.tif")
    assert found.ok.all() and found.angle_deg == pytest.approx(np.arange(1125) * 0.32, abs=0.35)
    assert found.rotation_centre_px == pytest.approx(460.5, abs=0.3)


def test_a_tilt_series_is_previewed_in_its_specimen_s_plane(reference):
    scan = sinocal.read(reference / "rough/bare-section/counts.tif")
    seen = preview(scan, sinocal.calibrate(scan, rig="none", angles="-60:60"))
    assert seen.after.values.shape == pytest.approx((scan.rows, scan.columns), abs=4)
    assert seen.after.values.std() > 1.8 * seen.before.values.std()


def test_several_turns_are_not_taken_for_a_part_of_one():
    assert sinocal.calibrate(sinogram(last=897, views=260).scan).angle_deg[-1] == pytest.approx(897, abs=1)
    # Here a third of the arc matches best.
    with pytest.raises(sinocal.CalibrationError, match="give --angles"):
        sinocal.calibrate(sinogram(last=777, views=260).scan)


def test_a_stage_that_stalls_asks_for_the_angles():
    scan = sinogram(last=180).scan
    with pytest.raises(sinocal.CalibrationError, match="give --angles"):
        sinocal.calibrate(scan[np.arange(124).clip(0, 119)])


def test_views_on_the_way_back_are_flagged(reference):
    scan = tifffile.imread(reference / "measured/walnut/sinogram.tif")
    found = sinocal.calibrate(np.concatenate([scan, scan[[90, 60, 30]]]))
    assert np.flatnonzero(~found.ok).tolist() == [120, 121, 122]
    assert found.angle_deg[119] == pytest.approx(357, abs=0.3)


def test_markers_measure_the_angles_where_frames_were_lost(reference):
    scan = tifffile.imread(reference / "measured/neutron-rods/sinogram.tif")
    found = sinocal.calibrate(np.delete(scan, np.s_[100:110], axis=0))
    assert len(found.markers) == 4 and found.rotation_centre_px == pytest.approx(244.9, abs=0.4)


@pytest.mark.parametrize("seed", [30131, 30142])
def test_a_speck_of_dust_is_not_taken_for_the_axis(seed):
    faults, outcome = swept(seed)
    assert "dust" in faults and outcome != "wrong"
