"""summary.csv, which has a row for each scan of every batch into its folder."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock

from sinocal.api.batch_job import Row
from sinocal.io.output import replace_file, writing
from sinocal.io.tables.csv_text import cell, rows_text
from sinocal.io.text import read_text
from sinocal.support.errors import InputError

SUMMARY = "summary.csv"
NOT_RUN = "not run"
_COLUMNS = ["input", "status", "folder", "views", "ok_views", "rotation_centre_px", "residual_px", "warnings"]
_FOLDER = _COLUMNS.index("folder")


def update_summary(out: Path, rows: Sequence[Row]) -> None:
    """Enter these rows. The others stay, and so do any columns that the user added.

    A scan that has not been run keeps the row that it has.
    """
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / f".{SUMMARY}.lock"):
            header, *table = _read(out / SUMMARY)
            places = {line[_FOLDER]: place for place, line in enumerate(table) if len(line) > _FOLDER}
            for row in rows:
                cells = [cell(row.get(name)) for name in _COLUMNS]
                if cells[_FOLDER] not in places:
                    table.append(cells)
                elif row["status"] != NOT_RUN:
                    table[places[cells[_FOLDER]]][: len(cells)] = cells
            if rows:
                replace_file(out / SUMMARY, rows_text([header, *table]))


def _read(path: Path) -> list[list[object]]:
    if not os.path.lexists(path):
        return [[*_COLUMNS]]
    text = read_text(path, "summary")
    lines: list[list[object]] = [[*line] for line in csv.reader(io.StringIO(text, newline=""))]
    if not lines or lines[0][: len(_COLUMNS)] != _COLUMNS or path.is_symlink():
        raise InputError(f"{path} is no summary as sinocal writes it. Move it, or choose another --out.")
    return lines
