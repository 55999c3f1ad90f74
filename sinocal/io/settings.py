"""Files of `key = value` lines under `[sections]`, as instruments write them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sinocal.io.source import cut_short
from sinocal.io.text import read_text
from sinocal.support.errors import InputError

_MOST_BYTES = 2**26
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


def _plain(name: str) -> str:
    return "".join(name.lower().replace("µ", "u").replace("μ", "u").split())


@dataclass(frozen=True)
class Settings:
    """One section, by its `title`. Keys match in any letter case and spacing, and a decimal mark may be a comma."""

    path: Path
    title: str
    entries: dict[str, str]

    def text(self, key: str) -> str | None:
        return self.entries.get(_plain(key))

    def number(self, key: str, default: float | None = None) -> float:
        """A finite number. A key that is missing and has no default is an error."""
        text = self.text(key)
        if text is None and default is not None:
            return default
        if text is None:
            raise cut_short(self.path, f"it has no '{key}'" + f" under [{self.title[:40]}]" * bool(self.title))
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise cut_short(self.path, f"its '{key}' is '{text[:40]}', which is no number")
        return value

    def optional(self, key: str, usual: float | None = None) -> float | None:
        """A number that is there and not the `usual` one. One that cannot be read stops nothing."""
        with suppress(InputError):
            return None if self.number(key) == usual else self.number(key)
        return None

    def size(self, key: str) -> float:
        """A number above 0."""
        if not 1e-12 < self.number(key) < 1e12:
            raise cut_short(self.path, f"its '{key}' is {self.number(key):g}, which is no size")
        return self.number(key)


def instruments_text(path: Path, what: str) -> str:
    """The text of a file that an instrument wrote."""
    if path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is larger than 64 MiB, which no {what} is. Check the path, or move it away.")
    return read_text(path, what)


def read_settings(path: Path, what: str) -> list[Settings]:
    """The sections in order. The first holds what stands above them all."""
    sections = [Settings(path, "", {})]
    for line in map(str.strip, instruments_text(path, what).split("\n")):
        key, equals, value = line.partition("=")
        if line.startswith("["):
            sections.append(Settings(path, line.strip("[] "), {}))
        elif equals and not line.startswith(("#", ";")):
            sections[-1].entries.setdefault(_plain(key), value.strip())
    return sections


def merged(sections: Sequence[Settings], *titles: str) -> Settings:
    """The sections of these titles as one. The earlier title wins."""
    chosen = [section for title in titles for section in sections if _plain(section.title) == _plain(title)]
    entries = {key: value for section in reversed(chosen) for key, value in section.entries.items()}
    return Settings(sections[0].path, titles[0], entries)
