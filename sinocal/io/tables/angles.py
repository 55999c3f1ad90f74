"""Nominal angles: from a file, from FIRST:LAST, or from an array."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sinocal.io.images.mdoc import read_mdoc_angles
from sinocal.io.source import looks_like_radians
from sinocal.io.tables.numbers import Table, content_lines, decimal_mark, find_table, is_number, number, read_npy, split
from sinocal.io.text import read_text
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import InputError

_ANGLE_NAME = re.compile(
    r"((nominal|tilt|rotation|stage)_?)?(angles?|theta|alpha|omega|tilts?|θ)(_?(in_)?(?P<unit>deg|rad)[a-z]*)?"
)


def nominal_angles(angles: str | Path | ArrayLike, views: int, steps: Ints | None = None) -> Floats:
    """One angle in degrees for each of `views` views. Where frames are missing, they lie so many `steps` apart."""
    steps = np.arange(views) if steps is None else steps
    stated_degrees = False
    if isinstance(angles, str | Path):
        ends = str(angles).replace("−", "-").split(":")
        name = str(angles)
        if len(ends) == 2 and all(is_number(end.strip()) for end in ends):
            first, last = (number(end.strip().replace(",", "."), ".", "--angles") for end in ends)
            values: Floats = np.linspace(first, last, steps[-1] + 1)
        else:
            values, stated_degrees = _read(Path(angles))
    else:
        name, values = "The array of angles", _array(angles)
    if len(values) == steps[-1] + 1:
        values = values[steps]
    if len(values) != views:
        raise InputError(
            f"{name} gives {len(values)} angles, but the scan has {views} views. "
            "Give one angle per view, without those of flats and darks."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} has no angle for view {np.argmin(np.isfinite(values))}. Fill it in.")
    if looks_like_radians(values) and (not stated_degrees or _spans_half_turns(values)):
        raise InputError(
            f"{name} runs from {values.min():.3g} to {values.max():.3g}, which looks like radians. Give degrees. "
            "If the range really is that small, use a file with the header angle_deg."
        )
    return values


def equal_steps_hint(views: int, steps: Ints | None = None) -> str:
    """How to write the usual scans, whose last view lies one step short of the turn. Missing frames count."""
    views = views if steps is None else int(steps[-1]) + 1
    full, half = (f"0:{arc * (1 - 1 / views):.7g}" for arc in (360, 180))
    return (
        f"For FIRST:LAST, put the first and the last view's angle in degrees. In {views} equal steps, that is {full} "
        f"for a full turn, and {half} for half a turn."
    )


def _spans_half_turns(values: Floats) -> bool:
    turns = np.ptp(values) / np.pi
    return bool(round(turns) >= 1 and abs(turns / round(turns) - 1) < 0.02)


def _array(angles: ArrayLike) -> Floats:
    try:
        values = np.squeeze(np.array(angles, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"The angles must be numbers, a file or FIRST:LAST ({error}).") from error
    if values.ndim != 1:
        raise InputError(f"The angles have the shape {values.shape}. Give one number per view.")
    return values


def _read(path: Path) -> tuple[Floats, bool]:
    """The angles in degrees, and whether the file states their unit."""
    if path.suffix.lower() == ".npy":
        return _array(read_npy(path, "the angles in")), False
    if path.suffix.lower() == ".mdoc":
        return read_mdoc_angles(path), True
    text = read_text(path, "angles file (or FIRST:LAST)")
    lines = content_lines(text)
    table = find_table(text, path, lambda names: len(names) > 1 and any(map(_ANGLE_NAME.fullmatch, names)))
    if table is not None and table.lines and _is_header(lines, table):
        return _named_column(table)
    titles = next((i for i, (_, line) in enumerate(lines) if _is_numeric(line)), len(lines))
    heading = " ".join(text.split("\n")[: lines[titles][0] - 1]).lower() if titles < len(lines) else ""
    values = _bare_numbers(path, lines[titles:])
    if re.search(r"(^| )(view|index|frame)\W*$", heading) and _is_counter(values):
        raise InputError(f"{path} only counts the views. Add a column 'angle_deg'.")
    if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading):
        return np.degrees(values), True
    return values, bool(re.search(r"(?<![a-z])deg|°", heading))


def _is_header(lines: list[tuple[int, str]], table: Table) -> bool:
    """A title such as "Stage angles, scan 7" also splits into names, but no table stands below it."""
    filled_columns = sum(any(column) for column in table.cells.values())
    first_row = next(line for line_number, line in lines if line_number == table.lines[0])
    one_decimal_comma = re.fullmatch(r"\s*[+-]?\d+,\d+\s*", first_row)
    return "view" in table.cells or (filled_columns > 1 and not one_decimal_comma and _is_numeric_somewhere(first_row))


def _is_numeric_somewhere(line: str) -> bool:
    return any(map(is_number, re.split(r"[\s;|,\"'°]+", line)))


def _named_column(table: Table) -> tuple[Floats, bool]:
    found = [match for match in map(_ANGLE_NAME.fullmatch, table.cells) if match]
    if len(found) > 1:
        names = " and ".join(f"'{match[0]}'" for match in found)
        raise InputError(f"{table.path} has several columns of angles: {names}. Keep one.")
    name, unit = found[0][0], found[0]["unit"]
    table.cells[name] = [cell.rstrip("° ") for cell in table.cells[name]]
    (values,) = table.numbers(name)
    if "view" in table.cells:
        values = values[np.argsort(table.numbers("view")[0], kind="stable")]
    return (np.degrees(values) if unit == "rad" else values), unit is not None


def _is_numeric(line: str) -> bool:
    return all(is_number(cell) for cell in re.split(r"[\s;|,\"'°\[\]]+", line) if cell)


def _bare_numbers(path: Path, lines: list[tuple[int, str]]) -> Floats:
    """One angle per line, all on one line, or a counter and an angle on each line."""
    rows = [_cells(line.split("#")[0].replace("°", "").strip(" \t;,[]"), len(lines)) for _, line in lines]
    mark = decimal_mark((cell for row in rows for cell in row), path)
    numbers = [
        [number(cell, mark, f"{path}, line {line_number}") for cell in row]
        for (line_number, _), row in zip(lines, rows, strict=True)
    ]
    rows, numbers = [row for row in rows if row], [row for row in numbers if row]
    if not rows:
        raise InputError(f"{path} holds no angles. Write one angle in degrees per line.")
    widths = {len(row) for row in numbers}
    if len(numbers) == 1 or widths == {1}:
        parts = [row[0].split(",") for row in rows]
        if len(parts) > 3 and all(len(p) == 2 and (p[0] + p[1]).isdigit() for p in parts):
            whole, fraction = np.array(parts, dtype=float).T
            if _is_counter(whole) and (np.diff(fraction) > 0).all():
                raise InputError(
                    f"{path}: '{rows[1][0]}' may be one angle, or a view and its angle. Add a header line."
                )
        return np.ravel(numbers)
    if widths == {2} and _is_counter(np.array(numbers)[:, 0]):
        return np.array(numbers)[:, 1]
    raise InputError(f"{path} has several numbers on a line. Name the column of angles 'angle_deg' in a header.")


def _is_counter(values: Floats) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _cells(line: str, lines: int) -> list[str]:
    if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", line) and lines > 1:
        return [line]
    separator = next((s for s in (";", "\t", "|") if s in line), "," if re.search(r", |\.|,\S*,", line) else " ")
    separator = " " if separator == "," and "," not in line else separator
    return [cell for cell in split(line, separator) if cell]
