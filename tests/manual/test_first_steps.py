"""A newcomer who names only the scan gets a result and a picture, or the one flag that leads to them."""

import re

import pytest

import sinocal


@pytest.mark.parametrize(("name", "axis"), [("walnut", 162.75), ("lab-tube", 88.05), ("tooth", 296)])
def test_one_command_is_enough(reference, command, tmp_path, name, axis):
    status, output, errors = command("calibrate", reference / "measured" / name, "--out", tmp_path)
    assert (status, errors) == (0, "") and len(output.splitlines()) < 16
    found = sinocal.load(tmp_path)
    assert found.ok.all() and found.rotation_centre_px == pytest.approx(axis, abs=0.3)
    assert {"alignment.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("name", "flag", "picture"),
    [("measured/needle", "--angles", "alignment.png"), ("scans/fan-paper", "--rig", "markers.png")],
)
def test_the_refusal_names_the_file_that_is_needed(reference, command, tmp_path, name, flag, picture):
    status, _, errors = command("calibrate", reference / name, "--out", tmp_path)
    file = re.search(rf"{flag} (\S+\.(txt|toml))", errors)[1]
    assert (status, command("calibrate", reference / name, flag, file, "--out", tmp_path)[0]) == (3, 0)
    assert sinocal.load(tmp_path).ok.all()
    assert {picture, "report.html"} <= {path.name for path in tmp_path.iterdir()}


def test_a_turn_that_is_stated_with_its_end_is_told_the_right_angles(reference):
    found = sinocal.calibrate(reference / "measured/walnut", rig="none", steady=True, angles="0:360")
    assert found.angle_deg[-1] == pytest.approx(357, abs=0.2) and "not the stated 360°" in found.warnings[0]


def test_a_tilt_series_that_is_called_steady_is_told_so(reference):
    needle = reference / "measured/needle"
    with pytest.raises(sinocal.CalibrationError, match="Leave out --steady"):
        sinocal.calibrate(needle, rig="none", steady=True, angles=needle / "angles.txt")
