"""What a lab scanner's own file says: Nikon's .xtekct, Bruker's .log and Waygate's .pca. Lengths are in mm."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from sinocal.io.settings import Settings, merged
from sinocal.io.source import MOST_VIEWS, cut_short

_MM_PER_UNIT = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4, "inches": 25.4}
# A scanner's own alignment.
_NIKONS: tuple[str, ...] = ("CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "ObjectRoll")
_NIKONS += ("ObjectOffsetY", "DetectorOffsetX", "DetectorOffsetY")
_BRUKERS = ("Optical Axis (line)", "Image Rotation")
# A log's rounding leaves its two pixel sizes nearer than this share.
_OTHER_PIXEL = 0.05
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
    shape: tuple[float | None, float | None] = (None, None)


def _own_alignment(settings: Settings, keys: tuple[str, ...]) -> tuple[str, ...]:
    stated = ", ".join(key for key in keys if settings.optional(key))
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
    pitch = abs(ct.optional("ObjectTilt") or 0)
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
        shape=(ct.optional("DetectorPixelsY"), ct.optional("DetectorPixelsX")),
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
        scan.optional("Scanning Start Angle") or 0.0,
        -abs(step) if sense in _CLOCKWISE else step,
        (pixel * int(binning[1]), pixel * int(binning[2])),
        scan.size("Camera to Source (mm)"),
        scan.size("Object to Source (mm)"),
        notes=(*_own_alignment(scan, _BRUKERS), *_bruker_notes(scan, sense)),
        warnings=tuple(_bruker_warnings(scan, sense, 1000 * pixel * int(binning[1]))),
        shape=(scan.optional("Number of Rows"), scan.optional("Number of Columns")),
    )


def _bruker_notes(scan: Settings, sense: str) -> Iterator[str]:
    name = scan.path.name
    if sense in _CLOCKWISE:
        yield f"{name} has the Rotation Direction CW, which was taken to mean falling angles. That sets the handedness."
    if ratio := scan.optional("CameraXYRatio", 1.0):
        yield (
            f"The CameraXYRatio of {ratio:g} in {name} was set aside, since the scanner may have corrected the frames "
            "for it. If it has not, give --pixel-aspect."
        )
    if (scan.text("Camera Offset") or "").lower().startswith("on"):
        yield f"{name} has Camera Offset on. The frames were read as they are, and the axis' place is measured."
    if (scan.text("Random Movement") or "").lower().startswith("on"):
        yield f"{name} has Random Movement on, so the views' heights may differ. Then leave out --steady."


def _bruker_warnings(scan: Settings, sense: str, pixel_um: float) -> Iterator[str]:
    name = scan.path.name
    at_the_axis = pixel_um * scan.size("Object to Source (mm)") / scan.size("Camera to Source (mm)")
    if (stated := scan.optional("Image Pixel Size (um)")) and abs(stated / at_the_axis - 1) > _OTHER_PIXEL:
        yield (
            f"{name} has an Image Pixel Size of {stated:g} µm, but its camera and distances give {at_the_axis:.4g}. "
            "Those were used; check --pixel-size."
        )
    if sense not in _CLOCKWISE + _ANTICLOCKWISE:
        yield f"The Rotation Direction '{sense[:40]}' in {name} is unknown. The angles rise, and may mirror the volume."
    if parts := scan.optional("Number of connected scans", 1.0):
        yield (
            f"{name} describes part {scan.optional('Current scan number') or 1:g} of {parts:g} connected scans, and "
            "only that part was read. Calibrate each of the other parts from its own .log."
        )
    if tiles := scan.optional("Number Of Horizontal Offset Positions", 1.0):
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
