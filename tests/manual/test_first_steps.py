"""A newcomer who names only the scan gets a result and a picture from the command that the refusal prints."""

import re
import shlex

import pytest

import sinocal
from sinocal.report.summary import centre


@pytest.mark.parametrize(
    ("name", "picture", "axis"),
    [
        ("measured/walnut", "alignment.png", 162.75),
        ("measured/lab-tube", "alignment.png", 88.05),
        ("measured/tooth", "alignment.png", 296),
        ("measured/needle", "alignment.png", None),
        ("scans/fan-paper", "markers.png", None),
    ],
)
def test_two_commands_are_enough(reference, command, tmp_path, name, picture, axis):
    status, _, errors = command("calibrate", reference / name, "--out", tmp_path)
    line = errors.splitlines()[-1]
    if "FIRST:LAST" in line:
        line = line.replace("FIRST:LAST", re.search(r"(\S+) for a full turn", errors)[1])
    assert (status, command(*shlex.split(line)[1:])[0]) == (3, 0)
    found = sinocal.load(tmp_path)
    assert found.ok.all() and {picture, "report.html"} <= {path.name for path in tmp_path.iterdir()}
    assert axis is None or centre(found)[1] == pytest.approx(axis, abs=0.3)


def test_a_turn_that_is_stated_with_its_end_is_told_the_right_angles(reference):
    found = sinocal.calibrate(reference / "measured/walnut", rig="none", steady=True, angles="0:360")
    assert found.angle_deg[-1] == pytest.approx(357, abs=0.2) and "not the stated 360°" in found.warnings[0]


def test_a_tilt_series_that_is_called_steady_is_told_so(reference):
    needle = reference / "measured/needle"
    with pytest.raises(sinocal.CalibrationError, match="Leave out --steady"):
        sinocal.calibrate(needle, rig="none", steady=True, angles=needle / "angles.txt")
