"""What users hand over, checked and converted once."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sinocal.api.calibration import Calibration
from sinocal.api.start import as_start
from sinocal.beams import BEAMS
from sinocal.detection.polarity import markers_are_peaks
from sinocal.detection.survey import THIN_ROWS
from sinocal.io.exclude import without_views
from sinocal.io.paths import expanding_home
from sinocal.io.read import read_scan
from sinocal.io.source import MOST_SIDE
from sinocal.io.tables.angles import equal_steps_hint, nominal_angles
from sinocal.io.tables.calibration_file import read_calibration
from sinocal.io.tables.rig_file import read_rig
from sinocal.model import LAYOUTS, Centres, Detector, Freedom, Instrument, Options, Reading, Rig, Scan
from sinocal.support.arrays import Floats, breadth
from sinocal.support.errors import InputError

PathLike = str | os.PathLike[str]
Images = ArrayLike | PathLike
RigLike = PathLike | Rig
Angles = ArrayLike | PathLike
Views = str | Sequence[int] | None

_FITS = {
    "rotation": Freedom.ROTATION,
    "magnification": Freedom.MAGNIFICATION,
    "pose": Freedom.POSE,
    "projection": Freedom.POSE | Freedom.PROJECTION,
}
_IN_PX = "No pixel size is known, so the distances were taken to be in pixels. If they are not, give --pixel-size."
_UNKNOWN = Instrument()
_BEAMS = {"auto": None, "parallel": False, "cone": True}


def read(
    source: Images | Scan,
    *,
    flat: Images | None = None,
    dark: Images | None = None,
    mask: Images | None = None,
    exclude: Views = (),
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
) -> Scan:
    """Read a scan and turn it into attenuation.

    Parameters
    ----------
    source : (views, columns) or (views, rows, columns) array, or path
        The views. A path names a file, a folder of frames or a glob.
    flat, dark : array or path
        Open-beam and dark frames, one or many, in any of those forms. They replace any that the source holds.
        "none" leaves those out.
    mask : array or path
        One image of a view's size, whose zeros mark pixels to ignore. They become NaN. For a sinogram it is one row,
        or has the sinogram's shape.
    exclude : str or list of int
        Views to leave out, counted from 0, such as "0-5,17". They keep their places, and become NaN.
    values : str
        What the pixels hold: "attenuation" or "intensity". "auto" decides, and says so in the scan's `notes`.
    transpose : bool
        Exchange the last two axes, as for a sinogram stored as columns × views.
    dataset : str
        The part of an HDF5 file, or the series in a DICOM folder, to read.

    Returns
    -------
    Scan
        A stack stays on disk, and its views are loaded on demand.
    """
    return as_scan(source, Reading(transpose, values, dataset, flat, dark, mask, exclude))


def as_scan(source: Images | Scan, reading: Reading, earlier: Reading | None = None) -> Scan:
    """The scan itself, or the source read with these options. A calibration's `earlier` ones fill in the rest."""
    if not isinstance(source, Scan):
        return read_scan(source, markers_are_peaks, reading, earlier)
    r = reading
    if any(given is not None for given in (r.flat, r.dark, r.mask, r.dataset)) or r.values != "auto" or r.transpose:
        raise InputError(
            "This scan is already read. Give flat, dark, mask, values, transpose and dataset to sinocal.read."
        )
    return without_views(source, reading.exclude)


@expanding_home
def load(path: PathLike) -> Calibration:
    """Read a stored calibration.

    Parameters
    ----------
    path : path
        A calibration.json of any release, or a folder that holds one.

    Returns
    -------
    Calibration
        Without `centres`, which that file does not hold.
    """
    return Calibration(**vars(read_calibration(calibration_file(path))))


def calibration_file(path: PathLike) -> Path:
    """The file itself, or the one in that folder."""
    return Path(path, "calibration.json") if os.path.isdir(path) else Path(path)


def as_calibration(given: Calibration | PathLike) -> Calibration:
    """The calibration itself, or the one in that file."""
    return given if isinstance(given, Calibration) else load(given)


