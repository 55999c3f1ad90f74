"""The verbs that find markers and geometry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from sinocal.api.calibration import Calibration
from sinocal.api.inputs import (
    Angles,
    Images,
    PathLike,
    RigLike,
    as_centres,
    as_detector,
    as_rig,
    read,
    with_geometry,
    with_instrument,
)
from sinocal.api.remedy import NoMarkersError
from sinocal.io.output import staged, write_text
from sinocal.io.tables.calibration_file import calibration_text, views_text
from sinocal.io.tables.centres_file import centres_text, read_centres
from sinocal.model import Centres, Record, Scan
from sinocal.pipeline import calibrate_scan, detect_scan, solve_centres
from sinocal.support.errors import InputError
from sinocal.support.progress import stage
from sinocal.support.threads import one_blas_thread
from sinocal.verdict.refusal import Refusal

_SOLVE_FILES = ("calibration.json", "views.csv", "report.html")


@one_blas_thread
def calibrate(
    source: Images | Scan,
    *,
    rig: RigLike = "auto",
    pixel_size: float | None = None,
    flat: Images | None = None,
    dark: Images | None = None,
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
    """Find every view's angle or source position, and its shift, from a scan's markers or from the object itself.

    Parameters
    ----------
    source, flat, dark, values, transpose, dataset
        As for `read`. `source` may also be a scan that is already read.
    rig
        "auto", "cross", "free" or a rig file. A fan scan needs a file. "none" is for a scan without markers, and
        trusts the nominal angles.
    pixel_size
        In the rig's unit.
    radius
        A marker's rough radius in pixels, for when the search picks something else.
    angles
        The stage's nominal angles in degrees: an array, a file or "FIRST:LAST".
    fix_angles
        Trust the nominal angles and find the shifts only. One marker is then enough.
    steady
        The stage does not jitter, so one rotation centre serves all views.
    beam
        "parallel" or "cone". "auto" takes a cone where the shadows show perspective, or a distance is known.
    source_to_detector, source_to_axis
        Nominal distances, in the unit of `pixel_size`. The first is a prior, and their ratio sets the scale.
        Like the angles and the pixel size, they replace what a scanner's file says.
    axis_tilt
        The axis' nominal tilt in degrees. It says which way the axis points, and so settles the handedness.
    axis_pitch
        The axis' nominal pitch in degrees, as in laminography. Its size is enough.
    pixel_aspect
        A pixel's height over its width. By default, what the scan's file says, or 1.
    start
        The nominal geometry of any trajectory: an earlier calibration, or ASTRA's vectors with a row per view, as a
        file or an array. Parallel vectors need `beam="parallel"`. The result is in its frame and unit.
    method
        "moments" is the closed form. "refined" goes on to maximum likelihood.
    fit
        What else each view of a stack may do: "rotation", "magnification", "pose" or "projection".
    out, no_report
        A folder to write the command's files to, and whether to leave out the picture and the page.

    Raises
    ------
    InputError
        If a file or an option is unusable.
    CalibrationError
        If the scan does not determine a geometry.
    """
    chosen = _solving(locals()) | {"radius": radius}
    names, inputs = (
        (*_SOLVE_FILES, "centres.csv", "markers.png", "alignment.png"),
        (source, flat, dark, rig, angles, start),
    )
    try:
        with _pictured(None if no_report else out) as scans, staged(out, names, inputs) as folder:
            scan = read(source, flat=flat, dark=dark, values=values, transpose=transpose, dataset=dataset)
            scans.append(scan)
            options = with_instrument(rig, pixel_size, scan, chosen)
            calibration = calibrate_scan(scan, options)
            if folder is not None:
                _write(folder, calibration, scan, scan.name, no_report, steady)
    except Refusal as refused:
        # Where there are shadows, a start is likelier at fault than the markers.
        if str(rig).lower() != "auto" or (start is not None and len(refused.candidates)):
            raise
        raise NoMarkersError.of(str(refused), chosen, options.angles_deg is not None) from None
    return Calibration(**vars(calibration))


@one_blas_thread
def solve(
    centres: Centres | PathLike,
    *,
    detector: int | str | Sequence[int],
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

    `centres` come from `detect` or from a centres file. `detector` is the number of columns, or
    (columns, rows), or "COLUMNSxROWS". The other options are those of `calibrate`.
    """
    chosen = _solving(locals())
    with staged(out, _SOLVE_FILES, (centres, rig, angles, start)) as folder:
        known = as_rig(_with_markers(rig), pixel_size)
        size = as_detector(detector, known.pixel_size)
        table = centres if isinstance(centres, Centres) else read_centres(Path(centres))
        options = with_geometry(known, table.views, size, None, chosen, pixel_size)
        size = replace(size, pixel_size=options.rig.pixel_size)
        calibration = solve_centres(as_centres(table, size, options), size, options)
        if folder is not None:
            _write(folder, calibration, None, "centres" if table is centres else str(centres), no_report)
    return Calibration(**vars(calibration))


