"""The stages in order: a scan or its centres in, a calibration out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from sinocal.model import Centres, Detector, Freedom, Options, Record, Scan
from sinocal.readings.reading import CentresTable, Reading, ScanReading
from sinocal.readings.stack import readings_of
from sinocal.support.errors import CalibrationError
from sinocal.tracking.labels import labelled
from sinocal.tracking.layout import track
from sinocal.verdict.refusal import refusal
from sinocal.verdict.result import to_record
from sinocal.verdict.views import view_status
from sinocal.verdict.vouch import vouch

Result = TypeVar("Result")


def calibrate_scan(scan: Scan, options: Options) -> Record:
    """Calibrate by the first reading of the scan that works."""
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size)

    def calibrated(reading: Reading) -> Record:
        record = _calibrate(reading, scan.views, detector, options)
        notes, warnings = (*scan.notes, *reading.notes), (*scan.warnings, *reading.warnings)
        return replace(
            record, sinogram_rows=reading.band, notes=notes + record.notes, warnings=warnings + record.warnings
        )

    return _first_that_works(partial(_explained, calibrated), readings_of(scan, options))


def solve_centres(centres: Centres, detector: Detector, options: Options) -> Record:
    """Calibrate from detected centres alone."""
    work = partial(_calibrate, views=centres.views, detector=detector, options=options)
    return _explained(work, CentresTable(centres, detector, options))


def detect_scan(scan: Scan, options: Options) -> tuple[Centres, tuple[int, int] | None]:
    """The markers' centres, and the band of a stack's rows if that is where they were found."""

    def detected(reading: ScanReading) -> tuple[Centres, tuple[int, int] | None]:
        centres = labelled(*reading.detected(), options.for_views(reading.lit))
        notes = (*scan.notes, *scan.warnings, *reading.notes, *reading.warnings, *centres.notes)
        return replace(centres, views=scan.views, view=reading.lit[centres.view], notes=notes), reading.band

    return _first_that_works(partial(_explained, detected), readings_of(scan, options))


def _calibrate(reading: Reading, views: int, detector: Detector, options: Options) -> Record:
    def run(free: Freedom) -> Record:
        chosen = replace(options.for_views(reading.lit), free=free)
        start = _first_that_works(lambda sightings: track(sightings, chosen), reading.sightings(chosen))
        fit = reading.fit(start, chosen, view_status)
        solution = vouch(fit, chosen, detector)
        return to_record(solution.among(reading.lit, views), options, detector)

    # Markers that can check trusted angles still do: the stage's wobble then spares the shifts.
    if Freedom.ANGLE not in options.free:
        with suppress(CalibrationError):
            record = run(options.free | Freedom.ANGLE)
            if record.ok.mean() > (0.9 if options.method == "refined" else 0.25):
                return record
    return run(options.free)


def _explained(work: Callable[[Any], Result], reading: Reading) -> Result:
    try:
        return work(reading)
    except CalibrationError as error:
        raise refusal(error, *reading.candidates(), reading.band) from None


def _first_that_works(work: Callable[[Any], Result], inputs: Sequence[Callable[[], Any]]) -> Result:
    """Each input is made only once those before it have failed. The first failure says most."""
    errors = []
    for make in inputs:
        try:
            return work(make())
        except CalibrationError as error:
            errors.append(error)
    raise errors[0]
