"""The verdict on a scan without markers: error bars that cover what the best fit lacks, or a refusal that names it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam, Pose, Uncertainty
from sinocal.beams.circular_fan import CircularFan
from sinocal.beams.cone import Cone
from sinocal.beams.on_trajectory import OnTrajectory
from sinocal.beams.upright import vectors_of
from sinocal.markerless.aligned import Aligned, expected_blur
from sinocal.markerless.alignment import Errors
from sinocal.markerless.moves import Move, facing, step_between, step_of, turned
from sinocal.markerless.parabola import Departure
from sinocal.markerless.views import TILT_SERIES, Views
from sinocal.model import Cause, Detector, Failure, Freedom, Markers, Misreading, Options, Record, Tracks, Trajectory
from sinocal.model import hypothesis as effects
from sinocal.selection.trial import Outcome, Trial
from sinocal.selection.unmarked import diagnosis, misreading, other_beam, winner
from sinocal.support.arrays import Floats
from sinocal.support.chance import DECISIVE
from sinocal.support.errors import CalibrationError
from sinocal.verdict.refusal import message, misread
from sinocal.verdict.result import to_record
from sinocal.verdict.solution import Solution
from sinocal.verdict.wording import unmarked_attempts

# In widths of the detector: the blur beyond which a result is of no use, and that beyond which the size of what a fit
# lacks can no longer be told from it.
_USELESS, _UNTOLD = 0.025, 0.006
# In pixels of the frames.
_WORTH_A_WORD = 0.3
# A fit that is this many times less sure than the best is no check on it.
_RIVAL = 5
# This share of what varies from view to view may not average out of the centre and the tilt.
_UNAVERAGED = 0.3
_COMMON = {
    Freedom.CENTRE: Move.ACROSS,
    Freedom.TILT: Move.ROLL,
    Freedom.PERSPECTIVE: Move.PERSPECTIVE,
    Freedom.SLANT: Move.SLANT,
    Freedom.PITCH: Move.RISE,
}
_LAMINOGRAPHY = np.radians(10)
_MEASURED = (effects.JITTER, effects.PLAY, effects.WOBBLE)
_MARKERS = "Markers on the sample would measure that."
_HIDDEN_BY_JITTER = (Cause.NO_OBJECT, Cause.NO_MIRROR, Cause.NO_DETAIL, Cause.NOT_SHOWN)
_NOT_STEADY = " If the sample moves from view to view, as in a tilt series, leave out --steady."


def judge_unmarked(trials: Sequence[Trial], views: Views, detector: Detector) -> Record:
    """The calibration has no markers, and the nominal angles."""
    options, best = views.options, winner(trials, views)
    if shown := diagnosis(trials) or (best is None and other_beam(trials, views)):
        raise CalibrationError(" ".join(_in_words(shown, options)))
    if (how := misreading(trials, best)) is not Misreading.NONE:
        raise CalibrationError(misread(how))
    if best is None:
        failure = _best_failure(trials)
        off = options.start and failure.cause is Cause.NO_OBJECT
        may_jitter = options.free.steady and failure.cause in _HIDDEN_BY_JITTER
        raise CalibrationError(message(Failure(Cause.OFF_THE_START) if off else failure) + _NOT_STEADY * may_jitter)
    fit = best.outcome
    assert isinstance(fit, Aligned)
    for other in (trial.outcome for trial in trials if trial is not best and not trial.hypothesis.sample):
        fit = fit.with_trends_of(other) if isinstance(other, Aligned) else fit
    fit = _cross_checked(fit, [trial.outcome for trial in trials if trial.hypothesis.admissible])
    warnings = _warnings(fit, options)
    beam = _beam(fit, best.hypothesis.free, options.start)
    nothing, points = np.zeros((len(fit.status), 0)), beam.points
    solution = Solution(
        beam,
        fit.status,
        _uncertainty(fit, beam),
        Tracks(np.zeros((len(nothing), 0, beam.DIMENSIONS)), nothing),
        Markers(points, np.zeros(0), np.zeros(0), np.zeros(0, dtype=int)),
        "none",
        nothing,
        None,
        notes=_decided(best, fit, options, detector),
        warnings=warnings,
    )
    record = to_record(solution, options, detector)
    return replace(record, range_conditions=fit.conditions, centres=None, attempts=unmarked_attempts(trials, best))


def _cross_checked(fit: Aligned, outcomes: Sequence[Outcome]) -> Aligned:
    """Where another way to use the object gives another result, much of the gap may be this one's error."""
    miss, common = np.zeros(1), np.zeros(len(Move))
    for other in outcomes:
        if (
            isinstance(other, Aligned)
            and (other.free, other.quarters) == (fit.free, fit.quarters)
            and other.own_px < _RIVAL * fit.blur_px
        ):
            gap = step_between(fit.beam, other.beam)
            errors = Errors.of(gap[None, fit.keys] / np.sqrt(2), fit.beam.with_pose(fit.beam.pose[fit.keys]), fit.blur)
            miss = np.maximum(miss, errors.miss.mean() - other.own_px**2 / 4)
            common = np.maximum(common, errors.common - other.errors.common / 4)
    return replace(
        fit,
        errors=replace(
            fit.errors, miss=np.maximum(fit.errors.miss, miss), common=np.maximum(fit.errors.common, common)
        ),
    )


