"""Error bars that cover the winner's close alternatives, and what no hypothesis explains.

Error bars that are scaled to the residuals hide a wrong model, since the poses absorb most of it. A χ² against photon
noise is no cure, since every measured scan fails it.
"""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams import rays
from sinocal.beams.axis import frame_angles
from sinocal.beams.beam import Beam, Pose, Uncertainty
from sinocal.beams.vectors import field_points
from sinocal.fitting.effects import motions
from sinocal.fitting.equations import Equations, shared_size, without_gauge
from sinocal.fitting.fit import Fit
from sinocal.fitting.variation import usual_perspective
from sinocal.model import Detector, Freedom, Options
from sinocal.model.hypothesis import SLIP
from sinocal.selection.trial import Standing, Trial
from sinocal.selection.variations import USUAL_FAULT
from sinocal.support.arrays import Floats, Mask
from sinocal.support.chance import DECISIVE

_FIELD_POINTS = 48
# So many draws of the errors, each shrunk so far that its effect is linear.
_DRAWS, _LINEAR = 12, 1e-3
# Of a drift that no hypothesis explains, the poses and the layout hide about this many times the variance that shows.
_HIDDEN_DRIFT = 3.0


@dataclass(frozen=True, eq=False)
class Cover:
    """The error bars, and by what factor the misfit made them grow. `blur_px` and `bias` are what the winner would
    leave, in the field and in its angles, if the leader were right. `main` is the trial that adds most.
    """

    uncertainty: Uncertainty
    growth: float
    blur_px: float
    bias: float
    main: Trial


def covered(standing: Standing, winner: Trial, ok: Mask, held: Freedom, options: Options, detector: Detector) -> Cover:
    """Each close alternative counts by its odds, as in Bayesian model averaging. `held` is what the winner holds."""
    fit, beam, parts = winner.fit, winner.fit.beam, slice(Pose.shifts(winner.fit.beam.DIMENSIONS).stop)
    plain, field = _allowing_for(fit, held), _field_points(beam.with_pose(beam.pose[ok]), detector.half_size)
    if options.free.holds_pitch:
        field = _within_the_specimen(field, beam.points)
    scores = {trial: trial.score + _unrefuted(trial, options) for trial in standing.family}
    close = [trial for trial, score in scores.items() if score > max(scores.values()) - DECISIVE / 2]
    odds = np.exp([scores[trial] - max(scores.values()) for trial in close])
    error, blur, bias = np.zeros(plain.own[ok, parts].shape), 0.0, 0.0
    shares = dict[Trial, float]()
    for trial, weight in zip(close, odds / odds.sum(), strict=True):
        known = plain if trial is winner else trial.fit.uncertainty
        off = np.zeros(error.shape) if trial is winner else _departure(fit, trial.fit, ok, field)
        variance = (1 + _HIDDEN_DRIFT * _drift(trial)) * (known.own + known.common)
        share = weight * (np.maximum(off**2, _usual_square(off)) + variance[ok, parts])
        error, shares[trial] = error + share, float(np.median(share[:, Pose.SHIFT]))
        if trial is standing.leader and trial is not winner:
            blur = float(off[:, Pose.SHIFT].mean())
            bias = max(np.abs(off[:, Pose.STEPPED]).mean(), np.sqrt(np.median(error[:, Pose.STEPPED])) / 4)
    own = plain.own.copy()
    own[ok, parts] = np.maximum(own[ok, parts], error - plain.common[ok, parts])
    own[:, Pose.STEPPED] *= beam.finds(Freedom.STEPPED)
    # A steady stage has no shifts of its own to compare with, but the error of their mean.
    least = (
        beam.free.steady
        * np.median(fit.observed.found.std[ok]) ** 2
        / ok.sum()
        * (np.arange(parts.stop) != Pose.STEPPED)
    )
    before, after = (np.maximum(part + plain.common, 1e-24)[ok, parts] for part in (plain.own, own))
    growth = float(np.sqrt(np.median(after / np.maximum(before, least), axis=0).max()))
    if beam.restraint():
        uncertainty = _with_joint_errors(fit, replace(plain, own=own), ok, field)
    else:
        uncertainty = _with_common_errors(beam, replace(plain, own=own), ok, held, field)
    return Cover(uncertainty, growth, blur, float(bias) * beam.TURNS, max(shares, key=shares.__getitem__))


