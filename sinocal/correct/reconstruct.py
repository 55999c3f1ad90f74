"""Filtered back-projection for a circle in any beam: that of Feldkamp, Davis and Kress, through each view's own rays.

It is the exact one for a parallel beam, and in the plane of a source that circles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinocal.beams import on_its_side
from sinocal.correct.course import Shape, uncalibrated
from sinocal.correct.facing import Facing
from sinocal.correct.redundancy import Redundancy
from sinocal.model import Scan
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.errors import CalibrationError
from sinocal.support.progress import tracked
from sinocal.support.ramp import ramp_filtered
from sinocal.support.threads import streamed

_OVERSAMPLING = 4
# Views are filtered in groups of at most so many, and of so many pixels.
_VIEWS_AT_ONCE, _PIXELS_AT_ONCE = 64, 2**19
# Beyond this share of the way to a source on a line, the rays no longer cover the detector's width.
_SLICE_DEPTH = 0.6


@dataclass(frozen=True, eq=False)
class Slice:
    """In a levelled calibration's frame and unit, with x1 to the right and x2 up, at x3 = `height`.

    `extent` is (left, right, bottom, top).
    """

    values: Floats
    extent: tuple[float, float, float, float]
    height: float

    @property
    def pixel_size(self) -> float:
        return (self.extent[1] - self.extent[0]) / self.values.shape[1]


@dataclass(frozen=True, eq=False)
class Grid:
    """A slice's columns `x1` and rows `x2`, `step` voxels apart. It is empty beyond the `radius`."""

    x1: Floats
    x2: Floats
    radius: float = np.inf
    step: int = 1

    @property
    def inside(self) -> Mask:
        return self.x1**2 <= self.radius**2 - self.x2[:, None] ** 2

    @property
    def points(self) -> Floats:
        """Those inside, as (3, P)."""
        inside = self.inside
        points = np.zeros((3, inside.sum()), np.float32)
        points[0], points[1] = (np.broadcast_to(x, inside.shape)[inside] for x in (self.x1, self.x2[:, None]))
        return points

    def coarser(self, step: int) -> "Grid":
        """Every `step`th point."""
        return Grid(self.x1[::step], self.x2[::step], self.radius, self.step * step)

    def extent(self, voxel: float) -> tuple[float, float, float, float]:
        ends = np.array([self.x1[0], self.x1[-1], self.x2[-1], self.x2[0]]) + np.array([-1, 1, -1, 1]) * self.step / 2
        return tuple((ends * voxel).tolist())


def field(facing: Facing) -> Grid:
    """What the scan sees. With a detector that is set off to one side, a turn sees up to twice its width."""
    c, rays = facing.calibration, Redundancy(facing)
    size = round(c.detector.rows * c.detector.pixel_aspect) if on_its_side(c) else c.detector.columns
    if rays.by_ray and facing.is_offset:
        size = 2 * min(int(np.ceil(facing.reach)), 2 * size)
    u = np.arange(size) - (size - 1) / 2
    if c.distance is None:
        return Grid(u, u[::-1], size / 2)
    depth = np.arange(0.5, min(_SLICE_DEPTH * abs(c.distance) / facing.voxel, 2 * size))
    return Grid(depth if c.distance > 0 else -depth[::-1], u[::-1])


def nominal(facing: Facing, height: float) -> tuple[Facing, float]:
    """The geometry that one would take without a calibration, and the height at which it uses the same pixels."""
    c = facing.calibration
    before = Facing(uncalibrated(c, Shape.CIRCLE))
    return before, before.height_at(facing.axis_pixels(height)[c.ok].mean(axis=0)) if facing.stack else height


