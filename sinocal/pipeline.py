"""The stages in order: a scan or its centres in, a calibration out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sinocal.beams import with_rows_scaled
from sinocal.io.square import band_on, centres_on, square_rows, with_square_pixels
from sinocal.model import Cause, Centres, Detector, Failure, Hypothesis, NoFitError, Options, Record, Scan
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses
from sinocal.selection.search import Search
from sinocal.selection.trial import Trial
from sinocal.support.errors import CalibrationError
from sinocal.support.progress import stage
from sinocal.tracking.labels import labelled
from sinocal.verdict.judge import judge, refused
from sinocal.verdict.refusal import Refusal
from sinocal.verdict.result import with_excluded
from sinocal.verdict.start import against_the_rig, blaming_the_start, in_frame_of

_UNGROUPED = (
    "The centres could not be sorted into a rig, so they may not all be markers. Check the picture; "
    "a fan scan needs --rig FILE."
)


def calibrate_scan(scan: Scan, options: Options) -> Record:
    """Calibrate by the markers, or by the object itself."""
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size, options.pixel_aspect)
    record = _calibrate(with_square_pixels(scan, options.pixel_aspect), detector, options)
    record = with_excluded(record, scan.excluded)
    notes, warnings = scan.notes + record.notes, scan.warnings + record.warnings
    turned = scan.instrument.imod_turns_rows and scan.rows > 1
    return replace(record, notes=notes, warnings=warnings, reading=scan.reading, imod_row_step=-1.0 if turned else None)


def solve_centres(centres: Centres, detector: Detector, options: Options, excluded: tuple[int, ...] = ()) -> Record:
    """Calibrate from detected centres alone. The `excluded` views have none."""
    detector = replace(detector, pixel_aspect=options.pixel_aspect)
    record = _calibrate(centres_on(_square(detector), centres, detector), detector, options)
    return with_excluded(record, excluded)


def _square(detector: Detector) -> Detector:
    return Detector(detector.columns, square_rows(detector.rows, detector.pixel_aspect), detector.pixel_size)


@contextmanager
def _refusing_on(detector: Detector, options: Options) -> Iterator[None]:
    """A refusal speaks of the detector's own pixels, and of the start if that gave the nominal values."""
    try:
        yield
    except CalibrationError as error:
        if options.start:
            error.args = (blaming_the_start(str(error)),)
        if isinstance(error, Refusal):
            square = _square(detector)
            error.candidates = centres_on(detector, error.candidates, square)
            error.band = band_on(detector, error.band, square)
        raise


@stage("Calibrating")
def _calibrate(given: Scan | Centres, detector: Detector, options: Options) -> Record:
    """Every stage works on square pixels, which the `given` ones are."""
    square, start = _square(detector), options.start
    with _refusing_on(detector, options):
        record = judge(Search(given, square, options))
    record = against_the_rig(in_frame_of(start, record), options.rig) if start else record
    return replace(
        with_rows_scaled(record, 1 / detector.pixel_aspect, detector),
        centres=record.centres and centres_on(detector, record.centres, square),
        sinogram_rows=band_on(detector, record.sinogram_rows, square),
        notes=(*options.notes, *record.notes),
        warnings=(*options.warnings, *record.warnings),
    )


def detect_scan(scan: Scan, options: Options) -> tuple[Centres, tuple[int, int] | None]:
    """The markers' centres, and the band of a stack's rows if that is where they were found.

    Nothing is fitted: they come from the first hypothesis that tracks them, or else from the first that sees any.
    """
    detector = Detector(scan.columns, scan.rows, options.rig.pixel_size, options.pixel_aspect)
    square = _square(detector)
    with _refusing_on(detector, options):
        centres, band = _detected(Fitter(with_square_pixels(scan, options.pixel_aspect), square, options))
    return centres_on(detector, centres, square), band_on(detector, band, square)


def _detected(fitter: Fitter) -> tuple[Centres, tuple[int, int] | None]:
    failures: list[tuple[Trial, Failure]] = []
    for fresh in fresh_hypotheses(fitter.given, fitter.options, fitter.first_look):
        hypothesis = replace(fresh, sample=0)
        try:
            return _in_scan(labelled(fitter.detect(hypothesis)[0], fitter.start(hypothesis)), hypothesis, fitter)
        except NoFitError as error:
            failures.append((Trial(hypothesis, None, error.failure, -np.inf), error.failure))
    for trial, failure in failures:
        if failure.cause not in (Cause.NO_SHADOWS, Cause.NO_PATTERN):
            return _in_scan(replace(fitter.detect(trial.hypothesis)[0], notes=(_UNGROUPED,)), trial.hypothesis, fitter)
    raise refused(failures, fitter)


def _in_scan(centres: Centres, hypothesis: Hypothesis, fitter: Fitter) -> tuple[Centres, tuple[int, int] | None]:
    scan, source = fitter.given, fitter.source(hypothesis)
    assert isinstance(scan, Scan)
    notes = (*scan.notes, *scan.warnings, *source.notes, *source.warnings, *centres.notes)
    return replace(centres, views=scan.views, view=source.lit[centres.view], notes=notes), source.band
