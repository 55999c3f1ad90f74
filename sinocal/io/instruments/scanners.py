"""A lab scanner's own file beside its frames: Nikon's .xtekct, Bruker's .log and Waygate's .pca. Lengths are in mm."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinocal.io.images.folder import frame_paths, named_frames, open_frames
from sinocal.io.paths import matching_paths, used
from sinocal.io.settings import Settings, merged, read_settings
from sinocal.io.source import MOST_VIEWS, Source, cut_short
from sinocal.io.text import read_text
from sinocal.support.errors import InputError

_MM_PER_UNIT = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4, "inches": 25.4}
_ROW = re.compile(r"\s*(\d{1,9})[:\s]+([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d{1,2})?)(\s.*)?", re.ASCII)


@dataclass(frozen=True)
class _Protocol:
    """The frames are named by one of the `prefixes` and a number. `tables` may list each one's measured angle."""

    path: Path
    prefixes: tuple[str, ...]
    views: int
    first_number: int
    first_angle: float
    step: float
    pixel: tuple[float, float]
    to_detector: float
    to_axis: float
    tables: tuple[str, ...] = ()
    folder: str = ""


def _views(settings: Settings, key: str) -> int:
    if settings.size(key) % 1 or settings.size(key) > MOST_VIEWS:
        raise cut_short(settings.path, f"its '{key}' is {settings.size(key):g}, which is no number of views")
    return int(settings.size(key))


def _nikon(sections: list[Settings]) -> _Protocol:
    ct = merged(sections, "XTekCT")
    if (unit := (ct.text("Units") or "mm").lower()) not in _MM_PER_UNIT:
        raise cut_short(ct.path, f"its 'Units' are '{unit[:40]}', which is no length")
    keys = ("DetectorPixelSizeX", "DetectorPixelSizeY", "SrcToDetector", "SrcToObject")
    width, height, far, near = (ct.size(key) * _MM_PER_UNIT[unit] for key in keys)
    names, separator = (ct.text("Name") or ct.path.stem, ct.path.stem), ct.text("InputSeparator")
    return _Protocol(
        ct.path,
        tuple(name + ("_" if separator is None else separator) for name in names),
        _views(ct, "Projections"),
        1,
        ct.number("InitialAngle"),
        ct.number("AngularStep"),
        (width, height),
        far,
        near,
        ("_ctdata.txt", f"{names[0]}_ctdata.txt", f"{names[0]}.ang"),
        (ct.text("InputFolderName") or "").replace("\\", "/"),
    )


def _bruker(sections: list[Settings]) -> _Protocol:
    scan = merged(sections, "Acquisition", "System")
    binning = re.fullmatch(r"([1-9]\d?)\s*x\s*([1-9]\d?)", (scan.text("Camera binning") or "1x1").lower(), re.ASCII)
    if not binning:
        raise cut_short(scan.path, "its 'Camera binning' is not like 2x2")
    pixel = scan.size("Camera Pixel Size (um)") / 1000
    return _Protocol(
        scan.path,
        (scan.text("Filename Prefix") or scan.path.stem, scan.path.stem),
        _views(scan, "Number of Files"),
        0,
        0.0,
        scan.number("Rotation Step (deg)"),
        (pixel * int(binning[1]), pixel * int(binning[2])),
        scan.size("Camera to Source (mm)"),
        scan.size("Object to Source (mm)"),
    )


def _waygate(sections: list[Settings]) -> _Protocol:
    ct, rest = merged(sections, "CT"), merged(sections, "Geometry", "Detector")
    far, near, pixel, views = rest.size("FDD"), rest.size("FOD"), rest.size("PixelsizeX"), _views(ct, "NumberImages")
    # The stated pixel is the detector's own. Only the voxel shows how the frames were binned.
    binning = rest.number("VoxelSizeX", 0.0) * far / near / pixel
    binning = next((factor for factor in (2, 3, 4, 8) if abs(binning / factor - 1) < 0.02), 1)
    size, name = (pixel * binning, rest.number("PixelsizeY", pixel) * binning), ct.path.stem
    return _Protocol(
        ct.path,
        (name, f"{name}_"),
        views,
        1,
        0.0,
        ct.number("RotationSector") / views,
        size,
        far,
        near,
        (f"{name}.pcp",),
    )


