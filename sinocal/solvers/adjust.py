"""Robust least squares on tracks of centres, with gaps and outliers."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sinocal.arrays import Floats, Mask
from sinocal.solvers.bundle import NO_PRIOR, Equations, Evidence, Prior
from sinocal.solvers.models import Model, Spatial

AnyModel = TypeVar("AnyModel", bound=Model)

# In standard deviations: where Cauchy's loss has halved a centre's weight, and where the centre is an outlier.
_CAUCHY = 3.5
OUTLIER = 5.5
# Exact centres still have rounding errors.
_LEAST_NOISE_PX = 1e-7
# The median length of a standard normal vector, in one and in two dimensions.
_MEDIAN_LENGTH = {1: 0.6745, 2: 1.1774}


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each marker's centre in each view (views, markers, D), NaN where it is unseen, and its `std`."""

    place: Floats
    std: Floats

    @property
    def seen(self) -> Mask:
        return np.isfinite(self.place[..., 0])

    def only(self, keep: Mask) -> "Tracks":
        """Without the centres that `keep`, which broadcasts to (views, markers), leaves out."""
        return Tracks(np.where(keep[..., None], self.place, np.nan), self.std)

    def of_markers(self, keep: Mask) -> "Tracks":
        """The tracks of these markers alone."""
        return Tracks(self.place[:, keep], self.std[:, keep])


@dataclass(frozen=True, eq=False)
class Fit(Generic[AnyModel]):
    """A model fitted to tracks. `noise` is the factor on the tracks' std that the residuals show."""

    model: AnyModel
    tracks: Tracks
    noise: float

    @property
    def residual(self) -> Floats:
        """Detected less predicted centres, with 0 where there is none."""
        return np.nan_to_num(self.tracks.place - self.model.project())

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


def pose_size(model: Model, prior: Prior) -> int:
    """How many numbers each view has to fix."""
    size = 3 + model.fit_rotation + model.fit_magnification if isinstance(model, Spatial) else 2
    return size - prior.pinned


def redundancy(model: Model, seen: Mask, prior: Prior) -> int:
    """How many more numbers were measured than fitted."""
    dimensions = model.points.shape[1] - 1
    per_view = np.maximum(seen.sum(axis=1) * dimensions - pose_size(model, prior), 0)
    chain = model.chain()
    shared = model.points[seen.any(axis=0)].size if chain is None else chain.shape[1]
    return int(per_view.sum()) - shared + len(model.with_pose(model.pose).gauge(turn=not prior.pinned))


def measured(model: AnyModel, tracks: Tracks, prior: Prior = NO_PRIOR) -> Fit[AnyModel]:
    """The model as it is, with the noise that its median residual shows. Without redundancy, the stated noise."""
    seen, dimensions = tracks.seen, tracks.place.shape[2]
    spare = redundancy(model, seen, prior)
    if spare <= 0:
        return Fit(model, tracks, 1.0)
    telling = seen & (seen.sum(axis=1, keepdims=True) * dimensions > pose_size(model, prior))
    usual = np.median(Fit(model, tracks, 1.0).deviation[telling]) / _MEDIAN_LENGTH[dimensions]
    noise = usual * np.sqrt(telling.sum() * dimensions / spare)
    return Fit(model, tracks, float(max(noise, _LEAST_NOISE_PX / np.median(tracks.std[seen]))))


def adjust(
    model: AnyModel, tracks: Tracks, prior: Prior = NO_PRIOR, *, steps: int = 100, least_noise: float = 0.0
) -> Fit[AnyModel]:
    """Levenberg–Marquardt under Cauchy's loss, whose scale follows the residuals down to `least_noise`."""
    damping = 1e-6
    fit = measured(model, tracks, prior)
    for _ in range(steps):
        fit = Fit(fit.model, tracks, max(fit.noise, least_noise))
        equations, cost = Equations(fit.model, fit.evidence(), prior), fit.cost() + prior.cost(fit.model)
        while damping < 1e4:
            *step, promise = equations.step(damping)
            trial = _recentred(Fit(fit.model.moved(*step), tracks, fit.noise), prior)
            if promise < 0.01 or trial.cost() + prior.cost(trial.model) <= cost:
                break
            damping = max(damping * 30, 1e-9)
        else:
            break
        fit = measured(trial.model, tracks, prior)
        if promise < 0.01 and damping < 1e-8:
            break
        damping /= 100
    return fit


def _recentred(fit: Fit[AnyModel], prior: Prior) -> Fit[AnyModel]:
    """Refit the markers to the new poses. They enter linearly, and this keeps a long step in its curved valley."""
    model = fit.model
    if model.chain() is not None:
        return fit
    evidence, by_point = fit.evidence(), model.derivatives()[1][:, 0]
    axes = by_point.shape[2]
    products = (by_point.transpose(0, 2, 1) @ by_point).reshape(len(by_point), -1)
    matrix = (evidence.information.T @ products).reshape(-1, axes, axes)
    matrix += np.eye(axes) * (prior.spread**-2 + 1e-9 * matrix.max() + 1e-30)
    vector = (evidence.score @ by_point).sum(axis=0) - (model.points - model.points.mean(axis=0)) / prior.spread**2
    step = np.linalg.solve(matrix, vector[..., None]).ravel()
    return Fit(model.moved(np.zeros(1), np.pad(step, (0, 2 * (axes - 2)))), fit.tracks, fit.noise)