def as_rig(given: RigLike, pixel_size: float | None, known: Instrument = _UNKNOWN) -> Rig:
    """A layout's name, a rig file, or a simulation's rig."""
    if pixel_size is not None and not (math.isfinite(pixel_size) and pixel_size > 0):
        raise InputError(f"--pixel-size must be above 0, but it is {pixel_size}. Give it in the rig's unit.")
    if isinstance(given, Rig):
        return given if pixel_size is None else replace(given, pixel_size=pixel_size)
    name = str(given).lower()
    if name in LAYOUTS:
        size = pixel_size or known.pixel_size
        return Rig(layout=name) if size is None else Rig(layout=name, unit=known.unit or "unit", pixel_size=size)
    if not os.path.exists(given):
        raise InputError(
            f"--rig must be auto, cross, free, none or a rig file, and there is no file {given}. Check the path."
        )
    return read_rig(Path(given), pixel_size, known)


def with_instrument(rig: RigLike, pixel_size: float | None, scan: Scan, options: dict[str, Any]) -> Options:
    """The options for a scan. What its files say counts wherever no flag and no rig file does."""
    known = scan.instrument
    chosen = as_rig(rig, pixel_size, known)
    none_given = options.get("angles") is None and options.get("start") is None and chosen.angles_deg is None
    if none_given and known.angles_fault:
        raise InputError(known.angles_fault)
    if Freedom.ANGLE in BEAMS[chosen.geometry][1].POSE and options.get("start") is None:
        # A rig file may count in another unit.
        scale = chosen.pixel_size / known.pixel_size if known.pixel_size and chosen.unit != known.unit else 1.0
        stated = {"axis_tilt": known.axis_tilt_deg}
        stated |= {k: v and v * scale for k in ("source_to_detector", "source_to_axis") for v in [getattr(known, k)]}
        options = options | {name: value for name, value in stated.items() if options.get(name) is None}
    checked = with_geometry(chosen, scan.views, Detector(scan.columns, scan.rows), scan, options, pixel_size)
    if scan.rows == 1 or (chosen.markers and scan.rows <= THIN_ROWS):
        _require_line(checked)
    return checked


def with_geometry(
    rig: Rig, views: int, detector: Detector, scan: Scan | None, options: dict[str, Any], pixel_size: float | None
) -> Options:
    """The options with the pixels' aspect, and with all that a start says in place of the other nominal values."""
    options = dict(options)
    if options.get("angles") is None and options.get("start") is None:
        options["angles"] = rig.angles_deg
    if (angles := options.get("angles")) is not None:
        angles = os.fspath(angles) if isinstance(angles, os.PathLike) else angles
        options["angles"] = nominal_angles(angles, views, scan.steps if scan else None)
    given, aspect, own_angles = (
        options.pop("start", None),
        options.pop("pixel_aspect", None),
        scan.angles_deg if scan else None,
    )
    if aspect is not None and not 0.1 <= aspect <= 10:
        raise InputError(f"--pixel-aspect must be a pixel's height over its width, from 0.1 to 10, but it is {aspect}.")
    if given is None:
        checked, filed = as_options(rig, views, own_angles, **options), scan.instrument.pixel_aspect if scan else None
        if options.get("axis_pitch") and detector.rows == 1:
            raise InputError("--axis-pitch needs a stack: one row of pixels shows no pitch. Leave it out.")
        note = (
            f"The pixels are {filed or 1:.4g} times as high as wide, as the file says. --pixel-aspect overrides this."
        )
        taken = (aspect or filed or 1.0) if detector.rows > 1 else 1.0
        in_px = rig.unit == "px" and bool(checked.source_to_detector or checked.source_to_axis)
        return replace(checked, pixel_aspect=taken, notes=(note,) * (not aspect and taken != 1) + (_IN_PX,) * in_px)
    if Freedom.ANGLE not in BEAMS[rig.geometry][1].POSE or options.get("method") == "moments":
        raise InputError("A rig of bars and --method moments have their own geometry. Leave them out, or --start.")
    beam = str(options.get("beam", "auto")).lower()
    stated = own_angles if angles is None else options["angles"]
    start = as_start(given, views, detector, stated, beam if beam in _BEAMS else "auto")
    own, path = start.options(), start.trajectory
    warnings = start.set_aside(options | {"pixel_size": pixel_size, "pixel_aspect": aspect, "angles": stated})
    markers = tuple(
        map(tuple, np.multiply(rig.markers, start.pixel_size / rig.pixel_size if rig.markers else 1).tolist())
    )
    unit = start.unit or (rig.unit if np.isclose(start.pixel_size, rig.pixel_size) else "unit")
    rig = replace(rig, unit=unit, pixel_size=start.pixel_size, markers=markers)
    options |= own if beam in _BEAMS else {}
    checked = as_options(rig, views, np.degrees(path.angle), **options)
    filed = scan.instrument.pixel_size if scan else None
    notes = (
        *start.notes,
        *["The lengths in the scan's files were set aside, since the start gives them."] * bool(filed),
    )
    checked = replace(checked, start=path, pixel_aspect=start.pixel_aspect, tilt_is_stated=False, angles_are_fixed=True)
    return replace(checked, notes=notes, warnings=warnings)


