"""The verbs that find markers and geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sinocal.api.beside import naming_files_beside
from sinocal.api.calibration import Calibration
from sinocal.api.files import CALIBRATE_FILES, DETECT_FILES, SOLVE_FILES
from sinocal.api.inputs import (
    Angles,
    Images,
    PathLike,
    RigLike,
    Views,
    as_centres,
    as_detector,
    as_rig,
    as_scan,
    with_geometry,
    with_instrument,
)
from sinocal.api.results import picturing_a_refusal, write_centres, write_result
from sinocal.io.exclude import included_views, others
from sinocal.io.ledger import digest_of
from sinocal.io.output import staged
from sinocal.io.paths import expanding_home
from sinocal.io.reading import scan_digest
from sinocal.io.source import OWN_ANGLES
from sinocal.io.tables.centres_file import centres_text, read_centres
from sinocal.model import Centres, Options, Reading, Rig, Scan
from sinocal.pipeline import calibrate_scan, detect_scan, solve_centres
from sinocal.support.errors import InputError
from sinocal.support.threads import one_blas_thread


@expanding_home
@one_blas_thread
def calibrate(
    source: Images | Scan,
    *,
    rig: RigLike = "auto",
    pixel_size: float | None = None,
    flat: Images | None = None,
    dark: Images | None = None,
    mask: Images | None = None,
    exclude: Views = (),
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
    radius: float | None = None,
    angles: Angles | None = None,
    fix_angles: bool = False,
    steady: bool = False,
    beam: str = "auto",
    source_to_detector: float | None = None,
    source_to_axis: float | None = None,
    axis_tilt: float | None = None,
    axis_pitch: float | None = None,
    pixel_aspect: float | None = None,
    start: Calibration | Images | None = None,
    method: str = "refined",
    fit: str | Sequence[str] = (),
    out: PathLike | None = None,
    no_report: bool = False,
) -> Calibration:
    """Find a scan's geometry, from its markers or from the object itself.

    Parameters
    ----------
    source, flat, dark, mask, exclude, values, transpose, dataset
        As for `read`. `source` may also be a `Scan`. An excluded view has the status "excluded".
    rig : str, path or Rig
        The markers: "none", "free" (anywhere), "cross" (two sizes on two perpendicular lines), a rig file, or a
        simulation's rig. "auto" takes markers where they fit closely, and else the object. A linogram needs a file.
    pixel_size : float
        A pixel's width. Its unit is that of all other lengths. By default, what the scanner's file says, or 1 px.
    radius : float, px
        A marker's rough radius, for when the search picks something else. Sizes within a factor of 1.6 are taken.
    angles : (views,) array in degrees, path or str
        The stage's nominal angles, or a file of them, or "FIRST:LAST" for equal steps with both ends included. By
        default, those in the scan's files. Without markers, they are needed unless the views lie in equal steps over
        half a turn or more.
    fix_angles : bool
        Trust the nominal angles and find only the shifts. One marker is then enough. Without markers, the arc is
        then not fitted.
    steady : bool
        The stage and the source do not jitter or drift, so one rotation centre serves all views. Without markers,
        the data show that by themselves over half a turn or more.
    beam : str
        "parallel" or "cone". "auto" takes a cone where the views show perspective, or a distance is known.
    source_to_detector, source_to_axis : float, unit of `pixel_size`
        Nominal distances, which replace those in a scanner's file. The first is taken to be right within 2%,
        unless the data fix it better. Their ratio sets the sample's scale.
    axis_tilt : float, degrees
        The axis' nominal angle in the image, from upright. It says which way the axis points.
    axis_pitch : float, degrees
        The axis' nominal lean towards the beam, as in laminography. Both signs are tried.
    pixel_aspect : float
        A pixel's height over its width. By default, what the scan's file says, or 1.
    start : (views, 12) or (views, 6) array, path or Calibration
        The nominal geometry of any trajectory: ASTRA's vectors, or an earlier calibration. Parallel vectors need
        `beam="parallel"`. The result is in the start's frame and unit.
    method : str
        With markers: "moments" is the closed form, and "refined" goes on to maximum likelihood.
    fit : str or list of str
        What else to fit in each view of a stack with markers: "rotation", "magnification", "pose" or "projection".
    out : path
        A folder for the files that the command writes. By default, none are written.
    no_report : bool
        Leave out the pictures and report.html.

    Returns
    -------
    Calibration
        The geometry. Read its `warnings`.

    Raises
    ------
    InputError
        If a file or an option is unusable.
    CalibrationError
        If the scan does not determine a geometry.
    """
    chosen = _solving(locals()) | {"radius": radius}
    with staged(out, CALIBRATE_FILES, images=(source, flat, dark, mask), files=(rig, angles, start)) as output:
        scan = as_scan(source, Reading(transpose, values, dataset, flat, dark, mask, exclude))
        options = with_instrument(rig, pixel_size, scan, chosen)
        if output is not None:
            output.begin(_with_start(scan_digest(scan), options))
        with picturing_a_refusal(None if no_report else output, scan), naming_files_beside(source, scan, pixel_size):
            calibration = calibrate_scan(scan if angles is None else _without_own_angles(scan), options)
        if output is not None:
            write_result(output, calibration, scan, scan.name, no_report)
    return Calibration(**vars(calibration))


@expanding_home
@one_blas_thread
def solve(
    centres: Centres | PathLike,
    *,
    detector: int | str | Sequence[int],
    exclude: Views = (),
    rig: RigLike = "auto",
    pixel_size: float | None = None,
    angles: Angles | None = None,
    fix_angles: bool = False,
    steady: bool = False,
    beam: str = "auto",
    source_to_detector: float | None = None,
    source_to_axis: float | None = None,
    axis_tilt: float | None = None,
    axis_pitch: float | None = None,
    pixel_aspect: float | None = None,
    start: Calibration | Images | None = None,
    method: str = "refined",
    fit: str | Sequence[str] = (),
    out: PathLike | None = None,
    no_report: bool = False,
) -> Calibration:
    """Find the geometry from the markers' centres alone.

    Parameters
    ----------
    centres : Centres or path
        From `detect`, or a centres file.
    detector : int, (int, int) or str
        Its size in pixels: the number of columns, or (columns, rows), or "COLUMNSxROWS".
    rig, pixel_size, pixel_aspect, angles, fix_angles, steady, beam, method, fit, out, no_report
        As for `calibrate`, but `rig` cannot be "none".
    source_to_detector, source_to_axis, axis_tilt, axis_pitch, start, exclude
        As for `calibrate`.

    Returns
    -------
    Calibration
        The geometry.
    """
    chosen = _solving(locals())
    with staged(out, SOLVE_FILES, files=(centres, rig, angles, start)) as output:
        known = as_rig(rig, pixel_size)
        _require_markers(known)
        size = as_detector(detector, known.pixel_size)
        table = centres if isinstance(centres, Centres) else read_centres(Path(centres))
        options = with_geometry(known, table.views, size, None, chosen, pixel_size)
        size = replace(size, pixel_size=options.rig.pixel_size)
        excluded = others(included_views(exclude, table.views), table.views)
        checked = as_centres(_without_views(table, excluded), size, options)
        if output is not None:
            output.begin(_with_start(digest_of(centres_text(table)), options))
        calibration = solve_centres(checked, size, options, excluded)
        if output is not None:
            write_result(output, calibration, None, "centres" if table is centres else str(centres), no_report)
    return Calibration(**vars(calibration))


@expanding_home
@one_blas_thread
def detect(
    source: Images | Scan,
    *,
    rig: RigLike = "auto",
    pixel_size: float | None = None,
    pixel_aspect: float | None = None,
    flat: Images | None = None,
    dark: Images | None = None,
    mask: Images | None = None,
    exclude: Views = (),
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
    radius: float | None = None,
    angles: Angles | None = None,
    out: PathLike | None = None,
    no_report: bool = False,
) -> Centres:
    """Find the centres of the markers' shadows in every view.

    Shadows that overlap too far to be told apart are left out.

    Parameters
    ----------
    source, flat, dark, mask, exclude, values, transpose, dataset
        As for `read`.
    rig, pixel_size, pixel_aspect, radius, angles, out, no_report
        As for `calibrate`, but `rig` cannot be "none".

    Returns
    -------
    Centres
        With groups or identities, where those can be made out.
    """
    with staged(out, DETECT_FILES, images=(source, flat, dark, mask), files=(rig, angles)) as output:
        scan = as_scan(source, Reading(transpose, values, dataset, flat, dark, mask, exclude))
        chosen = {"angles": angles, "radius": radius, "pixel_aspect": pixel_aspect}
        _require_markers(as_rig(rig, pixel_size, scan.instrument))
        options = with_instrument(rig, pixel_size, scan, chosen)
        if output is not None:
            output.begin(scan_digest(scan))
        with picturing_a_refusal(None if no_report else output, scan):
            centres, band = detect_scan(scan, options)
        if output is not None:
            write_centres(output, centres, scan, band, no_report)
    return centres


def _without_views(centres: Centres, excluded: tuple[int, ...]) -> Centres:
    kept = centres.select(~np.isin(centres.view, excluded))
    if excluded and not len(kept):
        raise InputError("--exclude leaves no view that has centres. Name only those to leave out.")
    return kept


def _without_own_angles(scan: Scan) -> Scan:
    return replace(scan, notes=tuple(note for note in scan.notes if not note.startswith(OWN_ANGLES)))


def _require_markers(rig: Rig) -> None:
    if rig.bare:
        raise InputError("--rig none leaves no markers to detect or to solve from. Use calibrate on the scan.")


def _solving(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that `calibrate` and `solve` share."""
    names = "angles fix_angles steady beam source_to_detector source_to_axis axis_tilt method fit"
    names += " axis_pitch pixel_aspect start"
    return {name: arguments[name] for name in names.split()}


def _with_start(digest: str, options: Options) -> str:
    """A result from another start does not replace the earlier one, which may be that start."""
    return digest_of(digest, options.start.vectors.tobytes()) if options.start else digest
