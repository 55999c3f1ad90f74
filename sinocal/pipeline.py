"""The stages joined: a scan or its centres in, a calibration out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from sinocal.calibration import Calibration
from sinocal.centres import Centres
from sinocal.detection.survey import survey
from sinocal.errors import CalibrationError, InputError
from sinocal.geometry import Detector
from sinocal.io.defects import mask_defects
from sinocal.options import Options
from sinocal.rig import FanRig
from sinocal.scan import Scan
from sinocal.sinogram_pipeline import Linescan
from sinocal.solvers.from_centres import solve_from_start
from sinocal.solvers.layout import find_start
from sinocal.solvers.result import to_calibration
from sinocal.solvers.sightings import lay_out
from sinocal.solvers.solution import Solution
from sinocal.stack_pipeline import Stack

Result = TypeVar("Result")


def calibrate_scan(scan: Scan, options: Options) -> Calibration:
    """Detect, solve and refine."""
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size)
    calibration, reading = _first_that_works(scan, options, lambda stages: _calibrate(stages.solve, options, detector))
    return replace(
        calibration,
        sinogram_rows=reading.band,
        notes=(*scan.notes, *reading.notes, *calibration.notes),
        warnings=(*scan.warnings, *reading.warnings, *calibration.warnings),
    )


def detect_scan(scan: Scan, options: Options) -> tuple[Centres, tuple[int, int] | None]:
    """The markers' centres, and the band of a stack's rows if that is where they were found."""
    centres, reading = _first_that_works(scan, options, lambda stages: stages.detect(options))
    return replace(
        centres, notes=(*scan.notes, *scan.warnings, *reading.notes, *reading.warnings, *centres.notes)
    ), reading.band


@dataclass(frozen=True)
class _Reading:
    """One way to see the scan, with what must be said of it."""

    stages: Linescan | Stack
    band: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _first_that_works(
    scan: Scan, options: Options, work: Callable[[Linescan | Stack], Result]
) -> tuple[Result, _Reading]:
    errors = []
    for read in _readings(scan, options):
        try:
            reading = read()
            return work(reading.stages), reading
        except CalibrationError as error:
            errors.append(error)
    raise errors[0]


def _readings(scan: Scan, options: Options) -> list[Callable[[], _Reading]]:
    """A stack is followed in 3D if it holds balls, and taken as a sinogram if it holds rods or one row of balls."""
    fits = options.fit_rotation or options.fit_magnification
    if scan.rows == 1:
        _refuse_fits(options)
        return [lambda: _Reading(Linescan(scan.sinogram()))]
    seen = survey(scan)

    def as_sinogram() -> _Reading:
        values = seen.sign * scan.sinogram(*seen.band)
        warnings = mask_defects(values)
        if fits:
            warnings += ("--fit was left out: a sinogram shows no rotation or magnification of its views.",)
        note = (
            f"The stack was calibrated from the sinogram of rows {seen.band[0]} to {seen.band[1]}, so the axis' tilt "
            "and the vertical shifts are not measured."
        )
        return _Reading(Linescan(values), seen.band, (note,), warnings)

    def in_space() -> _Reading:
        shade = "dark" if (seen.kinds[0].height > 0) == (scan.exposure.beam is not None) else "bright"
        radii = " and ".join(f"{kind.radius:.1f}" for kind in seen.kinds)
        return _Reading(
            Stack(scan, seen.kinds),
            notes=(f"The markers are {shade} balls of about {radii} px radius, followed in 3D.",),
        )

    if not seen.kinds or isinstance(options.rig, FanRig):
        return [as_sinogram]
    return [as_sinogram, in_space] if seen.band_first and not fits else [in_space, as_sinogram]


def _refuse_fits(options: Options) -> None:
    if options.fit_rotation or options.fit_magnification:
        raise InputError("--fit needs a stack, or tracks with a row for each centre. Leave it out for a sinogram.")


def solve_centres(centres: Centres, detector: Detector, options: Options) -> Calibration:
    """Calibrate from detected centres alone."""
    if centres.row is not None and (detector.rows == 1 or isinstance(options.rig, FanRig)):
        if detector.rows == 1 and np.ptp(centres.row) > 1:
            raise InputError("The centres have rows, but the detector has one. Give --detector COLUMNSxROWS.")
        centres = replace(centres, row=None)
    if centres.row is None:
        _refuse_fits(options)
    for name, values, size in (("column", centres.column, detector.columns), ("row", centres.row, detector.rows)):
        # Tracks that a program extended a little beyond the edge are common, and harmless.
        if values is not None and (outside := np.abs(values - size / 2) > 0.75 * size + 1).any():
            raise InputError(
                f"A centre lies at {name} {values[outside][0]:g}, far outside the detector's {size} {name}s. "
                "Check --detector, and that the centres are pixel coordinates from 0."
            )
    return _calibrate(lambda chosen: _solve(centres, detector, chosen), options, detector)


def _solve(centres: Centres, detector: Detector, options: Options) -> Solution:
    sightings = lay_out(centres, detector)
    start = find_start(sightings, options, grouped=centres.group is not None)
    return solve_from_start(start, sightings, options)


def _calibrate(solve: Callable[[Options], Solution], options: Options, detector: Detector) -> Calibration:
    """With --fix-angles, markers that can check the angles still do: the stage's wobble then spares the shifts."""
    if options.fix_angles:
        free = replace(options, fix_angles=False)
        with suppress(CalibrationError):
            calibration = to_calibration(solve(free), free, detector, trust_angles=True)
            if calibration.ok.mean() > (0.9 if options.method == "refined" else 0.25):
                return calibration
    return to_calibration(solve(options), options, detector, options.fix_angles)
