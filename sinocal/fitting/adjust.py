"""Robust least squares on tracks of centres, with gaps and outliers."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import NO_PRIOR, Equations, Evidence, Prior
from sinocal.model import Tracks
from sinocal.support.arrays import Floats, Mask

# In standard deviations: where Cauchy's loss has halved a centre's weight, and where the centre is an outlier.
_CAUCHY = 3.5
OUTLIER = 5.5
# Exact centres still have rounding errors.
_LEAST_NOISE_PX = 1e-7
# The median length of a standard normal vector, in one and in two dimensions.
_MEDIAN_LENGTH = {1: 0.6745, 2: 1.1774}


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A beam fitted to tracks. `noise` is the factor on the tracks' std that the residuals show."""

    beam: Beam
    tracks: Tracks
    noise: float

    @property
    def residual(self) -> Floats:
        """Detected less predicted centres, with 0 where there is none."""
        return np.nan_to_num(self.tracks.place - self.beam.project())

    @property
    def deviation(self) -> Floats:
        """Each residual's length in standard deviations, as (views, markers)."""
        return np.sqrt(np.sum(self.residual**2, axis=2)) / (self.noise * self.tracks.std)

    @property
    def noise_px(self) -> float:
        """The noise on a usual centre."""
        return self.noise * float(np.median(self.tracks.std[self.tracks.seen]))

    def evidence(self, robust: bool = True) -> Evidence:
        """The reweighted evidence of the centres."""
        weight = self.tracks.seen / (self.noise * self.tracks.std) ** 2
        weight = weight / (1 + (self.deviation / _CAUCHY) ** 2) if robust else weight
        return Evidence(weight, weight[..., None] * self.residual)

    def cost(self) -> float:
        """Cauchy's loss, which is χ² for small residuals."""
        return _CAUCHY**2 * float(np.log1p((self.deviation / _CAUCHY) ** 2).sum())


def redundancy(beam: Beam, seen: Mask) -> int:
    """How many more numbers were measured than fitted."""
    per_view = np.maximum(seen.sum(axis=1) * beam.DIMENSIONS - beam.pose_size, 0)
    chain = beam.chain()
    shared = beam.points[seen.any(axis=0)].size if chain is None else chain.shape[1] - len(beam.COMMON)
    return int(per_view.sum()) - shared + len(beam.with_pose(beam.pose).gauge())


def measured(beam: Beam, tracks: Tracks) -> Adjusted:
    """The beam as it is, with the noise that its median residual shows. Without redundancy, the stated noise."""
    seen, dimensions = tracks.seen, tracks.place.shape[2]
    spare = redundancy(beam, seen)
    telling = seen & (seen.sum(axis=1, keepdims=True) * dimensions > beam.pose_size)
    if spare <= 0 or not telling.any():
        return Adjusted(beam, tracks, 1.0)
    usual = np.median(Adjusted(beam, tracks, 1.0).deviation[telling]) / _MEDIAN_LENGTH[dimensions]
    noise = usual * np.sqrt(telling.sum() * dimensions / spare)
    return Adjusted(beam, tracks, float(max(noise, _LEAST_NOISE_PX / np.median(tracks.std[seen]))))


def adjust(
    beam: Beam, tracks: Tracks, prior: Prior = NO_PRIOR, *, steps: int = 100, least_noise: float = 0.0
) -> Adjusted:
    """Levenberg–Marquardt under Cauchy's loss, whose scale follows the residuals down to `least_noise`."""
    damping = 1e-6
    fit = measured(beam, tracks)
    for _ in range(steps):
        fit = Adjusted(fit.beam, tracks, max(fit.noise, least_noise))
        equations, cost = Equations(fit.beam, fit.evidence(), prior), fit.cost() + prior.cost(fit.beam)
        while damping < 1e4:
            *step, promise = equations.step(damping)
            trial = _recentred(Adjusted(fit.beam.moved(*step), tracks, fit.noise), prior)
            if promise < 0.01 or trial.cost() + prior.cost(trial.beam) <= cost:
                break
            damping = max(damping * 30, 1e-9)
        else:
            break
        fit = measured(trial.beam, tracks)
        if promise < 0.01 and damping < 1e-8:
            break
        damping /= 100
    return fit


def _recentred(fit: Adjusted, prior: Prior) -> Adjusted:
    """Refit the markers to the new poses. They enter linearly, and this keeps a long step in its curved valley."""
    beam = fit.beam
    if beam.chain() is not None:
        return fit
    evidence, by_point = fit.evidence(), beam.derivatives()[1]
    rows = by_point.swapaxes(0, 1).reshape(len(beam.points), -1, by_point.shape[3])
    matrix = evidence.weigh(by_point).swapaxes(0, 1).reshape(rows.shape).swapaxes(1, 2) @ rows
    matrix += np.eye(rows.shape[2]) * (prior.spread**-2 + 1e-9 * matrix.max() + 1e-30)
    vector = (evidence.score.swapaxes(0, 1).reshape(len(rows), 1, -1) @ rows)[:, 0]
    vector -= (beam.points - beam.points.mean(axis=0)) / prior.spread**2
    step = np.linalg.solve(matrix, vector[..., None]).ravel()
    return Adjusted(beam.moved(np.zeros(1), np.pad(step, (0, len(beam.COMMON)))), fit.tracks, fit.noise)
