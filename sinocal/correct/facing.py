"""Any beam's views, carried along their own rays to an upright plane that faces the source.

That is exact whatever the detector did. The plane holds the axis; for a source on a line it is the detector's.
"""

import numpy as np
from scipy import ndimage

from sinocal.beams import beam_of, on_its_side, projection_matrices, spatial_vectors
from sinocal.correct.circular import enlargement, ideal
from sinocal.model import Record, Scan
from sinocal.support.arrays import Floats, whole

# A spline does not feel pixels that are further away than this.
_SPLINE_REACH = 16
# An axis nearer the middle than this share of the width leaves the field as wide as the detector.
_CENTRED = 0.1


class Facing:
    """Of a levelled calibration. Places on the plane are u across the axis and w along it, in voxels.

    A voxel is a pixel's width at the axis, and w counts from the `level` of the source. In each view, `nearness` is
    the signed inverse of the source's distance from the plane, and `slopes` are those of the ray through u = w = 0.
    `maps` lead from the plane to the pixels.
    """

    def __init__(self, calibration: Record) -> None:
        c, beam = calibration, beam_of(calibration)
        self.calibration, self.turns, self.point_source = c, beam.TURNS, beam.POINT_SOURCE
        self.stack, self.voxel = beam.DIMENSIONS == 2, c.detector.pixel_size / enlargement(c)
        circles = self.turns and self.point_source
        angle_deg = (ideal(c) if circles else c).angle_deg
        self.angle = np.full(c.views, np.pi / 2) if angle_deg is None else np.radians(angle_deg)
        # Of a parallel beam, this is the rays' direction.
        source = spatial_vectors(c)[:, 0] / self.voxel
        self.level = float(source[c.ok, 2].mean()) if circles else 0.0
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        across, depth = source[:, 0] * cos + source[:, 1] * sin, source[:, 1] * cos - source[:, 0] * sin
        self.nearness = self.point_source / depth
        self.slopes = np.column_stack([across, source[:, 2] - self.level]) / depth[:, None]
        planes = np.zeros((c.views, 4, 3))
        planes[:, 0, 0], planes[:, 1, 0], planes[:, 2, 1] = cos, sin, 1
        planes[:, 2:, 2] = self.level, 1 / self.voxel
        self.maps = projection_matrices(c) @ planes

    def matrices(self, height: float) -> Floats:
        """(views, 3, 3), from (x1, x2, 1) in the slice at this height to the homogeneous (u, w)."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        source = np.column_stack([self.slopes, self.nearness])
        matrices = source[..., None] * np.column_stack([sin, -cos, 0 * cos])[:, None]
        matrices[:, 0, :2] += np.column_stack([cos, sin])
        matrices[:, 1:, 2] = height, 1
        return matrices

    def obliquity(self, view: int, u: Floats, w: Floats) -> Floats:
        """The cosine between each ray and the plane's normal."""
        (across, along), nearness = self.slopes[view], self.nearness[view]
        sideways = nearness * u - across + (self.calibration.ray_slant or 0.0)
        return 1 / np.sqrt(1 + sideways**2 + self.stack * (nearness * w[:, None] - along) ** 2)

    def axis_pixels(self, height: float) -> Floats:
        """The column and row (views, 2) of the axis at this height."""
        place = self.maps @ [0, height, 1]
        return place[:, :2] / place[:, 2:]

    def height_at(self, pixels: Floats) -> float:
        """The mean w that the solved views have at this column and row."""
        places = np.linalg.inv(self.maps[self.calibration.ok]) @ np.append(pixels, 1)
        return float(np.mean(places[:, 1] / places[:, 2]))

    def sense(self) -> float:
        """1 if u rises with the columns, or with the rows where the axis lies along them, and else −1."""
        tilt = np.radians(self.calibration.axis_tilt_deg or 0.0)
        return float(np.sign(-np.sin(tilt) if on_its_side(self.calibration) else np.cos(tilt)))

    def ends(self) -> Floats:
        """Where the detector ends in each solved view, as (views, u or w, lowest or highest)."""
        size = 2 * self.calibration.detector.half_size
        edges = np.array([[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]]) * size[:, None] - 0.5
        places = np.linalg.solve(self.maps[self.calibration.ok], np.vstack([edges, np.ones(4)]))
        places = places[:, :2] / places[:, 2:]
        return np.stack([places.min(axis=2), places.max(axis=2)], axis=2)

    def usual_field(self) -> tuple[Floats, Floats]:
        """The places u and w that a usual view covers, a voxel apart."""
        (left, right), (low, high) = np.median(self.ends(), axis=0)
        return np.arange(left + 0.5, right), np.arange(low + 0.5, high)

    @property
    def offset(self) -> float:
        """How far the axis usually lies from the detector's middle, as a share of its width."""
        low, high = np.median(self.ends()[:, 0], axis=0)
        return float(abs(low + high) / 2 / (high - low))

    @property
    def is_offset(self) -> bool:
        """Whether a field as wide as the detector, round the axis, would leave out much of what was measured."""
        return self.offset > _CENTRED

    @property
    def reach(self) -> float:
        """How far from the axis any view has measured."""
        return float(np.abs(self.ends()[:, 0]).max())

    def sample(self, scan: Scan, view: int, u: Floats, w: Floats, order: int) -> Floats:
        """The view at these places, with its edges continued. A sinogram's geometry serves each row alike."""
        return resampled(scan, view, self.maps[view], u, w, order, self.stack)


def resampled(scan: Scan, view: int, to_pixels: Floats, u: Floats, w: Floats, order: int, stack: bool) -> Floats:
    """A view on the plane that a 3 × 3 matrix leads from. Without a `stack`'s geometry, w counts the scan's rows."""
    column, row, scale = to_pixels[..., None, None]
    scale = scale[0] * u + scale[1] * w[:, None] + scale[2]
    column, row = ((part[0] * u + part[1] * w[:, None] + part[2]) / scale for part in (column, row))
    row = row if stack else w + (scan.rows - 1) / 2
    stored, box = scan.stored(view), (_around(row, scan.rows), _around(column, scan.columns))
    values = whole(scan.exposure.attenuation(stored, box))
    if np.isnan(values[0, 0]):
        values = whole(scan.exposure.attenuation(stored))[box]
    row, column = row - box[0].start, column - box[1].start
    if stack:
        return ndimage.map_coordinates(values, [row, column], order=order, mode="nearest")
    lines = zip(values[row.round().astype(int)], column, strict=True)
    return np.array([ndimage.map_coordinates(line, [at], order=order, mode="nearest") for line, at in lines])


def _around(places: Floats, size: int) -> slice:
    """The pixels that an interpolation at these places needs."""
    first, last = (int(min(max(end, 0), size - 1)) for end in (places.min(), places.max()))
    return slice(max(first - _SPLINE_REACH, 0), last + _SPLINE_REACH + 1)
