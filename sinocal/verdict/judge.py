"""The last step: the first of the search's candidates that can be vouched for, or a refusal."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sinocal.model import Cause, Centres, Failure, Images, Misreading, NoFitError, Record, Scan
from sinocal.selection.choose import Candidate, candidates, fit_closely
from sinocal.selection.fitter import Fitter
from sinocal.selection.search import Search
from sinocal.selection.trial import Standing, Trial
from sinocal.support.errors import CalibrationError
from sinocal.verdict.attempts import attempts
from sinocal.verdict.instrument import oblong_warnings
from sinocal.verdict.markerless import record_of_object
from sinocal.verdict.markers import vouch
from sinocal.verdict.refusal import Refusal, best_failure, message
from sinocal.verdict.result import to_record
from sinocal.verdict.rigidity import not_rigid
from sinocal.verdict.views import view_status


def judge(search: Search) -> Record:
    """Raises a `Refusal` if no candidate holds."""
    rejected: dict[Candidate, Failure | str] = {}
    for candidate in candidates(search):
        try:
            record = _record(candidate, search)
        except NoFitError as error:
            rejected[candidate] = error.failure
        except CalibrationError as error:
            rejected[candidate] = str(error)
        else:
            return replace(record, attempts=attempts(search, candidate))
    if search.may_use_the_object and not fit_closely(search.markers):
        raise _refusal_of_object(search, rejected)
    raise _refusal_of_markers(search, rejected)


def _record(candidate: Candidate, search: Search) -> Record:
    if isinstance(candidate, Standing):
        return _record_of_markers(candidate, search.fitter)
    return record_of_object(candidate, search.object_options, search.detector)


def _record_of_markers(standing: Standing, fitter: Fitter) -> Record:
    options, detector = fitter.options, fitter.detector
    if (winner := standing.winner) is None:
        raise NoFitError(Cause.LOST)
    source = fitter.source(winner.hypothesis)
    lit_options = options.for_views(source.lit)
    status = view_status(winner.base.fit, lit_options.abscissa(len(source.lit)))
    if check := not_rigid(standing, winner.fit, status, source.cluttered):
        raise NoFitError(Cause.NOT_RIGID, check)
    if winner.hypothesis.misreading is not Misreading.NONE:
        raise CalibrationError(message(Failure(Cause.MISREAD, winner.hypothesis.misreading.value)))
    solution = vouch(standing, winner, status, lit_options, detector)
    record = to_record(solution.among(source.lit, fitter.given.views), options, detector)
    warnings = (*source.warnings, *oblong_warnings(source.shadow_aspect(), options), *record.warnings)
    return replace(record, sinogram_rows=source.band, notes=source.notes + record.notes, warnings=warnings)


def _refusal_of_object(search: Search, rejected: dict[Candidate, Failure | str]) -> Refusal:
    """The last fit has the most freedom, so its cause is the one to tell."""
    outcome = list(search.object_trials.values())[-1]
    why = outcome if isinstance(outcome, Failure) else rejected[outcome]
    if isinstance(why, Failure):
        why = _message_of_object(why, search)
    if not search.trials:
        return Refusal.of(why, _nothing(search.fitter), None)
    centres, _, band = _seen(search.trials[0], search.fitter)
    return Refusal.of(why, centres, band)


def _message_of_object(failure: Failure, search: Search) -> str:
    options = search.object_options
    if failure.cause is Cause.NO_OBJECT and options.start:
        return message(Failure(Cause.OFF_THE_START, f" (they correlate with its prediction at only {failure.detail})"))
    if failure.cause is Cause.NO_ARC and search.detector.rows == 1:
        return message(Failure(Cause.NO_ARC, ", --transpose for columns × views, or --rig FILE for a linogram"))
    holding = {"--beam parallel": options.perspective is False, "--steady": options.free.steady}
    flags = " and ".join(flag for flag, is_given in holding.items() if is_given)
    if flags and failure.cause in (Cause.NO_MIRROR, Cause.NO_CENTRE, Cause.NO_OBJECT, Cause.NO_ARC):
        return f"{message(failure)} Leave out {flags} unless you are sure."
    return message(failure)


def _refusal_of_markers(search: Search, rejected: dict[Candidate, Failure | str]) -> Refusal:
    standing, options = search.markers, search.options
    if standing is None and options.rig.layout == "auto" and isinstance(search.given, Scan):
        text = "No markers were found. Leave out --radius, --fit and --method to use the object itself."
        return _with_what_was_seen(text, search.trials[0], search.fitter)
    failures = [(trial, trial.outcome) for trial in search.trials if isinstance(trial.outcome, Failure)]
    if standing:
        why = rejected[standing]
        if isinstance(why, str):
            return _with_what_was_seen(why, standing.base, search.fitter)
        failures.append((standing.base, why))
    return refused(sorted(failures, key=lambda pair: search.trials.index(pair[0])), search.fitter)


def refused(failures: Sequence[tuple[Trial, Failure]], fitter: Fitter) -> Refusal:
    """The refusal for the best of these failures with markers."""
    trial, failure = best_failure(failures)
    if fitter.options.start and failure.cause is Cause.NOT_RIGID:
        failure = Failure(Cause.OFF_THE_START, f" ({failure.detail})")
    return _with_what_was_seen(message(failure), trial, fitter)


def _with_what_was_seen(text: str, trial: Trial, fitter: Fitter) -> Refusal:
    centres, looked_at, band = _seen(trial, fitter)
    return Refusal.of(text, centres, band, looked_at)


def _seen(trial: Trial, fitter: Fitter) -> tuple[Centres, int, tuple[int, int] | None]:
    """What could be markers, in how many views it was looked for, and the band of rows that served as a sinogram."""
    # A stack without balls has no source of its own, and its sinogram shows what there is.
    for images in (trial.hypothesis.images, Images.SINOGRAM):
        with suppress(NoFitError):
            source = fitter.source(replace(trial.hypothesis, images=images))
            return *source.candidates(), source.band
    return _nothing(fitter), fitter.given.views, None


def _nothing(fitter: Fitter) -> Centres:
    return Centres(fitter.given.views, np.zeros(0, dtype=int), np.zeros(0))
