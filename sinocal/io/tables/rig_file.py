"""Rig files: what is known of the markers."""

import json
from pathlib import Path

from sinocal.beams import BEAMS
from sinocal.io.tables.toml_file import Section, read_toml
from sinocal.model import LAYOUTS, Instrument, Rig
from sinocal.support.errors import InputError

_KEYS = ("geometry", "unit", "pixel_size")
_MOST_BARS = 8
_MOST_PER_BAR = 20
_LEAST_MARKERS, _MOST_MARKERS = 5, 150


def read_rig(path: Path, pixel_size: float | None = None, known: Instrument | None = None) -> Rig:
    """Read a rig file. A `pixel_size` given here overrides the file's, and the `known` one stands in for none."""
    top = read_toml(path, "rig file")
    top.allow(*_KEYS, *dict.fromkeys(key for beams in BEAMS.values() for key in beams[1].RIG_KEYS))
    geometry = top.word("geometry", among=tuple(BEAMS))
    keys = BEAMS[geometry][1].RIG_KEYS
    top.allow(*_KEYS, *keys)
    if pixel_size is not None:
        top.entries["pixel_size"] = pixel_size
    elif known and known.pixel_size and "pixel_size" not in top.entries and top.word("unit", "px") == known.unit:
        top.entries["pixel_size"] = known.pixel_size
    sized = "pixel_size" in top.entries
    unit, size = top.word("unit", "unit" if sized else "px"), top.size("pixel_size", 1.0)
    angles = top.numbers("angles_deg") if "angles_deg" in top.entries else None
    if "layout" in keys and "marker" not in top.entries:
        return Rig(geometry, top.word("layout", "auto", LAYOUTS), unit if sized else "px", size, angles_deg=angles)
    if not sized and unit != "px":
        raise InputError(f"{path} gives lengths in {unit}, but no pixel_size. Add it, or give --pixel-size.")
    if "marker" in keys:
        return Rig(geometry, "measured", unit, size, markers=_positions(top, path), angles_deg=angles)
    bars = tuple(read_offsets(bar.allow("offsets")) for bar in top.sections("bar"))
    if not 2 <= len(bars) <= _MOST_BARS:
        raise InputError(
            f"{path} has {len(bars)} [[bar]] tables. A fan rig needs 2 to {_MOST_BARS} bars at different depths."
        )
    first_source = top.number("first_source") if "first_source" in top.entries else None
    return Rig(geometry, "bars", unit, size, top.size("distance"), bars, first_source)


def _positions(top: Section, path: Path) -> tuple[tuple[float, ...], ...]:
    positions = tuple(marker.allow("position").numbers("position", 3) for marker in top.sections("marker"))
    if not _LEAST_MARKERS <= len(set(positions)) == len(positions) <= _MOST_MARKERS:
        raise InputError(
            f"{path} has {len(positions)} [[marker]] tables, at {len(set(positions))} places. List {_LEAST_MARKERS} to "
            f"{_MOST_MARKERS} markers, each once, or leave them all out."
        )
    if "layout" in top.entries:
        raise top.refuse("layout", "left out beside [[marker]] tables")
    return positions


def read_offsets(bar: Section) -> tuple[float, ...]:
    """The markers' positions along one bar, in rising order."""
    offsets = bar.numbers("offsets")
    if not 2 <= len(set(offsets)) == len(offsets) <= _MOST_PER_BAR:
        raise bar.refuse("offsets", f"2 to {_MOST_PER_BAR} different numbers, with points as decimal marks")
    return tuple(sorted(offsets))


def rig_text(rig: Rig) -> str:
    """The text of the rig's file."""
    keys = (*_KEYS, *BEAMS[rig.geometry][1].RIG_KEYS)
    lines = [f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in vars(rig).items() if k in keys and v is not None]
    return "\n".join([*lines, *(f"\n[[bar]]\noffsets = {list(bar)}" for bar in rig.bars)]) + "\n"
