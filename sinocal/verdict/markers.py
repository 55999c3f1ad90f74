"""The verdict on a fit to markers, whether to their centres or to their pixels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sinocal.beams.beam import Beam, Pose, Uncertainty
from sinocal.fitting.adjust import measured
from sinocal.fitting.fit import Fit
from sinocal.model import Detector, Freedom, Options
from sinocal.model.status import OK
from sinocal.selection.trial import Standing, Trial
from sinocal.selection.variations import common_angle_std, shows_perspective
from sinocal.support.arrays import Mask, Words
from sinocal.support.errors import CalibrationError
from sinocal.verdict.attempts import COMMON_ANGLES
from sinocal.verdict.causes import cause_and_remedy
from sinocal.verdict.error_bars import Cover, closed_form_bias, covered
from sinocal.verdict.rigidity import moved_warnings
from sinocal.verdict.solution import Solution
from sinocal.verdict.start import departures_from_start
from sinocal.verdict.views import without_unfixed

# No error bar makes a result useful beyond this blur, as a share of the detector's size, or this error of the angles.
_MOST_BLUR, _MOST_BIAS = 0.012, np.radians(2.5)
# A stage that is called steady may jitter by this much.
_MOST_JITTER_PX = 1.0
# Error bars that grow by less are not worth a word. They earn a warning if a remedy would shrink them by the second
# factor, or if they exceed this size.
_NOTABLE_GROWTH, _WORTH_MENDING, _HARMLESS_PX = 2.0, 3.0, 0.25
# As a share of a marker's radius: a closed form that leaves this much more than least squares is biased.
_BIASED = 0.02


class _Misfit(NamedTuple):
    finding: str
    remedy: str | None


def vouch(standing: Standing, winner: Trial, status: Words, options: Options, detector: Detector) -> Solution:
    """The winner with its error bars and what must be said of it. `options` are for its views."""
    fit, observed, ok = winner.fit, winner.fit.observed, status == OK
    if options.perspective and not (shows_perspective(fit) or shows_perspective(standing.leader.fit)):
        raise CalibrationError(
            "The data do not fix the source's distance: they show no perspective. Use --beam parallel, or give "
            "--source-to-detector in the unit of --pixel-size."
        )
    held, departures = _held(winner, options), departures_from_start(fit.beam, ok)
    cover = covered(standing, winner, ok, held, options, detector)
    beam, uncertainty = fit.beam, cover.uncertainty
    notes, warnings = _notes(winner, held, options), moved_warnings(fit) + departures
    if misfit := _misfit(standing, winner, cover, options, detector):
        is_worth_mending = misfit.remedy is not None and cover.growth > _WORTH_MENDING
        is_harmful = np.median(uncertainty.std[ok, Pose.SHIFT]) > _HARMLESS_PX
        text = f"{misfit.finding} {misfit.remedy}" if misfit.remedy else misfit.finding
        if is_worth_mending or is_harmful:
            warnings.append(text)
        else:
            notes.append(text)
    if fit.closed_form is not None:
        beam, uncertainty, biased = _closed_form(fit, fit.closed_form, uncertainty, ok)
        warnings += biased
    unslipped = np.ones(observed.tracks.seen.shape, dtype=bool)
    for slip in fit.slips:
        unslipped[slip.view :, slip.marker] = False
    return Solution(
        beam,
        without_unfixed(status, fit, uncertainty),
        uncertainty,
        observed.tracks.only(unslipped),
        observed.markers,
        observed.start.layout,
        observed.found.mass,
        observed.blur,
        tuple(notes),
        tuple(warnings),
    )


def _held(winner: Trial, options: Options) -> Freedom:
    """The common angles that the winner holds, though they were not asked to be."""
    beam = winner.fit.beam
    wanted = (winner.base.fit.beam.free | options.free & Freedom.TILT).plus(beam.free)
    if options.free.holds_pitch:
        wanted &= ~Freedom.PITCH
    has = {*beam.COMMON, *[Freedom.TILT] * (winner.hypothesis.layout == "bars")}
    return Freedom(sum(freedom.value for freedom in COMMON_ANGLES if freedom in has)) & wanted & ~beam.free


def _misfit(standing: Standing, winner: Trial, cover: Cover, options: Options, detector: Detector) -> _Misfit | None:
    """What to say of error bars that a misfit has widened. Raises if none could cover it."""
    jitters = winner.fit.beam.free.steady and not standing.leader.fit.beam.free.steady
    most_blur = _MOST_JITTER_PX if jitters else _MOST_BLUR * max(detector.columns, detector.rows)
    cause = cause_and_remedy(standing, winner, options)
    if cover.blur_px > most_blur or cover.bias > _MOST_BIAS:
        turned = f" and turn the angles by {np.degrees(cover.bias):.1f}°" if cover.bias else ""
        raise CalibrationError(
            f"The model does not fit the data: it would leave {cover.blur_px:.1f} px of blur{turned}. "
            + (cause or "Check that the markers are firmly fixed.")
        )
    if cover.growth < _NOTABLE_GROWTH:
        return None
    widened = f"the error bars were widened {float(f'{cover.growth:.2g}'):g} times"
    if cover.main.hypothesis.cone and not winner.hypothesis.cone and options.perspective is None:
        return _Misfit(
            f"The data cannot rule out perspective, so {widened}.", "If there is none, give --beam parallel."
        )
    return _Misfit(f"The model does not fit the data fully, so {widened}.", cause)


def _closed_form(fit: Fit, closed: Beam, known: Uncertainty, ok: Mask) -> tuple[Beam, Uncertainty, list[str]]:
    """Least squares only checks it, so its error bars include how far the two lie apart."""
    closed, observed = closed.with_freedoms(closed.free, fit.observed.used), fit.observed
    known = replace(known, own=known.own + closed_form_bias(closed, fit.beam, ok) ** 2)
    left, least = (measured(beam, observed.tracks).noise_px for beam in (closed, fit.beam))
    shape = "bars parallel to the detector" if observed.start.layout == "bars" else "perfect lines and a rigid scan"
    warning = f"The closed form assumes {shape}, and is biased here. Its error bars include that; use --method refined."
    return closed, known, [warning] * (left > 3 * least + _BIASED * observed.start.detections.size)


def _notes(winner: Trial, held: Freedom, options: Options) -> list[str]:
    hypothesis, observed, notes = winner.hypothesis, winner.fit.observed, []
    if hypothesis.fixed_pattern:
        notes.append("A pattern that stays put, such as dust on the detector, was taken out. --flat does that better.")
    if observed.dropped:
        candidates = observed.dropped + len(observed.markers)
        notes.append(
            f"Of {candidates} candidates, {observed.dropped} did not recur with one size and mass, and were left out."
        )
    if held and hypothesis.layout == "bars":
        notes.append("The data show no tilt of the bars, which were held parallel. The error bars allow for a tilt.")
    for name in (name for freedom, name in COMMON_ANGLES.items() if freedom in held and hypothesis.layout != "bars"):
        notes.append(
            f"{name.capitalize()} is not fixed by these markers, and was held. The shifts' error bars allow for that."
        )
    if Freedom.PERSPECTIVE in hypothesis.nominal:
        notes.append("The data fix the source's distance only weakly, so the nominal one served as a prior.")
    if Freedom.ANGLE in hypothesis.nominal:
        alone = next(trial for trial in winner.lineage() if Freedom.ANGLE not in trial.hypothesis.nominal)
        std = np.degrees(common_angle_std(alone.fit))
        notes.append(f"The data alone fix the angles to {std:.2g}° only, so the nominal ones served as a prior.")
    return notes
