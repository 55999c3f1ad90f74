"""Slices that are cheap for a scan of any size: from a binned sample of its views, at a telling height."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from sinocal.beams import assumed_poses, on_its_side, poses_of
from sinocal.beams.vectors import as_table, in_space
from sinocal.correct.along_path import Path
from sinocal.correct.course import Course, Shape, course_of, uncalibrated
from sinocal.correct.facing import Facing
from sinocal.correct.planes import known_height, sharpest_height, slice_at
from sinocal.correct.reconstruct import Grid, Slice, back_project, field, nominal
from sinocal.correct.slab import slab_at, specimen_depth
from sinocal.markerless.volume import TILT_SERIES
from sinocal.model import Detector, Record, Scan
from sinocal.support.arrays import Floats, Ints, Mask, filled, spread_indices
from sinocal.support.progress import tracked
from sinocal.support.threads import streamed

_PIXELS = 480
_LEAST_VIEWS, _MOST_VIEWS = 180, 400
# In pixels: what may be read of the scan, and kept of it.
_MOST_READ, _MOST_KEPT = 2**29, 2**25
# The slope of the rays at which a cone's own artefacts make a slice half as telling.
_OFF_THE_PLANE = 0.04
_ZOOMED_PIXELS = 72
_USUAL_EDGES = 0.9


@dataclass(frozen=True, eq=False)
class Preview:
    """A `scan` that was binned by `factor`, with its views in order, and its slices."""

    scan: Scan
    factor: int
    course: Course
    before: Slice
    after: Slice


@dataclass(frozen=True, eq=False)
class CirclePreview(Preview):
    """With the binned scan's geometry, in which the slices lie at `height`."""

    facing: Facing
    height: float

    def sinograms(self) -> list[tuple[Floats, Floats]]:
        """Before and after: the views' lines at the slices' height, and their distances from the axis in pixels."""
        both = []
        for facing, height in (nominal(self.facing, self.height), (self.facing, self.height)):
            u, w = facing.usual_field()[0], np.array([height])
            lines = np.concatenate([facing.sample(self.scan, view, u, w, 1) for view in range(self.scan.views)])
            both.append((lines, u * self.factor))
        return both

    def at_centres(self, errors_px: Floats) -> list[Slice]:
        """The most detailed part of the slice, with the axis moved by so many of the detector's columns or rows."""
        grid = field(self.facing)
        size = min(_ZOOMED_PIXELS, max(len(grid.x1) // 3, 2))
        edges = ndimage.gaussian_gradient_magnitude(self.after.values, 1.5)
        edges = edges if len(self.facing.calibration.markers) else _tamed(edges)
        # The field's rim is an edge too.
        clear = np.hypot(grid.x1, grid.x2[:, None]) < max(grid.radius - 0.75 * size - 4, 1)
        best = np.unravel_index(np.argmax(ndimage.gaussian_filter(edges**2, size / 6) * clear), edges.shape)
        rows, columns = (slice(start := max(int(at) - size // 2, 0), start + size) for at in best)
        c = self.facing.calibration
        step = c.detector.pixel_aspect if on_its_side(c) else 1.0
        errors = (errors_px * step * self.facing.sense() / self.factor).tolist()
        return back_project(self.scan, self.facing, self.height, Grid(grid.x1[columns], grid.x2[rows]), errors)


@dataclass(frozen=True, eq=False)
class SlabPreview(Preview):
    """Its slices are slabs in the specimen's plane, and their `height` is the depth from the axis."""


def preview(scan: Scan, calibration: Record) -> Preview:
    """Each view of the sample is read once."""
    course = course_of(calibration)
    levelled = course.levelled(calibration)
    if course.shape is not Shape.CIRCLE:
        return _along_path(scan, levelled, course)
    solved = np.flatnonzero(levelled.ok)
    in_order = solved[np.argsort(poses_of(levelled)[2][solved])]
    if _is_a_tilt_series(levelled):
        return _slab(scan, levelled, course, in_order)
    grid = field(Facing(levelled))
    small, record, factor = _small(scan, levelled, in_order, max(len(grid.x1), len(grid.x2)))
    facing = Facing(record)
    height, grid = _telling_height(small, facing) if facing.stack else 0.0, field(facing)
    (before,), (after,) = back_project(small, *nominal(facing, height), grid), back_project(small, facing, height, grid)
    return CirclePreview(small, factor, course, before, after, facing, height)


def _is_a_tilt_series(calibration: Record) -> bool:
    if calibration.vertical_shift_px is None or calibration.source_to_detector is not None:
        return False
    return bool(np.radians(np.ptp(poses_of(calibration)[2][calibration.ok])) < TILT_SERIES)


def _slab(scan: Scan, calibration: Record, course: Course, views: Ints) -> SlabPreview:
    """It is binned further than a slice, against the noise."""
    small, record, factor = _small(scan, calibration, views, 3 * max(scan.rows, scan.columns) // 2)
    path, before = Path(record, Shape.CIRCLE), Path(uncalibrated(record, Shape.CIRCLE), Shape.CIRCLE)
    seen = Facing(record).usual_field()
    depth = specimen_depth(small, path, seen)
    return SlabPreview(small, factor, course, slab_at(small, before, depth, seen), slab_at(small, path, depth, seen))


def flat_height(scan: Scan, calibration: Record) -> float:
    """Where a levelled calibration's sample lies over a fixed detector."""
    path = Path(calibration, Shape.FIXED)
    if (height := known_height(path)) is not None:
        return height
    small, record, _ = _small(scan, calibration, path.views, max(scan.rows, scan.columns))
    return sharpest_height(small, Path(record, Shape.FIXED))


def _along_path(scan: Scan, calibration: Record, course: Course) -> Preview:
    whole = Path(calibration, course.shape)
    views, height = whole.views, known_height(whole)
    if height is not None and course.shape is Shape.CLIMBING:
        views = views[whole.sight(np.array([0, 0, height])) > 0]
    small, record, factor = _small(scan, calibration, views, max(scan.rows, scan.columns))
    path, before = Path(record, course.shape), Path(uncalibrated(record, course.shape), course.shape)
    height = sharpest_height(small, path) if height is None else height
    return Preview(small, factor, course, slice_at(small, before, height, like=path), slice_at(small, path, height))


def _small(scan: Scan, calibration: Record, solved: Ints, side: int) -> tuple[Scan, Record, int]:
    """A binned sample of these views, for a slice with this side; its calibration; and the factor.

    Where a sinogram was calibrated, it is that sinogram's.
    """
    stack = calibration.vertical_shift_px is not None
    count = int(np.clip(_MOST_READ // (scan.rows * scan.columns), _LEAST_VIEWS, _MOST_VIEWS))
    views, factor = solved[spread_indices(len(solved), count)], -(-side // _PIXELS)
    if stack:
        fitting = int(np.ceil(np.sqrt(len(views) * scan.rows * scan.columns / _MOST_KEPT)))
        factor = min(max(factor, fitting), scan.rows, scan.columns)

    def read(view: int) -> Floats:
        if stack:
            return scan.exposure.coarse(scan.stored(view), factor)
        line = filled(scan.line(view, *(calibration.sinogram_rows or (0, None)))[None])
        return line[:, : scan.columns // factor * factor].reshape(1, -1, factor).mean(axis=2)

    frame: Any = np.dtype((np.float32, (scan.rows // factor if stack else 1, scan.columns // factor)))
    each_read = streamed(read, views.tolist()) if scan.rows > 1 else map(read, views.tolist())
    small = Scan.of(np.fromiter(tracked(each_read, "Reading the views", len(views)), frame, len(views)))
    each: dict[str, Any] = {name: v[views] for name, v in vars(calibration).items() if isinstance(v, np.ndarray)}
    # Equal steps count along the whole scan, in its own order.
    each["nominal_angle_deg"] = assumed_poses(calibration)[views]
    detector = Detector(
        small.columns, small.rows, calibration.detector.pixel_size * factor, calibration.detector.pixel_aspect
    )
    return small, _on_binned(replace(calibration, **each), detector, factor), factor


def _on_binned(calibration: Record, detector: Detector, factor: int) -> Record:
    """The same geometry on a binned detector, which lacks a remainder at its far edges."""
    across, down = calibration.detector.half_size / factor - detector.half_size
    corner = (1 / factor - 1) / 2
    offsets = {"shift_px": across, "vertical_shift_px": down} | {
        f"{own}principal_{name}_px": corner for own in ("", "view_") for name in ("column", "row")
    }
    changes = {k: v / factor + offset for k, offset in offsets.items() if (v := getattr(calibration, k)) is not None}
    for name in ("vectors", "start_vectors"):
        if (table := getattr(calibration, name)) is not None:
            vectors, dimensions = in_space(table, 0.0), table.shape[1] // 6
            vectors[:, 2:] *= factor
            vectors[:, 1] -= np.array([across, down]) @ vectors[:, 2:]
            changes[name] = as_table(vectors, dimensions)
    return replace(calibration, detector=detector, **changes)


def _tamed(edges: Floats) -> Floats:
    """With the strongest cut down, so that many edges count for more than one dense piece, which may lie loose."""
    most = np.quantile(np.abs(edges), _USUAL_EDGES)
    return np.clip(edges, -most, most) if most > 0 else edges


def _telling_height(scan: Scan, facing: Facing) -> float:
    """That of a marker, or else of the most detail. Either lies well inside the views, and near the source's plane."""
    (low, high), radius = np.median(facing.ends()[:, 1], axis=0), field(facing).radius

    def well_inside(w: Floats) -> Mask:
        return np.abs(w - (low + high) / 2) <= 0.35 * (high - low)

    markers = facing.calibration.markers.position / facing.voxel - [0, 0, facing.level]
    heights = markers[well_inside(markers[:, 2]) & (np.hypot(*markers[:, :2].T) < radius), 2]
    if len(heights):
        return float(heights[np.abs(heights).argmin()])
    u, w = facing.usual_field()
    views = np.nan_to_num([facing.sample(scan, view, u, w, 1) for view in spread_indices(scan.views, 16).tolist()])
    edges = _tamed(ndimage.gaussian_filter(views, (0, 1, 1.5), order=(0, 0, 1), mode="nearest"))
    # What all views show alike belongs to the detector, or is round about the axis.
    detail = edges.var(axis=0).mean(axis=1) + 0.05 * np.mean(edges**2, axis=(0, 2))
    # Where the axis leans, as in laminography, one slice casts its shadow on many rows.
    spread = min(np.abs(facing.slopes[:, 1]).mean() * radius, len(w))
    detail = ndimage.gaussian_filter1d(detail, spread + 0.1, mode="constant") * well_inside(w)
    return float(w[np.argmax(detail / (1 + (w * np.abs(facing.nearness).mean() / _OFF_THE_PLANE) ** 2))])