def _unrefuted(trial: Trial, options: Options) -> float:
    """Cones are common. One that the data could hardly have shown pays only Occam's factor, and not a decisive lead."""
    first_cone = trial.hypothesis.cone and trial.base is not trial and trial.parent and not trial.parent.hypothesis.cone
    if options.perspective is not None or not first_cone:
        return 0.0
    std = np.sqrt(trial.fit.uncertainty.whole[trial.fit.beam.COMMON.index(Freedom.PERSPECTIVE)])
    return max(DECISIVE + float(np.log(min(std / usual_perspective(trial.fit), 1) + 1e-30)), 0.0)


def _drift(trial: Trial) -> float:
    """The share of the residuals' variance that is drift. A slip can soak up drift of any other cause."""
    unslipped = next(earlier for earlier in trial.lineage() if not earlier.fit.slips)
    return max(trial.fit.scatter.slow_share, unslipped.fit.scatter.slow_share)


def _allowing_for(fit: Fit, held: Freedom) -> Uncertainty:
    """With what is held as free as it is in any instrument."""
    if not held:
        return fit.uncertainty
    prior = fit.prior
    for freedom in (freedom for freedom in USUAL_FAULT if freedom in held):
        prior = prior.on(freedom, 0.0, USUAL_FAULT[freedom])
    freed = replace(fit.estimate, beam=replace(fit.beam, free=fit.beam.free | held))
    return replace(fit, estimate=freed, prior=prior).uncertainty


def _departure(fit: Fit, other: Fit, ok: Mask, field: Floats) -> Floats:
    """If `other` is right: the errors of the ok views' angles or sources, and as their shifts' the blur."""
    beam, truth = (one.beam.with_pose(one.beam.pose[ok]) for one in (fit, other))
    stepped, true = beam.pose[:, Pose.STEPPED], truth.pose[:, Pose.STEPPED]
    true = frame_angles(true, ok[ok], stepped).angle if beam.TURNS else true - np.mean(true - stepped)
    turned = beam.with_pose(np.column_stack([true, beam.pose[:, Pose.SHIFT :]]))
    place = rays.shadows(truth.matrices(), rays.triangulate(truth.matrices(), rays.shadows(beam.matrices(), field)))
    blur, half_size = _blur(turned, place), fit.observed.start.detections.half_size
    warps = (
        motions(e, place, half_size) @ other.estimate.terms.size[part] for e, part in other.effects if e.name != SLIP
    )
    # A warp may be the detector's, which a reconstruction suffers, or stand in for something that it does not.
    blur = np.maximum(blur, _blur(turned, place + sum(warps)))
    return np.column_stack([true - stepped, *[blur] * beam.DIMENSIONS])


def _usual_square(values: Floats) -> Floats:
    """The columns' mean squares, less the few views that next to nothing fixes."""
    return np.minimum(values**2, np.quantile(values**2, 0.95, axis=0)).mean(axis=0)


def _field_points(beam: Beam, half_size: Floats) -> Floats:
    """Points throughout what the detector sees, which is where a reconstruction needs the geometry."""
    matrices = beam.matrices()
    middle = rays.triangulate(matrices, np.zeros((len(matrices), 1, beam.DIMENSIONS)), beam.points.mean(axis=0))
    along = np.abs(matrices[:, :-1, -2].mean(axis=0))
    width, height = (half_size[0], 0) if beam.DIMENSIONS == 1 else (along[::-1] @ half_size, along @ half_size)
    return middle + field_points(2 * width, 2 * height, _FIELD_POINTS)[:, : beam.DIMENSIONS + 1]


