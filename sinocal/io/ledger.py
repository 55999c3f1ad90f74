"""Which files in a folder sinocal wrote, and for which scan. A hidden file there lists them with their digests."""

import hashlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sinocal.support.errors import InputError

LEDGER = ".written-by-sinocal.json"
# Users correct this table, and solve from it.
_EDITABLE = "centres.csv"
# How the files of a result begin, in every release. Only within a result does that show who wrote them.
_BEGINNINGS = {
    "views.csv": rb"view,status,",
    "report.html": rb"(?s).*<title>sinocal: ",
    "markers.png": rb"(?s).*Matplotlib",
    "alignment.png": rb"(?s).*Matplotlib",
    "centres.csv": rb"view,column,(row,)?marker,(group,)?radius_px,std_px",
}
_BEGINNING_BYTES = 400


def own_files(folder: Path, names: Sequence[str]) -> dict[str, str | None]:
    """Those of a result's files that are there, each with its scan's digest, or None if that is not known.

    Refuses any that sinocal did not write.
    """
    ledger = read_object(folder / LEDGER)
    present = [name for name in names if os.path.lexists(folder / name)]
    scans: dict[str, str | None] = {}
    for name in present:
        path = folder / name
        is_plain = path.is_file() and not path.is_symlink()
        match ledger.get(name):
            case {"sha256": digest, "scan": scan} if is_plain and digest == file_digest(path):
                scans[name] = scan
            case None if is_plain and _is_part_of_a_result(path):
                scans[name] = None
            case None:
                raise InputError(f"sinocal has no record that it wrote {path}. Move it, or choose another --out.")
            case _ if is_plain and (name == _EDITABLE or (path.suffix == ".json" and is_calibration(path))):
                scans[name] = None
            case _:
                raise InputError(f"{path} has changed since sinocal wrote it. Move it, or choose another --out.")
    return scans


def _is_part_of_a_result(path: Path) -> bool:
    """For a file that is not in the ledger, since it was saved from Python, copied, or written by an older sinocal."""
    if path.name == "calibration.json":
        return is_calibration(path)
    if path.name not in _BEGINNINGS:
        return False
    with path.open("rb") as file:
        begins_so = re.match(_BEGINNINGS[path.name], file.read(_BEGINNING_BYTES)) is not None
    in_a_result = is_calibration(path.with_name("calibration.json")) or "input" in read_object(
        path.with_name("batch.json")
    )
    return begins_so and in_a_result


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
