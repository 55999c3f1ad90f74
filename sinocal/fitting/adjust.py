"""Bundle adjustment on tracks of centres, with gaps and outliers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import shared_freedoms
from sinocal.fitting.evidence import NO_PRIOR, Evidence, Prior
from sinocal.fitting.solver import Estimate, solve
from sinocal.model import Tracks
from sinocal.support.arrays import Floats, Mask, median

# In standard deviations: where Cauchy's loss has halved a centre's weight.
_CAUCHY = 3.5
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

    @cached_property
    def residual(self) -> Floats:
        """Detected less predicted centres, with 0 where there is none."""
        return _residual(self.beam, self.tracks)

    @property
    def deviation(self) -> Floats:
        """Each residual's length in standard deviations, as (views, markers)."""
        return _length(self.residual) / (self.noise * self.tracks.std)

    @property
    def noise_px(self) -> float:
        """The noise on a usual centre."""
        return self.noise * float(np.median(self.tracks.std[self.tracks.seen]))

    def evidence(self, robust: bool = True) -> Evidence:
        """The evidence of the centres, reweighted for Cauchy's loss if `robust`."""
        return _evidence(self.residual, self.tracks, self.noise, self.deviation if robust else 0.0)

    def cost(self) -> float:
        """Cauchy's loss, which is χ² for small residuals."""
        return _CAUCHY**2 * float(np.log1p((self.deviation / _CAUCHY) ** 2).sum())


def _residual(beam: Beam, tracks: Tracks) -> Floats:
    residual = tracks.place - beam.project()
    return np.where(np.isnan(residual), 0.0, residual)


def _length(residual: Floats) -> Floats:
    return np.sqrt(np.einsum("vmd,vmd->vm", residual, residual))


def _evidence(residual: Floats, tracks: Tracks, noise: float, deviation: Floats | float) -> Evidence:
    weight = tracks.seen / (noise * tracks.std) ** 2 / (1 + (deviation / _CAUCHY) ** 2)
    return Evidence(weight, weight[..., None] * residual)


def redundancy(beam: Beam, seen: Mask) -> int:
    """How many more numbers were measured than fitted."""
    per_view = np.maximum(seen.sum(axis=1) * beam.DIMENSIONS - beam.pose_size, 0)
    return int(per_view.sum()) - shared_freedoms(beam, seen.sum(axis=0) > 0)


def _noise(beam: Beam, tracks: Tracks, deviation: Floats, least: float) -> float:
    """From the residuals' lengths over their stated std."""
    seen, dimensions = tracks.seen, tracks.place.shape[2]
    spare = redundancy(beam, seen)
    telling = seen & (seen.sum(axis=1, keepdims=True) * dimensions > beam.pose_size)
    if spare <= 0 or not telling.any():
        return max(1.0, least)
    noise = median(deviation[telling]) / _MEDIAN_LENGTH[dimensions] * np.sqrt(telling.sum() * dimensions / spare)
    return float(max(noise, least, _LEAST_NOISE_PX / median(tracks.std[seen])))


def measured(beam: Beam, tracks: Tracks, least_noise: float = 0.0) -> Adjusted:
    """The beam as it is, with the noise that its median residual shows. Without redundancy, the stated noise."""
    return Adjusted(beam, tracks, _noise(beam, tracks, Adjusted(beam, tracks, 1.0).deviation, least_noise))


def adjust(
    beam: Beam, tracks: Tracks, prior: Prior = NO_PRIOR, *, steps: int = 100, least_noise: float = 0.0
) -> Adjusted:
    """Least squares under Cauchy's loss, whose scale follows the residuals down to `least_noise`."""

    def reweigh(beam: Beam) -> Evidence:
        residual = _residual(beam, tracks)
        noise = _noise(beam, tracks, deviation := _length(residual) / tracks.std, least_noise)
        return _evidence(residual, tracks, noise, deviation / noise)

    return measured(solve(Estimate(beam, reweigh(beam)), prior, steps=steps, reweigh=reweigh).beam, tracks)
