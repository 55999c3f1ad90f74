"""The stages in order: a scan or its centres in, a calibration out."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from sinocal.fitting.fit import Fit
from sinocal.markerless.views import align_views
from sinocal.model import Centres, Detector, Freedom, Options, Record, Scan
from sinocal.readings.reading import CentresTable, Reading, ScanReading, Ways
from sinocal.readings.stack import readings_of
from sinocal.support.errors import CalibrationError
from sinocal.tracking.labels import labelled
from sinocal.tracking.layout import track
from sinocal.verdict.common import hold_steady
from sinocal.verdict.markers import require_identity
from sinocal.verdict.refusal import Refusal, refusal
from sinocal.verdict.result import to_record, worth
from sinocal.verdict.source import shows_perspective
from sinocal.verdict.unmarked import vouch_unmarked
from sinocal.verdict.views import view_status
from sinocal.verdict.vouch import vouch

Result = TypeVar("Result")


def calibrate_scan(scan: Scan, options: Options) -> Record:
    """Calibrate by the markers, or by the object itself if the rig says that there are none."""
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size)
    record = (_by_object if options.rig.bare else _by_markers)(scan, detector, options)
    notes, warnings = scan.notes + record.notes, scan.warnings + record.warnings
    turned = scan.instrument.imod_turns_rows and scan.rows > 1
    return replace(record, notes=notes, warnings=warnings, imod_row_step=-1.0 if turned else None)


def _by_object(scan: Scan, detector: Detector, options: Options) -> Record:
    aligned = align_views(scan, options)
    record = to_record(vouch_unmarked(aligned, options, detector), options, detector)
    return replace(record, range_conditions=aligned.conditions, centres=None)


def _by_markers(scan: Scan, detector: Detector, options: Options) -> Record:
    """By the first kind of reading that works, and by the best of its kind."""

    def calibrated(reading: Reading) -> tuple[Record, bool]:
        record = _calibrate(reading, scan.views, detector, options)
        notes, warnings = reading.notes + record.notes, reading.warnings + record.warnings
        return replace(record, sinogram_rows=reading.band, notes=notes, warnings=warnings), reading.suffices(record)

    def best(ways: Ways[ScanReading]) -> Record:
        records = []
        for record, suffices in _successes(partial(_explained, calibrated), ways):
            records.append(record)
            if suffices:
                break
        return max(records, key=worth)

    return next(_successes(best, [ways.copy for ways in readings_of(scan, options)]))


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

    found = []
    for centres, band in _successes(partial(_explained, detected), [*chain(*readings_of(scan, options))]):
        if centres.marker is not None or centres.group is not None:
            return centres, band
        found.append((centres, band))
    return found[0]


def _calibrate(reading: Reading, views: int, detector: Detector, options: Options) -> Record:
    # Markers that can check trusted angles still do: the stage's wobble then spares the shifts.
    if Freedom.ANGLE not in options.free and not options.free.steady:
        with suppress(CalibrationError):
            record = _run(reading, views, detector, options, options.free | Freedom.ANGLE)
            if record.ok.mean() > (0.9 if options.method == "refined" else 0.25):
                return record
    return _run(reading, views, detector, options, options.free)


def _run(reading: Reading, views: int, detector: Detector, options: Options, free: Freedom) -> Record:
    chosen = replace(options.for_views(reading.lit), free=free)
    fit = _fitted(reading, chosen)
    if options.perspective is None and (seen := shows_perspective(fit)) != fit.beam.POINT_SOURCE:
        fit = _fitted(reading, replace(chosen, perspective=seen))
    solution = vouch(fit, chosen, detector)
    if reading.rivalled:
        require_identity(solution, fit.found)
    return to_record(solution.among(reading.lit, views), options, detector)


def _fitted(reading: Reading, options: Options) -> Fit:
    start = next(_successes(partial(track, options=options), reading.detections(options)))
    fit = reading.fit(start, options, view_status)
    hold_steady(fit, options)
    return fit


def _explained(work: Callable[[Any], Result], reading: Reading) -> Result:
    try:
        return work(reading)
    except CalibrationError as error:
        raise refusal(error, *reading.candidates(), reading.band, isinstance(reading, ScanReading)) from None


def _successes(work: Callable[[Any], Result], ways: Ways[Any]) -> Iterator[Result]:
    """Each input is made only once it is asked for. If all fail, the first that saw anything says most."""
    errors = []
    for make in ways:
        try:
            yield work(make())
        except CalibrationError as error:
            errors.append(error)
    if len(errors) == len(ways):
        raise max(errors, key=lambda error: isinstance(error, Refusal))
