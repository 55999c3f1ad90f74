"""Every shipped phantom calibrates under each flag that applies to it, from the files that `simulate` writes."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sinocal
from trials.honesty import blur_and_distortion, score
from trials.scoring import assert_accurate

SHIPPED = sorted(path.stem for path in (Path(__file__).parents[1] / "phantoms").glob("*.toml"))
RIG = "--rig rig.toml"
TURNING = ["--angles angles.txt", "--angles angles.txt --fix-angles"]
PARALLEL = ["", RIG, *TURNING, "--method moments", "--beam parallel", "--start start.txt --beam parallel"]
CONE = ["", RIG, *TURNING, "--beam cone", f"{RIG} --start start.txt"]
STACK = [f"--fit {what}" for what in ("rotation", "magnification", "rotation,magnification", "pose")]
BARS = [RIG, f"{RIG} --method moments", f"{RIG} --radius 5"]
FLAGS = {
    "cross-paper": [*PARALLEL, "--rig cross", "--radius 5", "--radius 9", "--rig none --angles angles.txt"],
    "cross-stepped": [*PARALLEL, "--rig cross", "--rig free", "--pixel-size 0.01", "--rig none --angles angles.txt"],
    "free": [*PARALLEL, "--rig free", "--radius 6", "--values intensity"],
    "fan-paper": BARS,
    "fan-tilted": BARS,
    "balls": [*PARALLEL, *STACK, "--rig free", "--radius 4", "--axis-tilt 1", "--axis-pitch 1"],
    "beads": [*PARALLEL, *STACK, "--radius 4", "--axis-tilt -11", "--rig none --angles angles.txt"],
    "cone": [*CONE, *STACK, f"{RIG} --source-to-detector 1200 --source-to-axis 600"],
    "laminography": [*CONE, *STACK, "--axis-pitch 30", "--axis-pitch 30 --fit pose"],
    "tomosynthesis": [f"{RIG} --start start.txt {more}" for more in ("", "--fit pose", "--beam cone")],
    "lab-ct": [RIG, f"{RIG} --steady", f"{RIG} --start start.txt --steady", "--rig none --steady --angles angles.txt"],
}


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """Gives a phantom's folder, which also holds its true angles."""

    @cache
    def render(phantom):
        folder = tmp_path_factory.mktemp(phantom)
        truth = sinocal.simulate(phantom, out=folder).truth
        if truth.angle_deg is not None:
            np.savetxt(folder / "angles.txt", truth.angle_deg)
        return folder

    return render


def test_no_phantom_is_left_out():
    assert sorted(FLAGS) == SHIPPED


@pytest.mark.parametrize(("phantom", "flags"), [(phantom, flags) for phantom in FLAGS for flags in FLAGS[phantom]])
def test_it_calibrates(phantom, flags, rendered, command, monkeypatch, tmp_path):
    monkeypatch.chdir(rendered(phantom))
    status, _, errors = command("calibrate", "scan.tif", *flags.split(), "--no-report", "--out", tmp_path)
    assert status == 0, errors
    found, truth = sinocal.load(tmp_path), sinocal.load("truth.json")
    # The closed forms leave out the views in which shadows overlap.
    share = 0.1 if "moments" in flags else 0.97
    if truth.geometry == "fan":
        # The closed form takes tilted bars to be parallel to the detector.
        assert_accurate(found, truth, 0.03, 1.5 if "moments" in flags else 0.2, share)
        return
    assert found.ok.mean() >= share
    # Held at 0, the pitch of `balls` blurs by 0.17 px.
    most_blur_px = 0.7 if "none" in flags else 0.2
    assert blur_and_distortion(found, truth)[0] < most_blur_px
    if phantom != "tomosynthesis":
        assert score(found, truth).honest
