"""Which files in a folder sinocal wrote, and for which scan. A hidden file there lists them with their digests."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sinocal.support.errors import InputError

LEDGER = ".written-by-sinocal.json"
# Users correct this table, and solve from it.
_EDITABLE = "centres.csv"


def own_files(folder: Path, names: Sequence[str]) -> dict[str, str | None]:
    """Those of a result's files that are there, each with its scan's digest, or None if that is not known.

    Refuses any that sinocal did not write. A result that was copied without the ledger is known by its first two files.
    """
    ledger = read_object(folder / LEDGER)
    present = [name for name in names if os.path.lexists(folder / name)]
    unlisted = len(present) > 1 and present[:2] == list(names[:2]) and names[0] not in ledger
    copied = unlisted and names[0].endswith(".json") and is_calibration(folder / names[0])
    scans: dict[str, str | None] = {}
    for name in present:
        path = folder / name
        is_plain = path.is_file() and not path.is_symlink()
        match ledger.get(name):
            case {"sha256": digest, "scan": scan} if is_plain and digest == file_digest(path):
                scans[name] = scan
            case None if is_plain and copied:
                scans[name] = None
            case None:
                raise InputError(f"sinocal has no record that it wrote {path}. Move it, or choose another --out.")
            case _ if is_plain and (name == _EDITABLE or (path.suffix == ".json" and is_calibration(path))):
                scans[name] = None
            case _:
                raise InputError(f"{path} has changed since sinocal wrote it. Move it, or choose another --out.")
    return scans


def ledger_text(folder: Path, new: Sequence[Path], scan: str) -> str:
    """The folder's ledger, with these files added."""
    entries = {path.name: {"sha256": file_digest(path), "scan": scan} for path in new}
    return json.dumps(read_object(folder / LEDGER) | entries, indent=1) + "\n"


def is_calibration(path: Path) -> bool:
    """Whether the file is one of sinocal's calibrations, of any format."""
    return {"format", "geometry", "detector", "views"} <= set(read_object(path))


def read_object(path: Path) -> dict[str, Any]:
    """A JSON file's keys and values. It has none if it is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(*parts: str | bytes | memoryview) -> str:
    """What tells one scan from another."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:32]