_READERS: dict[str, Callable[[list[Settings]], _Protocol]] = {".xtekct": _nikon, ".log": _bruker, ".pca": _waygate}


def is_protocol(path: Path) -> bool:
    """Whether this is a scanner's own file. Other programs write a .log too."""
    if path.suffix.lower() not in _READERS or path.name.startswith(".") or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(4096).replace(b"\0", b"").lower()
    except OSError:
        return False
    return path.suffix.lower() != ".log" or (b"[system]" in start and (b"skyscan" in start or b"camera pixel" in start))


def open_scanner(paths: list[Path]) -> Source:
    """The scan that these scanners' files describe. Reconstructions add files of their own for the same frames."""
    protocols = [
        _READERS[path.suffix.lower()](read_settings(path, "scanner's file"))
        for path in sorted(paths, key=lambda p: len(p.name))
    ]
    found = [(protocol, frames) for protocol in protocols if (frames := _numbered(protocol))]
    if len({tuple(frames.values()) for _, frames in found}) > 1:
        raise InputError(
            f"{paths[0].parent} holds several scans. Name one: {', '.join(p.path.name for p, _ in found)}."
        )
    protocol, frames = found[0] if found else (protocols[0], {})
    beside = frame_paths(matching_paths(str(protocol.path.parent)))
    if not frames and len(beside) < max(protocol.views, 2):
        raise InputError(
            f"{protocol.path} describes {protocol.views} frames named {protocol.prefixes[0]}*.tif, with a number "
            "for the *, but they are not beside it. Copy them there."
        )
    references = [path for named in named_frames(beside).values() for path in named]
    source = open_frames([*frames.values(), *references] if frames else beside, str(protocol.path))
    numbers = np.array(list(frames) or protocol.first_number + np.arange(source.count))
    # One more frame often repeats the first after the turn.
    if not 0 <= source.count - protocol.views <= 1:
        source = source.saying(
            warnings=(f"{protocol.path.name} describes {protocol.views} views, but there are {source.count}.",)
        )
    source = source.measuring(*protocol.pixel, protocol.to_detector, protocol.to_axis)
    if source.instrument.source_to_axis is None:
        raise cut_short(protocol.path, "it puts the axis beyond the detector")
    for table in (protocol.path.parent / name for name in protocol.tables):
        if used(table).is_file() and set(numbers) <= set(angles := _listed_angles(table)):
            return source.with_angles(np.array([angles[number] for number in numbers]), table.name)
    steps = numbers - min(protocol.first_number, numbers[0])
    return source.with_angles(protocol.first_angle + protocol.step * steps, protocol.path.name)


def _numbered(protocol: _Protocol) -> dict[int, Path]:
    """The frames by their numbers, in order. Previews and slices have further letters in their names."""
    for folder in dict.fromkeys((protocol.path.parent, protocol.path.parent / protocol.folder)):
        paths = matching_paths(str(folder)) if os.path.isdir(folder) else []
        for prefix in protocol.prefixes:
            name = re.compile(re.escape(prefix) + r"(\d{1,9})", re.IGNORECASE | re.ASCII)
            if frames := frame_paths([path for path in paths if name.fullmatch(path.stem)]):
                return dict(sorted((int(path.stem[len(prefix) :]), path) for path in frames))
    return {}


def _listed_angles(path: Path) -> dict[int, float]:
    """The rows of a frame's number and its angle. Earlier rows of numbers belong to the file's head."""
    rows = filter(None, map(_ROW.fullmatch, read_text(path, "table of angles").split("\n")))
    return {int(row[1]): float(row[2].replace(",", ".")) for row in rows}
