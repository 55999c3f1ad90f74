"""The command as a user meets it."""

import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import tifffile

import sinocal
from trials.scoring import assert_accurate

COMMANDS = [
    "demo",
    "simulate",
    "info",
    "detect",
    "solve",
    "calibrate",
    "reproduce",
    "align",
    "reconstruct",
    "export",
    "batch",
]


@pytest.fixture
def scan(cross, tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", cross.scan)
    return tmp_path / "scan.tif"


def names(folder):
    return {path.name for path in folder.glob("[!.]*")}


def test_from_a_scan_to_a_slice_and_an_export(command, scan, cross, tmp_path):
    out = tmp_path / "out"
    status, output, errors = command("calibrate", scan, "--out", out)
    assert (status, errors) == (0, "")
    assert "all 120 views are solved" in output
    assert names(out) == {"calibration.json", "views.csv", "centres.csv", "markers.png", "report.html"}
    assert_accurate(sinocal.load(out), cross.truth, 0.02, 0.04)
    assert np.genfromtxt(out / "views.csv", delimiter=",", names=True)["shift_px"] == pytest.approx(
        sinocal.load(out).shift_px
    )
    before = names(out)
    for verb in ("align", "reconstruct"):
        assert command(verb, scan, "--calibration", out / "calibration.json", "--erase-markers", "--out", out)[0] == 0
    for tool in ("astra", "imod"):
        assert command("export", out / "calibration.json", "--to", tool, "--out", out)[0] == 0
    assert names(out) - before == {
        "aligned.tif",
        "angles.txt",
        "slice.tif",
        "before-and-after.png",
        "vectors.txt",
        "alignment.xf",
        "alignment.tlt",
    }


@pytest.mark.parametrize(
    ("phantom", "size", "pose"),
    [("cross-paper", "640", 0.03), ("fan-tilted", "1100", 0.01), ("free", "640", 0.03), ("balls", "256x128", 0.03)],
)
def test_detect_and_then_solve(command, phantom, size, pose, tmp_path):
    assert command("simulate", phantom, "--seed", 3, "--out", tmp_path)[0] == 0
    rig = ("--rig", tmp_path / "rig.toml", "--out", tmp_path)
    assert command("detect", tmp_path / "scan.tif", *rig)[0] == 0
    assert command("solve", tmp_path / "centres.csv", "--detector", size, *rig)[0] == 0
    assert_accurate(sinocal.load(tmp_path), sinocal.load(tmp_path / "truth.json"), pose, 0.1, share=0.85)
    assert {"markers.png", "report.html"} < names(tmp_path)


def test_info(command, scan, cross):
    about = json.loads(command("info", scan, "--json")[1])
    assert [about[key] for key in ("views", "rows", "columns", "dtype", "max")] == [
        120,
        1,
        520,
        "uint16",
        cross.scan.max(),
    ]
    assert "uint16" in command("info", scan)[1]


def test_reproduce(command, tmp_path):
    status, output, _ = command("reproduce", "--out", tmp_path)
    assert status == 0
    assert "2.21e-03" in output
    assert "reference views" in (tmp_path / "tables.md").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--method", "best"], "--method must be"),
        (["--values", "logs"], "--values must be"),
        (["--rig", "nothing.toml"], "no file nothing.toml"),
        (["--fix-angles"], "--angles"),
        (["--fit", "rotation"], "needs a stack"),
        (["--fit", "skew"], "not 'skew'"),
        (["--pixel-size", "0"], "above 0"),
        (["--flat", "nothing.tif"], "nothing.tif"),
        (["--angles", "0:3.14"], "radians"),
    ],
)
def test_bad_options_end_in_status_2(command, scan, arguments, cause, tmp_path):
    status, _, errors = command("calibrate", scan, "--out", tmp_path / "out", *arguments)
    assert status == 2
    assert cause in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "expected"), [(None, 2), (b"", 2), (b"II*\0 not really", 2), (np.ones((40, 90)), 3)]
)
def test_a_failed_run_says_why_on_standard_error(command, content, expected, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / "scan.tif").write_bytes(content)
    elif content is not None:
        tifffile.imwrite(tmp_path / "scan.tif", content)
    status, output, errors = command("calibrate", tmp_path / "scan.tif", "--out", tmp_path)
    assert (status, output, errors.count("\n")) == (expected, "", 1)
    assert not (tmp_path / "calibration.json").exists()


