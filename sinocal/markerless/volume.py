"""A coarse volume that explains the views as far as any object can, and the residual that it leaves.

Views are compared in the few cosines that the volume's lattice can hold, faded out towards the detector's edges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Move, centre_of, moved, per_pixel, step_of
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats, Mask, spread_indices
from sinocal.support.progress import tracked

# The share of the lattice's band that is used, the pixels of a projection per cell, and the cells over which it fades.
_BAND, _OVERSAMPLING, _FADE = 0.85, 3, 2.5
_LEAST_ROWS, _MOST_ROWS = 5, 40
# The points times the views of the largest volume.
MOST_WORK = 2.5e6
SOLVER_STEPS = 10
# The pixels times the channels of the projections that are held at once.
_AT_ONCE = 2**22
# What all views share may be the detector's, so it counts only this much.
_STATIC = 0.3
# An object that overfills the detector is modelled to this many times the field's radius, and this share of the way
# to the source.
_REACH, _TO_THE_SOURCE = 2.0, 0.7
# The object's power is smoothed over this share of its own extent, and at least so many cells.
_SMOOTHING, _LEAST_SMOOTHING = 0.3, 0.6
# Points with less than this share of the usual power are left out.
_EMPTY = 0.03
_LEAST_NOISE = 0.03
# Over a shorter arc the sample is mostly flat, and fine detail is seen as often as coarse.
_MOST_DIRECTIONS = np.radians(165)


@dataclass(frozen=True, eq=False)
class _Cosines:
    """Along one side of the detector: their `frequency`, and their values at the frames' and a projection's pixels."""

    frequency: Floats
    fine: Floats
    coarse: Floats
    first: float
    step: float

    @classmethod
    def of(cls, places: Floats, cell: float) -> Self:
        if len(places) == 1:
            return cls(np.zeros(1), np.ones((1, 1), np.float32), np.ones((1, 1), np.float32), 0.0, 1.0)
        length = float(np.ptp(places))
        frequency = np.pi * np.arange(max(int(_BAND * length / cell), 3)) / length
        coarse, step = np.linspace(0, length, int(_OVERSAMPLING * length / cell) + 1, retstep=True)
        # The highest ones come near the lattice's own period.
        gain = np.where(frequency > 0, 1, 0.5**0.5) * np.cos(0.35 * np.pi * frequency / frequency[-1])

        def at(x: Floats) -> Floats:
            inside = np.clip(np.minimum(x, length - x) / min(_FADE * cell, length / 3), 0, 1)
            return (gain[:, None] * np.cos(np.outer(frequency, x)) * np.sin(np.pi / 2 * inside) ** 2).astype(np.float32)

        return cls(frequency, at(places - places[0]), at(coarse), float(places[0]), float(step))


class Window:
    """Coefficients are (views, cosines, channels), weighted by the root of the ramp filter, with no level or slope."""

    def __init__(self, frames: Frames, cell: tuple[float, float], arc: float) -> None:
        self.rows, self.columns = _Cosines.of(frames.w, cell[0]), _Cosines.of(frames.u, cell[1])
        ramp = np.hypot(self.columns.frequency, self.columns.frequency[1])[:, None] ** (0.5 * (arc > _MOST_DIRECTIONS))
        ramp = (ramp / ramp[-1]).astype(np.float32)
        self.columns = replace(self.columns, fine=ramp * self.columns.fine, coarse=ramp * self.columns.coarse)
        planes = np.stack(np.broadcast_arrays(1.0, frames.u, frames.w[:, None]))[: 2 + frames.stack]
        planes = (self.rows.fine @ planes @ self.columns.fine.T).reshape(len(planes), -1)
        self._planes = np.linalg.qr(planes.T)[0].astype(np.float32)

    def _level(self, coefficients: Floats) -> Floats:
        return coefficients - self._planes @ (self._planes.T @ coefficients)

    def of_frames(self, values: Floats) -> Floats:
        return self._level((self.rows.fine @ values @ self.columns.fine.T).reshape(len(values), -1, 1))

    def to_frames(self, coefficients: Floats) -> Floats:
        """The adjoint of `of_frames`."""
        return (
            self.rows.fine.T
            @ self._level(coefficients).reshape(len(coefficients), len(self.rows.fine), -1)
            @ self.columns.fine
        )

    def of_projections(self, images: Floats) -> Floats:
        views, rows, columns, channels = images.shape
        lines = self.rows.coarse @ images.reshape(views, rows, -1) if rows > 1 else images
        if channels == 1:
            return self._level((lines.reshape(-1, columns) @ self.columns.coarse.T).reshape(views, -1, 1))
        return self._level((self.columns.coarse @ lines.reshape(-1, columns, channels)).reshape(views, -1, channels))

    def to_projections(self, coefficients: Floats) -> Floats:
        """The adjoint of `of_projections`."""
        (views, _, channels), rows = coefficients.shape, len(self.rows.coarse)
        lines = self._level(coefficients).reshape(views * rows, -1, channels)
        lines = lines[..., 0] @ self.columns.coarse if channels == 1 else self.columns.coarse.T @ lines
        images = self.rows.coarse.T @ lines.reshape(views, rows, -1) if rows > 1 else lines
        return images.reshape(views, self.rows.coarse.shape[1], -1, channels)


def moving(coefficients: Floats) -> Floats:
    """With less weight on what all views share."""
    return coefficients - np.float32(1 - _STATIC) * coefficients.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The places along x3, x2 and x1, and at each point the `power` that the object is expected to have."""

    axes: tuple[Floats, Floats, Floats]
    power: Floats

    @classmethod
    def around(cls, frames: Frames, beam: Cone, cells: float, known: "Lattice | None", work: float = MOST_WORK) -> Self:
        """With so many `cells` across the detector, over all that the views may see."""
        cell, radius = frames.width / cells, (frames.width / 2 + abs(centre_of(beam))) * (1 if frames.fits else _REACH)
        radius = min(radius, _TO_THE_SOURCE / (abs(beam.perspective) + 1e-12))
        lift, tilt, nod, rise = np.abs(beam.pose[:, [Pose.VERTICAL_SHIFT, Pose.ROTATION, Pose.NOD, Pose.RISE]]).max(0)
        lean = np.sin(min(abs(beam.pitch + beam.rise) + abs(beam.tilt) + nod + tilt + rise, np.pi / 2))
        reach = lift + frames.height / 2 * (1 + radius * abs(beam.perspective)) + radius * lean
        area = np.pi * radius**2 if known is None else known.filled.any(axis=0).sum() * known.cell[1] ** 2
        layers = np.clip(1.5 * work / len(beam.pose) / (area / cell**2 + 1), 2 * _LEAST_ROWS, _MOST_ROWS)
        layer = float(np.clip(cell, frames.height / layers, frames.height / _LEAST_ROWS)) or 1.0
        plane = cell * np.arange(-(count := int(radius / cell)), count + 1)
        axes = layer * np.arange(-(count := (int(reach / layer) + 1) * frames.stack), count + 1), plane, plane
        power = np.ones([len(axis) for axis in axes], np.float32) if known is None else known.power
        for index, (new, old) in enumerate(zip(axes, known.axes, strict=True) if known else ()):
            shares = np.array([np.interp(new, old, row) for row in np.eye(len(old))], np.float32)
            power = np.moveaxis(np.tensordot(shares, power, (0, index)), 0, index)
        return cls(axes, power * (np.hypot(plane, plane[:, None]) < radius))

    @property
    def cell(self) -> tuple[float, float]:
        """Along the axis and across it."""
        x3, _, x1 = self.axes
        return float(x3[1] - x3[0]) if len(x3) > 1 else 1.0, float(x1[1] - x1[0])

    @property
    def filled(self) -> Mask:
        return np.asarray(self.power > _EMPTY * np.sum(self.power**2) / (self.power.sum() + 1e-30))

    def points(self, which: Mask) -> Floats:
        return np.column_stack([axis[index] for axis, index in zip(self.axes, np.nonzero(which), strict=True)][::-1])

    def following(self, squares: Floats, seen: Floats) -> Self:
        """With the power that the object has shown, where it was `seen`. The kernel has the object's shape."""
        index = np.nonzero(squares)
        if not len(index[0]):
            return self
        spread = _SMOOTHING**2 * np.cov(index, aweights=squares[index], ddof=0) + _LEAST_SMOOTHING**2 * np.eye(3)
        shape = [fft.next_fast_len(size + size // 3, real=True) for size in squares.shape]
        waves = np.meshgrid(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]), indexing="ij", sparse=True)
        exponent = sum(spread[i, j] * waves[i] * waves[j] for i, j in np.ndindex(3, 3))
        kernel, inside = np.exp(-2 * np.pi**2 * exponent, dtype=np.float32), tuple(map(slice, squares.shape))
        shown, cover = (np.abs(fft.irfftn(fft.rfftn(part, shape) * kernel, shape)[inside]) for part in (squares, seen))
        power = shown / (cover + 0.02) * (self.power > 0)
        return replace(self, power=power / power.max() + 1e-4 * (self.power > 0))