def _best_failure(trials: Sequence[Trial]) -> Failure:
    """The most telling one, for the likelier way that the axis runs."""
    failures = [t.outcome for t in trials if t.hypothesis.sideways == trials[0].hypothesis.sideways and t.failed]
    causes = [failure for failure in failures if isinstance(failure, Failure)]
    return max(causes, key=lambda failure: list(Cause).index(failure.cause), default=Failure(Cause.NO_DETAIL))


def _warnings(fit: Aligned, options: Options) -> tuple[str, ...]:
    """Raises where the fit is of no use."""
    shown = [departure for departure in fit.departures if departure.odds > DECISIVE]
    for departure in (one for one in shown if one.effect == effects.STALL):
        raise CalibrationError(" ".join(_in_words(departure, options)))
    vague = CalibrationError(
        f"The object fixes the geometry only to {fit.blur_px:.2g} px: it has too little detail, or turns too little. "
        "Fix markers to it, or scan a wider arc."
    )
    # What such a fit seems to lack means nothing.
    if not fit.own_px < _USELESS * fit.width:
        raise vague
    if any(departure.effect == effects.NO_MIRROR for departure in shown):
        raise CalibrationError(message(Failure(Cause.NO_MIRROR)))
    # One fault also shows a little as others, and the one that explains most is named.
    least = max(_WORTH_A_WORD * fit.pixel, 0.5 * fit.lacking_px, 0.25 * fit.own_px)
    worth = [one for one in shown if expected_blur(one) > least]
    cause = max(worth, key=lambda departure: departure.odds, default=None)
    # A tilt series is seldom quite consistent, and shows too little of why.
    tilted = np.ptp(fit.beam.pose[:, Pose.STEPPED]) < TILT_SERIES and not options.perspective
    if cause and fit.lacking_px > (_USELESS if tilted or cause.effect in _MEASURED else _UNTOLD) * fit.width:
        fact, remedy = _in_words(cause, options)
        raise CalibrationError(f"{fact} That would blur a slice by {fit.lacking_px:.2g} px or more. {remedy}")
    if not fit.blur_px < _USELESS * fit.width:
        raise vague
    warnings = []
    if cause:
        fact, remedy = _in_words(cause, options)
        warnings.append(
            f"{fact} That blurs by about {fit.lacking_px:.1f} px, and the error bars were widened. {remedy}"
        )
    along = float(np.sqrt(np.median(fit.errors.along)))
    if fit.stack and not options.free.steady and along > max(fit.pixel, 0.9 * fit.own_px):
        warnings.append(
            f"The object hardly changes along the axis, so it fixes the shifts along it only to {along:.1f} px. The "
            "error bars include this."
        )
    row = float(np.sqrt(fit.errors.common[Move.RISE]) / (abs(fit.beam.perspective) or np.inf))
    if fit.blur(step_of(Move.RISE, np.full(len(fit.keys), row * fit.beam.perspective))) > max(
        fit.pixel, 0.7 * fit.own_px
    ):
        warnings.append(
            f"The object hardly changes along the axis, so it places the source's plane only to {row:.0f} px. The "
            "error bars include this."
        )
    return tuple(warnings)


def _in_words(departure: Departure, options: Options) -> tuple[str, str]:
    """What the scan shows, and the remedy."""
    size, arc = departure.size, float(np.ptp(np.asarray(options.angles_deg)))
    return {
        effects.ARC: (
            f"The sample seems to have turned through {arc * (1 + size / np.pi):.0f}°, not the stated {arc:.4g}°.",
            _check_angles(options, size),
        ),
        effects.PLAY: (
            f"The angles are off the stated ones by some {np.degrees(size):.2g}°, from view to view or over the turn.",
            f"{_check_angles(options, 0.0)} {_MARKERS}",
        ),
        effects.JITTER: ("The stage or the source is not steady.", "Leave out --steady."),
        effects.WOBBLE: (f"The sample rocks as it turns, by some {np.degrees(size):.2g}°.", _MARKERS),
        effects.CLIMB: (
            f"The sample travels about {abs(size):.0f} px along the axis, as in a helical scan.",
            "Give its nominal geometry with --start. Markers on the sample would follow it without.",
        ),
        effects.PITCH: (
            f"The axis leans towards the beam by roughly {np.degrees(abs(size)):.0f}°"
            + (", as in laminography." if abs(size) > _LAMINOGRAPHY else "."),
            "Give the nominal angle with --axis-pitch, or the whole geometry with --start.",
        ),
        effects.OTHER_COURSE: (
            f"The data contradict the start: the sample swings {abs(size):.0%} {'more' if size > 0 else 'less'} than "
            "it says.",
            f"Correct the start. {_MARKERS}",
        ),
        effects.PERSPECTIVE: (
            "The views show perspective, as from a point source.",
            "Leave out --beam parallel." if options.perspective is False else "Give --source-to-detector.",
        ),
        effects.DISTANCE: (
            "The views do not confirm the stated distance of the source.",
            "Check --source-to-detector and --pixel-size. If they are right, the object shows too little.",
        ),
        effects.STALL: (
            f"The views stay the same around {np.degrees(size):.0f}°, as if the stage had stalled.",
            "Leave those views out, and check --angles for the later ones. A sinogram stored as columns × views "
            "can look like this too, and needs --transpose.",
        ),
        effects.SLANT: ("The detector does not face the axis.", _MARKERS),
        effects.DEFORMATION: (
            f"The sample {'swells' if size > 0 else 'shrinks'} during the scan, or its magnification changes.",
            "Scan faster, or let it settle first.",
        ),
        effects.SHADING: (
            "The views seem dimmed towards one side, as by self-absorption or an uneven detector, so they are no line "
            "integrals.",
            "Correct that first, or fix markers to the sample.",
        ),
    }[departure.effect]


