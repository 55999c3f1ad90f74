"""Filtered back-projection for any path: each view is filtered in the direction in which its source moves.

On a circle that is Feldkamp's method, and it is exact for a parallel beam on a helix. Where a path misses some of the
object's frequencies, as in laminography and tomosynthesis, edges are sharp but densities are not true.
"""

import numpy as np
from scipy import ndimage

from sinocal.beams import beam_of, projection_matrices, rays, spatial_vectors, trajectory_of
from sinocal.beams.vectors import unit
from sinocal.correct.course import Shape
from sinocal.correct.facing import resampled
from sinocal.correct.redundancy import Passes, faded
from sinocal.model import Record, Scan
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked
from sinocal.support.ramp import ramp_filtered
from sinocal.support.threads import streamed

_OVERSAMPLING = 4
# A step of so many usual ones is a jump, which no view stands for.
_JUMP = 8
# The direction of travel is a mean over this much of the path, which evens out the jitter.
_STEADYING = np.radians(2)
# In half widths of the detector: over this much, a view fades out as a climbing path carries the slice off its edge.
_CLIMBING_FADE, _FADE = 0.6, 0.05
# As a sine: a source that moves more nearly than this along its rays shows nothing new.
_ALONG_THE_RAYS = 0.2
# Splines take too long for more rows of each view than this.
_FEW_ROWS = 8


class Path:
    """The solved `views` of a levelled calibration in the order of their path, with their `matrices` to the pixels."""

    def __init__(self, calibration: Record, shape: Shape) -> None:
        c, beam = calibration, beam_of(calibration)
        self.calibration, self.shape = c, shape
        self.point_source, self.stack = beam.POINT_SOURCE, beam.DIMENSIONS == 2
        self.views: Ints = np.flatnonzero(c.ok)[trajectory_of(c).order]
        self.vectors, self.matrices = spatial_vectors(c)[self.views], projection_matrices(c)[self.views]
        if not self.stack:
            self.matrices[:, 1] = 0

    def pixels(self, point: Floats) -> Floats:
        """The column and row (views, 2) of a point's shadow."""
        return rays.shadows(self.matrices, point[None])[:, 0]

    def voxel(self, point: Floats) -> float:
        """The width of a pixel at this point."""
        width = np.linalg.norm(self.vectors[:, 2], axis=1)
        return float(np.median(width * (self.matrices[:, 2] @ np.append(point, 1))))

    def sight(self, point: Floats) -> Floats:
        """How well each view sees a point, from 0 to 1."""
        half = self.calibration.detector.half_size
        margin = (1 - np.abs(self.pixels(point) + 0.5 - half) / half)[:, : 1 + self.stack].min(axis=1)
        before = self.matrices[:, 2] @ np.append(point, 1) > 0
        return faded(margin, _CLIMBING_FADE if self.shape is Shape.CLIMBING else _FADE) * before

    def travel(self, towards: Floats) -> tuple[Floats, Floats]:
        """The direction in which each view's source moves, or its rays turn, and how far it does so."""
        steps = np.diff(self.vectors[:, 0] if self.point_source else towards, axis=0)
        length = np.linalg.norm(steps, axis=1)
        usual = max(float(np.quantile(length, 0.75)), 1e-12)
        steps = np.pad(steps * (length < _JUMP * usual)[:, None], ((1, 1), (0, 0)), mode="edge")
        own, turn = (steps[1:] + steps[:-1]) / 2, usual / np.median(np.linalg.norm(towards, axis=1))
        tangent = ndimage.gaussian_filter1d(own, min(_STEADYING / turn, len(own) / 50), axis=0)
        tangent = unit(tangent - (not self.point_source) * towards * np.sum(tangent * towards, axis=1, keepdims=True))
        return tangent, np.sum(own * tangent, axis=1)