@dataclass(frozen=True, eq=False)
class Volume:
    """Values (points, channels) stand at the lattice's `kept` points, in units of their `scale`.

    `noise` is the variance of a coefficient, where the object's is 1. `seen` is the share of the views that see each
    of the lattice's points.
    """

    lattice: Lattice
    window: Window
    seen: Floats
    kept: Mask
    projector: Projector
    scale: Floats
    noise: float

    @classmethod
    def of(cls, lattice: Lattice, window: Window, beam: Cone, noise: float, seen: Floats | None = None) -> Self:
        if seen is None:
            # A helix shows each part in a few of its views only.
            fields = 1 + np.ptp(beam.pose[:, Pose.VERTICAL_SHIFT]) / (window.rows.step * window.rows.coarse.shape[1])
            few, seen = spread_indices(len(beam.pose), 12 * int(fields)), np.zeros(lattice.power.shape, np.float32)
            probe = _projector(window, beam, lattice.points(lattice.filled), 0).among(few)
            seen[lattice.filled] = probe.back(np.full((len(few), probe.rows, probe.columns), 1 / len(few), np.float32))
        kept = lattice.filled & (seen > 0)
        projector = _projector(window, beam, lattice.points(kept), 1 + (len(lattice.axes[0]) > 1))
        volume = cls(lattice, window, seen, kept, projector, np.sqrt(lattice.power[kept, None], dtype=np.float32), 0.0)
        draw = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), volume.scale.shape)
        size = np.sqrt(np.mean(moving(volume.forward(draw)) ** 2)) + np.float32(1e-30)
        return replace(volume, scale=volume.scale / size, noise=max(noise, _LEAST_NOISE))

    def under(self, beam: Cone) -> Self:
        return replace(self, projector=_projector(self.window, beam, self.projector.points.T, self.projector.power))

    def forward(self, values: Floats) -> Floats:
        scaled, batches = values * self.scale, self._batches(values.shape[1])
        return np.concatenate(
            [self.window.of_projections(self.projector.among(one).forward(scaled)) for one in batches]
        )

    def back(self, coefficients: Floats) -> Floats:
        total = np.zeros((len(self.scale), coefficients.shape[2]), np.float32)
        for one in self._batches(coefficients.shape[2]):
            total += self.projector.among(one).back(self.window.to_projections(coefficients[one]))
        return total * self.scale

    def _batches(self, channels: int) -> list[slice]:
        views = len(self.projector.matrices)
        count = min(views * self.projector.rows * self.projector.columns * channels // _AT_ONCE + 1, views)
        return [slice(views * batch // count, views * (batch + 1) // count) for batch in range(count)]

    def change(self, values: Floats, beam: Cone, move: Move, frames: Frames) -> Floats:
        """How the projections of these values change with a move."""
        amount = per_pixel(frames)[move] * self.window.columns.step / 2
        ends = (moved(beam, step_of(move, np.full(len(beam.pose), side * amount))) for side in (1, -1))
        return np.asarray(np.subtract(*(self.under(end).forward(values) for end in ends)) / np.float32(2 * amount))

    def focused(self, values: Floats) -> Lattice:
        """The lattice, with its power where these values have theirs."""
        squares = np.zeros(self.kept.shape, np.float32)
        squares[self.kept] = (values * self.scale / self.scale.max())[:, 0] ** 2
        return self.lattice.following(squares, self.seen)

    def carried(self, values: Floats, other: "Volume") -> Floats:
        """The values of another volume on the same lattice."""
        whole = np.zeros((*self.kept.shape, 1), np.float32)
        whole[other.kept] = values * other.scale
        return np.asarray(whole[self.kept] / self.scale)

    def solve(
        self, data: Floats, steps: int | list[tuple[float, float]], start: Floats | None = None
    ) -> tuple[Floats, Floats, list[tuple[float, float]]]:
        """Values, residual and the steps taken, by conjugate gradients on all channels as one.

        Given those steps, it is a linear filter that treats any data alike, however far it has converged.
        """
        values = np.zeros((len(self.scale), data.shape[2]), np.float32) if start is None else start.copy()
        residual = data.copy() if start is None else data - moving(self.forward(values))
        direction, before, taken = np.zeros_like(values), np.inf, []
        each: Sequence[tuple[float, float] | None] = [None] * steps if isinstance(steps, int) else steps
        # Only many channels take long.
        for given in tracked(each, "Weighing slow moves", len(each)) if data.shape[2] > 1 else each:
            gradient = self.back(moving(residual)) - np.float32(self.noise) * values
            size = float(np.vdot(gradient, gradient)) + 1e-30
            turn = given[0] if given else size / before
            direction = gradient + np.float32(turn) * direction
            image = moving(self.forward(direction))
            length = (
                given[1]
                if given
                else size / float(np.vdot(image, image) + self.noise * np.vdot(direction, direction) + 1e-30)
            )
            values += np.float32(length) * direction
            residual -= np.float32(length) * image
            before = size
            taken.append((turn, length))
        return values, residual, taken


def _projector(window: Window, beam: Cone, points: Floats, power: int) -> Projector:
    rows, columns = window.rows, window.columns
    shape = rows.coarse.shape[1], columns.coarse.shape[1]
    return Projector.of(beam.matrices(), points, shape, (rows.first, columns.first), (rows.step, columns.step), power)
