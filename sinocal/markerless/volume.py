"""A coarse volume x that explains the views y as far as any object can:

    minimise ‖F·W·∂(y − A·x)‖² + λ·‖x‖².

A is the projector, ∂ the slope along the rows, and W the pixels' weights. F keeps the cosines that the lattice can
hold, and weighs them by the root of the ramp filter, under which conjugate gradients converge in a few steps.

Coefficients are (views, cosines, channels). Each channel is a problem of its own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.lattice import Lattice
from sinocal.markerless.views import Views
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats, Mask, spread_indices

# The share of the lattice's band that is used.
_BAND = 0.85
# The pixels times the channels of the projections that are held at once.
_AT_ONCE = 2**20
# What all views share may be the detector's, so it counts only this much.
_STATIC = 0.3
_LEAST_NOISE = 0.03
# Over a shorter arc the sample is mostly flat, and fine detail is seen as often as coarse.
TILT_SERIES = np.radians(165)

# Each step of conjugate gradients: the share of the last direction that is kept, and the step's length.
Steps = list[tuple[float, float]]


def _cosines(count: int, spacing: float, cell: float) -> Floats:
    """(cosines, pixels). The highest ones come near the lattice's own period, and fade out."""
    if count == 1:
        return np.ones((1, 1), np.float32)
    order = np.arange(int(np.clip(_BAND * count * spacing / cell, 3, count)))[:, None]
    gain = np.where(order > 0, 1, 0.5**0.5) * np.cos(0.35 * np.pi * order / order[-1])
    return np.asarray(gain * np.cos(np.pi * order * (np.arange(count) + 0.5) / count), dtype=np.float32)


class Filter:
    """F·W·∂, less each view's ramp."""

    def __init__(self, views: Views, weights: Floats, cell: tuple[float, float], arc: float) -> None:
        self.views = views
        self.weights = np.minimum(weights[..., 1:], weights[..., :-1])[..., None]
        self.rows = _cosines(len(views.w), views.row_height, cell[0])
        self.columns = _cosines(len(views.u) - 1, views.pixel, cell[1])
        frequency = np.hypot(np.arange(len(self.columns)), 1.5, dtype=np.float32)[:, None]
        self.columns *= frequency ** (-1 if arc < TILT_SERIES else -0.5)
        ramps = self._cosine_series(self.weights)
        self.ramps = ramps / (np.linalg.norm(ramps, axis=1, keepdims=True) + 1e-20)

    def _cosine_series(self, slopes: Floats) -> Floats:
        views, rows, columns, channels = slopes.shape
        lines = self.rows @ slopes.reshape(views, rows, -1) if rows > 1 else slopes
        if channels == 1:
            return (lines.reshape(-1, columns) @ self.columns.T).reshape(views, -1, 1)
        return (self.columns @ lines.reshape(-1, columns, channels)).reshape(views, -1, channels)

    def _without_ramps(self, coefficients: Floats, among: slice) -> Floats:
        return coefficients - self.ramps[among] * (self.ramps[among].swapaxes(1, 2) @ coefficients)

    def coefficients(self, images: Floats, among: slice = slice(None)) -> Floats:
        """Of images (views, rows, columns, channels), which are those `among` all views."""
        slopes = images[:, :, 1:] - images[:, :, :-1]
        slopes *= self.weights[among]
        return self._without_ramps(self._cosine_series(slopes), among)

    def images(self, coefficients: Floats, among: slice = slice(None)) -> Floats:
        """The adjoint."""
        views, _, channels = coefficients.shape
        lines = self._without_ramps(coefficients, among).reshape(views * len(self.rows), -1, channels)
        lines = lines[..., 0] @ self.columns if channels == 1 else self.columns.T @ lines
        if self.views.is_stack:
            lines = self.rows.T @ lines.reshape(views, len(self.rows), -1)
        slopes = lines.reshape(views, len(self.views.w), -1, channels) * self.weights[among]
        images = np.empty((views, len(self.views.w), len(self.views.u), channels), np.float32)
        np.subtract(slopes[:, :, :-1], slopes[:, :, 1:], out=images[:, :, 1:-1])
        images[:, :, 0], images[:, :, -1] = -slopes[:, :, 0], slopes[:, :, -1]
        return images


def with_less_static(coefficients: Floats) -> Floats:
    """With less weight on what all views share. This is its own adjoint."""
    return coefficients - np.float32(1 - _STATIC) * coefficients.mean(axis=0)


