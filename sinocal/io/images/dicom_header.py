"""What a DICOM file states, wherever it does so: at its top, in its shared groups or in each frame's own."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.multival import MultiValue

from sinocal.io.source import cut_short
from sinocal.support.arrays import Floats

_GROUPS = (
    "FramePixelDataPropertiesSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "PositionerPositionSequence",
    "IsocenterReferenceSystemSequence",
    "XRayGeometrySequence",
    "FieldOfViewSequence",
)
_SYNTAXES: dict[Any, uid.UID] = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


class Header:
    """A file's elements up to its pixels, whose element starts at `offset`.

    Of those asked for as numbers, it remembers which were `unreadable` and which were written `with_commas`.
    """

    def __init__(self, path: Path) -> None:
        self.unreadable: set[str] = set()
        self.with_commas: set[str] = set()
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            self.top: Any = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            self.path, self.offset = path, file.tell()
            self.count = int(self.top.get("NumberOfFrames") or 1)
            self.kind = uid.UID(self.top.get("SOPClassUID") or self.top.file_meta.get("MediaStorageSOPClassUID") or "")
            self.syntax: uid.UID = self.top.file_meta.get("TransferSyntaxUID") or _SYNTAXES[self.top.original_encoding]

    def has_image(self) -> bool:
        """False for a report and the like. An image whose header ends early must not pass for one."""
        if "Rows" not in self.top and ("Image Storage" in self.kind.name or not self.kind or not len(self.top)):
            raise cut_short(self.path, "it ends before its pixels")
        return "Rows" in self.top

    def stated(self, keyword: str, frame: int = 0) -> Any:
        """An element's value for that frame, or None."""
        own = self._own[frame] if frame < len(self._own) else []
        return _first([*own, *self._shared, self.top], keyword)

    def numbers(self, *keywords: str, frame: int = 0) -> Floats:
        """Those of the first of these elements that has any. A scan can do without, so text counts as none."""
        for keyword in keywords:
            if (value := self.stated(keyword, frame)) is None:
                continue
            items = list(value) if isinstance(value, MultiValue | list) else [value]
            if np.isfinite(numbers := np.array([_number(item) for item in items])).all():
                if any("," in str(item) for item in items):
                    self.with_commas.add(keyword)
                return numbers
            self.unreadable.add(keyword)
        return np.zeros(0)

    def by_frame(self, *keywords: str, which: int = 0) -> Floats:
        """One number for each frame, and NaN where there is none."""
        found = (self.numbers(*keywords, frame=frame) for frame in range(self.count if self._own else 1))
        return np.resize([values[which] if len(values) else np.nan for values in found], self.count)

    @cached_property
    def _shared(self) -> list[Any]:
        return [place for group in self.top.get("SharedFunctionalGroupsSequence") or () for place in _places(group)]

    @cached_property
    def _own(self) -> list[list[Any]]:
        if groups := self.top.get("PerFrameFunctionalGroupsSequence"):
            return [_places(group) for group in groups]
        # An RT Image lists its frames' exposures instead.
        exposures = self.top.get("ExposureSequence") or ()
        if self.count == 1:
            return [[self.top, *exposures[:1]]]
        numbered = {int(item.get("ReferencedFrameNumber") or place): item for place, item in enumerate(exposures, 1)}
        return [[numbered[n]] if n in numbered else [] for n in range(1, self.count + 1)] if len(numbered) > 1 else []


def _number(item: Any) -> float:
    try:
        return float(item.replace(",", ".") if isinstance(item, str) else item)
    except (ValueError, TypeError):
        return np.nan


def _places(group: Any) -> list[Any]:
    return [group, *(item for name in _GROUPS if name in group for item in group.get(name) or ())]


def _first(places: list[Any], keyword: str) -> Any:
    tag = pydicom.tag.Tag(keyword)
    return next((place[tag].value for place in places if tag in place and not place[tag].is_empty), None)
