"""What a lab scanner's own file says: Nikon's .xtekct, Bruker's .log and Waygate's .pca. Lengths are in mm."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sinocal.io.settings import Settings, merged
from sinocal.io.source import MOST_VIEWS, cut_short
from sinocal.support.errors import InputError

_MM_PER_UNIT = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4, "inches": 25.4}
# A scanner's own alignment.
_NIKONS = ("CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "ObjectRoll", "DetectorOffsetX")
_BRUKERS = ("Optical Axis (line)", "Image Rotation")
_CLOCKWISE, _ANTICLOCKWISE = ("cw", "clockwise"), ("cc", "ccw", "counterclockwise")


@dataclass(frozen=True)
class Protocol:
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
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _stated(settings: Settings, key: str, usual: float = 0.0) -> float | None:
    """An optional number, unless it is the `usual` one. One that cannot be read stops nothing."""
    with suppress(InputError):
        return None if (value := settings.number(key, usual)) == usual else value
    return None


def _own_alignment(settings: Settings, keys: tuple[str, ...]) -> tuple[str, ...]:
    stated = ", ".join(key for key in keys if _stated(settings, key))
    note = f"The scanner's own alignment in {settings.path.name} was set aside, since sinocal measures that: {stated}."
    return (note,) * bool(stated)


def _views(settings: Settings, key: str) -> int:
    if settings.size(key) % 1 or settings.size(key) > MOST_VIEWS:
        raise cut_short(settings.path, f"its '{key}' is {settings.size(key):g}, which is no number of views")
    return int(settings.size(key))


def _nikon(sections: list[Settings]) -> Protocol:
    ct = merged(sections, "XTekCT")
    if (unit := (ct.text("Units") or "mm").lower()) not in _MM_PER_UNIT:
        raise cut_short(ct.path, f"its 'Units' are '{unit[:40]}', which is no length")
    keys = ("DetectorPixelSizeX", "DetectorPixelSizeY", "SrcToDetector", "SrcToObject")
    width, height, far, near = (ct.size(key) * _MM_PER_UNIT[unit] for key in keys)
    names, separator = (ct.text("Name") or ct.path.stem, ct.path.stem), ct.text("InputSeparator")
    pitch = abs(_stated(ct, "ObjectTilt") or 0)
    leaning = f"{ct.path.name} has an ObjectTilt of {pitch:g}°, which counts only if it is given as --axis-pitch."
    return Protocol(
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
        (*_own_alignment(ct, _NIKONS), *[leaning] * bool(pitch)),
    )


def _bruker(sections: list[Settings]) -> Protocol:
    scan = merged(sections, "Acquisition", "System")
    binning = re.fullmatch(r"([1-9]\d?)\s*x\s*([1-9]\d?)", (scan.text("Camera binning") or "1x1").lower(), re.ASCII)
    if not binning:
        raise cut_short(scan.path, "its 'Camera binning' is not like 2x2")
    pixel, sense = scan.size("Camera Pixel Size (um)") / 1000, (scan.text("Rotation Direction") or "CC").lower()
    step = scan.number("Rotation Step (deg)")
    return Protocol(
        scan.path,
        (scan.text("Filename Prefix") or scan.path.stem, scan.path.stem),
        _views(scan, "Number of Files"),
        0,
        _stated(scan, "Scanning Start Angle") or 0.0,
        -abs(step) if sense in _CLOCKWISE else step,
        (pixel * int(binning[1]), pixel * int(binning[2])),
        scan.size("Camera to Source (mm)"),
        scan.size("Object to Source (mm)"),
        notes=(*_own_alignment(scan, _BRUKERS), *_bruker_notes(scan, sense)),
        warnings=tuple(_bruker_warnings(scan, sense)),
    )


def _bruker_notes(scan: Settings, sense: str) -> Iterator[str]:
    name = scan.path.name
    if sense in _CLOCKWISE:
        yield f"{name} has the Rotation Direction CW, which was taken to mean falling angles. That sets the handedness."
    if ratio := _stated(scan, "CameraXYRatio", 1.0):
        yield (
            f"The CameraXYRatio of {ratio:g} in {name} was set aside, since the scanner may have corrected the frames "
            "for it. If it has not, give --pixel-aspect."
        )
    if (scan.text("Random Movement") or "").lower().startswith("on"):
        yield f"{name} has Random Movement on, so the views' heights may differ. Then leave out --steady."


def _bruker_warnings(scan: Settings, sense: str) -> Iterator[str]:
    name = scan.path.name
    if sense not in _CLOCKWISE + _ANTICLOCKWISE:
        yield f"The Rotation Direction '{sense[:40]}' in {name} is unknown. The angles rise, and may mirror the volume."
    if parts := _stated(scan, "Number of connected scans", 1.0):
        yield (
            f"{name} describes part {_stated(scan, 'Current scan number') or 1:g} of {parts:g} connected scans, and "
            "only that part was read. Calibrate each of the other parts from its own .log."
        )
    if tiles := _stated(scan, "Number Of Horizontal Offset Positions", 1.0):
        yield f"{name} has {tiles:g} horizontal offset positions of the camera. The frames were not joined."
    if (path := scan.text("Scanning Trajectory") or "round").lower() != "round":
        yield f"{name} has the Scanning Trajectory {path[:40]}, not a circle. Without markers that needs --start."


def _waygate(sections: list[Settings]) -> Protocol:
    ct, rest = merged(sections, "CT"), merged(sections, "Geometry", "Detector")
    far, near, pixel, views = rest.size("FDD"), rest.size("FOD"), rest.size("PixelsizeX"), _views(ct, "NumberImages")
    # The stated pixel is the detector's own. Only the voxel shows how the frames were binned.
    binning = rest.number("VoxelSizeX", 0.0) * far / near / pixel
    binning = next((factor for factor in (2, 3, 4, 8) if abs(binning / factor - 1) < 0.02), 1)
    size, name = (pixel * binning, rest.number("PixelsizeY", pixel) * binning), ct.path.stem
    return Protocol(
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


READERS: dict[str, Callable[[list[Settings]], Protocol]] = {".xtekct": _nikon, ".log": _bruker, ".pca": _waygate}