def as_centres(centres: Centres, detector: Detector, options: Options) -> Centres:
    """Centres that suit the detector and the options. A line of pixels has no use for their rows."""
    if centres.row is not None and (detector.rows == 1 or 2 not in BEAMS[options.rig.geometry]):
        if detector.rows == 1 and np.ptp(centres.row) > 1:
            raise InputError("The centres have rows, but the detector has one. Give --detector COLUMNSxROWS.")
        centres = replace(centres, row=None)
    if centres.row is None:
        _require_line(options)
    for name, values, size in (("column", centres.column, detector.columns), ("row", centres.row, detector.rows)):
        # Tracks that a program extended a little beyond the edge are common, and harmless.
        if values is not None and (outside := np.abs(values - size / 2) > 0.75 * size + 1).any():
            raise InputError(
                f"A centre lies at {name} {values[outside][0]:g}, far outside the detector's {size} {name}s. "
                "Check --detector, and that the centres are pixel coordinates from 0."
            )
    return centres


def _require_line(options: Options) -> None:
    """Reject what one line of pixels cannot show."""
    if options.free not in Freedom.ON_A_LINE:
        raise InputError("--fit needs a stack, or tracks with a row for each centre. Leave it out for a sinogram.")
    if options.rig.markers:
        raise InputError("A rig file that lists markers needs a stack, or tracks with rows. Use --rig free.")


def as_detector(given: int | str | Sequence[int], pixel_size: float) -> Detector:
    """COLUMNS, COLUMNSxROWS, or a pair in that order."""
    text = "x".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:[xX×]\s*([0-9]{1,9})\s*)?", text)
    sizes = [int(size) for size in match.groups("1")] if match else [0]
    if not all(1 <= size <= MOST_SIDE for size in sizes):
        raise InputError(f"--detector must be COLUMNS or COLUMNSxROWS, each from 1 to {MOST_SIDE}, but it is '{text}'.")
    return Detector(sizes[0], sizes[1], pixel_size)


