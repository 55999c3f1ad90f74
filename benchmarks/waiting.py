"""What makes a small scan take longer: a crowd of beads, a refusal, the pictures, and the first run."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

from benchmarks.tables import table
from benchmarks.timing import best_of, calibrating
from benchmarks.unmarked import NAMES
from sinocal.api.phantoms import simulate_scene
from trials import trajectories, unmarked
from trials.rough import bare
from trials.scenes import ball_scene, bead_scene, disk, free_scene
from trials.unmarked import plain

_SEED = 5
_REFUSED = 3


def _plain_stack():
    return ball_scene(_SEED, views=90, size=(128, 256), count=8)


def _sinogram():
    return free_scene(_SEED, columns=640, views=360, count=6, radius=5)


def _crowd(random):
    """120 beads, many of which overlap or leave the field."""
    scene = bead_scene(_SEED, photons=2000)
    reach = [0.55 * scene.detector.columns, 30, 0.5 * scene.detector.rows]
    return replace(scene, markers=tuple(disk(point, 3, 0.7) for point in random.uniform(-1, 1, (120, 3)) * reach))


def _command(folder, scan, *flags, status=0, **options):
    """For a scene or its counts. Options are as in Python, and arrays among them become files."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    tifffile.imwrite(folder / "scan.tif", scan if isinstance(scan, np.ndarray) else simulate_scene(scan, 0).scan)
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, np.ndarray):
            np.savetxt(folder / f"{name}.txt", value)
            flags += (flag, folder / f"{name}.txt")
        elif value is not False:
            flags += (flag,) if value is True else (flag, value)
    return calibrating(folder / "scan.tif", *flags, status=status)


def _refusals(folder, random):
    """By name: a scene or counts, and its options."""
    stack, line = _plain_stack(), _sinogram()
    rig = Path(folder, "rig.toml")
    places = random.uniform(-40, 40, (20, 3)).tolist()
    rig.write_text('geometry = "cone"\n' + "".join(f"[[marker]]\nposition = {place}\n" for place in places))
    balls, robot = (trajectories.case(kind, _SEED) for kind in ("laminography-cone", "bare-saddle"))
    upside_down = np.repeat([1, -1], [9, 3])
    plate = unmarked.case("bare-laminography", _SEED)
    return {
        "a stack of noise": (random.poisson(3000, (90, 128, 256)).astype(np.uint16), {}),
        "a stack with grains, `--rig free`": (bare(stack, 1.0, random), {"rig": "free"}),
        "a sinogram with grains, `--rig free`": (bare(line, 1.0, random), {"rig": "free"}),
        "a sinogram in no order": (replace(line, motion=replace(line.motion, order="random")), {}),
        "another rig's file": (stack, {"rig": rig}),
        "a start whose rows run the other way": (balls.counts, balls.options | {"start": balls.start * upside_down}),
        "the same without markers": (robot.counts, robot.options | {"start": robot.start * upside_down}),
        "laminography without markers, and without `--axis-pitch`": (plate.counts, plate.options),
    }


def crowds_and_refusals():
    """With --no-report. Unless SINOCAL_TEST_DATA leads to the reference crowd, the table is only printed."""
    random = np.random.default_rng(_SEED)
    reference = Path(os.environ.get("SINOCAL_TEST_DATA", ""), "rough", "crowd", "counts.tif")
    with tempfile.TemporaryDirectory() as folder:
        results = {"A plain stack of 90 × 128 × 256": _plain_stack(), "A crowd of 120 beads": _crowd(random)}
        results |= {"Another renderer's 120 beads": tifffile.imread(reference)} if reference.exists() else {}
        runs = {name: _command(folder, scan, "--no-report") for name, scan in results.items()}
        for name, (scan, options) in _refusals(folder, random).items():
            runs[f"Refused: {name}"] = _command(folder, scan, "--no-report", status=_REFUSED, **options)
        measured = best_of(2, *runs.values())
    rows = [
        (name, f"{time:.1f}", f"{time / measured[0][0]:.1f}", f"{memory:.0f}")
        for name, (time, memory) in zip(runs, measured, strict=True)
    ]
    page = "speed.md" if reference.exists() else None
    table("Crowds and refusals", ("Scan", "Time (s)", "Over the plain stack", "Peak memory (MB)"), rows, page)


def with_no_flags():
    """Small scans without markers, with --no-report."""
    rows, total = [], np.zeros(2)
    with tempfile.TemporaryDirectory() as folder:
        for kind in plain.KINDS:
            case = plain.plain_case(kind, _SEED)
            both = (
                _command(folder, one.counts, "--no-report", **one.options) for one in (plain.without_flags(case), case)
            )
            times = [time for time, _ in best_of(2, *both)]
            rows.append((NAMES[kind], times))
            total += times
    rows = [(name, f"{bare:.1f}", f"{bare / told:.1f}") for name, (bare, told) in (*rows, ("Together", total))]
    table("With no flags", ("Scan", "Time (s)", "Over that with its owner's flags"), rows, "speed.md")


def pictures_and_first_runs():
    """A first run finds no compiled kernel on disk."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, scene in (("A sinogram of 360 × 640", _sinogram()), ("A stack of 90 × 128 × 256", _plain_stack())):
            pictured = _command(folder, scene)
            (without, _), (with_pictures, _) = best_of(5, _command(folder, scene, "--no-report"), pictured)
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)):
                ((first, _),) = best_of(1, pictured)
            rows.append((name, f"{without:.1f}", f"{with_pictures / without:.1f}", f"{first / with_pictures:.1f}"))
    header = "Scan", "Time (s)", "With pictures, over without", "A first run with pictures, over a later one"
    table("Pictures and first runs", header, rows, "speed.md")
