"""A DICOM file of one frame or many, as C-arms and gantries write them."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydicom.valuerep import TM

from sinocal.io.images.dicom_geometry import with_angles, with_lengths
from sinocal.io.images.dicom_header import Header
from sinocal.io.images.dicom_pixels import stored_frames
from sinocal.io.images.dicom_values import with_values
from sinocal.io.source import Source
from sinocal.support.errors import InputError


def open_dicom(path: Path) -> Source:
    """The file's frames, rescaled as it asks, with the angles and distances that it states."""
    # pydicom warns of every departure from the standard, when an element is first looked at.
    with warnings.catch_warnings(action="ignore"):
        header = Header(path)
        if not header.has_image():
            raise InputError(f"{path} is a DICOM file without an image. Name the file or the folder of the views.")
        source = with_angles(with_lengths(with_values(stored_frames(header), header), header), header)
        rank = header.numbers("InConcatenationNumber", "InstanceNumber")
        return replace(source, rank=int(rank[0]) if len(rank) else None, moment=_moment(header))


def _moment(header: Header) -> str | None:
    for kind in ("Acquisition", "Content"):
        with suppress(ValueError):
            if time := header.stated(f"{kind}Time"):
                return f"{header.stated(f'{kind}Date')} {TM(str(time).replace(':', '')):%H%M%S.%f}"
    return None