def as_options(
    rig: Rig,
    views: int,
    own_angles: Floats | None,
    *,
    angles: Floats | None = None,
    fix_angles: bool = False,
    steady: bool = False,
    method: str = "refined",
    fit: str | Sequence[str] = (),
    radius: float | None = None,
    beam: str = "auto",
    source_to_detector: float | None = None,
    source_to_axis: float | None = None,
    axis_tilt: float | None = None,
    axis_pitch: float | None = None,
) -> Options:
    """`own_angles` are those that the scan's file holds; `angles` replace them."""
    if radius is not None and not 0.5 <= radius <= MOST_SIDE:
        raise InputError(f"--radius must be a marker's radius in pixels, from 0.5 up, but it is {radius}.")
    if method not in ("moments", "refined"):
        raise InputError(f"--method must be moments or refined, not '{method}'.")
    free = _freedom(rig, fit, fix_angles, steady)
    if rig.bare and (fit or radius or method != "refined" or Freedom.ANGLE not in BEAMS[rig.geometry][1].POSE):
        raise InputError(
            "--rig none finds the axis and the shifts of a sample that turns. Leave out --fit, --radius and --method, "
            "which need markers."
        )
    if method == "moments" and free not in Freedom.USUAL:
        raise InputError(
            "The closed form has only an angle and shifts per view. Use --fit and --steady with --method refined."
        )
    distances = source_to_detector, source_to_axis
    if Freedom.ANGLE not in BEAMS[rig.geometry][1].POSE:
        if angles is not None or free != Freedom.USUAL or beam != "auto" or any(distances) or axis_pitch:
            raise InputError(
                "A fan scan has sources, not angles. Leave out --angles, --fix-angles, --fit, --steady, --beam, "
                "--axis-pitch and the source's distances."
            )
        return Options(rig, method, None, free, radius, False)
    nominal = own_angles if angles is None else angles
    if fix_angles and nominal is None:
        raise InputError(
            f"--fix-angles needs angles to trust. Give --angles FILE or FIRST:LAST. {equal_steps_hint(views)}"
        )
    if not abs(axis_tilt or 0.0) <= 360:
        raise InputError(f"--axis-tilt must be an angle in degrees, from −360 to 360, but it is {axis_tilt}.")
    if not abs(axis_pitch or 0.0) <= 80:
        raise InputError(
            f"--axis-pitch must be an angle in degrees, from −80 to 80, but it is {axis_pitch}. It is 0 where the axis "
            "is parallel to the detector. For a detector that lies square to the axis, give --start."
        )
    point = _perspective(rig, beam, method, *distances)
    if axis_pitch:
        free = free.plus(Freedom.PITCH)
    turns = axis_tilt or 0.0, abs(axis_pitch or 0.0)
    options = Options(rig, method, nominal, free, radius, point, *distances, *turns)
    return replace(options, tilt_is_stated=axis_tilt is not None, angles_are_fixed=fix_angles)


def _freedom(rig: Rig, fit: str | Sequence[str], fix_angles: bool, steady: bool) -> Freedom:
    fits = {name.strip().lower() for name in (fit.split(",") if isinstance(fit, str) else fit or ())} - {""}
    if unknown := fits - set(_FITS):
        raise InputError(f"--fit takes rotation, magnification, pose or projection, not '{min(unknown)}'.")
    if steady and fits:
        raise InputError("--steady holds what --fit sets free. Give one of them.")
    free = Freedom.USUAL & ~Freedom.SHIFT | Freedom.CENTRE if steady else Freedom.USUAL
    for name in fits:
        free = free.plus(_FITS[name])
    if Freedom.NOD in free and fix_angles:
        raise InputError("--fit pose and --fit projection find each view's three rotations. Leave out --fix-angles.")
    if Freedom.PROJECTION in free and (len(rig.markers) < 6 or breadth(rig.markers) < 3):
        raise InputError(
            "--fit projection needs a rig file that lists six or more markers, not in one plane. Use --fit pose."
        )
    # As in IMOD, a rotation per view leaves no pitch.
    return (
        free
        & ~(Freedom.PITCH if "rotation" in fits else Freedom.NONE)
        & ~(Freedom.ANGLE if fix_angles else Freedom.NONE)
    )


def _perspective(rig: Rig, beam: str, method: str, to_detector: float | None, to_axis: float | None) -> bool | None:
    """Whether the source is a point, or None if the data are to decide."""
    if beam.lower() not in _BEAMS:
        raise InputError(f"--beam must be auto, parallel or cone, not '{beam}'.")
    for flag, distance in (("--source-to-detector", to_detector), ("--source-to-axis", to_axis)):
        if distance is not None and not 0 < distance < math.inf:
            raise InputError(f"{flag} must be above 0, but it is {distance}. Give it in the unit of --pixel-size.")
    if to_detector and to_axis and to_axis > to_detector:
        raise InputError("--source-to-axis is beyond --source-to-detector. Exchange them.")
    point, stated = _BEAMS[beam.lower()], BEAMS[rig.geometry][1].POINT_SOURCE
    if point is False and stated:
        raise InputError("The rig file is for a cone beam. Leave out --beam parallel, or use --rig free.")
    if method == "moments" and (point or stated):
        raise InputError("A cone beam has no closed form. Use --method refined.")
    if point is None and method == "refined":
        return True if stated or to_detector else None
    return bool(point)