def _check_angles(options: Options, excess: float) -> str:
    """The usual slip is to count the last view wrongly. `excess` is the true arc's over the stated one, or 0."""
    angles = np.asarray(options.angles_deg)
    first, arc, views = angles[0], angles[-1] - angles[0], len(angles)
    if not options.start and np.allclose(angles, np.linspace(first, first + arc, views), atol=1e-3):
        shorter, longer = arc * (views - 1) / views, arc * views / (views - 1)
        for turn, meant, how in ((arc, shorter, "lies one step short of"), (longer, np.round(longer), "closes")):
            if np.isclose(abs(turn), (180, 360), atol=0.1).any() and excess * (abs(meant) - abs(arc)) >= 0:
                return f"Check --angles: if the last view {how} the turn, give --angles {first:g}:{first + meant:.7g}."
    return "Check --angles."


def _beam(fit: Aligned, free: Freedom, start: Trajectory | None) -> Beam:
    """In the detector's own frame, and as the kind of beam that it is."""
    cone, point = turned(fit.beam, fit.quarters), Freedom.PERSPECTIVE in free
    if start:
        return replace(OnTrajectory.along(start, vectors_of(cone, point)), free=free)
    free |= Freedom.PITCH if point and fit.stack else Freedom.NONE
    free |= Freedom.MAGNIFICATION if cone.pose[:, Pose.LOG_MAGNIFICATION].any() else Freedom.NONE
    cone = replace(cone if point or not cone.pitch else facing(cone), free=free)
    beam: Cone | CircularFan = cone if fit.stack else CircularFan.row_of(cone, free)
    return beam if point else beam.parallel()


def _uncertainty(fit: Aligned, beam: Beam) -> Uncertainty:
    """A shift's error bar stands for all that makes its rays miss, since that is where users look for it."""
    errors, lacking = fit.errors, fit.lacking_px**2
    common = errors.common + sum(_common_error(departure, fit.width) for departure in fit.departures)
    own, shared = np.zeros((2, *beam.pose.shape))
    own[:, Pose.SHIFT] = errors.miss + lacking
    if not beam.free.steady:
        shared[:, Pose.SHIFT] = common[Move.ACROSS]
        # That is the centre's error, of which most is a harmless move of the object on a short arc.
        own[:, Pose.SHIFT] -= shared[:, Pose.SHIFT]
    if fit.stack:
        own[:, Pose.VERTICAL_SHIFT] = errors.miss + lacking if fit.quarters % 2 else errors.along + lacking / 2
    whole = [common[_COMMON[freedom]] if freedom in _COMMON else 0.0 for freedom in beam.COMMON]
    return Uncertainty(own, shared, np.array(whole))


def _common_error(departure: Departure, width: float) -> Floats:
    """The variances that it adds to what all views share."""
    if departure.step is None:
        share = _UNAVERAGED * expected_blur(departure)
        return np.asarray(step_of(Move.ACROSS, np.array(share)) + step_of(Move.ROLL, np.array(2 * share / width))) ** 2
    return np.asarray((departure.step.mean(axis=0) * expected_blur(departure) / (departure.blur_px + 1e-30)) ** 2)


def _decided(best: Trial, fit: Aligned, options: Options, detector: Detector) -> tuple[str, ...]:
    notes = [f"The geometry comes from the object itself, as --rig none asks: by {best.hypothesis.images.value}."]
    if not fit.fits and not options.free.steady:
        notes.append("The object lacks a clear margin on both sides, so a slow drift is found less surely than jitter.")
    if best.hypothesis.cone and Freedom.SLANT not in best.hypothesis.free:
        notes.append("The scan shows no slant of the detector, so it was taken to face the axis.")
    if detector.rows > 1 and not fit.stack:
        notes.append("The stack's few rows were averaged, so the axis' tilt and the vertical shifts are not measured.")
    if best.hypothesis.sideways:
        notes.append(
            "The axis was found to lie along the rows. --axis-tilt overrides this, and says which way it points."
        )
    return tuple(notes)
