"""Exact line integrals through ellipses and ellipsoids, along the rays of any beam.

In a body's own frame, where it is the unit ball, a ray through p with the direction q has the chord
2·√(|q|² − |p × q|²)/|q|². All three squares are quadratic forms in the ray's place on the detector.
"""

from collections.abc import Sequence

import numpy as np

from sinocal.phantom.scene import Body
from sinocal.support.arrays import Floats, Ints


class Bodies:
    """Many bodies as arrays, in 3D. An ellipse is a cylinder along x3."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        def padded(values: list[tuple[float, ...]], rest: float) -> Floats:
            return np.reshape([(*row, rest, rest, rest)[:3] for row in values], (-1, 3))

        self.centre, self.slip = padded([b.centre for b in bodies], 0), padded([b.slip for b in bodies], 0)
        self.density, self.slip_at = np.array([b.density for b in bodies]), np.array([b.slip_at for b in bodies])
        angle, self.to_ball = np.radians([body.angle_deg for body in bodies]), np.tile(np.eye(3), (len(bodies), 1, 1))
        self.to_ball[:, :2, :2] = np.transpose([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        self.to_ball /= padded([body.axes for body in bodies], np.inf)[..., None]

    def integrals(self, vectors: Floats, point_source: bool, u: Floats, w: Floats, progress: float) -> Floats:
        """On the grid (w, u), from one view's ASTRA vectors, once the share `progress` of the views is taken."""
        rows = np.zeros((4, 3))
        rows[: len(vectors) // 6 + 2, : len(vectors) // 6 + 1] = vectors.reshape(len(vectors) // 6 + 2, -1)
        # Both as matrices that take (u, w, 1).
        place, first = rows[[2, 3, 1]].T, np.outer(rows[0], [0, 0, 1])
        ray = place - first if point_source else first
        centre = (self.centre + self.slip * (progress >= self.slip_at)[:, None])[..., None]
        direction = self.to_ball @ ray
        if point_source:
            moment = np.cross(self.to_ball @ (rows[0][:, None] - centre), direction, axis=1)
        else:
            moment = np.cross(self.to_ball @ (place - centre * [0, 0, 1]), direction[..., 2:], axis=1)
        length = direction.swapaxes(1, 2) @ direction
        outline = length - moment.swapaxes(1, 2) @ moment
        total = np.zeros((len(w), len(u)))
        (left, width), (top, height) = _windows(outline, u, w)
        sizes = np.where(width * height > 0, np.log2(np.maximum(width, height).clip(1)).round(), -1)
        for size in np.unique(sizes[sizes >= 0]):
            some = np.flatnonzero(sizes == size)
            across = u.take(left[some, None] + np.arange(width[some].max()), mode="clip")
            down = w.take(top[some, None] + np.arange(height[some].max()), mode="clip")
            chord = np.sqrt(np.maximum(_on_grid(outline[some], across, down), 0))
            chord /= _on_grid(length[some], across, down) if point_source else length[some, 2:, 2:]
            for j, part in zip(some, chord * (2 * self.density[some, None, None]), strict=True):
                total[top[j] : top[j] + height[j], left[j] : left[j] + width[j]] += part[: height[j], : width[j]]
        return total * np.sqrt(_on_grid((ray.T @ ray)[None], u[None], w[None])[0])


def _on_grid(forms: Floats, u: Floats, w: Floats) -> Floats:
    """Each quadratic form in (u, w, 1) on its own grid, as (forms, len(w), len(u))."""
    (uu, uw, u1), (_, ww, w1), (_, _, one) = np.moveaxis(forms[..., None], 0, 2)
    by_row = np.stack([np.ones(w.shape), 2 * uw * w, (ww * w + 2 * w1) * w + one], axis=2)
    return by_row @ np.stack([(uu * u + 2 * u1) * u, u, np.ones(u.shape)], axis=1)


def _windows(outline: Floats, u: Floats, w: Floats) -> list[tuple[Ints, Ints]]:
    """Along u and w, the first sample and the number of samples that hold each body's shadow."""
    curvature = -outline[:, :2, :2] + np.diag([0, len(w) == 1])
    # A body that reaches past the source casts no closed shadow.
    closed = (np.linalg.det(curvature) > 0) & (curvature[:, 0, 0] > 0)
    inverse = np.linalg.inv(np.where(closed[:, None, None], curvature, np.eye(2)))
    middle = (inverse @ outline[:, :2, 2:])[..., 0]
    peak = np.maximum(outline[:, 2, 2] + np.sum(middle * outline[:, :2, 2], axis=1), 0)
    half = np.where(closed[:, None], np.sqrt(peak[:, None] * np.diagonal(inverse, axis1=1, axis2=2)), np.inf)
    ends = [np.searchsorted(grid, middle[:, k] + np.outer([-1, 1], half[:, k])) for k, grid in enumerate((u, w))]
    return [(first, last - first) for first, last in ends]
