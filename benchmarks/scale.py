"""Large stacks, many views, start-up and batches."""

import itertools
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import sinocal
from benchmarks.timing import best_of, python, table
from sinocal.api.phantoms import simulate_scene
from sinocal.phantom.truth import draw_truth
from trials.rough import bare
from trials.scenes import ball_scene, cone_scene, cross_scene, free_scene
from trials.scoring import errors_against

_WHOLE = "import sys, numpy, tifffile; numpy.log(tifffile.imread(sys.argv[1]).astype('float32'))"
_BY_PAGE = """import sys, numpy, tifffile
for page in tifffile.TiffFile(sys.argv[1]).pages:
    numpy.log(page.asarray().astype('float32'))"""


def _write_stack(path, views, side, radius, make):
    """Balls on a fixed background, with noise from a pool: the exact renderer would take an hour."""
    random = np.random.default_rng(0)
    scene = make(1, views=views, size=(side, side), radius=radius)
    truth = sinocal.Calibration(**vars(draw_truth(scene, random)))
    row, column = np.ogrid[:side, :side]
    light = (20000 * np.exp(-np.sqrt(1.2 - ((column - side / 2) / side) ** 2 - (row / side / 3) ** 2))).astype(
        np.float32
    )
    noise, half = random.standard_normal(2 * side * side, dtype=np.float32), int(radius) + 3
    fine = (np.arange(4 * (2 * half + 1)) + 0.5) / 4 - 0.5 - half

    def frames():
        for columns, rows in zip(*truth.project(), strict=True):
            frame = light.copy()
            for u, w in zip(columns, rows, strict=True):
                inside = 1 - ((fine - u % 1) ** 2 + (fine[:, None] - w % 1) ** 2) / radius**2
                shadow = np.exp(-0.6 * np.sqrt(inside.clip(0))).reshape(-1, 4, 2 * half + 1, 4).mean(axis=(1, 3))
                frame[int(w) - half : int(w) + half + 1, int(u) - half : int(u) + half + 1] *= shadow
            start = random.integers(side * side)
            yield (frame + np.sqrt(frame) * noise[start : start + side * side].reshape(side, side)).astype(np.uint16)

    tifffile.imwrite(path, frames(), shape=(views, side, side), dtype=np.uint16, bigtiff=True)
    return truth


def large_stacks():
    """The command against a program that only reads the file and takes its logarithm. Both include start-up."""
    rows = []
    parallel, cone = partial(ball_scene, count=8), partial(cone_scene, widths=3)
    for views, side, radius, make in (
        (512, 1024, 6, parallel),
        (128, 2048, 12, parallel),
        (1024, 1024, 6, parallel),
        (512, 1024, 6, cone),
    ):
        with tempfile.TemporaryDirectory() as folder:
            truth = _write_stack(path := Path(folder, "stack.tif"), views, side, radius, make)
            (ours, memory), (whole, _), (by_page, _) = best_of(
                3,
                lambda p=path: python("-m", "sinocal", "calibrate", p, "--no-report", "--out", p.parent / "out"),
                lambda p=path: python("-c", _WHOLE, p),
                lambda p=path: python("-c", _BY_PAGE, p),
            )
            found, size = sinocal.load(path.parent / "out"), path.stat().st_size / 1e9
        error = np.abs(errors_against(found, truth)[1]).mean()
        rows.append(
            (
                f"{views} × {side}², {size:.1f} GB, {found.geometry}",
                f"{ours:.1f}",
                f"{ours / whole:.2f}",
                f"{ours / by_page:.2f}",
                f"{memory:.0f}",
                f"{found.ok.mean():.0%}",
                f"{error:.3f}",
            )
        )
    table(
        "Large stacks",
        (
            "Stack",
            "Time (s)",
            "Over reading whole",
            "Over reading by page",
            "Peak memory (MB)",
            "Views ok",
            "Shift error (px)",
        ),
        rows,
    )


