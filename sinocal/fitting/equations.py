"""The normal equations of a bundle adjustment: one Gauss–Newton step for all views and markers, and its covariance.

Views meet only through the shared parameters, so the poses are eliminated view by view (a Schur complement) and the
cost grows in step with the number of views.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sinocal.beams.beam import Beam, Pose, Uncertainty, held
from sinocal.fitting.evidence import NO_PRIOR, NO_TERMS, Evidence, Prior, Terms
from sinocal.support.arrays import Floats, Mask

# Relative to the usual information: keeps what no data touches in its place, and biases nothing else.
_FLOOR = 1e-11


def free_derivatives(beam: Beam) -> tuple[Floats, Floats]:
    """The beam's derivatives, with 0 for what is held."""
    by_view, by_point = beam.derivatives()
    by_view[..., held(beam.POSE + beam.COMMON, beam.free)] = 0
    return by_view, by_point


def shared_size(beam: Beam) -> int:
    """How many parameters all views share, held or not."""
    chain = beam.chain()
    return beam.points.size + len(beam.COMMON) if chain is None else chain.shape[1]


def shared_freedoms(beam: Beam, seen: Mask) -> int:
    """How many of those the data have to fix, if these markers are `seen`."""
    chain = beam.chain()
    layout = beam.points[seen].size if chain is None else np.count_nonzero(chain.any(axis=0)) - len(beam.COMMON)
    return int(layout) + sum(freedom in beam.free for freedom in beam.COMMON) - len(beam.with_pose(beam.pose).gauge())


def without_gauge(beam: Beam, changes: Floats, ok: Mask) -> Floats:
    """Changes of the poses (views, P, n), less the share over the `ok` views that no data can see."""
    left, basis, shifts = changes.copy(), beam.pose_gauge(), Pose.shifts(beam.DIMENSIONS)
    left[:, Pose.STEPPED] -= changes[ok, Pose.STEPPED].mean(axis=0)
    rows = basis[ok].reshape(-1, basis.shape[2])
    left[:, shifts] -= basis @ np.linalg.lstsq(rows, changes[ok, shifts].reshape(len(rows), -1))[0]
    return left


def _flat(columns: Floats) -> Floats:
    return columns.reshape(len(columns), -1, columns.shape[-1])


def _invert(matrices: Floats, damping: float) -> Floats:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    usual = np.einsum("vp->p", diagonal) / len(diagonal)
    added = (damping + _FLOOR / 100) * diagonal + np.where(usual > 0, _FLOOR * usual, 1.0)
    if len(usual) != 2:
        return np.linalg.inv(matrices + added[..., None] * np.eye(len(usual)))
    # LAPACK takes ten times as long over so small a matrix.
    (first, last), inverse = (diagonal + added).T, -matrices
    inverse[:, 0, 0], inverse[:, 1, 1] = last, first
    return inverse / (first * last - matrices[:, 0, 1] * matrices[:, 1, 0])[:, None, None]


def pose_equations(by_pose: Floats, evidence: Evidence) -> tuple[Floats, Floats]:
    """Each view's information (views, P, P) and gradient (views, P) for its pose, with the markers held."""
    across = _flat(by_pose).swapaxes(1, 2)
    return across @ _flat(evidence.weigh(by_pose)), (across @ _flat(evidence.gradient[..., None]))[..., 0]


def by_pose(beam: Beam) -> Floats:
    """The shadows' derivatives (views, markers, D, P) by the free parts of their view's pose."""
    return free_derivatives(beam)[0][..., : len(beam.POSE)]


def pose_step(beam: Beam, evidence: Evidence, stride_px: float) -> Floats:
    """A step for each view alone, damped so that an uninformed view moves under `stride_px`."""
    matrix, vector = pose_equations(by_pose(beam), evidence)
    # Every part but the shifts is an angle or a ratio, which moves a shadow by about the layout's size.
    pixels = np.full(len(beam.POSE), max(beam.leverage(), 1e-3))
    pixels[Pose.shifts(beam.DIMENSIONS)] = 1
    matrix += np.diag((pixels / stride_px) ** 2)
    return (_invert(matrix, 0.0) @ vector[..., None])[..., 0]


