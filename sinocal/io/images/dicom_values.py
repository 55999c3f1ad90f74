"""What a DICOM file's stored values mean: their rescaling, and how they follow the beam."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.io.images.dicom_header import Header
from sinocal.io.source import Response, Source, cut_short
from sinocal.model import Stored
from sinocal.support.arrays import Floats

_Map = Callable[[Stored], Stored]
_RESCALE = ("RescaleSlope", "RescaleIntercept")
_NO_SIGN = " Nor has it a sign, so the images decide whether they rise with the beam."


def with_values(stored: Source, header: Header) -> Source:
    """Rescaled as the file asks, and with the way back to intensities if it states one."""
    frames = range(header.count)
    source = stored
    if any(_rescaling(header, frame) for frame in frames):
        source = replace(stored, dtype=np.dtype(np.float32), image=lambda i: _rescaled(header, i, stored.image(i)))
    ways = [_way(header, frame, stored.dtype) for frame in frames]
    if note := " ".join(dict.fromkeys(said for said, _ in ways if said)):

        def intensity(index: int) -> Stored:
            way = ways[index][1]
            return source.image(index) if way is None else way(stored.image(index))

        span = _log_range(stored.dtype, header) if all(said.endswith(_NO_SIGN) for said, _ in ways) else None
        return replace(source, response=Response(intensity, any(way for _, way in ways), note, span))
    if relationship := header.stated("PixelIntensityRelationship"):
        doubt = (
            "but not whether they rise with it" if relationship == "LIN" else "not as it is, so contrasts may be off"
        )
        source = source.saying(f"The DICOM header says that the values follow the beam as {relationship}, {doubt}.")
    if header.top.get("PhotometricInterpretation") != "MONOCHROME1" or stored.dtype.kind == "f":
        return source
    white = float(_rescaled(header, 0, np.array(_span(header, stored.dtype))).max())
    return replace(source, white=white, white_tag="MONOCHROME1")


def _rescaling(header: Header, frame: int) -> _Map | None:
    if tables := header.stated("ModalityLUTSequence", frame):
        return lambda values: _looked_up(header, tables[0], values)
    slope, intercept = (header.numbers(keyword, frame=frame).sum() for keyword in _RESCALE)
    if unreadable := sorted(header.unreadable.intersection(_RESCALE)):
        raise cut_short(header.path, f"its {unreadable[0]} is no number")
    slope, intercept = np.float32(slope or 1), np.float32(intercept)
    return None if (slope, intercept) == (1, 0) else lambda values: values.astype(np.float32) * slope + intercept


def _rescaled(header: Header, frame: int, values: Stored) -> Floats:
    rescaling = _rescaling(header, frame)
    return (rescaling(values) if rescaling else values).astype(np.float32, copy=False)


def _span(header: Header, dtype: np.dtype[Any]) -> tuple[int, int]:
    """The lowest and the highest value that can be stored."""
    levels = 2 ** int(header.top.get("BitsStored") or header.top.BitsAllocated)
    return (-levels // 2, levels // 2 - 1) if dtype.kind == "i" else (0, levels - 1)


def _log_range(dtype: np.dtype[Any], header: Header) -> float:
    """The brightest intensity that logarithms without a table can stand for, if the darkest is 1."""
    low, high = (0, 1) if dtype.kind == "f" else _span(header, dtype)
    return float(high - low)


def _way(header: Header, frame: int, dtype: np.dtype[Any]) -> tuple[str, _Map | None]:
    """A note, if the file says how the values follow the beam, and the map to intensities, if they are none yet."""
    relationship = header.stated("PixelIntensityRelationship", frame)
    sign = int(np.sign(header.stated("PixelIntensityRelationshipSign", frame) or 0))
    tables = header.stated("PixelIntensityRelationshipLUTSequence", frame) or ()
    tables = [table for table in tables if table.get("LUTFunction") == "TO_LINEAR"]
    if relationship == "LOG":
        # Before there were such tables, the Modality LUT served as one.
        tables = tables or header.stated("ModalityLUTSequence", frame)
    low, high = (0, 0) if dtype.kind == "f" else _span(header, dtype)
    says = "The DICOM header says that the values"
    if tables and relationship != "LIN":
        first, last = _looked_up(header, tables[0], np.array([low, high]))
        way: _Map = lambda values: _looked_up(header, tables[0], values)  # noqa: E731
        note = f"{says} are not linear ({relationship or 'unnamed'}), so its table turned them into intensities."
        return note, way if sign * (last - first) >= 0 else lambda values: max(first, last) - way(values)
    if relationship == "LOG":
        # Any scale gives the same geometry. This one fits a detector that has as many levels as the file.
        scale, zero = np.log(high - low) / (high - low) if high > 1 else 1.0, high if sign < 0 else low
        note = (
            f"{says} are logarithms (LOG), so no second one was taken. It has no table, so the attenuation's scale is "
            f"a guess.{'' if sign else _NO_SIGN}"
        )
        return note, lambda values: np.exp((values.astype(np.float32) - zero) * np.float32((sign or 1) * scale))
    if not sign:
        return "", None
    bent = "" if relationship in ("LIN", None) else f" They are not linear ({relationship}), so contrasts may be off."
    # The sign speaks of the stored values, which a rescaling may have turned over already.
    ends = _rescaled(header, frame, np.array([low, max(high, 1)]))
    unlit, lit = ends[::sign]
    if lit > max(unlit, 0) or (sign > 0 and lit > unlit):
        return f"{says} rise with the beam.{bent}", None
    zero = unlit if high else 0
    note = f"{says} fall with the beam, so they were inverted.{bent}"
    return note, lambda values: (_rescaled(header, frame, values) - zero) * np.sign(lit - unlit)


def _looked_up(header: Header, table: Any, values: Stored) -> Floats:
    """pydicom reads only the Modality LUT, and only as words."""
    entries, first, _ = table.LUTDescriptor
    entries, data = entries % 2**16 or 2**16, table.LUTData
    if isinstance(data, bytes):
        words = "<u2" if header.syntax.is_little_endian else ">u2"
        data = np.frombuffer(data, "u1" if table.LUTDescriptor[2] <= 8 and len(data) < 2 * entries else words)
    if len(data := np.atleast_1d(np.asarray(data, dtype=np.float32))) < entries:
        raise cut_short(header.path, f"its table of values claims {entries} entries, but holds {len(data)}")
    return data[:entries].take(values.astype(np.int64) - first, mode="clip")
