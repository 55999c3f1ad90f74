"""Scans of the size that instruments write, by the whole command."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import sinocal
from benchmarks.tables import table
from benchmarks.timing import best_of, calibrating, reading
from trials.large import write_cone, write_section
from trials.unmarked.judging import judged

_SEED = 3000
_SCANS = {
    "A cone beam, 240 × 1024 × 2048, with seven balls 56 px across on a grainy sample": partial(write_cone, ball_px=56),
    "A frozen section, 41 × 4096², at 12 electrons a pixel, with 20 beads 48 px across": write_section,
    "The cone beam without markers, with `--rig none --steady`, its angles and its distances": write_cone,
    "The same with no flags": lambda *where: replace(write_cone(*where), flags=()),
    "The same with a focal spot that drifts by 12 px, and no flags": lambda *where: replace(
        write_cone(*where, drift_px=12), flags=()
    ),
}


def instrument_scans():
    """Against a program that only reads the file, and with pictures against without."""
    rows = []
    for name, write in _SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            scan = write(Path(folder, "scan.tif"), _SEED)
            plain, pictured = (calibrating(scan.path, *scan.flags, *more) for more in (["--no-report"], []))
            (read, _), (ours, little), (with_pictures, much) = best_of(2, reading(scan.path), plain, pictured)
            found = judged(SimpleNamespace(matrices=scan.matrices, counts=scan), sinocal.load(Path(folder, "out")))
        figures = ours, ours / read, with_pictures / ours, max(little, much), found.blur_px
        rows.append((name, *map(format, figures, (".1f", ".1f", ".1f", ".0f", ".2f"))))
    header = (
        "Scan",
        "Time (s)",
        "Over the time to read it",
        "With pictures, over without",
        "Peak memory (MB)",
        "Blur (px)",
    )
    table("Scans from instruments", header, rows, "speed.md")
