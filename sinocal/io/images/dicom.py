"""DICOM files of one frame or many, as C-arms and gantries write them."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from sinocal.io.source import MOST_COMPRESSION, Source, check_size, cut_short, grey
from sinocal.model import Stored
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

# pydicom would need further packages for these.
_DECODERS = dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit), "jpeg_decode")
_DECODERS |= dict.fromkeys((uid.JPEGLSLossless, uid.JPEGLSNearLossless), "jpegls_decode")


def open_dicom(path: Path) -> Source:
    """The file's frames, rescaled as it asks, with the angles and distances that it states."""
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        about = pydicom.dcmread(file, stop_before_pixels=True)
        return _source(path, about, file.tell())


def _source(path: Path, about: Any, offset: int) -> Source:
    if "Rows" not in about:
        raise InputError(f"{path} is a DICOM file without an image. Name the file or the folder of the views.")
    count, shape, syntax = (
        int(about.get("NumberOfFrames") or 1),
        (about.Rows, about.Columns),
        about.file_meta.TransferSyntaxUID,
    )
    check_size(str(path), (count, *shape))
    needed, held = count * shape[0] * shape[1] * about.BitsAllocated // 8, path.stat().st_size - offset
    if not syntax.is_deflated and needed > held * (MOST_COMPRESSION if syntax.is_compressed else 1):
        raise cut_short(path, f"its header claims {needed:,} bytes of pixels, but it holds {held:,}")
    stored = np.dtype(f"{'i' if about.PixelRepresentation else 'u'}{max(about.BitsAllocated // 8, 1)}")
    slope, intercept = float(about.get("RescaleSlope") or 1), float(about.get("RescaleIntercept") or 0)
    rescaled = (slope, intercept) != (1, 0)

    def image(index: int) -> Stored:
        if syntax in _DECODERS:
            with path.open("rb") as file:
                file.seek(offset + 12)
                packed = encaps.get_frame(file, index, number_of_frames=count)
            values = getattr(imagecodecs, _DECODERS[syntax])(packed).astype(stored)
        else:
            values = pixels.pixel_array(pydicom.dcmread(path) if syntax.is_deflated else path, index=index)
        values = (values if values.ndim == 2 else grey(values, path)).reshape(shape)
        return values * np.float32(slope) + np.float32(intercept) if rescaled else values

    inverted = about.get("PhotometricInterpretation") == "MONOCHROME1" and stored.kind == "u" and not rescaled
    spacing = _numbers(about, "ImagerPixelSpacing", "ImagePlanePixelSpacing")
    far = _numbers(about, "DistanceSourceToDetector", "RTImageSID")
    near = _numbers(about, "DistanceSourceToIsocenter", "DistanceSourceToPatient", "RadiationMachineSAD")
    source = Source(
        str(path),
        count,
        shape,
        np.dtype(np.float32) if rescaled else stored,
        image,
        white=float(2**about.BitsStored - 1) if inverted else None,
        rank=None if about.get("InstanceNumber") is None else int(about.InstanceNumber),
    )
    if len(spacing):
        source = source.measuring(spacing[-1], spacing[0], *(float(v[0]) if len(v) else None for v in (far, near)))
    elif len(sides := _sides(about)) == 2:
        source = source.shaped(sides[1], sides[0])
    angles = _angles(about, count)
    return replace(source, angles_deg=angles) if count == 1 or angles is None else source.with_angles(angles, path.name)


def _numbers(about: Any, *keywords: str) -> Floats:
    """Those of the first of these elements that has any."""
    values = (about.get(keyword) for keyword in keywords)
    return next((np.atleast_1d(np.array(v, dtype=float)) for v in values if v not in (None, "")), np.zeros(0))


def _sides(about: Any) -> Floats:
    """A pixel's height and width. These may be scaled to the patient, so only their ratio is the detector's."""
    shared = about.get("SharedFunctionalGroupsSequence") or ()
    names = ("FramePixelDataPropertiesSequence", "PixelMeasuresSequence")
    places = [about, *(item for group in shared for name in names for item in group.get(name) or ())]
    found = (_numbers(place, "ImagerPixelSpacing", "PixelSpacing", "PixelAspectRatio") for place in places)
    # A scan can do without them, so what is no number does not count as damage.
    with suppress(ValueError, TypeError):
        return next((sides for sides in found if len(sides)), np.zeros(0))
    return np.zeros(0)


def _angles(about: Any, count: int) -> Floats | None:
    """A C-arm gives its first angle, and either each frame's offset from that or their mean step."""
    first, steps = (
        _numbers(about, "PositionerPrimaryAngle", "GantryAngle"),
        _numbers(about, "PositionerPrimaryAngleIncrement"),
    )
    if len(first) and (count == 1 or len(steps) in (1, count)):
        return first[:1] if count == 1 else first[0] + (steps if len(steps) == count else steps * np.arange(count))
    frames = about.get("PerFrameFunctionalGroupsSequence") or ()
    places = [
        _numbers(place, "PositionerPrimaryAngle") for f in frames for place in f.get("PositionerPositionSequence") or ()
    ]
    return np.concatenate(places) if places else None
