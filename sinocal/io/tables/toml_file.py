"""TOML files whose every key is checked, so that a slip of the pen cannot pass unnoticed."""

import difflib
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sinocal.io.text import read_text
from sinocal.support.errors import InputError

FORMAT = 1
_STRAIGHT_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
_LARGEST = 1e15


class Section:
    """One table of a TOML file. Keys and words match in any letter case."""

    def __init__(self, entries: dict[str, Any], place: str) -> None:
        self.entries = {key.strip().lower(): value for key, value in entries.items()}
        self.place = place
        if len(self.entries) < len(entries):
            raise InputError(f"{place} gives a key twice, in different letter case. Remove one.")

    def allow(self, *keys: str) -> "Section":
        """Refuse every other key, and suggest the nearest of these."""
        for key in self.entries:
            if key not in keys:
                (nearest,) = difflib.get_close_matches(key, keys, n=1, cutoff=0)
                raise InputError(
                    f"{self.place}: unknown key '{key[:40]}'. Did you mean '{nearest}'? "
                    f"The keys here are {', '.join(keys)}."
                )
        return self

    def _get(self, key: str, default: Any) -> Any:
        if key not in self.entries and default is None:
            raise InputError(f"{self.place}: the key '{key}' is missing. Add it.")
        return self.entries.get(key, default)

    def refuse(self, key: str, expected: str) -> InputError:
        """The error for a value that is not what was expected."""
        found = repr(self.entries.get(key))[:60]
        return InputError(f"{self.place}: '{key}' must be {expected}, but it is {found}. Correct it.")

    def number(self, key: str, default: float | None = None, least: float = -math.inf) -> float:
        """A finite number of at least `least`."""
        value = self._get(key, default)
        if not _is_number(value) or value < least:
            raise self.refuse(key, "a number" + (f" of at least {least:g}" if least > -math.inf else ""))
        return float(value)

    def size(self, key: str, default: float | None = None) -> float:
        """A number above 0."""
        if self.number(key, default) < 1 / _LARGEST:
            raise self.refuse(key, "above 0")
        return self.number(key, default)

    def count(self, key: str, most: int, default: int | None = None, least: int = 1) -> int:
        """A whole number from `least` to `most`."""
        value = self.number(key, default)
        if value % 1 or not least <= value <= most:
            raise self.refuse(key, f"a whole number from {least} to {most}")
        return int(value)

    def numbers(self, key: str, length: int | None = None) -> tuple[float, ...]:
        """A list of numbers."""
        values = self._get(key, None)
        if not isinstance(values, list) or not all(map(_is_number, values)) or length not in (None, len(values)):
            raise self.refuse(key, f"a list of {length or 'plain'} numbers")
        return tuple(map(float, values))

    def word(self, key: str, default: str | None = None, among: Sequence[str] = ()) -> str:
        """Text, which must be one of `among` if that is given."""
        value = self._get(key, default)
        if not isinstance(value, str) or not value.strip() or (among and value.strip().lower() not in among):
            raise self.refuse(key, " or ".join(f'"{word}"' for word in among) or "text in quotes")
        return value.strip().lower() if among else value.strip()

    def section(self, key: str) -> "Section":
        """The table [key]."""
        if not isinstance(self._get(key, None), dict):
            raise self.refuse(key, f"a table [{key}]")
        return Section(self.entries[key], f"{self.place}, [{key}]")

    def sections(self, key: str) -> list["Section"]:
        """The tables [[key]]."""
        tables = self._get(key, [])
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise self.refuse(key, f"a series of tables [[{key}]]")
        return [Section(table, f"{self.place}, {key} {index + 1}") for index, table in enumerate(tables)]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST


def read_toml(path: Path, what: str) -> Section:
    """The file's top table, less its optional `format`."""
    text = read_text(path, what).translate(_STRAIGHT_QUOTES)
    # Outside a list a comma between digits can only be a decimal comma.
    text = re.sub(r"(?m)^(\s*\w+\s*=\s*[+-]?(?:0,\d+|\d+,(?!\d{3}\b)\d+))(?=\s*(#.*)?$)", _with_point, text)
    try:
        top = Section(tomllib.loads(text), str(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a valid {what}: {error}. Write `key = value` on each line, with text in quotes "
            "and a point as the decimal mark."
        ) from error
    if top.number("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has the format {top.entries['format']}, which needs a newer sinocal. Upgrade.")
    top.entries.pop("format", None)
    if split := re.search(r"\[[^\]#\n]*?(-?\d+,\d+), +-?\d+(,\d+)?[^\]\n.]*\]", re.sub("#.*", "", text)):
        raise InputError(f"{path}: '{split[1]}' in a list may be one number or two. Use decimal points.")
    return top


def _with_point(match: re.Match[str]) -> str:
    return match[1].replace(",", ".")
