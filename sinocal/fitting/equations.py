"""One Gauss–Newton step for all views and markers at once, and its covariance.

Views meet only through the markers, so the poses are eliminated view by view (a Schur complement) and the
cost grows in step with the number of views.
"""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.model import Freedom
from sinocal.support.arrays import Floats, Ints, Mask

# Relative to the usual information: keeps what no data touches in its place, and biases nothing else.
_FLOOR = 1e-11
# In 1/px²: less information than this does not measure a shadow's place.
_VAGUE = 0.1
# Residuals that run in step leave at least about this many independent stretches of a scan.
_LEAST_STRETCHES = 6


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-likelihood near the beam's shadows: its gradient `score` (views, markers, D) and its curvature.

    `information` is (views, markers) for independent centres, and (views, markers, markers) for a picture.
    """

    information: Floats
    score: Floats

    def weigh(self, columns: Floats) -> Floats:
        """The information times `columns` (views, markers, D, n)."""
        if self.information.ndim == 2:
            return self.information[..., None, None] * columns
        return (self.information @ columns[:, :, 0])[:, :, None]

    def carried(self, motion: Floats) -> "Evidence":
        """After the shadows have moved a little."""
        return Evidence(self.information, self.score - self.weigh(motion[..., None])[..., 0])

    def loosened(self, slack: Floats) -> "Evidence":
        """If each shadow of a picture may stray from its marker with the variance `slack` (views, markers)."""
        softener = np.linalg.inv(np.eye(slack.shape[1]) + self.information * slack[:, None])
        return Evidence(softener @ self.information, softener @ self.score)

    def select(self, views: Ints) -> "Evidence":
        """The given views only."""
        return Evidence(self.information[views], self.score[views])

    def shared_out(self, marker: Ints, counts: Mask) -> "Evidence":
        """For other markers, each of which has the shadow of `marker` in the views where it `counts`."""
        information = self.information[..., marker] * (counts if self.information.ndim == 2 else counts[:, None])
        if information.ndim == 3:
            information = information[:, marker] * counts[..., None]
        return Evidence(information, self.score[:, marker] * counts[..., None])

    def misfit(self) -> tuple[float, Floats]:
        """The χ² that free shadows would gain, and how many numbers each view measures."""
        if self.information.ndim == 2:
            weight = self.information[..., None]
            return float(np.sum(self.score**2 / (weight + 1e-300))), (weight > 0).sum(
                axis=(1, 2)
            ) * 1.0 * self.score.shape[2]
        inverse = np.linalg.inv(self.information + _VAGUE * np.eye(self.score.shape[1]))
        return float(np.sum(self.score * (inverse @ self.score))), np.sum(inverse * self.information, axis=(1, 2))

    def of_views(self, share: Mask | Floats) -> "Evidence":
        """With each view's evidence scaled, or left out."""
        scale = share.reshape(-1, 1, 1)
        return Evidence(self.information * (scale if self.information.ndim == 3 else scale[..., 0]), self.score * scale)


@dataclass(frozen=True, eq=False)
class Prior:
    """Beliefs beside the data. Each view's `angle` is known to `angle_std`.

    `spread` is the expected distance of a marker from the others, in pixels. `common` holds the mean and the std of
    common parameters; a mean counts for either sign.
    """

    angle: Floats | None = None
    angle_std: float = np.inf
    spread: float = np.inf
    common: tuple[tuple[Freedom, float, float], ...] = ()

    def pulls(self, beam: Beam) -> list[tuple[int, float, float]]:
        """For the beam's free common parameters: the index from the end, the way to the mean, and its weight."""
        return [
            (beam.COMMON.index(name) - len(beam.COMMON), np.copysign(mean, now := beam.value(name)) - now, std**-2)
            for name, mean, std in self.common
            if beam.finds(name)
        ]

    def select(self, views: Ints) -> "Prior":
        """For the given views only."""
        return self if self.angle is None else replace(self, angle=self.angle[views])

    def cost(self, beam: Beam) -> float:
        """−2·log of the prior."""
        cost = np.sum((beam.points - beam.points.mean(axis=0)) ** 2) / self.spread**2
        if self.angle is not None:
            cost += np.sum(beam.apart(self.angle, beam.pose[:, 0]) ** 2) / self.angle_std**2
        return float(cost + sum(way**2 * weight for _, way, weight in self.pulls(beam)))


NO_PRIOR = Prior()


def shared_size(beam: Beam) -> int:
    """How many parameters all views share, held or not."""
    chain = beam.chain()
    return beam.points.size + len(beam.COMMON) if chain is None else chain.shape[1]


def _flat(columns: Floats) -> Floats:
    return columns.reshape(len(columns), -1, columns.shape[-1])


def _invert(matrices: Floats, damping: float) -> Floats:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    usual = diagonal.mean(axis=0)
    added = damping * diagonal + np.where(usual > 0, _FLOOR * usual, 1.0)
    return np.linalg.inv(matrices + added[..., None] * np.eye(len(usual)))


def pose_equations(beam: Beam, evidence: Evidence, prior: Prior = NO_PRIOR) -> tuple[Floats, Floats]:
    """Each view's information (views, P, P) and score (views, P) for its pose, with the markers held."""
    by_pose = beam.derivatives()[0][..., : beam.pose.shape[1]]
    across = _flat(by_pose).transpose(0, 2, 1)
    matrix, vector = across @ _flat(evidence.weigh(by_pose)), (across @ _flat(evidence.score[..., None]))[..., 0]
    if prior.angle is not None:
        matrix[:, 0, 0] += prior.angle_std**-2
        vector[:, 0] += beam.apart(prior.angle, beam.pose[:, 0]) / prior.angle_std**2
    return matrix, vector