def back_project_along(scan: Scan, path: Path, centre: Floats, voxel: float, points: Floats, row: int = 0) -> Floats:
    """The attenuation at `points` (3, P), in voxels from the `centre`. A sinogram's geometry serves the scan's `row`.

    Each view is carried along its rays to a plane through the centre, whose u runs with the source.
    """
    first = path.vectors[:, 0]
    towards = centre - first if path.point_source else unit(first)
    tangent, length = path.travel(towards)
    ahead = np.sum(towards * tangent, axis=1)
    normal = towards - ahead[:, None] * tangent
    distance, normal = np.linalg.norm(normal, axis=1), unit(normal)
    sight = path.sight(centre) * (distance > _ALONG_THE_RAYS * np.linalg.norm(towards, axis=1)) * (length != 0)
    passes = Passes(towards, tangent, length, sight, path.shape is not Shape.FIXED)
    counted = np.flatnonzero(passes.counts)
    if len(counted) < 2:
        raise InputError("Fewer than two solved views see this slice. Choose another --height or --row.")
    nearness = path.point_source * voxel / np.maximum(distance, 1e-300)
    frames = np.stack([tangent, np.cross(normal, tangent) * path.stack, normal], axis=1)
    planes = np.zeros((len(first), 4, 3))
    planes[:, :3, :2], planes[:, :, 2] = voxel * frames[:, :2].swapaxes(1, 2), np.append(centre, 1)
    maps = path.matrices @ planes
    frames[:, 0] -= (ahead / np.maximum(distance, 1e-300))[:, None] * normal
    frames[:, 2] *= nearness[:, None]
    matrices = np.dstack([frames, np.tile([0, 0, 1], (len(first), 1))])
    points = np.ascontiguousarray(points, np.float32)
    outline, side = _outline(points), 2 * max(scan.rows * path.calibration.detector.pixel_aspect, scan.columns)
    half = int(np.hypot(scan.columns, scan.rows * path.calibration.detector.pixel_aspect * path.stack) * 0.6)

    def smeared(index: int) -> Floats:
        across, along = rays.shadows(matrices[[index]], outline)[0].clip(-side, side).T
        u, reach = np.arange(-half, half + 1.0), np.abs(across).max() + 2
        w = along.min() + np.arange(np.ceil(np.ptp(along) - 1e-3) + 1)
        at = w if path.stack else w + row - (scan.rows - 1) / 2
        values = resampled(
            scan, int(path.views[index]), maps[index], u, at, 3 if len(w) <= _FEW_ROWS else 1, path.stack
        )
        sideways = nearness[index] * u + ahead[index] / distance[index]
        values /= np.sqrt(1 + sideways**2 + (nearness[index] * w[:, None]) ** 2)
        values *= passes.weights(index, u * voxel * path.point_source) * length[index] / distance[index]
        filtered, origin = ramp_filtered(np.nan_to_num(values), _OVERSAMPLING)
        start = max(int(origin - reach * _OVERSAMPLING), 0)
        image = filtered[None, :, start : int(origin + reach * _OVERSAMPLING)]
        to_pixels = np.array([[_OVERSAMPLING, 0, origin - start], [0, 1, -w[0]], [0, 0, 1]])
        own = (to_pixels @ matrices[[index]]).astype(np.float32)
        return Projector(own, points, len(w), image.shape[2], power=2).back(image)

    total = np.zeros(points.shape[1], np.float32)
    for part in tracked(streamed(smeared, counted.tolist()), "Back-projecting", len(counted)):
        total += part
    return total / np.float32(voxel)


def _outline(points: Floats) -> Floats:
    """A few of them (n, 3), whose shadows reach as far as those of all: the outermost in many directions."""
    ways = np.exp(2j * np.pi * (np.arange(32) + 0.1) / 32)
    rim = points[:2, [int((way.real * points[0] + way.imag * points[1]).argmax()) for way in ways.tolist()]].T * 1.01
    return np.concatenate([np.column_stack([rim, np.full(len(rim), x3)]) for x3 in (points[2].min(), points[2].max())])
