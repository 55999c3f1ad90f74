"""The hypotheses that change one thing in a fit, and are fitted to its evidence."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.fitting.fit import Fit
from sinocal.fitting.scatter import UNEVEN
from sinocal.fitting.variation import NOMINAL_DISTANCE_STD
from sinocal.model import Freedom, Hypothesis, Options
from sinocal.model.hypothesis import DEFORMATION, DISTORTION, OBLONG_PIXELS, SLIP, Effect
from sinocal.selection.trial import Trial
from sinocal.support.arrays import breadth
from sinocal.support.chance import significant_stds

# How far from what it is built for an instrument usually has each common angle.
USUAL_FAULT = {
    Freedom.PITCH: np.radians(1.0),
    Freedom.TILT: np.radians(2.0),
    Freedom.DETECTOR_PITCH: np.radians(1.0),
    Freedom.SLANT: np.radians(1.0),
}
# A good stage is off by a few tenths of a degree, so angles whose common error is above this are weak.
WEAK_ANGLES = np.radians(0.25)
_SUSPECTS, _MOST_EFFECTS = 4, 3


def _varied(trial: Trial) -> Hypothesis:
    return replace(trial.hypothesis, free=trial.fit.beam.free)


def as_asked(trial: Trial, options: Options) -> Hypothesis:
    """With what the options hold, and a fit to the images does not: a steady stage, or an axis without a pitch."""
    beam = trial.fit.beam
    free = beam.free
    if options.free.steady:
        free &= ~(Freedom.SHIFT | Freedom.MAGNIFICATION)
        free |= options.free & (Freedom.CENTRE | Freedom.TILT)
    # In a cone beam this pitch is that of the rays, which is always fitted.
    if options.free.holds_pitch and not beam.POINT_SOURCE:
        free &= ~Freedom.PITCH
    return replace(trial.hypothesis, free=free, admissible=True)


def simpler(trial: Trial, options: Options) -> Iterator[Hypothesis]:
    """With what the data leave weak taken from elsewhere: held as an instrument is built, or near its nominal value."""
    if trial.fit.closed_form is None and not options.start:
        for row in SIMPLER:
            yield from row(_varied(trial), trial.fit, options)


def _weak_common_angles_held(now: Hypothesis, fit: Fit, options: Options) -> Iterator[Hypothesis]:
    for freedom, usual in USUAL_FAULT.items():
        if freedom in now.free and freedom in fit.beam.COMMON and _common_std(fit, freedom) > 2 * usual:
            yield replace(now, free=now.free & ~freedom)


def _parallel_bars(now: Hypothesis, fit: Fit, options: Options) -> Iterator[Hypothesis]:
    if now.layout == "bars" and Freedom.TILT in now.free:
        yield replace(now, free=now.free & ~Freedom.TILT)


def _nominal_distance(now: Hypothesis, fit: Fit, options: Options) -> Iterator[Hypothesis]:
    if options.source_to_detector and fit.beam.finds(Freedom.PERSPECTIVE) and Freedom.PERSPECTIVE not in now.nominal:
        nominal = options.rig.pixel_size / options.source_to_detector
        if _common_std(fit, Freedom.PERSPECTIVE) > NOMINAL_DISTANCE_STD * nominal:
            yield replace(now, nominal=now.nominal | Freedom.PERSPECTIVE)


def _nominal_angles(now: Hypothesis, fit: Fit, options: Options) -> Iterator[Hypothesis]:
    is_unaided = options.angles_deg is not None and Freedom.ANGLE not in now.nominal
    if is_unaided and fit.beam.finds(Freedom.ANGLE) and common_angle_std(fit) > WEAK_ANGLES:
        yield replace(now, nominal=now.nominal | Freedom.ANGLE)


SIMPLER = (_weak_common_angles_held, _parallel_bars, _nominal_distance, _nominal_angles)


def _common_std(fit: Fit, freedom: Freedom) -> float:
    """A parameter that moves no shadow shows as no variance at all."""
    return float(np.sqrt(fit.uncertainty.whole[fit.beam.COMMON.index(freedom)]) or np.inf)


def shows_perspective(fit: Fit) -> bool:
    """Whether a cone's source is nearer than infinity beyond chance, by Wald's test."""
    beam = fit.beam
    if beam.restraint():
        return beam.POINT_SOURCE
    if not beam.finds(Freedom.PERSPECTIVE):
        return beam.finds(Freedom.PROJECTION)
    whole = fit.uncertainty.whole
    variance = UNEVEN**2 * whole[beam.COMMON.index(Freedom.PERSPECTIVE)]
    # Without perspective the slant is free to run away, and leaves the covariance singular.
    sound = abs(beam.rays()[Freedom.SLANT]) < 1 and variance > 0 and whole.max() * np.finfo(float).eps < 1
    return bool(sound and beam.rays()[Freedom.PERSPECTIVE] ** 2 > significant_stds() ** 2 * variance)


def common_angle_std(fit: Fit) -> float:
    """The error that all angles share. On a steady stage, a column's is weak wherever its shadow turns back."""
    known, used = fit.uncertainty, fit.observed.used
    own = fit.beam.free.steady * known.own[used, Pose.STEPPED].max()
    return float(np.sqrt(known.common[used, Pose.STEPPED].mean() + own))


