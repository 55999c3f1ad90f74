"""centres.csv: one row per shadow."""

from pathlib import Path
from typing import Any

import numpy as np

from sinocal.io.source import MOST_VIEWS
from sinocal.io.tables.csv_text import csv_text
from sinocal.io.tables.numbers import Table, decimal_mark, find_table, is_number, number
from sinocal.io.text import read_text
from sinocal.model import UNASSIGNED, Centres
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.errors import InputError

_OTHER_NAMES = {"column": "column_px col", "row": "row_px", "radius_px": "radius radiuspx", "std_px": "std stdpx"}
_SPELLINGS = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
_NO_LABEL = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "-1", "-1.0"}
# A run of views without centres may be this many times as long as all the others together, or else this long.
_GAP_PER_VIEW, _HARMLESS_GAP = 10, 1000
# Frames' own numbers may start this late. Each view before them takes memory, and an entry in the result.
_LATEST_START = 20_000


def read_centres(path: Path) -> Centres:
    """Read a centres file. A row without a column is a gap, and still counts its view."""
    text = read_text(path, "centres file")
    table = find_table(text, path, lambda names: {"view", "column"} <= {_SPELLINGS.get(n, n) for n in names})
    if table is None:
        raise InputError(
            f"{path} has no header with the columns 'view' and 'column'. "
            "Add one, or let `sinocal detect` write the file."
        )
    cells = {_SPELLINGS.get(name, name): column for name, column in table.cells.items()} | table.cells
    table = Table(path, table.lines, cells)
    names = [name for name in ("view", "column", "row", "radius_px", "std_px") if name in cells]
    values: dict[str, Any] = dict(zip(names, table.numbers(*names), strict=True))
    view = values.pop("view")
    _require(table, "view", (view >= 0) & (view < MOST_VIEWS) & (view % 1 == 0), "a whole number from 0")
    values = {name: column for name, column in values.items() if np.isfinite(column).any()}
    if "column" not in values:
        raise InputError(f"{path} holds no centres. Add one row for each shadow in each view.")
    _require_no_stray(table, view, np.isfinite(values["column"]))
    for name in {"radius_px", "std_px"} & set(values):
        _require(table, name, ~(values[name] < 0), "a size that is not negative")
    marker, group = _labels(table, "marker"), _labels(table, "group")
    centres = Centres(int(view.max()) + 1, view.astype(int), marker=marker, group=group, **values)
    return centres.select(np.isfinite(centres.column + (0 if centres.row is None else centres.row)))


def _require(table: Table, name: str, valid: Floats, expected: str) -> None:
    if not valid.all():
        row = int(np.argmin(valid))
        raise InputError(
            f"{table.path}, line {table.lines[row]}: '{name}' must be {expected}, "
            f"but it is '{table.cells[name][row][:40]}'. Correct or remove that row."
        )


def _require_no_stray(table: Table, view: Floats, has_centre: Mask) -> None:
    """The highest number sets the count of views, so one that was mistyped would add thousands of empty ones."""
    seen = np.unique(view[has_centre])
    if seen[0] > max(_GAP_PER_VIEW * len(seen), _LATEST_START):
        _require(table, "view", view < seen[0], "counted from 0")
    gaps = np.flatnonzero(np.diff(seen) > max(_GAP_PER_VIEW * len(seen), _HARMLESS_GAP))
    if len(gaps):
        last = seen[gaps[0]]
        _require(table, "view", view <= last, f"near the other views' numbers, which end at {last:.0f}")


def _labels(table: Table, name: str) -> Ints | None:
    """Whole numbers stay as they are; names are numbered in alphabetical order."""
    cells = [cell.lower() for cell in table.cells.get(name, [])]
    given = sorted(set(cells) - _NO_LABEL)
    if not given:
        return None
    index = {label: place for place, label in enumerate(given)}
    if all(map(is_number, given)):
        mark = decimal_mark(given, table.path)
        index_of = {label: number(label, mark, f"{table.path}, column '{name}'") for label in given}
        values = np.array([index_of.get(cell, UNASSIGNED) for cell in cells])
        _require(table, name, (values % 1 == 0) & (np.abs(values) < 2**53), "a whole number or a name")
        return np.maximum(values, UNASSIGNED).astype(int)
    return np.array([index.get(cell, UNASSIGNED) for cell in cells])


def centres_text(centres: Centres) -> str:
    """The file's text. A last view without shadows gets an empty row, so that the count of views survives."""
    ordered = centres.select(np.lexsort((centres.column, centres.view)))
    columns: dict[str, list[object]] = {"view": ordered.view.tolist()}
    for name in ("column", "row", "marker", "group", "radius_px", "std_px"):
        values = getattr(ordered, name)
        if values is not None and values.dtype.kind == "f":
            columns[name] = values.round(6).tolist()
        elif values is not None:
            columns[name] = [None if label == UNASSIGNED else label for label in values.tolist()]
    if centres.views - 1 not in ordered.view[-1:]:
        for name, column in columns.items():
            column.append(centres.views - 1 if name == "view" else None)
    return csv_text(columns)
