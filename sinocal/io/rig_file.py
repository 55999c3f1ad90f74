"""Rig files: what is known of the markers."""

import json
from pathlib import Path
from typing import Literal, cast

from sinocal.errors import InputError
from sinocal.io.toml_file import Section, read_toml
from sinocal.rig import FanRig, ParallelRig, Rig

_MOST_BARS = 8
_MOST_PER_BAR = 20


def read_rig(path: Path, pixel_size: float | None = None) -> Rig:
    """Read a rig file. A `pixel_size` given here overrides the file's."""
    top = read_toml(path, "rig file")
    top.allow("geometry", "layout", "unit", "pixel_size", "distance", "first_source", "bar")
    geometry = top.word("geometry", among=("parallel", "fan"))
    if pixel_size is not None:
        top.entries["pixel_size"] = pixel_size
    sized = "pixel_size" in top.entries
    unit, size = top.word("unit", "unit" if sized else "px"), top.size("pixel_size", 1.0)
    if geometry == "parallel":
        top.allow("geometry", "layout", "unit", "pixel_size")
        layout = cast(Literal["auto", "cross", "free"], top.word("layout", "auto", ("auto", "cross", "free")))
        return ParallelRig(layout, unit if sized else "px", size)
    top.allow("geometry", "unit", "pixel_size", "distance", "first_source", "bar")
    if not sized and unit != "px":
        raise InputError(f"{path} gives lengths in {unit}, but no pixel_size. Add it, or give --pixel-size.")
    bars = tuple(read_offsets(bar.allow("offsets")) for bar in top.sections("bar"))
    if not 2 <= len(bars) <= _MOST_BARS:
        raise InputError(
            f"{path} has {len(bars)} [[bar]] tables. A fan rig needs 2 to {_MOST_BARS} bars at different depths."
        )
    first_source = top.number("first_source") if "first_source" in top.entries else None
    return FanRig(top.size("distance"), bars, unit, size, first_source)


def read_offsets(bar: Section) -> tuple[float, ...]:
    """The markers' positions along one bar, in rising order."""
    offsets = bar.numbers("offsets")
    if not 2 <= len(set(offsets)) == len(offsets) <= _MOST_PER_BAR:
        raise bar.refuse("offsets", f"2 to {_MOST_PER_BAR} different numbers, with points as decimal marks")
    return tuple(sorted(offsets))


def rig_text(rig: Rig) -> str:
    """The text of the rig's file."""
    lines = [f"unit = {json.dumps(rig.unit, ensure_ascii=False)}", f"pixel_size = {rig.pixel_size}"]
    if isinstance(rig, ParallelRig):
        lines = ['geometry = "parallel"', f'layout = "{rig.layout}"', *lines]
    else:
        lines = ['geometry = "fan"', *lines, f"distance = {rig.distance}"]
        lines += [] if rig.first_source is None else [f"first_source = {rig.first_source}"]
        lines += [f"\n[[bar]]\noffsets = {list(bar)}" for bar in rig.bars]
    return "\n".join(lines) + "\n"
