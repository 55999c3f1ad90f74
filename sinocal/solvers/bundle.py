"""One Gauss–Newton step for all views and markers at once, and its covariance.

Views meet only through the markers, so the poses are eliminated view by view (a Schur complement) and the
cost grows in step with the number of views.
"""

from dataclasses import dataclass

import numpy as np

from sinocal.arrays import Floats, Mask
from sinocal.solvers.models import Model

# Relative to the usual information: keeps what no data touches in its place, and biases nothing else.
_FLOOR = 1e-11


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-likelihood near the model's shadows: its gradient `score` (views, markers, D) and its curvature.

    `information` is (views, markers) for independent centres, and (views, markers, markers) for a picture.
    """

    information: Floats
    score: Floats

    def weigh(self, columns: Floats) -> Floats:
        """The information times `columns` (views, markers, D, n)."""
        if self.information.ndim == 2:
            return self.information[..., None, None] * columns
        return (self.information @ columns[:, :, 0])[:, :, None]

    def of_views(self, share: Mask | Floats) -> "Evidence":
        """With each view's evidence scaled, or left out."""
        scale = share.reshape(-1, 1, 1)
        return Evidence(self.information * (scale if self.information.ndim == 3 else scale[..., 0]), self.score * scale)


@dataclass(frozen=True, eq=False)
class Prior:
    """Beliefs beside the data. Each view's `angle` is known to `angle_std`, or exactly if that is 0.

    `spread` is the expected distance of a marker from the others, in pixels.
    """

    angle: Floats | None = None
    angle_std: float = np.inf
    spread: float = np.inf

    @property
    def pinned(self) -> bool:
        return self.angle_std == 0

    def cost(self, model: Model) -> float:
        """−2·log of the prior."""
        cost = np.sum((model.points - model.points.mean(axis=0)) ** 2) / self.spread**2
        if self.angle is not None and not self.pinned:
            cost += np.sum(model.apart(self.angle, model.pose[:, 0]) ** 2) / self.angle_std**2
        return float(cost)


NO_PRIOR = Prior()


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Variances of the poses (views, P): each view's `own`, and what is `common` through the markers.

    `whole` holds the variances of the last two shared parameters, which in 3D are the tilt and the pitch.
    """

    own: Floats
    common: Floats
    whole: Floats


def _flat(columns: Floats) -> Floats:
    return columns.reshape(len(columns), -1, columns.shape[-1])


def _invert(matrices: Floats, damping: float) -> Floats:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    usual = diagonal.mean(axis=0)
    added = damping * diagonal + np.where(usual > 0, _FLOOR * usual, 1.0)
    return np.linalg.inv(matrices + added[..., None] * np.eye(len(usual)))


def pose_equations(model: Model, evidence: Evidence, prior: Prior = NO_PRIOR) -> tuple[Floats, Floats]:
    """Each view's information (views, P, P) and score (views, P) for its pose, with the markers held."""
    by_pose = model.derivatives()[0][..., : model.pose.shape[1]]
    if prior.pinned:
        by_pose[..., 0] = 0
    across = _flat(by_pose).transpose(0, 2, 1)
    matrix, vector = across @ _flat(evidence.weigh(by_pose)), (across @ _flat(evidence.score[..., None]))[..., 0]
    if prior.angle is not None and not prior.pinned:
        matrix[:, 0, 0] += prior.angle_std**-2
        vector[:, 0] += model.apart(prior.angle, model.pose[:, 0]) / prior.angle_std**2
    return matrix, vector


def pose_step(model: Model, evidence: Evidence, prior: Prior, stride_px: float) -> tuple[Floats, Floats]:
    """A step for each view alone, damped so that an uninformed view moves under `stride_px`, and its variances."""
    matrix, vector = pose_equations(model, evidence, prior)
    matrix[:, 0, 0] += (max(model.leverage(), 1e-3) / stride_px) ** 2
    matrix[:, 1, 1] += stride_px**-2
    covariance = _invert(matrix, 0.0)
    return (covariance @ vector[..., None])[..., 0], np.diagonal(covariance, axis1=1, axis2=2)


