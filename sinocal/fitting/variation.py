"""Another model, fitted to the evidence that a fit has already gathered."""

from dataclasses import replace

import numpy as np

from sinocal.beams import as_cone
from sinocal.beams.beam import Pose
from sinocal.fitting.effects import SLIP_PX, motions, slip_motions, slip_view
from sinocal.fitting.evidence import Prior
from sinocal.fitting.fit import Fit, Slip
from sinocal.fitting.solver import solve
from sinocal.model import Freedom, Hypothesis, Options
from sinocal.model.hypothesis import SLIP
from sinocal.support.arrays import Floats, Mask

# How well a scanner knows its own distance, as a share, and a stage its angles.
NOMINAL_DISTANCE_STD = 0.02
_LEAST_STAGE_STD = np.radians(0.5)
_MOST_STEPS = 40
_USUAL_SLANT = 0.1


def vary(fit: Fit, hypothesis: Hypothesis, options: Options) -> Fit:
    """With the hypothesis' freedoms, priors and effects."""
    observed, beam, prior = fit.observed, fit.beam, fit.prior
    beam = as_cone(beam) if hypothesis.cone else beam
    beam = beam.with_freedoms(hypothesis.free, observed.used)
    if Freedom.ANGLE in hypothesis.nominal and prior.angle is None:
        beam = beam.framed(observed.used, options.nominal)
        prior = _with_angles(prior, beam.pose[:, Pose.STEPPED], np.asarray(options.nominal), observed.used)
    if beam.finds(Freedom.PERSPECTIVE) and not fit.beam.finds(Freedom.PERSPECTIVE):
        prior = prior.on(Freedom.PERSPECTIVE, 0.0, usual_perspective(fit)).on(Freedom.SLANT, 0.0, _USUAL_SLANT)
    if Freedom.PERSPECTIVE in hypothesis.nominal and not any(mean for _, mean, _ in prior.common):
        perspective = options.rig.pixel_size / (options.source_to_detector or np.inf)
        prior = prior.on(Freedom.PERSPECTIVE, perspective, NOMINAL_DISTANCE_STD * perspective)

    estimate, effects, onsets = fit.estimate.at(beam), list(fit.effects), [slip.view for slip in fit.slips]
    for effect in hypothesis.effects[len(effects) :]:
        if effect.name == SLIP:
            onsets.append(slip_view(fit, effect.marker))
            more = slip_motions(beam, effect.marker, onsets[-1])
        else:
            more = motions(effect, beam.project(), observed.start.detections.half_size)
        effects.append((effect, slice(first := len(estimate.terms.size), first + more.shape[3])))
        estimate = replace(estimate, terms=estimate.terms.plus(more))

    # The evidence is scaled to the first fit's residuals, which a better model leaves far behind.
    estimate = solve(estimate, prior, steps=_MOST_STEPS, tolerance=0.1 * min(fit.variance, 1))
    sizes = ((e.marker, SLIP_PX * np.linalg.norm(estimate.terms.size[part])) for e, part in effects if e.name == SLIP)
    slips = tuple(Slip(marker, view, float(size)) for (marker, size), view in zip(sizes, onsets, strict=True))
    varied = replace(fit, estimate=estimate, prior=prior, effects=tuple(effects), slips=slips)
    return replace(varied, variance=fit.variance * varied.scatter.whole.variance / fit.scatter.whole.variance)


def usual_perspective(fit: Fit) -> float:
    """That of a source two detector widths away."""
    return 1 / (4 * float(fit.observed.start.detections.half_size.max()))


def _with_angles(prior: Prior, found: Floats, nominal: Floats, used: Mask) -> Prior:
    """A stage is as good as the found angles' scatter about their trend shows."""
    departure, degree = (found - nominal)[used], min(3, len(np.unique(nominal[used])) - 1)
    wobble = np.std(departure - np.polynomial.Polynomial.fit(nominal[used], departure, degree)(nominal[used]))
    return replace(prior, angle=nominal, angle_std=max(float(wobble), _LEAST_STAGE_STD))
