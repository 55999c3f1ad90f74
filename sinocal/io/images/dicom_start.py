"""DICOM told by its first bytes, since it often has no suffix. pydicom is not needed for that."""

import re
import struct
from contextlib import suppress
from pathlib import Path

_LONG = (b"OB", b"OD", b"OF", b"OL", b"OV", b"OW", b"SQ", b"UC", b"UN", b"UR", b"UT")
_ELEMENTS = 3
_UID = re.compile(rb"[12](\.\d+){2}")


def has_preamble(start: bytes) -> bool:
    """Whether a file starts as the standard asks."""
    return start[128:132] == b"DICM"


def is_bare_dicom(start: bytes) -> bool:
    """Whether a file starts with elements at once: short ones of the first groups, in rising order, and a UID."""
    return bool(_UID.search(start)) and any(_starts_with_elements(start, order) for order in "<>")


def is_dicom_file(path: Path) -> bool:
    """Whether it is DICOM of either kind."""
    with suppress(OSError), path.open("rb") as file:
        return has_preamble(start := file.read(1024)) or is_bare_dicom(start)
    return False


def _starts_with_elements(start: bytes, order: str) -> bool:
    place, last = 0, (-1, -1)
    for seen in range(_ELEMENTS):
        if len(start) < place + 12:
            return False
        group, element, length = struct.unpack_from(f"{order}HHI", start, place)
        if (group, element) <= last or not (group <= 0x28 if seen else group in (0, 2, 8)):
            return False
        kind = start[place + 4 : place + 6]
        if kind in _LONG:
            length, place = struct.unpack_from(f"{order}I", start, place + 8)[0], place + 4
        elif kind.isalpha() and kind.isupper():
            length = struct.unpack_from(f"{order}H", start, place + 6)[0]
        place, last = place + 8 + length, (group, element)
    return last[0] >= 2
