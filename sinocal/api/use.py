"""The verbs that apply a calibration."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from sinocal.api.calibration import Calibration
from sinocal.api.files import ALIGN_FILES, RECONSTRUCT_FILES
from sinocal.api.inputs import Images, PathLike, as_calibration, as_scan, calibration_file
from sinocal.beams import astra_vectors, poses_of, projection_matrices
from sinocal.correct.align import Alignment, alignable, aligned_geometry, require_fit
from sinocal.correct.circular import remaining_error_px
from sinocal.correct.course import course_of, on_a_circle
from sinocal.correct.erase import without_markers
from sinocal.correct.slices import place_of, slices
from sinocal.io.ledger import digest_of
from sinocal.io.output import Output, staged
from sinocal.io.paths import expanding_home
from sinocal.io.read import open_source
from sinocal.io.reading import recorded, scan_digest
from sinocal.io.tables.calibration_file import calibration_text
from sinocal.io.tables.export import imod_transforms, numbers_text, rtk_projections, rtk_text
from sinocal.model import Reading, Record, Scan, pitch_error_px
from sinocal.support.arrays import Floats, listed
from sinocal.support.errors import InputError, SinocalWarning

# What moves a shadow by less than this does no visible harm.
_HARMLESS_PX = 0.5
_LARGEST_CLASSIC_TIFF = 2**32 - 2**26
EXPORTS = {
    "astra": ("vectors.txt",),
    "imod": ("alignment.xf", "alignment.tlt"),
    "rtk": ("geometry.xml",),
    "matrices": ("matrices.txt",),
}


@expanding_home
def align(
    source: Images | Scan,
    calibration: Calibration | PathLike,
    *,
    erase_markers: bool = False,
    mirror: bool = False,
    flat: Images | None = None,
    dark: Images | None = None,
    mask: Images | None = None,
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
    out: PathLike | None = None,
) -> Floats:
    """Resample a scan so that its axis is upright in the middle.

    A cone beam is brought onto an ideal circle with angles of its own, which `Calibration.aligned` gives. A path
    that is no circle is refused. What a view did not measure comes from the opposite views, or else is the nearest
    value.

    Parameters
    ----------
    source, flat, dark, mask, values, transpose, dataset
        As for `calibrate`. Options that are not given are those of the calibration's `reading`. A `Scan` is taken as
        it is.
    calibration : Calibration or path
        Of this scan, or of one with the same motion and shape.
    erase_markers : bool
        Subtract the markers' fitted shadows.
    mirror : bool
        Write the angles and aligned.json of `Calibration.mirrored`. The views stay the same, so it needs `out`, and
        is refused for a linogram.
    out : path
        A folder for aligned.tif and the angles. The views are then written one at a time, and a stack is returned as a
        read-only map of that file.

    Returns
    -------
    (views, columns) or (views, rows, columns) float32 array
        Attenuation. A view that is not `ok` is NaN. An axis along the rows swaps the rows and columns, and one far off
        the middle widens the views: `Calibration.aligned` gives their geometry.
    """
    with staged(out, ALIGN_FILES, images=(source, flat, dark, mask), files=[_file_of(calibration)]) as output:
        known = alignable(_known(calibration, mirror))
        if mirror and (out is None or known.angle_deg is None):
            raise InputError(
                "Mirroring changes only the angles that align writes, and here it writes none. Leave out --mirror, "
                "and take the geometry from `sinocal export --mirror` or `Calibration.mirrored()`."
            )
        scan = as_scan(source, Reading(transpose, values, dataset, flat, dark, mask), known.reading)
        if output is not None:
            output.begin(scan_digest(scan))
        scan = _prepared(scan, known, erase_markers)
        _warn(known, "are NaN", pitch_cannot="A shift and a rotation of each view cannot undo")
        if known.source_to_detector is not None and (error := remaining_error_px(known)) > _HARMLESS_PX / 2:
            warning = (
                "The source leaves its circle, which no resampling can undo: shadows at the field's edge stay "
                f"{error:.1f} px off. The vectors from `sinocal export --to astra` include that."
            )
            warnings.warn(warning, SinocalWarning, stacklevel=3)
        if output is None:
            return _aligned_in_memory(scan, Alignment(known))
        _write_aligned(output, scan, known)
    views = tifffile.memmap(output.folder / "aligned.tif", mode="r")
    return np.array(views) if views.ndim == 2 else views


def _aligned_in_memory(scan: Scan, alignment: Alignment) -> Floats:
    frame: Any = np.dtype((np.float32, (alignment.detector.rows, alignment.detector.columns)))
    views = np.fromiter(alignment.views(scan), frame, scan.views)
    alignment.fill(views)
    return views[:, 0] if scan.rows == 1 else views


def _write_aligned(output: Output, scan: Scan, calibration: Record) -> None:
    """A stack is written a view at a time, and then filled in its file."""
    alignment, geometry = Alignment(calibration), aligned_geometry(calibration)
    shape = (scan.views, geometry.detector.rows, geometry.detector.columns)
    with output.path("aligned.tif") as path:
        if scan.rows == 1:
            tifffile.imwrite(path, _aligned_in_memory(scan, alignment), photometric="minisblack")
        else:
            views, large = iter(alignment.views(scan)), 4 * math.prod(shape) > _LARGEST_CLASSIC_TIFF
            tifffile.imwrite(path, views, shape=shape, dtype=np.float32, photometric="minisblack", bigtiff=large)
            alignment.fill(tifffile.memmap(path))
    name, _, pose, _ = poses_of(geometry)
    output.write(f"{name}s.txt", numbers_text(pose[:, None]))
    if geometry.source_to_detector is not None:
        reading = recorded(open_source(path), Reading(values="attenuation"))
        output.write("aligned.json", calibration_text(replace(geometry, reading=reading)))


@expanding_home
def reconstruct(
    source: Images | Scan,
    calibration: Calibration | PathLike,
    *,
    erase_markers: bool = False,
    mirror: bool = False,
    row: int | None = None,
    height: float | None = None,
    flat: Images | None = None,
    dark: Images | None = None,
    mask: Images | None = None,
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
    out: PathLike | None = None,
    no_report: bool = False,
) -> Floats:
    """Reconstruct one slice by filtered back-projection.

    The slice lies across the rotation axis, with x1 to the right and x2 up. Over a detector that does not turn, it is
    parallel to the detector.

    Parameters
    ----------
    source, flat, dark, mask, values, transpose, dataset, calibration, erase_markers
        As for `align`.
    mirror : bool
        Use `Calibration.mirrored` in the calibration's place.
    row : int
        The row of the aligned stack, from 0. By default, the middle one.
    height : float, the calibration's unit
        In place of `row`: the slice's coordinate along its normal. Over a fixed detector the default is a marker's
        height, or the sharpest one.
    out : path
        A folder for slice.tif, whose description holds its place and pixel size, and for before-and-after.png.
    no_report : bool
        Leave out that picture.

    Returns
    -------
    (slice rows, slice columns) array
        Attenuation per unit of length.
    """
    with staged(out, RECONSTRUCT_FILES, images=(source, flat, dark, mask), files=[_file_of(calibration)]) as output:
        known = _known(calibration, mirror)
        scan = as_scan(source, Reading(transpose, values, dataset, flat, dark, mask), known.reading)
        if output is not None:
            output.begin(scan_digest(scan))
        scan = _prepared(scan, known, erase_markers)
        if height is not None and (row is not None or not np.isfinite(height)):
            raise InputError("--height must be a number in the calibration's unit, and stands in place of --row.")
        _warn(known, "were left out")
        compare, course = output is not None and not no_report, course_of(known)
        after, before = slices(scan, known, course, row, height, compare)
        if output is not None:
            place = place_of(after, course) | {"unit": known.unit}
            with output.path("slice.tif") as path:
                tifffile.imwrite(path, after.values, photometric="minisblack", metadata=place)
        if output is not None and before is not None:
            with output.drawing():
                from sinocal.report.slices import before_and_after
                from sinocal.report.style import png

                output.write("before-and-after.png", png(before_and_after(before, after, known, course)))
    return after.values


@expanding_home
def export(
    calibration: Calibration | PathLike, *, to: str, mirror: bool = False, out: PathLike | None = None
) -> Floats:
    """Give the geometry as another tool takes it.

    Parameters
    ----------
    calibration : Calibration or path
        The geometry.
    to : str
        "astra", "imod", "rtk" or "matrices".
    mirror : bool
        Export `Calibration.mirrored`.
    out : path
        A folder for that tool's files.

    Returns
    -------
    (views, n) array
        For ASTRA, its 12 numbers in the calibration's unit, or 6 for a sinogram. For IMOD, the 6 of a transform in
        pixels and then the angle in degrees. For RTK, its 9 parameters and the 12 of its matrix. For "matrices", the
        3 × 4 matrix, row by row, from a point to its homogeneous column and row.
    """
    if (to := to.lower()) not in EXPORTS:
        raise InputError(
            f"--to must be astra, imod, rtk or matrices, not '{to}'. TomoPy, TIGRE, CIL and others that know only an "
            "ideal scan take the views from `sinocal align`."
        )
    with staged(out, EXPORTS[to], files=[_file_of(calibration)]) as output:
        known = _known(calibration, mirror)
        if to == "imod":
            circle = on_a_circle(known, "IMOD's files describe a plain turn about one axis", "Use --to astra.")
            table = imod_transforms(circle)
            texts = [numbers_text(table[:, :6]), numbers_text(table[:, 6:])]
            unsolved = "have the identity transform and a neighbour's angle; exclude them"
            _warn(circle, unsolved, "IMOD's files cannot hold")
        elif to == "rtk":
            texts = [rtk_text(table := rtk_projections(known))]
            _warn(known, "have a neighbour's geometry; exclude them")
        else:
            table = astra_vectors(known) if to == "astra" else projection_matrices(known).reshape(-1, 12)
            texts = [numbers_text(table)]
            _warn(known, "are NaN")
        if output is not None:
            output.begin(known.reading.digest if known.reading else digest_of(calibration_text(known)))
            for name, text in zip(EXPORTS[to], texts, strict=True):
                output.write(name, text)
    return table


def _file_of(calibration: Calibration | PathLike) -> Path | None:
    return None if isinstance(calibration, Calibration) else calibration_file(calibration)


def _known(calibration: Calibration | PathLike, mirror: bool) -> Calibration:
    known = as_calibration(calibration)
    return known.mirrored() if mirror else known


def _prepared(scan: Scan, calibration: Record, erase_markers: bool) -> Scan:
    require_fit(scan, calibration)
    for warning in scan.warnings:
        warnings.warn(warning, SinocalWarning, stacklevel=4)
    return without_markers(scan, calibration) if erase_markers and len(calibration.markers) else scan


def _warn(calibration: Record, unsolved_views: str, pitch_cannot: str = "") -> None:
    if not calibration.ok.all():
        views = listed(np.flatnonzero(~calibration.ok), at_most=calibration.views)
        warnings.warn(f"Views without a solution {unsolved_views}: {views}.", SinocalWarning, stacklevel=4)
    if not pitch_cannot or calibration.source_to_detector is not None:
        return
    marked, pitch = len(calibration.markers), np.radians(calibration.axis_pitch_deg or 0.0)
    error = pitch_error_px(calibration) if marked else abs(np.sin(pitch)) * calibration.detector.columns / 2
    if error > _HARMLESS_PX:
        warning = (
            f"{pitch_cannot} the axis' pitch ({calibration.axis_pitch_deg:z.2f}° on average), which moves "
            f"{'the markers' if marked else 'shadows'} by up to {error:.1f} px. "
            "The vectors from `sinocal export --to astra` include it."
        )
        warnings.warn(warning, SinocalWarning, stacklevel=4)
