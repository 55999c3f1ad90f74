"""The last step: a calibration, or a refusal."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sinocal.model import Cause, Centres, Failure, Images, Misreading, NoFitError, Record
from sinocal.selection.fitter import Fitter
from sinocal.selection.sources import MarkerSource
from sinocal.selection.trial import Standing, Trial
from sinocal.support.errors import CalibrationError
from sinocal.verdict.instrument import oblong_warnings
from sinocal.verdict.markers import vouch
from sinocal.verdict.refusal import best_failure, message, misread, refusal
from sinocal.verdict.result import to_record
from sinocal.verdict.rigidity import not_rigid
from sinocal.verdict.views import view_status
from sinocal.verdict.wording import attempts, causes


def judge(trials: Sequence[Trial], fitter: Fitter) -> Record:
    """Where no fit holds, the refusal has the cause of the best failure."""
    standing, options, detector = Standing.of(trials), fitter.options, fitter.detector
    failures = [(trial, trial.outcome) for trial in trials if isinstance(trial.outcome, Failure)]
    if standing is None or (winner := standing.winner) is None:
        raise refused(failures, fitter)
    tried = attempts(trials, standing, winner)
    source = fitter.source(winner.hypothesis)
    lit_options = options.for_views(source.lit)
    status = view_status(winner.base.fit, lit_options.abscissa(len(source.lit)))
    if check := not_rigid(standing, winner.fit, status, source.cluttered):
        cause = causes(winner, standing.leader)
        detail = f"{check} (the likely cause is {cause})" if cause else check
        failures.append((winner.base, Failure(Cause.NOT_RIGID, detail)))
        raise refused(sorted(failures, key=lambda pair: trials.index(pair[0])), fitter)
    if winner.hypothesis.misreading is not Misreading.NONE:
        raise _with_candidates(misread(winner.hypothesis.misreading), winner, fitter)
    try:
        solution = vouch(standing, winner, status, lit_options, detector)
        record = to_record(solution.among(source.lit, fitter.given.views), options, detector)
    except CalibrationError as error:
        raise _with_candidates(str(error), winner, fitter) from None
    notes, warnings = source.notes + record.notes, (*source.warnings, *_oblong(source, fitter), *record.warnings)
    return replace(record, sinogram_rows=source.band, attempts=tried, notes=notes, warnings=warnings)


def _oblong(source: MarkerSource, fitter: Fitter) -> list[str]:
    return oblong_warnings(source.shadow_aspect(), fitter.options)


def refused(failures: Sequence[tuple[Trial, Failure]], fitter: Fitter) -> CalibrationError:
    """The refusal for the best of these failures."""
    trial, failure = best_failure(failures)
    if fitter.options.start and failure.cause is Cause.NOT_RIGID:
        failure = Failure(Cause.OFF_THE_START, f" ({failure.detail})")
    return _with_candidates(message(failure), trial, fitter)


def _with_candidates(text: str, trial: Trial, fitter: Fitter) -> CalibrationError:
    views = fitter.given.views
    candidates, looked_at, band = Centres(views, np.zeros(0, dtype=int), np.zeros(0)), views, None
    oblong: list[str] = []
    # A stack without balls has no source of its own, and its sinogram shows what there is.
    for images in (trial.hypothesis.images, Images.SINOGRAM):
        with suppress(NoFitError):
            source = fitter.source(replace(trial.hypothesis, images=images))
            (candidates, looked_at), band = source.candidates(), source.band
            oblong = _oblong(source, fitter)
            break
    return refusal(" ".join([text, *oblong]), candidates, looked_at, band, not isinstance(fitter.given, Centres))