def unmarked_stacks():
    """Without markers, memory holds binned copies of some views, and the rest pass through."""
    rows = []
    for views in (384, 1152):
        with tempfile.TemporaryDirectory() as folder:
            truth = _write_stack(path := Path(folder, "stack.tif"), views, 768, 20, partial(ball_scene, count=8))
            np.savetxt(angles := Path(folder, "angles.txt"), truth.angle_deg)
            command = (
                "calibrate",
                path,
                "--rig",
                "none",
                "--angles",
                angles,
                "--no-report",
                "--out",
                Path(folder, "out"),
            )
            ((seconds, memory),) = best_of(1, partial(python, "-m", "sinocal", *command))
            rows.append((f"{views} × 768², {path.stat().st_size / 1e9:.1f} GB", f"{seconds:.1f}", f"{memory:.0f}"))
    table("Stacks without markers", ("Stack", "Time (s)", "Peak memory (MB)"), rows)


def many_views():
    """Ten times the views of the same scene."""
    rows = []
    for name, scene in (
        ("cross", cross_scene(5, columns=640, views=500)),
        ("free", free_scene(5, columns=640, views=500)),
        ("balls", ball_scene(5, views=60, size=(96, 160))),
        ("cone", cone_scene(5, views=60, size=(96, 160))),
    ):
        scans = [
            simulate_scene(replace(scene, motion=replace(scene.motion, views=n * scene.motion.views)), 0).scan
            for n in (1, 10)
        ]
        (few, _), (many, _) = best_of(3, *(lambda s=scan: sinocal.calibrate(s) for scan in scans))
        rows.append((name, f"{len(scans[0])} → {len(scans[1])}", f"{many / few:.1f}"))
    table("Ten times the views", ("Scan", "Views", "Ratio of times"), rows)


def waiting():
    """Whole commands on 360 × 640: the pictures, and the scans that end in a refusal."""
    scene, random = free_scene(5, columns=640, views=360, count=6, radius=5), np.random.default_rng(0)
    shuffled = replace(scene, motion=replace(scene.motion, order="random"))
    refused = {
        "no markers": replace(scene, markers=()),
        "grains and no markers": bare(scene, 1.0, random),
        "a free layout in no order": shuffled,
    }
    with tempfile.TemporaryDirectory() as folder:

        def command(name, scene, *options, status=0):
            tifffile.imwrite(path := Path(folder, f"{name}.tif"), simulate_scene(scene, 0).scan)
            return lambda: python("-m", "sinocal", "calibrate", path, *options, "--out", f"{folder}/out", status=status)

        runs = [command("good", scene, "--no-report"), command("good", scene)]
        runs += [command(name, scene, "--no-report", status=3) for name, scene in refused.items()]
        times = [time for time, _ in best_of(5, *runs)]
    names = ["A result", "A result with its pictures and page", *(f"A refusal: {name}" for name in refused)]
    rows = [(name, f"{time:.2f}", f"{time / times[0]:.1f}") for name, time in zip(names, times, strict=True)]
    table("Waiting", ("Command", "Time (s)", "Over a result without pictures"), rows)


def start_up_and_batch():
    """Whole commands, each in a new interpreter."""
    (helping, _), (importing, _) = best_of(
        7, lambda: python("-m", "sinocal", "--help"), lambda: python("-c", "import scipy.signal")
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{seed}.tif") for seed in range(16)]
        for seed, path in enumerate(paths):
            tifffile.imwrite(path, simulate_scene(cross_scene(seed, columns=900, views=720), seed).scan)
        runs = itertools.count()

        def batch(workers):
            python(
                "-m",
                "sinocal",
                "batch",
                *paths,
                "--no-report",
                "--workers",
                workers,
                "--out",
                f"{folder}/{next(runs)}",
                threads=1,
            )

        (one, _), (two, _) = best_of(2, lambda: batch(1), lambda: batch(2))
    rows = [
        ("`sinocal --help` over `import scipy.signal`", f"{helping / importing:.2f}"),
        ("A batch of 16 scans, one worker over two", f"{one / two:.2f}"),
    ]
    table("Start-up and batches", ("Times", "Ratio"), rows)