class Equations:
    """The shared parameters are the markers', the beam's common ones, and the terms' sizes, in that order."""

    def __init__(self, beam: Beam, evidence: Evidence, prior: Prior = NO_PRIOR, terms: Terms = NO_TERMS) -> None:
        self._beam, self._prior, self._terms = beam, prior, len(terms.size)
        by_view, by_point = free_derivatives(beam)
        by_view = np.concatenate([by_view, terms.motions], axis=3) if self._terms else by_view
        (views, markers, _, axes), size = by_point.shape, len(beam.POSE)
        of_view, gradient = pose_equations(by_view, evidence)
        self._pose_matrix, self._pose_vector = of_view[:, :size, :size].copy(), gradient[:, :size].copy()
        if prior.angle is not None:
            away = beam.apart(prior.angle, beam.pose[:, Pose.STEPPED])
            self._pose_matrix[:, Pose.STEPPED, Pose.STEPPED] += prior.angle_std**-2
            self._pose_vector[:, Pose.STEPPED] += away / prior.angle_std**2
        if near := beam.restraint():
            self._pose_matrix += np.diag(near.pose_std**-2)
            self._pose_vector -= near.pose / near.pose_std**2

        with_points = (
            (evidence.weigh(by_view).swapaxes(2, 3) @ by_point).swapaxes(1, 2).reshape(views, -1, markers * axes)
        )
        if evidence.independent:
            of_points = np.einsum("mkl,mn->mknl", _point_blocks(by_point, evidence), np.eye(markers))
        else:
            rates = np.ascontiguousarray(by_point[:, :, 0].transpose(1, 2, 0))
            weighed = np.ascontiguousarray(evidence.information.transpose(1, 2, 0))[:, :, None] * rates
            of_points = rates @ weighed.reshape(markers, -1, views).swapaxes(1, 2)
        of_points = of_points.reshape(markers * axes, -1) + np.eye(markers * axes) / prior.spread**2
        border, of_common = with_points[:, size:].sum(axis=0), of_view[:, size:, size:].sum(axis=0)
        common_vector = gradient[:, size:].sum(axis=0)
        first_term = len(beam.COMMON)
        for index, way, weight in (*prior.pulls(beam), *((first_term + i, -x, 1) for i, x in enumerate(terms.size))):
            of_common[index, index] += weight
            common_vector[index] += weight * way

        matrix = np.vstack([np.hstack([of_points, border.T]), np.hstack([border, of_common])])
        vector = np.append(_point_gradient(beam, by_point, evidence, prior), common_vector)
        coupling = np.concatenate([with_points[:, :size], of_view[:, :size, size:]], axis=2)
        if (chain := beam.chain()) is not None:
            chain = block_diag(chain, np.eye(self._terms)) if self._terms else chain
            matrix, vector, coupling = chain.T @ matrix @ chain, chain.T @ vector, coupling @ chain
        self._matrix, self._vector, self._coupling = matrix, vector, coupling

    def reduced(self, damping: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The poses' covariance, their response to the shared parameters, and those parameters' covariance."""
        own = _invert(self._pose_matrix, damping)
        if self._beam.anchor is not None:
            own[self._beam.anchor] = 0
        response = own @ self._coupling
        count = len(self._vector)
        reduced = self._matrix - self._coupling.reshape(-1, count).T @ response.reshape(-1, count)
        scale, touched, gauge = self._normalised
        reduced = reduced / scale + gauge + np.diag(np.where(touched, damping + _FLOOR, 1))
        return own, response, np.linalg.inv(reduced) / scale * (touched[:, None] & touched)

    @cached_property
    def _normalised(self) -> tuple[Floats, Mask, Floats]:
        """What gives the shared matrix a unit diagonal, where data touch it; and then the projector on the gauge."""
        touched = self._matrix.diagonal() > 0
        scale = np.sqrt(np.where(touched, self._matrix.diagonal(), 1.0))
        rows = self._beam.gauge(turn=self._prior.angle is None)
        gauge = np.zeros((len(scale), len(rows)))
        gauge[: rows.shape[1]] = rows.T
        gauge = np.linalg.qr(gauge * (scale * touched)[:, None])[0]
        return scale[:, None] * scale, touched, gauge @ gauge.T

    def step(self, damping: float = 0.0) -> tuple[Floats, Floats, float]:
        """The steps of the poses and of the shared parameters, and the fall in χ² that they promise."""
        own, response, shared = self.reduced(damping)
        shared_step = shared @ (self._vector - np.einsum("vps,vp->s", response, self._pose_vector))
        step = (own @ self._pose_vector[..., None])[..., 0] - response @ shared_step
        return step, shared_step, float(np.sum(step * self._pose_vector) + shared_step @ self._vector)

    def uncertainty(self, ok: Mask) -> Uncertainty:
        """The variances, less what no data can determine over the `ok` views."""
        beam, (_, response, shared) = self._beam, self.reduced()
        response = without_gauge(beam, response, ok)
        common = np.maximum(np.sum((response @ shared) * response, axis=2), 0)
        own = np.abs(np.diagonal(_invert(self._pose_matrix, 0.0), axis1=1, axis2=2))
        own[:, held(beam.POSE, beam.free)] = 0
        end = len(shared) - self._terms
        return Uncertainty(own, common, np.abs(np.diag(shared)[end - len(beam.COMMON) : end]))


def _point_blocks(by_point: Floats, evidence: Evidence) -> Floats:
    rows = by_point.swapaxes(0, 1).reshape(by_point.shape[1], -1, by_point.shape[3])
    return evidence.weigh(by_point).swapaxes(0, 1).reshape(rows.shape).swapaxes(1, 2) @ rows


def _point_gradient(beam: Beam, by_point: Floats, evidence: Evidence, prior: Prior) -> Floats:
    gradient = np.einsum("vmdk,vmd->mk", by_point, evidence.gradient)
    return gradient - (beam.points - beam.points.sum(axis=0) / len(beam.points)) / prior.spread**2


def point_step(beam: Beam, evidence: Evidence, prior: Prior) -> Floats:
    """A step of the shared parameters in which each free marker moves alone, for independent centres."""
    by_point = beam.derivatives()[1]
    blocks = _point_blocks(by_point, evidence)
    blocks += np.eye(blocks.shape[2]) * (prior.spread**-2 + 1e-9 * blocks.max() + 1e-30)
    step = np.linalg.solve(blocks, _point_gradient(beam, by_point, evidence, prior)[..., None])
    return np.append(step, np.zeros(len(beam.COMMON)))