def _on_a_plane(trial: Trial) -> bool:
    """On a line, a magnification per view would leave the layout free to be sheared."""
    return trial.fit.beam.DIMENSIONS == 2


def _parallel_on_a_circle(trial: Trial) -> bool:
    return trial.fit.beam.TURNS and not (_varied(trial).cone or trial.fit.beam.restraint())


def _found_on_a_steady_stage(trial: Trial) -> bool:
    return trial.base.fit.beam.free.steady


def _measured_in_depth(trial: Trial) -> bool:
    """Only measured markers with a depth, in views that already turn freely, can show the source's own moves."""
    beam = trial.fit.beam
    return trial.hypothesis.layout == "measured" and Freedom.POSE in beam.free and breadth(beam.points) == 3


# Each further freedom, and the fits for which it is tried.
RICHER: tuple[tuple[Freedom, Callable[[Trial], bool]], ...] = (
    (Freedom.MAGNIFICATION, _on_a_plane),
    (Freedom.ROTATION, _on_a_plane),
    (Freedom.NOD, _on_a_plane),
    (Freedom.PERSPECTIVE | Freedom.SLANT, _parallel_on_a_circle),
    (Freedom.SHIFT, _found_on_a_steady_stage),
    (Freedom.PROJECTION, _measured_in_depth),
)


def richer(trial: Trial) -> Iterator[Hypothesis]:
    """With one more freedom or effect. Effects are proposed only where the residuals are more than noise."""
    check = replace(_varied(trial), admissible=False)
    for freedom, applies in RICHER:
        if freedom not in check.free and applies(trial):
            yield replace(check, free=check.free.plus(freedom))
    if leaves_only_noise(trial.fit) or len(check.effects) >= _MOST_EFFECTS:
        return
    for effect in (DISTORTION, OBLONG_PIXELS if _on_a_plane(trial) else DEFORMATION):
        if effect not in check.effects:
            yield replace(check, effects=(*check.effects, effect))
    yield from _slips(trial, check)


def leaves_only_noise(fit: Fit) -> bool:
    """False where the centres' noise is unknown."""
    return fit.variance * (fit.observed.found.excess or np.inf) ** 2 <= UNEVEN and not fit.scatter.drifts


def _slips(trial: Trial, check: Hypothesis) -> Iterator[Hypothesis]:
    """Of the markers whose residuals drift most. Such a fit may be the result, if the others can outvote them."""
    fit = trial.fit
    if fit.beam.chain() is not None or not fit.scatter.drifts:
        return
    evidence = fit.estimate.evidence
    drift = np.sum(np.cumsum(evidence.gradient, axis=0) ** 2, axis=(0, 2)) / (evidence.diagonal.sum(axis=0) + 1e-30)
    is_outvoted = trial.hypothesis.admissible and can_outvote(fit, len(fit.observed.moved) + len(fit.slips) + 1)
    for slip in (Effect(SLIP, marker) for marker in np.argsort(-drift)[:_SUSPECTS].tolist()):
        if slip not in check.effects:
            yield replace(check, effects=(*check.effects, slip), admissible=is_outvoted and fit.closed_form is None)


def fully_posed(winner: Trial, leader: Trial) -> Iterator[Hypothesis]:
    """With each view's whole pose and magnification, in place of the effects that the leader adds."""
    free = winner.fit.beam.free.plus(leader.fit.beam.free | Freedom.POSE | Freedom.MAGNIFICATION)
    if _on_a_plane(winner) and leader.hypothesis.effects != winner.hypothesis.effects and free != winner.fit.beam.free:
        yield replace(winner.hypothesis, free=free, admissible=False)


def can_outvote(fit: Fit, moved: int) -> bool:
    """Whether most markers stay, and leave each view two numbers to spare: to notice a fault, and to place it."""
    beam, markers = fit.beam, len(fit.beam.points)
    return 2 * moved < markers and (markers - moved) * beam.DIMENSIONS >= beam.pose_size + 2