@one_blas_thread
def detect(
    source: Images | Scan,
    *,
    rig: RigLike = "auto",
    pixel_size: float | None = None,
    pixel_aspect: float | None = None,
    flat: Images | None = None,
    dark: Images | None = None,
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
    radius: float | None = None,
    angles: Angles | None = None,
    out: PathLike | None = None,
    no_report: bool = False,
) -> Centres:
    """Find the markers' shadows in every view, with their groups or identities where those can be made out.

    Shadows that overlap too far to be told apart are left out. The options are those of `calibrate`.
    """
    names, inputs = ("centres.csv", "markers.png"), (source, flat, dark, rig, angles)
    with _pictured(None if no_report else out) as scans, staged(out, names, inputs) as folder:
        scan = read(source, flat=flat, dark=dark, values=values, transpose=transpose, dataset=dataset)
        scans.append(scan)
        chosen = {"angles": angles, "radius": radius, "pixel_aspect": pixel_aspect}
        centres, band = detect_scan(scan, with_instrument(_with_markers(rig), pixel_size, scan, chosen))
        if folder is not None:
            write_text(folder / "centres.csv", centres_text(centres))
        if folder is not None and not no_report:
            (folder / "markers.png").write_bytes(_picture(scan, centres, band))
    return centres


def _with_markers(rig: RigLike) -> RigLike:
    if str(rig).lower() == "none":
        raise InputError("--rig none leaves no markers to detect or to solve from. Use calibrate on the scan.")
    return rig


def _solving(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that `calibrate` and `solve` share."""
    names = "angles fix_angles steady beam source_to_detector source_to_axis axis_tilt method fit"
    names += " axis_pitch pixel_aspect start"
    return {name: arguments[name] for name in names.split()}


@contextmanager
def _pictured(out: PathLike | None) -> Iterator[list[Scan]]:
    """After a refusal, leave a picture of the scan that the block put in the list, and of what was seen in it."""
    scans: list[Scan] = []
    try:
        yield scans
    except Refusal as refused:
        with staged(out, ("markers.png",)) as folder:
            if folder is not None:
                picture = _picture(scans[0], refused.candidates, refused.band, refused=True)
                (folder / "markers.png").write_bytes(picture)
                refused.args = (f"{refused} Look at {Path(str(out), 'markers.png')}.",)
        raise


def _picture(scan: Scan, centres: Centres, band: tuple[int, int] | None, refused: bool = False) -> bytes:
    # Matplotlib takes longer to import than most scans take to calibrate.
    from sinocal.report.markers import markers_figure
    from sinocal.report.style import png

    with stage("Drawing the markers"):
        return png(markers_figure(scan, centres, None, band, refused))


def _write(
    folder: Path, calibration: Record, scan: Scan | None, name: str, no_report: bool, steady: bool = False
) -> None:
    write_text(folder / "calibration.json", calibration_text(calibration))
    write_text(folder / "views.csv", views_text(calibration))
    if scan is not None and calibration.centres is not None:
        write_text(folder / "centres.csv", centres_text(calibration.centres))
    if no_report:
        return
    with stage("Drawing the report"):
        from sinocal.report.page import report

        text, pictures = report(calibration, name, scan, steady)
    # Only the first picture is a file as well.
    for title in [title for title in ("markers", "alignment") if title in pictures and scan is not None][:1]:
        (folder / f"{title}.png").write_bytes(pictures[title])
    write_text(folder / "report.html", text)
