"""Slices of a path that is no circle: across its axis, or parallel to a detector that does not turn."""

import numpy as np
from scipy import ndimage

from sinocal.beams import rays
from sinocal.correct.along_path import Path, back_project_along
from sinocal.correct.course import Shape
from sinocal.correct.reconstruct import Grid, Slice
from sinocal.model import Scan
from sinocal.support.arrays import Floats

# A sample lies within this share of the way from a fixed detector to the source.
_DEEPEST = 0.6
# The search for the sharpest height tries so many, each on so many points a side.
_HEIGHTS, _POINTS = 49, 64


def slice_at(scan: Scan, path: Path, height: float, row: int = 0, like: Path | None = None, most: int = 0) -> Slice:
    """The slice at this height in the levelled frame, with at `most` so many pixels a side.

    To compare it with that of a path `like` this one, it has the same field, and comes from the same pixels.
    """
    centre, voxel, grid = _field(like or path, height)
    if like is not None and path.stack:
        centre[2] = rays.triangulate(path.matrices, like.pixels(centre)[:, None], centre)[0, 2]
    grid = grid.coarser(-(-max(len(grid.x1), len(grid.x2)) // most)) if most else grid
    image = np.zeros(grid.inside.shape, np.float32)
    image[grid.inside] = back_project_along(scan, path, centre, voxel, grid.points, row)
    extent = np.add(grid.extent(voxel), centre[:2].repeat(2))
    return Slice(image, tuple(extent.tolist()), float(centre[2]))


def height_of_row(path: Path, row: float | None = None) -> float:
    """Where on the axis the shadow falls on this row, or else on the detector's middle, as a mean over the views."""
    detector, point = path.calibration.detector, np.zeros(3)
    step = np.array([0, 0, path.voxel(point)])
    for _ in range(3):
        place = path.pixels(point)
        climb = path.pixels(point + step) - place
        point = point + step * np.sum(climb * (detector.half_size - 0.5 - place)) / np.sum(climb**2)
    # An axis that lies along the rows counts as if it stood upright.
    sense = -1 if climb[:, 1].mean() < -abs(climb[:, 0].mean()) else 1
    rows = 0 if row is None else row - detector.middle_row
    return float(point[2] + sense * rows * step[2] / np.linalg.norm(climb, axis=1).mean())


def known_height(path: Path) -> float | None:
    """That of a marker amid the others, or the middle of a sample that is not flat. None if the views have to tell."""
    heights = path.calibration.markers.position[:, 2:].ravel()
    heights = heights[np.isfinite(heights)]
    flat = path.shape in (Shape.FIXED, Shape.LEANING)
    if not len(heights):
        return 0.0 if not path.stack else None if flat else height_of_row(path)
    return float(heights[np.abs(heights - (np.median(heights) if flat else height_of_row(path))).argmin()])


def sharpest_height(scan: Scan, path: Path) -> float:
    """The one at which the middle of the field has the most fine detail."""
    centre, voxel, grid = _field(path, 0.0 if path.shape is Shape.FIXED else height_of_row(path))
    reach = 0.5 * len(grid.x1) if path.shape is Shape.FIXED else 0.4 * min(scan.rows, scan.columns)
    heights = np.linspace(-reach, reach, _HEIGHTS)
    if path.shape is Shape.FIXED and path.point_source:
        source, detector = (path.vectors[:, :2, 2].mean(axis=0) - centre[2]) / voxel
        way = (heights - detector) / (source - detector)
        heights = heights[(way >= 0) & (way <= max(_DEEPEST, (1 + detector / (detector - source)) / 2))]
    x1, x2 = (0.6 * np.linspace(x[0], x[-1], _POINTS) for x in (grid.x1, grid.x2))
    points = np.array(np.meshgrid(x1, x2, heights, indexing="ij"))
    values = back_project_along(scan, path, centre, voxel, points.reshape(3, -1)).reshape(points.shape[1:])
    detail = np.mean((values - ndimage.gaussian_filter(values, (1, 1, 0))) ** 2, axis=(0, 1))
    return float(centre[2] + voxel * heights[detail.argmax()])


def _field(path: Path, height: float) -> tuple[Floats, float, Grid]:
    """What the scan sees at this height: its middle, the size of a voxel there, and the grid about it."""
    (first, middle, *steps), detector = path.vectors.swapaxes(0, 1), path.calibration.detector
    sides = np.stack(steps, axis=1) * 2 * detector.half_size[:, None] / np.linalg.norm(steps[0], axis=1)[:, None, None]
    ray = middle - first if path.point_source else first
    if path.shape is not Shape.FIXED:
        level = np.cross(ray, [0, 0, 1])
        size = np.median(np.abs(np.sum(sides * level[:, None], axis=2)).max(axis=1) / np.linalg.norm(level, axis=1))
        centre, x = np.array([0, 0, height]), _centred(size)
        return centre, path.voxel(centre), Grid(x, x[::-1], len(x) / 2)
    if path.stack:
        centre = np.mean(middle + ray * (height - middle[:, 2:]) / ray[:, 2:], axis=0)
        across, up = np.abs(sides[..., :2].mean(axis=0)).max(axis=0)
    else:
        # One row sees the plane between the source's line and the detector.
        towards = first.mean(axis=0) - middle.mean(axis=0)
        width = detector.columns * detector.pixel_size
        share = min(_DEEPEST, width / np.linalg.norm(towards)) / 2 * path.point_source
        markers = path.calibration.markers.position
        centre = np.append(markers.mean(axis=0), 0) if len(markers) else middle.mean(axis=0) + share * towards
        across = up = detector.columns
    return centre, abs(path.voxel(centre)), Grid(_centred(across), _centred(up)[::-1])


def _centred(size: float) -> Floats:
    count = max(round(size), 2)
    return np.arange(count) - (count - 1) / 2
