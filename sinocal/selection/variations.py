"""The hypotheses that change one thing in a fit, and are fitted to its evidence."""

from collections.abc import Iterator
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
    fit, now = trial.fit, _varied(trial)
    beam, known = fit.beam, fit.uncertainty
    if fit.closed_form is not None or options.start:
        return
    # A parameter that moves no shadow shows as no variance at all.
    std = {name: np.sqrt(variance) or np.inf for name, variance in zip(beam.COMMON, known.whole, strict=True)}
    for freedom, usual in USUAL_FAULT.items():
        if freedom in beam.free and std.get(freedom, 0) > 2 * usual:
            yield replace(now, free=now.free & ~freedom)
    if now.layout == "bars" and Freedom.TILT in now.free:
        yield replace(now, free=now.free & ~Freedom.TILT)
    if beam.finds(Freedom.PERSPECTIVE):
        nominal = options.rig.pixel_size / (options.source_to_detector or np.inf)
        if (
            nominal
            and Freedom.PERSPECTIVE not in now.nominal
            and std[Freedom.PERSPECTIVE] > NOMINAL_DISTANCE_STD * nominal
        ):
            yield replace(now, nominal=now.nominal | Freedom.PERSPECTIVE)
    unaided = options.angles_deg is not None and Freedom.ANGLE not in now.nominal
    if unaided and beam.finds(Freedom.ANGLE) and common_angle_std(fit) > WEAK_ANGLES:
        yield replace(now, nominal=now.nominal | Freedom.ANGLE)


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


def richer(trial: Trial) -> Iterator[Hypothesis]:
    """With one more freedom or effect. Effects are proposed only where the residuals are more than noise."""
    fit, check = trial.fit, replace(_varied(trial), admissible=False)
    beam = fit.beam
    # On a line, a magnification per view would leave the layout free to be sheared.
    more = [Freedom.MAGNIFICATION, Freedom.ROTATION, Freedom.NOD] if beam.DIMENSIONS == 2 else []
    more += [Freedom.PERSPECTIVE | Freedom.SLANT] if beam.TURNS and not (check.cone or beam.restraint()) else []
    more += [Freedom.SHIFT] if trial.base.fit.beam.free.steady else []
    # Only measured markers with a depth, in views that already turn freely, can show the source's own moves.
    if check.layout == "measured" and Freedom.POSE in beam.free and breadth(beam.points) == 3:
        more.append(Freedom.PROJECTION)
    yield from (replace(check, free=beam.free.plus(freedom)) for freedom in more if freedom not in beam.free)
    noisy = fit.variance * (fit.observed.found.excess or np.inf) ** 2 > UNEVEN
    if not (noisy or fit.scatter.drifts) or len(check.effects) >= _MOST_EFFECTS:
        return
    for effect in (DISTORTION, OBLONG_PIXELS if beam.DIMENSIONS == 2 else DEFORMATION):
        if effect not in check.effects:
            yield replace(check, effects=(*check.effects, effect))
    if beam.chain() is None and fit.scatter.drifts:
        evidence = fit.estimate.evidence
        pull = np.sum(np.cumsum(evidence.gradient, axis=0) ** 2, axis=(0, 2)) / (evidence.diagonal.sum(axis=0) + 1e-30)
        outvoted = trial.hypothesis.admissible and can_outvote(fit, len(fit.observed.moved) + len(fit.slips) + 1)
        for slip in (Effect(SLIP, marker) for marker in np.argsort(-pull)[:_SUSPECTS].tolist()):
            if slip not in check.effects:
                yield replace(check, effects=(*check.effects, slip), admissible=outvoted and fit.closed_form is None)


def can_outvote(fit: Fit, moved: int) -> bool:
    """Whether most markers stay, and leave each view two numbers to spare: to notice a fault, and to place it."""
    beam, markers = fit.beam, len(fit.beam.points)
    return 2 * moved < markers and (markers - moved) * beam.DIMENSIONS >= beam.pose_size + 2