def test_a_virtual_dataset_with_a_gap_ends_in_its_error_and_no_crash(reference):
    arguments = [sys.executable, "-m", "sinocal", "info", reference / "forms/virtual-nested-gap/scan.nx"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 2
    assert "part_1.h5" in done.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples(command, name):
    status, output, _ = command(name, "--help")
    assert status == 0
    assert f"sinocal {name}" in output.split("Examples:")[1]


def test_help_imports_no_numpy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sinocal", "--help"], capture_output=True, text=True, check=True
    )
    assert "typer" in run.stderr
    assert "numpy" not in run.stderr


def test_progress_shows_on_a_terminal_only(tmp_path):
    arguments = [sys.executable, "-m", "sinocal", "simulate", "cross-paper", "--out", tmp_path]
    assert subprocess.run(arguments, capture_output=True, check=True).stderr == b""
    reader, terminal = pty.openpty()
    with subprocess.Popen(arguments, stderr=terminal, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}):
        pass
    assert b"Rendering" in os.read(reader, 65536)
    os.close(reader)
    os.close(terminal)


def test_the_public_names():
    assert all(getattr(sinocal, name).__doc__ for name in sinocal.__all__)
    assert all(
        callable(getattr(sinocal, verb))
        for verb in ("read", "simulate", "detect", "solve", "calibrate", "align", "load")
    )


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_no_python(command, name):
    assert not set("<>{}") & set(command(name, "--help")[1])


def test_the_terminal_gives_decisions_and_the_files_give_conventions_too(command, scan, tmp_path):
    output = command("calibrate", scan, "--out", tmp_path)[1]
    (note,) = (line for line in output.splitlines() if line.startswith("Note:"))
    assert all(words in note for words in ("intensity", "(--values)", "cross", "(--rig)", "parallel", "(--beam)"))
    flags = "--rig", "cross", "--beam", "parallel", "--values", "intensity", "--no-report"
    assert "Note:" not in command("calibrate", scan, *flags, "--out", tmp_path / "told")[1]
    for convention in ("where 0° is", "The origin is"):
        assert convention not in output
        assert convention in " ".join(sinocal.load(tmp_path).notes)
        assert convention in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_command_shows_its_stages_and_draws_as_the_library_does(balls, tmp_path):
    np.save(scan := tmp_path / "scan.npy", balls.scan)
    reader, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "sinocal", "calibrate", scan, "--out", tmp_path / "command"]
    environment = os.environ | {"TERM": "xterm", "OMP_NUM_THREADS": "2"}
    process = subprocess.Popen(arguments, stderr=terminal, stdout=subprocess.DEVNULL, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while more := os.read(reader, 65536):
            shown += more
    os.close(reader)
    assert process.wait() == 0
    stages = b"Opening the scan", b"Finding the markers", b"Following the markers", b"Refining", b"Drawing the report"
    places = [shown.index(words) for words in stages]
    assert places == sorted(places)
    sinocal.calibrate(scan, out=tmp_path / "library")
    assert (tmp_path / "command/markers.png").read_bytes() == (tmp_path / "library/markers.png").read_bytes()


def test_a_calibration_starts_without_the_slow_imports():
    slow = "scipy.signal", "scipy.interpolate", "scipy.stats", "matplotlib", "numba"
    program = f"import sys, sinocal.api.find; print([name for name in {slow} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