def pose_step(beam: Beam, evidence: Evidence, stride_px: float) -> Floats:
    """A step for each view alone, damped so that an uninformed view moves under `stride_px`."""
    matrix, vector = pose_equations(beam, evidence)
    matrix[:, 0, 0] += (max(beam.leverage(), 1e-3) / stride_px) ** 2
    matrix[:, 1, 1] += stride_px**-2
    return (_invert(matrix, 0.0) @ vector[..., None])[..., 0]


class Equations:
    """The normal equations of the poses and the shared parameters."""

    def __init__(self, beam: Beam, evidence: Evidence, prior: Prior = NO_PRIOR) -> None:
        self._beam, self._prior = beam, prior
        self._pose_matrix, self._pose_vector = pose_equations(beam, evidence, prior)
        by_view, by_point = beam.derivatives()
        views, markers, _, axes = by_point.shape
        size = beam.pose.shape[1]
        weighted = evidence.weigh(by_view)
        with_points = (weighted.swapaxes(2, 3) @ by_point).swapaxes(1, 2).reshape(views, -1, markers * axes)
        vector = (by_point * evidence.score[..., None]).sum(axis=(0, 2))
        if evidence.information.ndim == 2:
            blocks = np.einsum("vmdk,vmdl->mkl", evidence.weigh(by_point), by_point)
            matrix = np.einsum("mkl,mn->mknl", blocks, np.eye(markers))
        else:
            matrix = np.einsum("vmk,vmn,vnl->mknl", by_point[:, :, 0], evidence.information, by_point[:, :, 0])
        matrix = matrix.reshape(markers * axes, -1) + np.eye(markers * axes) / prior.spread**2
        vector = (vector - (beam.points - beam.points.mean(axis=0)) / prior.spread**2).ravel()
        coupling = with_points[:, :size]
        if beam.COMMON:
            with_whole = _flat(weighted).transpose(0, 2, 1) @ _flat(by_view[..., size:])
            border = with_points[:, size:].sum(axis=0)
            matrix = np.block([[matrix, border.T], [border, with_whole[:, size:].sum(axis=0)]])
            vector = np.append(vector, (by_view[..., size:] * evidence.score[..., None]).sum(axis=(0, 1, 2)))
            coupling = np.concatenate([coupling, with_whole[:, :size]], axis=2)
        for index, way, weight in prior.pulls(beam):
            matrix[index, index] += weight
            vector[index] += weight * way
        if (chain := beam.chain()) is not None:
            matrix, vector, coupling = chain.T @ matrix @ chain, chain.T @ vector, coupling @ chain
        self._matrix, self._vector, self._coupling = matrix, vector, coupling

    def _reduce(self, damping: float) -> tuple[Floats, Floats, Floats]:
        """The poses' covariance, their response to the shared parameters, and those parameters' covariance."""
        own = _invert(self._pose_matrix, damping)
        if (held := self._beam.held_view()) is not None:
            own[held] = 0
        response = own @ self._coupling
        count = len(self._vector)
        reduced = self._matrix - self._coupling.reshape(-1, count).T @ response.reshape(-1, count)
        diagonal = np.diag(self._matrix)
        touched = diagonal > 0
        scale = np.sqrt(np.where(touched, diagonal, 1.0))
        gauge = np.linalg.qr((self._beam.gauge(turn=self._prior.angle is None) * scale * touched).T)[0]
        reduced = reduced / np.outer(scale, scale) + gauge @ gauge.T + np.diag(np.where(touched, damping + _FLOOR, 1))
        return own, response, np.linalg.inv(reduced) / np.outer(scale, scale) * np.outer(touched, touched)

    def step(self, damping: float = 0.0) -> tuple[Floats, Floats, float]:
        """The steps of the poses and of the shared parameters, and the fall in χ² that they promise."""
        own, response, shared = self._reduce(damping)
        shared_step = shared @ (self._vector - np.einsum("vps,vp->s", response, self._pose_vector))
        step = (own @ self._pose_vector[..., None])[..., 0] - response @ shared_step
        return step, shared_step, float(np.sum(step * self._pose_vector) + shared_step @ self._vector)

    def uncertainty(self, ok: Mask, common_factor: float = 1.0) -> Uncertainty:
        """The variances, less what no data can determine over the `ok` views. Those through the markers are scaled."""
        _, response, shared = self._reduce(0.0)
        response = self._beam.without_gauge(response, ok)
        common = np.maximum(np.sum((response @ shared) * response, axis=2), 0)
        own = np.diagonal(_invert(self._pose_matrix, 0.0), axis1=1, axis2=2)
        own = own * ~np.isin(np.arange(own.shape[1]), self._beam.held)
        whole = np.abs(np.diag(shared)[len(shared) - len(self._beam.COMMON) :])
        return Uncertainty(own, common_factor * common, common_factor * whole)


def correlation_factor(residual: Floats, beam: Beam, ok: Mask) -> float:
    """How many views' residuals (views, markers, D) count as one, in order of time or of angle.

    An error that drifts with the angle does not average out over the views as noise does.
    """
    values, factor = residual[ok].reshape(ok.sum(), -1), 1.0
    total = np.sum(values**2)
    for series in (values, values[np.argsort(beam.apart(beam.pose[ok, 0], np.zeros(1)))]) if total > 0 else ():
        for stretches in (_LEAST_STRETCHES, 4 * _LEAST_STRETCHES):
            if len(series) >= 2 * stretches:
                sums = np.add.reduceat(series, np.linspace(0, len(series), stretches, endpoint=False).astype(int))
                factor = max(factor, float(np.sum(sums**2) / total))
    return factor
