"""The least-squares solver behind every fit of a geometry: Levenberg–Marquardt on a parabola in the shadows' places."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import Equations, point_step
from sinocal.fitting.evidence import NO_PRIOR, NO_TERMS, Evidence, Prior, Terms
from sinocal.support.arrays import Floats

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-8, 1e-12, 1e4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A beam and the terms' sizes, with the evidence at the shadows that they cast together."""

    beam: Beam
    evidence: Evidence
    terms: Terms = NO_TERMS

    def at(self, beam: Beam) -> "Estimate":
        """The same evidence, seen from another beam."""
        return Estimate(beam, self.evidence.carried(beam.project() - self.beam.project()), self.terms)

    def stepped(self, pose_step: Floats, shared_step: Floats) -> tuple["Estimate", float]:
        """The estimate after a step, and by how much χ² falls."""
        first_term, terms = len(shared_step) - len(self.terms.size), self.terms
        beam = self.beam.moved(pose_step, shared_step[:first_term])
        motion, fall = beam.project() - self.beam.project(), 0.0
        if len(growth := shared_step[first_term:]):
            motion, terms = motion + terms.motions @ growth, replace(terms, size=terms.size + growth)
            fall = float(self.terms.size @ self.terms.size - terms.size @ terms.size)
        evidence = self.evidence.carried(motion)
        return Estimate(beam, evidence, terms), float(
            fall + np.vdot(motion, self.evidence.gradient + evidence.gradient)
        )


def solve(
    estimate: Estimate,
    prior: Prior = NO_PRIOR,
    *,
    steps: int = 100,
    tolerance: float = 0.01,
    reweigh: Callable[[Beam], Evidence] | None = None,
    longest_step: Floats | None = None,
) -> Estimate:
    """Step until χ² promises to fall by less than the `tolerance`.

    `reweigh` gives the evidence anew after each step, which makes this iteratively reweighted least squares.
    `longest_step` (views, P) restrains the poses in which the parabola holds only nearby.
    """
    damping = _FIRST_DAMPING
    for _ in range(steps):
        equations = Equations(estimate.beam, estimate.evidence, prior, estimate.terms)
        while True:
            pose_step, shared_step, promise = equations.step(damping)
            pose_step = pose_step if longest_step is None else pose_step.clip(-longest_step, longest_step)
            trial, fall = _tried(estimate, pose_step, shared_step, prior, promise)
            if fall >= -tolerance:
                break
            damping = 30 * max(damping, _FIRST_DAMPING)
            if damping > _MOST_DAMPING:
                return estimate
        estimate = trial if reweigh is None else replace(trial, evidence=reweigh(trial.beam))
        # A step that keeps its promise has met no curvature, and leaves nothing for the next.
        straight = reweigh is None and abs(fall - promise) < tolerance
        if damping <= _FIRST_DAMPING and (promise < tolerance or straight):
            break
        damping = max(damping / 30, _LEAST_DAMPING)
    return estimate


def _tried(
    estimate: Estimate, pose_step: Floats, shared_step: Floats, prior: Prior, promise: float
) -> tuple[Estimate, float]:
    """Free markers enter linearly. Fitting them to the new poses keeps a long step in its curved valley."""
    if not np.isfinite(promise):
        return estimate, -np.inf
    trial, fall = estimate.stepped(pose_step, shared_step)
    if fall < 0.9 * promise and trial.evidence.independent and trial.beam.chain() is None:
        step = np.append(point_step(trial.beam, trial.evidence, prior), np.zeros(len(trial.terms.size)))
        trial, more = trial.stepped(np.zeros(1), step)
        fall += more
    return trial, fall + prior.cost(estimate.beam) - prior.cost(trial.beam)
