"""The stages in order: a scan or its centres in, a calibration out."""

from dataclasses import replace

import numpy as np

from sinocal.model import Cause, Centres, Detector, Failure, Hypothesis, NoFitError, Options, Record, Scan
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses
from sinocal.selection.loop import search
from sinocal.selection.trial import Trial
from sinocal.tracking.labels import labelled
from sinocal.verdict.judge import judge, refused

_UNGROUPED = (
    "The centres could not be sorted into a rig, so they may not all be markers. Check the picture; "
    "a fan scan needs --rig FILE."
)


def calibrate_scan(scan: Scan, options: Options) -> Record:
    """Calibrate by the markers, or by the object itself if the rig says that there are none."""
    record = _calibrate(Fitter(scan, Detector(scan.columns, scan.rows, options.rig.pixel_size), options))
    notes, warnings = scan.notes + record.notes, scan.warnings + record.warnings
    turned = scan.instrument.imod_turns_rows and scan.rows > 1
    return replace(record, notes=notes, warnings=warnings, imod_row_step=-1.0 if turned else None)


def solve_centres(centres: Centres, detector: Detector, options: Options) -> Record:
    """Calibrate from detected centres alone."""
    return _calibrate(Fitter(centres, detector, options))


def _calibrate(fitter: Fitter) -> Record:
    return judge(search(fitter), fitter)


def detect_scan(scan: Scan, options: Options) -> tuple[Centres, tuple[int, int] | None]:
    """The markers' centres, and the band of a stack's rows if that is where they were found.

    Nothing is fitted: they come from the first hypothesis that tracks them, or else from the first that sees any.
    """
    fitter = Fitter(scan, Detector(scan.columns, scan.rows, options.rig.pixel_size), options)
    failures: list[tuple[Trial, Failure]] = []
    for fresh in fresh_hypotheses(scan, options, fitter.first_look):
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
