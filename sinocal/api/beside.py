"""Files that lie beside a scan and may be what it lacks. They are suggested, and never used unasked."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from sinocal.api.inputs import with_instrument
from sinocal.io.tables.angles import nominal_angles
from sinocal.model import Scan
from sinocal.pipeline import detect_scan
from sinocal.support.errors import CalibrationError, SinocalError

_ANGLES_FILE = r"(?i).*(\.(raw)?tlt|(angle|theta|tilt).*\.(txt|csv|dat|npy))"
_RIG_FILE = r"(?i).*\.toml"
# A larger file holds images.
_MOST_BYTES = 2**20


@contextmanager
def naming_files_beside(source: object, scan: Scan, pixel_size: float | None) -> Iterator[None]:
    """Where a refusal asks for a rig file or for the angles, name a file that would do."""

    def has_the_angles(path: Path) -> bool:
        return bool(np.ptp(nominal_angles(path, scan.views, scan.steps)))

    def has_the_markers(path: Path) -> bool:
        options = with_instrument(path, pixel_size, scan, {})
        if not (options.rig.bars or options.rig.markers):
            return False
        centres, _ = detect_scan(scan, options)
        return centres.marker is not None or centres.group is not None

    try:
        yield
    except CalibrationError as error:
        for flag, name, suits in (("--angles", _ANGLES_FILE, has_the_angles), ("--rig", _RIG_FILE, has_the_markers)):
            if f"{flag} FILE" in str(error) and (file := _file_beside(source, name, suits)):
                error.args = (str(error).replace(f"{flag} FILE", f"{flag} {file}"),)
        raise


def _file_beside(source: object, name: str, suits: Callable[[Path], bool]) -> str | None:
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