class Equations:
    """The normal equations of the poses and the shared parameters."""

    def __init__(self, model: Model, evidence: Evidence, prior: Prior = NO_PRIOR) -> None:
        self._model, self._prior = model, prior
        self._pose_matrix, self._pose_vector = pose_equations(model, evidence, prior)
        by_view, by_point = model.derivatives()
        if prior.pinned:
            by_view[..., 0] = 0
        views, markers, _, axes = by_point.shape
        size = model.pose.shape[1]
        weighted = evidence.weigh(by_view)
        with_points = (
            (weighted.transpose(0, 1, 3, 2) @ by_point).transpose(0, 2, 1, 3).reshape(views, -1, markers * axes)
        )
        with_whole = (
            _flat(weighted).transpose(0, 2, 1) @ _flat(by_view[..., size:]) if by_view.shape[-1] > size else None
        )
        vector = (by_point * evidence.score[..., None]).sum(axis=(0, 2))
        if evidence.information.ndim == 2:
            blocks = np.einsum("vmdk,vmdl->mkl", evidence.weigh(by_point), by_point)
            matrix = np.einsum("mkl,mn->mknl", blocks, np.eye(markers))
        else:
            matrix = np.einsum("vmk,vmn,vnl->mknl", by_point[:, :, 0], evidence.information, by_point[:, :, 0])
        matrix = matrix.reshape(markers * axes, -1) + np.eye(markers * axes) / prior.spread**2
        vector = (vector - (model.points - model.points.mean(axis=0)) / prior.spread**2).ravel()
        coupling = with_points[:, :size]
        if with_whole is not None:
            border = with_points[:, size:].sum(axis=0)
            matrix = np.block([[matrix, border.T], [border, with_whole[:, size:].sum(axis=0)]])
            vector = np.append(vector, (by_view[..., size:] * evidence.score[..., None]).sum(axis=(0, 1, 2)))
            coupling = np.concatenate([coupling, with_whole[:, :size]], axis=2)
        if (chain := model.chain()) is not None:
            matrix, vector, coupling = chain.T @ matrix @ chain, chain.T @ vector, coupling @ chain
        self._matrix, self._vector, self._coupling = matrix, vector, coupling

    def _reduce(self, damping: float) -> tuple[Floats, Floats, Floats]:
        """The poses' covariance, their response to the shared parameters, and those parameters' covariance."""
        own = _invert(self._pose_matrix, damping)
        if (held := self._model.held_view()) is not None:
            own[held] = 0
        response = own @ self._coupling
        count = len(self._vector)
        reduced = self._matrix - self._coupling.reshape(-1, count).T @ response.reshape(-1, count)
        diagonal = np.diag(self._matrix)
        touched = diagonal > 0
        scale = np.sqrt(np.where(touched, diagonal, 1.0))
        gauge = np.linalg.qr((self._model.gauge(turn=self._prior.angle is None) * scale * touched).T)[0]
        reduced = reduced / np.outer(scale, scale) + gauge @ gauge.T + np.diag(np.where(touched, damping + _FLOOR, 1))
        return own, response, np.linalg.inv(reduced) / np.outer(scale, scale) * np.outer(touched, touched)

    def step(self, damping: float = 0.0) -> tuple[Floats, Floats, float]:
        """The steps of the poses and of the shared parameters, and the fall in χ² that they promise."""
        own, response, shared = self._reduce(damping)
        shared_step = shared @ (self._vector - np.einsum("vps,vp->s", response, self._pose_vector))
        step = (own @ self._pose_vector[..., None])[..., 0] - response @ shared_step
        return step, shared_step, float(np.sum(step * self._pose_vector) + shared_step @ self._vector)

    def uncertainty(self, ok: Mask) -> Uncertainty:
        """The variances, less what no data can determine over the `ok` views."""
        _, response, shared = self._reduce(0.0)
        for columns, basis in self._model.pose_freedoms():
            part = response[:, columns]
            fitted = np.linalg.lstsq(basis[ok].reshape(-1, basis.shape[2]), part[ok].reshape(-1, len(shared)))[0]
            response[:, columns] = part - basis @ fitted
        common = np.maximum(np.sum((response @ shared) * response, axis=2), 0)
        variance = np.diagonal(_invert(self._pose_matrix, 0.0), axis1=1, axis2=2).copy()
        if self._prior.pinned:
            variance[:, 0] = 0
        return Uncertainty(variance, common, np.abs(np.diag(shared)[-2:]))
