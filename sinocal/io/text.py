"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from sinocal.io.paths import used
from sinocal.support.errors import InputError

MOST_TEXT_BYTES = 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-", "–": "-"}
)


def read_text(path: Path, what: str) -> str:
    """The file's text with plain newlines, spaces and minus signs. `what` names its role in messages."""
    try:
        if path.stat().st_size > MOST_TEXT_BYTES:
            raise InputError(f"{path} is larger than 1 GiB, which no {what} is. Check the path.")
        raw = used(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not a {what}. Save it as text or CSV.")
    text = _decoded(raw).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not text, so it cannot be a {what}. Check the path.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN)


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    start = raw[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Every name and number that is read is ASCII, so the exact code page does not matter.
        return raw.decode("cp1252", errors="replace")
