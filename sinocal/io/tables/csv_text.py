"""Tables as sinocal writes them."""

import csv
import io
import math
from collections.abc import Iterable, Mapping

from sinocal.support.printable import printable


def csv_text(columns: Mapping[str, Iterable[object]]) -> str:
    """A table with a header."""
    return rows_text([columns, *zip(*(map(cell, column) for column in columns.values()), strict=True)])


def rows_text(rows: Iterable[Iterable[object]]) -> str:
    """Cells as they are."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def cell(value: object) -> object:
    """An unknown number is empty, and text cannot turn into a spreadsheet formula."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return printable(f"'{value}" if value.startswith(("=", "+", "-", "@")) else value)
    return value
