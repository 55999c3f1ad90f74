"""--rig none on lab scans, tilt series and scans that break the model: another renderer's, and measured ones."""

import numpy as np
import pytest
import tifffile

import sinocal
from trials.unmarked import Case, judged
from trials.unmarked.judging import matrices_of


def lengths(to_axis):
    return {"pixel_size": 2, "source_to_axis": to_axis, "source_to_detector": 2 * to_axis}


def solved(reference, name, **options):
    """The calibration, its judgement, and the true vectors."""
    folder = reference / "rough" / name
    counts, vectors = tifffile.imread(folder / "counts.tif"), np.loadtxt(folder / "vectors.txt")
    angles = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)[:, 0]
    found = sinocal.calibrate(counts, **{"rig": "none", "angles": angles} | options)
    case = Case(counts, {}, (), matrices_of(vectors, name.startswith("lab")), np.nan, np.nan)
    return found, judged(case, found), vectors


@pytest.mark.parametrize(
    ("name", "options", "blur"),
    [
        ("lab", {"steady": True, **lengths(300)}, 0.05),
        ("lab", {"steady": True}, 0.05),
        ("lab-short", {"steady": True, **lengths(300)}, 0.15),
        ("lab-truncated", {"steady": True, **lengths(300)}, 0.15),
        ("lab-half-fan", {"steady": True, **lengths(450)}, 0.15),
        ("lab-fan", {"steady": True, **lengths(700)}, 0.05),
        ("lab-drift", lengths(300), 0.4),
        ("lab-jitter", lengths(300), 0.3),
        ("bare-section", {}, 0.3),
        ("ramps", {"values": "attenuation"}, 0.1),
        ("small-overlap", {"steady": True}, 0.1),
    ],
)
def test_the_blur_is_small_and_within_the_error_bars(reference, name, options, blur):
    found, result, vectors = solved(reference, name, **options)
    assert result.share == 1 and result.honest and result.blur_px < blur and result.std_px < 0.6
    assert found.geometry == ("cone" if name.startswith("lab") else "parallel")
    if name == "lab" and "source_to_detector" not in options:
        assert found.source_to_detector == pytest.approx(300, rel=0.03) and found.rotation_centre_std_px < 0.1
        assert all("Give --source-to-detector" in warning for warning in found.warnings)
    else:
        assert not found.warnings
    assert [attempt.outcome for attempt in found.attempts].count("accepted") == 1
    if found.principal_row_px is not None and options.get("steady"):
        source, middle, _, down = vectors[0].reshape(4, 3)
        row = (source - middle) @ down / (down @ down) + found.detector.middle_row
        assert abs(found.principal_row_px - row) < 0.2 + 3 * found.principal_row_std_px < 6


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("bare-laminography", {}, r"correlate at only 0\.0\d.*--axis-pitch"),
        ("bare-helix", {}, r"travel along the axis.*--start"),
    ],
)
def test_a_refusal_names_the_flag_that_is_needed(reference, name, options, cause):
    with pytest.raises(sinocal.CalibrationError, match=cause):
        solved(reference, name, **options)


@pytest.mark.parametrize(
    ("name", "options", "arc", "blur"),
    [
        ("turn-told-as-half", {"steady": True, "angles": "0:179.5"}, 359, 0.1),
        ("unsure-angles", {"angles": "0:178.5"}, 0.96 * 178.5, 0.4),
    ],
)
def test_another_arc_than_stated_is_fitted(reference, name, options, arc, blur):
    found, result, _ = solved(reference, name, **options)
    assert result.share == 1 and result.honest and result.blur_px < blur
    assert np.ptp(found.angle_deg) == pytest.approx(arc, abs=1.5) and "not the stated 17" in found.warnings[0]


def test_fixed_angles_are_kept_even_where_they_are_wrong(reference):
    found, result, _ = solved(reference, "unsure-angles", angles="0:178.5", fix_angles=True)
    assert np.array_equal(found.angle_deg, np.linspace(0, 178.5, found.views))
    assert result.honest and "Leave out --fix-angles" in found.warnings[0]


def test_a_plain_rod_s_wide_error_bars_come_with_their_cause(reference):
    found, result, _ = solved(reference, "plain-rod")
    assert result.share == 1 and result.honest and "hardly changes along the axis" in " ".join(found.notes)


def test_self_absorption_stays_within_the_error_bars(reference):
    _, result, _ = solved(reference, "self-absorbed", values="attenuation")
    assert result.share == 1 and result.honest and result.blur_px < 0.7


@pytest.mark.parametrize("cut", [0, 40, 120])
def test_the_walnut_has_its_centre(reference, cut):
    sinogram = tifffile.imread(reference / "measured/walnut/sinogram.tif")[:, cut:]
    sizes = {"pixel_size": 0.35, "source_to_axis": 110, "source_to_detector": 300}
    found = sinocal.calibrate(sinogram, rig="none", steady=True, angles="0:357", values="attenuation", **sizes)
    assert found.rotation_centre_px + cut == pytest.approx(162.75, abs=0.15) and found.rotation_centre_std_px < 0.3


def test_the_walnut_shows_its_distance(reference):
    path = reference / "measured/walnut/sinogram.tif"
    found = sinocal.calibrate(path, rig="none", steady=True, angles="0:357", pixel_size=0.35)
    assert found.source_to_detector == pytest.approx(300, rel=0.02)


@pytest.mark.parametrize(("turned", "cut"), [(False, 0), (True, 0), (True, 30)])
def test_the_tube_has_its_centre_and_tilt(reference, turned, cut):
    counts = tifffile.imread(reference / "measured/lab-tube/counts.tif")
    counts = counts.swapaxes(1, 2)[..., cut:] if turned else counts
    sizes = {"pixel_size": 0.7405, "source_to_axis": 308.7, "source_to_detector": 457.7}
    found = sinocal.calibrate(counts, rig="none", steady=True, angles="0:357", **sizes)
    assert found.rotation_centre_px + cut == pytest.approx(88.05, abs=0.35) and found.rotation_centre_std_px < 0.7
    assert abs(found.axis_tilt_deg + 90 * (not turned)) == pytest.approx(0.84, abs=0.2)
    assert found.axis_tilt_std_deg < 0.4
