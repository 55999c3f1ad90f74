"""SerialEM's .mdoc files: each view's angle, and the axis' direction."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sinocal.io.paths import used
from sinocal.io.settings import Settings, read_settings
from sinocal.io.source import Source, cut_short
from sinocal.support.arrays import Floats

_VIEW = re.compile(r"zvalue\s*=\s*(\d{1,9})", re.IGNORECASE | re.ASCII)
_AXIS = re.compile(r"tilt\s*axis\s*(?:rotation\s*)?angle\s*=\s*([+-]?\d{1,3}(?:[.,]\d+)?)", re.IGNORECASE | re.ASCII)


def mdoc_beside(path: Path) -> Path | None:
    """The .mdoc of this stack, if it has one."""
    names = (f"{name}.{suffix}" for name in (path.name, path.stem) for suffix in ("mdoc", "MDOC"))
    return next((beside for name in names if used(beside := path.with_name(name)).is_file()), None)


def read_mdoc(path: Path) -> tuple[Floats, float | None]:
    """The angles in the stack's order, and the axis' angle as IMOD counts it: from y, anticlockwise."""
    sections = read_settings(path, "mdoc file")
    # A view that was taken again has a later section of the same number.
    views = {int(match[1]): section for section in sections if (match := _VIEW.fullmatch(section.title))}
    if not views or max(views) != len(views) - 1:
        raise cut_short(path, "its [ZValue] sections do not count the views from 0")
    return np.array([views[view].number("TiltAngle") for view in range(len(views))]), _axis(sections, views[0])


def _axis(sections: list[Settings], view: Settings) -> float | None:
    for section in sections:
        if match := _AXIS.search(section.title):
            return float(match[1].replace(",", "."))
    # This one counts from x.
    return None if view.text("RotationAngle") is None else view.number("RotationAngle") % 360 - 90


def with_mdoc(source: Source, stack: Path) -> Source:
    """With the angles and the axis' tilt from the file beside it, if there is one."""
    if (mdoc := mdoc_beside(stack)) is None:
        return source
    angles, axis = read_mdoc(mdoc)
    # IMOD counts the other way round, unless it has turned the rows over.
    tilt = None if axis is None else axis if source.instrument.imod_turns_rows else -axis
    return replace(source, instrument=replace(source.instrument, axis_tilt_deg=tilt)).with_angles(angles, mdoc.name)