def _within_the_specimen(field: Floats, markers: Floats) -> Floats:
    """A tilt series is reconstructed only within its section, which the beads on its faces mark out."""
    normal = np.linalg.svd(markers - markers.mean(axis=0))[2][-1]
    depths, own = markers @ normal, field @ normal
    return np.asarray(field + np.outer(np.clip(own, depths.min(), depths.max()) - own, normal))


def _blur(beam: Beam, place: Floats) -> Floats:
    """Per view, by how much the beam's rays through these shadows miss each other."""
    matrices = beam.matrices()
    missed = place - rays.shadows(matrices, rays.triangulate(matrices, place, beam.points.mean(axis=0)))
    return np.sqrt(np.mean(np.sum(missed**2, axis=2), axis=1))


def _with_common_errors(beam: Beam, known: Uncertainty, ok: Mask, held: Freedom, field: Floats) -> Uncertainty:
    """An uncertain tilt or pitch blurs the field away from the markers, which the shifts' error bars have to cover."""
    beam, variance, common = beam.with_pose(beam.pose[ok]), 0.0, known.common.copy()
    for index, freedom in enumerate(beam.COMMON):
        if freedom in USUAL_FAULT and freedom in beam.free | held:
            step = np.zeros(shared_size(beam))
            step[index - len(beam.COMMON)] = USUAL_FAULT[freedom] if freedom in held else np.sqrt(known.whole[index])
            variance += float(np.mean(_blur(beam, rays.shadows(beam.moved(np.zeros(1), step).matrices(), field)) ** 2))
    if Freedom.TILT in held and Freedom.TILT in beam.COMMON:
        # The axis is known where the markers are, and is reported in the detector's middle.
        common[:, Pose.SHIFT] += (USUAL_FAULT[Freedom.TILT] * np.linalg.norm(beam.project().mean(axis=(0, 1)))) ** 2
    own, shifts = known.own.copy(), Pose.shifts(beam.DIMENSIONS)
    own[:, shifts] = np.maximum(own[:, shifts], variance)
    if beam.finds(Freedom.CENTRE):
        common[:, Pose.SHIFT] += known.whole[beam.COMMON.index(Freedom.CENTRE)]
    # Angles count from their mean, so each has a share in the errors of all.
    own[:, Pose.STEPPED] += own[ok, Pose.STEPPED].mean() / ok.sum()
    return replace(known, own=own, common=common)


def _with_joint_errors(fit: Fit, known: Uncertainty, ok: Mask, field: Floats) -> Uncertainty:
    """The same on a trajectory, whose common parameters stand in for each other and must be drawn together."""
    beam, evidence = fit.beam.with_pose(fit.beam.pose[ok]), fit.estimate.evidence.scaled(1 / fit.variance)
    _, response, shared = Equations(fit.beam, evidence, fit.prior, fit.estimate.terms).reduced()
    sizes, ways = np.linalg.eigh(shared / np.outer(*[np.sqrt(np.diag(shared)) + 1e-30] * 2))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(sizes)))
    steps = _LINEAR * signs * np.sqrt(np.maximum(sizes, 0)) @ ways.T * np.sqrt(np.diag(shared))
    others = (beam.moved(-response[ok] @ step, step[: shared_size(beam)]) for step in steps)
    blur = np.mean([_blur(beam, rays.shadows(other.matrices(), field)) ** 2 for other in others], axis=0) / _LINEAR**2
    common = known.common.copy()
    common[ok, Pose.shifts(beam.DIMENSIONS)] = fit.scatter.correlation * blur[:, None]
    return replace(known, common=common)


def closed_form_bias(closed: Beam, best: Beam, ok: Mask) -> Floats:
    """How far the closed form's poses lie from those of least squares."""
    bias = closed.pose - best.pose
    bias[:, Pose.STEPPED] = closed.apart(closed.pose[:, Pose.STEPPED], best.pose[:, Pose.STEPPED])
    return without_gauge(closed, bias[..., None], ok)[..., 0]
