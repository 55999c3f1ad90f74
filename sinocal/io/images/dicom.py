"""A DICOM file of one frame or many, as C-arms and gantries write them."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydicom.valuerep import DA, TM

from sinocal.io.images.dicom_geometry import with_angles, with_lengths
from sinocal.io.images.dicom_header import Header
from sinocal.io.images.dicom_pixels import stored_frames
from sinocal.io.images.dicom_values import with_values
from sinocal.io.source import Source
from sinocal.support.errors import InputError


def open_dicom(path: Path, among_frames: bool) -> Source:
    """The file's frames, rescaled as it asks, with the angles and distances that it states."""
    # pydicom warns of every departure from the standard, when an element is first looked at.
    with warnings.catch_warnings(action="ignore"):
        header = Header(path)
        if not header.has_image():
            raise InputError(f"{path} is a DICOM file without an image. Name the file or the folder of the views.")
        source = with_angles(with_lengths(with_values(stored_frames(header), header), header), header, among_frames)
        rank, acquisition = (
            next(map(int, header.numbers(*keywords)), None)
            for keywords in (("InConcatenationNumber", "InstanceNumber"), ("AcquisitionNumber",))
        )
        source = replace(source, rank=rank, acquisition=acquisition, moment=_moment(header))
    if header.with_commas:
        source = source.saying(f"A comma was read as the decimal point in {', '.join(sorted(header.with_commas))}.")
    doubt = "The DICOM header's {} cannot be read as a number, so it was set aside."
    return source.saying(warnings=tuple(map(doubt.format, sorted(header.unreadable))))


def _moment(header: Header) -> float | None:
    for kind in ("Acquisition", "Content"):
        day = 0
        with suppress(ValueError):
            day = DA(str(header.stated(f"{kind}Date"))).toordinal()
        with suppress(ValueError):
            if time := TM(str(header.stated(f"{kind}Time") or "").replace(":", "")):
                return ((24 * day + time.hour) * 60 + time.minute) * 60 + time.second + time.microsecond / 1e6
    return None
