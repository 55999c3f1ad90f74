"""Files that lie beside a scan and may be what it lacks. They are suggested, and never used unasked."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from sinocal.io.tables.angles import nominal_angles
from sinocal.model import Scan
from sinocal.support.errors import SinocalError

_ANGLES_FILE = r"(?i).*(\.(raw)?tlt|(angle|theta|tilt).*\.(txt|csv|dat|npy))"
# A larger file holds images.
_MOST_BYTES = 2**20


def angles_beside(source: object, scan: Scan) -> str | None:
    """A file with an angle for each view."""
    return file_beside(source, _ANGLES_FILE, lambda path: bool(np.ptp(nominal_angles(path, scan.views, scan.steps))))


def file_beside(source: object, name: str, suits: Callable[[Path], bool]) -> str | None:
    """The only file whose `name` matches and that suits, or else the only such one that is named after the scan."""
    if not isinstance(source, str | os.PathLike):
        return None
    scan, found = Path(source), []
    with suppress(OSError):
        for path in (scan if scan.is_dir() else scan.parent).iterdir():
            if re.fullmatch(name, path.name) and path.is_file() and path.stat().st_size < _MOST_BYTES:
                with suppress(SinocalError):
                    found += [path] * suits(path)
    found = [path for path in found if path.stem == scan.stem] or found
    return str(found[0]) if len(found) == 1 else None