def _projector(views: Views, beam: Cone, points: Floats, power: int) -> Projector:
    shape, first, step = views.values.shape[1:], (views.w[0], views.u[0]), (views.row_height, views.pixel)
    return Projector.of(beam.matrices(), points, (shape[0], shape[1]), first, step, power)


def share_seen(lattice: Lattice, views: Views, beam: Cone) -> Floats:
    """The share of the views that see each of the lattice's points. A helix shows each part in a few only."""
    fields = 1 + int(np.ptp(beam.pose[:, Pose.VERTICAL_SHIFT]) / (views.height or np.inf))
    few = spread_indices(len(beam.pose), 12 * fields)
    seen = np.zeros(lattice.power.shape, np.float32)
    probe = _projector(views, beam, lattice.points(lattice.filled), 0).among(few)
    seen[lattice.filled] = probe.back(views.weights[few] / len(few))
    return seen


@dataclass(frozen=True, eq=False)
class Volume:
    """Values (points, channels) stand at the lattice's `kept` points, in units of their `scale`.

    `noise` is λ: the variance of a coefficient, where the object's is 1.
    """

    filter: Filter
    kept: Mask
    projector: Projector
    scale: Floats
    noise: float

    @classmethod
    def of(cls, lattice: Lattice, seen: Floats, filter: Filter, beam: Cone, noise: float) -> Self:
        kept = lattice.filled & (seen > 0)
        projector = _projector(filter.views, beam, lattice.points(kept), 1 + filter.views.is_stack)
        scale = np.sqrt(lattice.power[kept, None], dtype=np.float32)
        volume = cls(filter, kept, projector, scale, max(noise, _LEAST_NOISE))
        random_object = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), scale.shape)
        return replace(volume, scale=scale / (np.sqrt(np.mean(volume.forward(random_object) ** 2)) + np.float32(1e-30)))

    def under(self, beam: Cone) -> Self:
        """The same points in another geometry."""
        projector = _projector(self.filter.views, beam, self.projector.points.T, self.projector.power)
        return replace(self, projector=projector)

    def _batches(self, channels: int) -> list[slice]:
        views = len(self.projector.matrices)
        count = min(self.filter.weights.size * channels // _AT_ONCE + 1, views)
        return [slice(views * batch // count, views * (batch + 1) // count) for batch in range(count)]

    def projections(self, values: Floats) -> Floats:
        """(views, rows, columns), of one channel."""
        return self.projector.forward(values * self.scale)[..., 0]

    def forward(self, values: Floats) -> Floats:
        scaled = values * self.scale
        parts = [
            self.filter.coefficients(self.projector.among(part).forward(scaled), part)
            for part in self._batches(values.shape[1])
        ]
        return with_less_static(np.concatenate(parts))

    def back(self, coefficients: Floats) -> Floats:
        """The adjoint of `forward`."""
        coefficients = with_less_static(coefficients)
        total = np.zeros((len(self.scale), coefficients.shape[2]), np.float32)
        for part in self._batches(coefficients.shape[2]):
            total += self.projector.among(part).back(self.filter.images(coefficients[part], part))
        return total * self.scale

    def squares(self, values: Floats) -> Floats:
        """Their power on the whole lattice."""
        squares = np.zeros(self.kept.shape, np.float32)
        own = (values * self.scale / self.scale.max(initial=1e-30))[:, 0] ** 2
        squares[self.kept] = np.minimum(own, np.quantile(own, 0.97))
        return squares

    def solve(self, data: Floats, steps: int | Steps) -> tuple[Floats, Floats, Steps]:
        """The values, the residual and the steps taken, by conjugate gradients on all channels as one.

        Given those steps again, it is a linear filter that treats any data alike, however far it has converged.
        """
        values = np.zeros((len(self.scale), data.shape[2]), np.float32)
        residual, direction = data.copy(), np.zeros_like(values)
        before, taken = np.inf, []
        for index in range(steps if isinstance(steps, int) else len(steps)):
            gradient = self.back(residual) - np.float32(self.noise) * values
            size = float(np.vdot(gradient, gradient)) + 1e-30
            kept = size / before if isinstance(steps, int) else steps[index][0]
            direction = gradient + np.float32(kept) * direction
            image = self.forward(direction)
            curvature = float(np.vdot(image, image) + self.noise * np.vdot(direction, direction)) + 1e-30
            length = size / curvature if isinstance(steps, int) else steps[index][1]
            values += np.float32(length) * direction
            residual -= np.float32(length) * image
            before = size
            taken.append((kept, length))
        return values, residual, taken
