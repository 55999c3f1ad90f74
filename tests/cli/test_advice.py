"""What the command says where it needs more, and what it makes of paths."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, Scene
from trials.bare import bare_scene

NAME = "Ann's scan.tif"


@pytest.fixture
def bare(tmp_path, monkeypatch):
    bodies = Body((3, 0), (50, 35), 0.01), Body((15, 10), (20, 9), 0.01, 30), Body((-20, -5), (8, 18), -0.005)
    scene = Scene(Detector(128), Motion(24, 0, 172.5, axis_offset_px=2.5), bodies, (), photons=20000)
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite(NAME, simulate_scene(scene, 0).scan)


def refusal(command, *flags):
    status, _, errors = command("calibrate", NAME, *flags, "--no-report", "--out", "o")
    assert status == 3
    return errors


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ({"angles.txt": np.arange(24) * 5}, "angles.txt"),
        ({"a.rawtlt": np.linspace(-60, 60, 24), "angles.txt": np.arange(23)}, "a.rawtlt"),
        ({"b.tlt": np.arange(24) * 15, "Ann's scan.tlt": np.arange(24) * 5}, "Ann's scan.tlt"),
        ({"b.tlt": np.arange(24) * 15, "c.tlt": np.arange(24) * 5}, "FILE"),
        ({"doses.txt": np.arange(24) * 5, "angles.txt": np.zeros(24)}, "FILE"),
    ],
)
def test_angles_beside_the_scan_are_named_if_they_can_only_be_its_own(bare, command, files, named):
    tifffile.imwrite(NAME, tifffile.imread(NAME)[np.random.default_rng(0).permutation(24)])
    for name, angles in files.items():
        np.savetxt(name, angles)
    Path("theta.npy").write_bytes(b"PK\x03\x04 cut short")
    np.save("tilts.npy", np.arange(24) * 7.5j)
    assert f"give --angles {named} or" in refusal(command)


def test_missing_angles_are_spelt_out_for_this_number_of_views(bare):
    with pytest.raises(sinocal.InputError, match=r"0:345 for a full turn, and 0:172\.5 for half"):
        sinocal.calibrate(NAME, fix_angles=True)


def test_a_rig_file_beside_the_scan_is_named_only_if_it_lists_its_markers(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    sinocal.simulate("fan-paper", out=".")
    Path("scan.tif").rename(NAME)
    Path("other.toml").write_text('geometry = "parallel"')
    assert "--rig rig.toml" in refusal(command)
    tifffile.imwrite(NAME, sinocal.simulate("free").scan[np.random.default_rng(0).permutation(100)])
    assert "--rig FILE" in refusal(command)


def test_every_path_may_begin_with_a_tilde(bare, command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.savetxt("stage.txt", np.arange(24) * 7.5)
    found = sinocal.calibrate(f"~/{NAME}", rig="none", steady=True, angles="~/stage.txt", out="~/a", no_report=True)
    found.save("~/b.json")
    assert sinocal.load("~/a").rotation_centre_px == sinocal.load(Path("~/b.json")).rotation_centre_px
    assert "vectors.txt" in command("export", "~/a", "--to", "astra", "--out=~/c")[1]
    assert Path("c/vectors.txt").exists() and not Path("~").exists()


def test_a_pattern_that_the_shell_expanded_is_told_to_be_quoted(command):
    status, _, errors = command("calibrate", *(f"p{n}.tif" for n in range(100)), "--out", "o")
    assert status == 2 and "99 more arguments" in errors and "in quotes" in errors and "p50" not in errors


def test_notes_name_distances_in_pixels_and_no_angles_that_were_replaced(bare):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = tifffile.imread(NAME)[:, None], np.arange(24) * 7.5

    def notes(**options):
        return " ".join(sinocal.calibrate("scan.h5", rig="none", steady=True, **options).notes)

    assert "file's theta" in notes() and "file's theta" not in notes(angles="0:172.5")
    assert "taken to be in pixels" in notes(source_to_axis=9000)
    assert "taken to be in pixels" not in notes(source_to_axis=9000, pixel_size=1)


@pytest.mark.parametrize(("true", "stated"), [("0:357", "0:360"), ("0:360", "0:357"), ("0:-357", "0:-360")])
def test_a_last_view_that_is_counted_wrongly_gets_the_right_angles(true, stated):
    scene = bare_scene(0, jitter=0, columns=400, views=120)
    scan = simulate_scene(replace(scene, motion=replace(scene.motion, last=float(true[2:]))), 0).scan
    found = sinocal.calibrate(scan, rig="none", steady=True, angles=stated)
    assert found.angle_deg[-1] == pytest.approx(float(true[2:]), abs=0.3)
    assert f"not the stated {stated[-3:]}°" in found.warnings[0]
