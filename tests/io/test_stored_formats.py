"""What users stored with a release opens, whole, in every later one. The samples are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

import sinocal
from sinocal.io.tables.calibration_file import calibration_text
from sinocal.io.tables.rig_file import read_rig

SAMPLES = Path(__file__).parents[1] / "samples" / "format-1"
FORMAT_2 = SAMPLES.with_name("format-2")


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", ["parallel", "fan", "stack", "cone", "unmarked", "attempts", "trajectory"])
def test_a_calibration_opens_whole(name):
    path = SAMPLES / f"calibration-{name}.json"
    stored, again = strict(path.read_text()), strict(calibration_text(sinocal.load(path)))
    assert {key: again[key] for key in stored} == stored | {"format": 2}


@pytest.mark.parametrize(
    ("name", "row"),
    [("sideways-e07b62e", 83.5), ("sideways-5b9480d", 83.5), ("sideways-6c0a453", 83.5), ("turned-6c0a453", 65.5)],
)
def test_the_centre_of_an_axis_along_the_rows_becomes_its_row(name, row, tmp_path):
    """Upright, the axis is at column 83.5 of 150. The scan was transposed, or turned by a quarter."""
    path = SAMPLES / f"calibration-{name}.json"
    found = sinocal.load(path)
    assert found.rotation_centre_px == pytest.approx(row, abs=0.02)
    assert f"row {found.rotation_centre_px:.3f}" in str(found)
    stored, again = strict(path.read_text()), strict(calibration_text(found))
    assert {key for key in stored if again[key] != stored[key]} == {"format", "rotation_centre_px"}
    found.save(tmp_path / "calibration.json")
    assert sinocal.load(tmp_path).rotation_centre_px == found.rotation_centre_px


def test_format_2_opens_whole():
    path = FORMAT_2 / "calibration-transposed.json"
    found, stored = sinocal.load(path), strict(path.read_text())
    assert (found.reading.transpose, found.reading.values) == (True, "intensity")
    again = strict(calibration_text(found))
    stored["reading"] |= {"mask": None, "exclude": [], "mask_digest": ""}
    assert {key: again[key] for key in stored} == stored
    rig = read_rig(FORMAT_2 / "rig-none.toml")
    assert (rig.layout, list(rig.angles_deg)) == ("none", list(range(0, 360, 30)))


def test_the_attempts_are_read_and_may_be_absent():
    failed, accepted, *_ = sinocal.load(SAMPLES / "calibration-attempts.json").attempts
    assert (failed.hypothesis, failed.score) == ("cross layout, parallel beam", None)
    assert (accepted.outcome, accepted.score) == ("accepted", 153.5)
    assert sinocal.load(SAMPLES / "calibration-parallel.json").attempts == ()


def test_a_calibration_with_only_the_documented_core(tmp_path):
    views = [
        {"status": "ok", "angle_deg": 90.0, "shift_px": 2.0},
        {"status": "blank", "angle_deg": None, "shift_px": None},
    ]
    core = {
        "format": 1,
        "geometry": "parallel",
        "detector": {"columns": 11},
        "markers": [{"x1": 1, "x2": 3}],
        "views": views,
    }
    (tmp_path / "calibration.json").write_text(json.dumps(core))
    assert sinocal.load(tmp_path).project()[0][:, 0] == pytest.approx([10, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 3}', "Upgrade"),
        ('{"format": 1}', "'views' is missing"),
        ("[1", "not a calibration"),
        ("[]", "not a calibration"),
    ],
)
def test_other_files_are_refused(text, cause, tmp_path):
    (tmp_path / "calibration.json").write_text(text)
    with pytest.raises(sinocal.InputError, match=cause):
        sinocal.load(tmp_path)


def test_the_phantom_rig_and_centres_still_give_their_calibration():
    stored = sinocal.load(SAMPLES / "calibration-fan.json")
    scan = sinocal.simulate(SAMPLES / "phantom-fan.toml").scan
    for found in (
        sinocal.calibrate(scan, rig=SAMPLES / "rig-fan.toml"),
        sinocal.solve(SAMPLES / "centres-fan.csv", detector=1100, rig=SAMPLES / "rig-fan.toml"),
    ):
        assert found.source == pytest.approx(stored.source, abs=0.03)


def test_the_stack_samples_still_give_their_calibration():
    stored = sinocal.load(SAMPLES / "calibration-stack.json")
    scan = sinocal.simulate(SAMPLES / "phantom-stack.toml").scan
    for found in (
        sinocal.calibrate(scan, rig=SAMPLES / "rig-parallel.toml"),
        sinocal.solve(SAMPLES / "centres-stack.csv", detector="256x128", rig=SAMPLES / "rig-parallel.toml"),
    ):
        assert found.angle_deg == pytest.approx(stored.angle_deg, abs=0.2)


def test_the_cone_samples_still_give_their_calibration():
    stored = sinocal.load(SAMPLES / "calibration-cone.json")
    size = (stored.detector.columns, stored.detector.rows)
    found = sinocal.solve(SAMPLES / "centres-cone.csv", detector=size, rig=SAMPLES / "rig-cone.toml")
    assert found.angle_deg == pytest.approx(stored.angle_deg, abs=0.1)
    assert found.source_to_detector == pytest.approx(stored.source_to_detector, rel=0.005)
    assert sinocal.simulate(SAMPLES / "phantom-cone.toml").truth.source_to_detector == pytest.approx(
        stored.source_to_detector, rel=0.01
    )


def test_the_trajectory_samples_still_give_their_calibration():
    stored = sinocal.load(SAMPLES / "calibration-trajectory.json")
    scan = sinocal.simulate(SAMPLES / "phantom-line.toml").scan
    found = sinocal.calibrate(scan, start=SAMPLES / "calibration-trajectory.json")
    assert found.detector == stored.detector and found.detector.pixel_aspect == pytest.approx(1.2)
    assert found.start_blur_px < 0.1 < stored.start_blur_px


def test_saving_and_loading_changes_nothing(balls_result, tmp_path):
    balls_result.save(tmp_path / "mine.json")
    assert calibration_text(sinocal.load(tmp_path / "mine.json")) == calibration_text(balls_result)