def back_project(
    scan: Scan, facing: Facing, height: float, grid: Grid, errors: Sequence[float] = (0.0,)
) -> list[Slice]:
    """The slice at this height above the source's level, for each of these `errors` of the axis' place along u."""
    views = np.flatnonzero(facing.calibration.ok)
    _require_views(len(views))
    rays, inside, points, matrices = Redundancy(facing), grid.inside, grid.points, facing.matrices(height)
    reach, lowest, rows = _shadows(facing, matrices, grid, height)
    reach += max(map(abs, errors)) + 2
    half = int(min(facing.reach, 2 * max(scan.rows, scan.columns)))
    # With its samples on the pixels, an upright view is not blurred by being resampled.
    phase = 0.5 - (facing.sense() * facing.axis_pixels(height)[:, int(on_its_side(facing.calibration))] + 0.5) % 1
    # A cone's slice needs many rows of each view, for which splines take too long.
    order = 1 if facing.point_source and facing.stack else 3

    def weighted(view: int) -> Floats:
        u, w = np.arange(-half, half + 1) + phase[view], lowest[view] + np.arange(rows)
        values = facing.sample(scan, view, u, w, order) * facing.obliquity(view, u, w) * rays.weights(view, u)
        return values.astype(np.float32)

    def smeared(group: Ints) -> tuple[Floats, int]:
        lines = np.stack([weighted(view) for view in group])
        filtered, origin = ramp_filtered(np.nan_to_num(lines).reshape(-1, lines.shape[2]), _OVERSAMPLING)
        first, last = max(int(origin - reach * _OVERSAMPLING), 0), int(origin + reach * _OVERSAMPLING)
        images = filtered[:, first:last].reshape(len(group), rows, -1)
        to_pixels, parts = np.tile(np.diag([_OVERSAMPLING, 1.0, 1.0]), (len(group), 1, 1)), []
        to_pixels[:, 1, 2] = -lowest[group]
        for error in errors:
            to_pixels[:, 0, 2] = origin - first + (error - phase[group]) * _OVERSAMPLING
            own = np.insert(to_pixels @ matrices[group], 2, 0, axis=2).astype(np.float32)
            parts.append(Projector(own, points, rows, images.shape[2], power=2).back(images))
        return np.array(parts), int(np.isfinite(lines).any(axis=(1, 2)).sum())

    at_once = int(np.clip(_PIXELS_AT_ONCE // (2 * half * rows + 1), 1, _VIEWS_AT_ONCE))
    groups = np.array_split(views, -(-len(views) // at_once))
    total, lit = np.zeros((len(errors), points.shape[1]), np.float32), 0
    for part, count in tracked(streamed(smeared, groups), "Back-projecting", len(groups)):
        total += part
        lit += count
    _require_views(lit)
    images = np.zeros((len(errors), *inside.shape), np.float32)
    for image, values in zip(images, total, strict=True):
        image[inside] = values / facing.voxel
    return [Slice(image, grid.extent(facing.voxel), (height + facing.level) * facing.voxel) for image in images]


def _require_views(count: int) -> None:
    if count < 2:
        raise CalibrationError("Fewer than two solved views have a signal, so there is no slice. Check the scan.")


def _shadows(facing: Facing, matrices: Floats, grid: Grid, height: float) -> tuple[float, Floats, int]:
    """How far the slice's shadows reach across the axis, the lowest w in each view, and how many rows they cover."""
    inside, ok = grid.inside, facing.calibration.ok
    rows = np.flatnonzero(inside.any(axis=1))
    rows = rows[spread_indices(len(rows), 257)]
    x1 = np.concatenate([grid.x1[inside[rows].argmax(axis=1)], grid.x1[::-1][inside[rows, ::-1].argmax(axis=1)]])
    outline = matrices @ np.array([x1, np.tile(grid.x2[rows], 2), np.ones(len(x1))])
    u, w = (outline[:, :2] / np.maximum(outline[:, 2:], 0.1)).swapaxes(0, 1)
    side = 2 * facing.calibration.detector.half_size.max()
    w = np.clip(w, -side, side) if facing.stack else np.full(w.shape, height)
    return float(np.abs(u[ok]).max()), w.min(axis=1), int(np.ceil(np.ptp(w[ok], axis=1).max() - 1e-3)) + 1
