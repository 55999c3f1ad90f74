"""A lab scanner's table of measured angles, against the equal steps that its protocol states."""

import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np

from sinocal.io.paths import used
from sinocal.io.settings import instruments_text
from sinocal.io.source import Source
from sinocal.support.arrays import Floats, Ints, listed

_ROW = re.compile(r"\s*(\d{1,9})[:;\s]+([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d{1,2})?)([\s;].*)?", re.ASCII)
# A stage keeps its stated step to this share.
_OTHER_STEP = 0.05
_MOST_PLAY_DEG = 2.0


def with_best_angles(source: Source, numbers: Ints, steps: Floats, tables: Iterable[Path], protocol: str) -> Source:
    """Those of the fullest table that can be believed, or else the `steps`. `numbers` are the frames'."""
    present = (path for path in dict.fromkeys(tables) if used(path).is_file())
    read = {path.name: _without_strays(_listed_angles(path, numbers), steps) for path in present}
    for name, angles in sorted(read.items(), key=lambda table: np.isnan(table[1]).sum()):
        known = np.isfinite(angles)
        missing = numbers[~known]
        lacks = f"{name} has no usable angle for frame{'s' * (len(missing) > 1)} {listed(missing, 6)}"
        if known.sum() <= len(known) / 2:
            source = source.saying(warnings=(f"{lacks}, so it was set aside.",))
            continue
        # A table may start again at 0° or −180°.
        lead = np.unwrap(angles[known] - steps[known], period=360)
        step, own = (_usual_step(part, numbers[known]) for part in (steps[known], steps[known] + lead))
        differs = f"{name} has steps of {own:.4g}°, but {protocol} states {step:.4g}°."
        if step and -1 - _OTHER_STEP < own / step < _OTHER_STEP:
            source = source.saying(warnings=(f"{differs} The table was set aside.",))
            continue
        warnings = [f"{lacks}, so the neighbours' stood in."] * len(missing[:1])
        warnings += [f"{differs} The table was used."] * bool(step and abs(own / step - 1) > _OTHER_STEP)
        filled = steps + np.interp(numbers, numbers[known], lead)
        return source.saying(warnings=tuple(warnings)).with_angles(filled, name)
    return source.with_angles(steps, protocol)


def _without_strays(angles: Floats, steps: Floats) -> Floats:
    """Where nearly all rows keep to the steps, one that is a good part of a step off was cut short or mistyped."""
    lead = np.exp(1j * np.radians(angles - steps))
    off = np.abs(np.angle(lead / (np.nansum(lead) + 1e-30), deg=True))
    strays = off > max(np.abs(np.diff(steps)).max(initial=0) / 2, _MOST_PLAY_DEG)
    return np.where(strays & (strays.sum() <= max(len(steps) // 10, 1)), np.nan, angles)


def _usual_step(angles: Floats, numbers: Ints) -> float:
    return float(np.median(np.diff(angles) / np.diff(numbers))) if len(angles) > 1 else 0.0


def _listed_angles(path: Path, numbers: Ints) -> Floats:
    """Each frame's, or NaN. Rows of numbers above the angles' heading belong to the file's head."""
    lines = instruments_text(path, "table of angles").replace('"', "").split("\n")
    heading = max(
        (k for k, (line, row) in enumerate(pairwise(lines)) if "angle" in line.lower() and _ROW.match(row)), default=0
    )
    rows = filter(None, map(_ROW.fullmatch, lines[heading:]))
    angles = {int(row[1]): float(row[2].replace(",", ".")) for row in rows}
    # A table may count from 0 where the frames count from 1.
    shift = int(0 in angles and numbers[0] > 0 and numbers[-1] not in angles)
    return np.array([angles.get(number - shift, np.nan) for number in numbers.tolist()])
