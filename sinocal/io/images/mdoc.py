"""The .mdoc files of SerialEM and Tomo5: each view's angle, and the axis' direction."""

import glob
import math
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from sinocal.io.paths import used
from sinocal.io.settings import Settings, read_settings
from sinocal.io.source import Source
from sinocal.support.arrays import Floats, monotonic
from sinocal.support.errors import InputError

_VIEW = re.compile(r"zvalue\s*=\s*(\d{1,9})", re.IGNORECASE | re.ASCII)
_AXIS = re.compile(
    r"(?:(?P<tomo5>tiltaxisangle)|tilt\s*axis\s*(?:rotation\s*)?angle)\s*=\s*(?P<angle>[+-]?\d{1,3}(?:[.,]\d+)?)",
    re.IGNORECASE | re.ASCII,
)
# The names that IMOD gives a stack whose axis it has turned upright.
_ALIGNED = re.compile(r"\.ali$|_ali\.\w+$", re.IGNORECASE)
# In degrees: two angles that were rounded to a tenth may differ by this much.
_ROUNDING = 0.11


def read_mdoc_angles(path: Path) -> Floats:
    """In the stack's order."""
    sections = read_settings(path, "mdoc file")
    if not (views := _views(sections)):
        raise InputError(f"{_no_tilts(sections)} Give the angles of a tilt series.")
    return _angles(views)


def with_mdoc(source: Source, stack: Path) -> Source:
    """With the angles and the axis' tilt from the file beside it, as far as they hold for this stack."""
    names = (f"{name}.{suffix}" for name in (stack.name, stack.stem) for suffix in ("mdoc", "MDOC"))
    path = next((beside for name in names if used(beside := stack.with_name(name)).is_file()), None)
    if path is None:
        others = sorted(stack.parent.glob(f"{glob.escape(stack.stem)}.*.mdoc"))
        notes = (f"{one.name} is named for another stack, so it was set aside. --angles takes it." for one in others)
        return source.saying(*notes)
    sections = read_settings(path, "mdoc file")
    if not (views := _views(sections)):
        return source.saying(warnings=(f"{_no_tilts(sections)} It was set aside.",))
    named = PureWindowsPath(sections[0].text("ImageFile") or stack.name).name
    angles, other = _angles(views), _other_stack(sections[0], named, stack, source.shape)
    if other:
        source = source.saying(f"{path.name} describes {other}, so its axis was set aside. --axis-tilt gives one.")
    else:
        renamed = f"{path.name} describes {named}, which was taken to be this stack under another name."
        source = source.saying(*[renamed] * (named.lower() != stack.name.lower()))
        source = _with_axis(source, sections, views[0])
    if len(angles) != source.count:
        fault = f"lists {len(angles)} views, but {stack.name} has {source.count}"
    elif other and not monotonic(angles):
        fault = f"lists the views in the order of their exposure, which {stack.name} may not have kept"
    else:
        return source.with_angles(angles, path.name)
    return source.saying(warnings=(f"{path.name} {fault}, so its angles were set aside. --angles gives them.",))


def _views(sections: list[Settings]) -> list[Settings]:
    # A view that was taken again has a later section of the same number.
    views = {int(match[1]): section for section in sections if (match := _VIEW.fullmatch(section.title))}
    ordered = [views[number] for number in sorted(views)]
    # A series that was aborted may end in a section without its view.
    return ordered[:-1] if ordered and not ordered[-1].text("TiltAngle") else ordered


def _angles(views: list[Settings]) -> Floats:
    return np.array([view.number("TiltAngle") for view in views])


def _no_tilts(sections: list[Settings]) -> str:
    frames = any(section.title.lower().startswith("frameset") for section in sections)
    fact = "describes the frames of one exposure, and no tilt series" if frames else "lists no [ZValue] sections"
    return f"{sections[0].path.name} {fact}."


def _other_stack(head: Settings, named: str, stack: Path, shape: tuple[int, int]) -> str | None:
    """What the file describes, if that is not this stack. One that was only renamed or binned is the same."""
    mine = named.lower() == stack.name.lower() or head.path.stem == stack.name
    if not mine and named.lower() in (path.name.lower() for path in stack.parent.iterdir()):
        return named
    if _ALIGNED.search(stack.name):
        return "the stack before it was aligned"
    size = re.fullmatch(r"(\d{1,9})\s+(\d{1,9})", head.text("ImageSize") or "", re.ASCII)
    columns, rows = map(int, size.groups()) if size else shape[::-1]
    turned = (columns - rows) * (shape[1] - shape[0]) < 0
    unlike = named.lower() != stack.name.lower() and not math.isclose(columns * shape[0], rows * shape[1], rel_tol=0.05)
    return f"views of {rows} × {columns} pixels" if turned or unlike else None


def _with_axis(source: Source, sections: list[Settings], view: Settings) -> Source:
    """IMOD's angle counts from y, anticlockwise. `RotationAngle` should count from x."""
    title = next(filter(None, (_AXIS.search(section.title) for section in sections)), None)
    rotation = view.optional("RotationAngle")
    if title is None:
        axis = None if rotation is None else rotation % 360 - 90
    else:
        stated = float(title["angle"].replace(",", "."))
        axis = _of_tomo5(stated, rotation) if title["tomo5"] else stated
    if title and axis is None:
        against = "no RotationAngle" if rotation is None else f"a RotationAngle of {rotation:g}°"
        warning = (
            f"{view.path.name} has a TiltAxisAngle of {title['angle']}° with {against}, which leaves open how it "
            "counts. It was set aside, so without --axis-tilt the volume may be mirrored."
        )
        return source.saying(warnings=(warning,))
    # IMOD counts the other way round, unless it has turned the rows over.
    tilt = None if axis is None else axis if source.instrument.imod_turns_rows else -axis
    return replace(source, instrument=replace(source.instrument, axis_tilt_deg=tilt))


def _of_tomo5(title: float, rotation: float | None) -> float | None:
    """Its versions fill the title in three ways, which the sections' angle tells apart."""
    if rotation is None:
        return None
    ways = (-(rotation + 90), rotation), (rotation - 90, title), (90 - rotation, -title)
    return next((axis for written, axis in ways if abs((title - written + 180) % 360 - 180) < _ROUNDING), None)
