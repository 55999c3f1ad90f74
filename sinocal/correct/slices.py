"""One slice of a scan on any path, and the same without the calibration."""

from typing import Any

from sinocal.correct.align import aligned_detector
from sinocal.correct.along_path import Path
from sinocal.correct.course import Course, Shape, uncalibrated
from sinocal.correct.facing import Facing
from sinocal.correct.planes import height_of_row, slice_at
from sinocal.correct.preview import flat_height
from sinocal.correct.reconstruct import Slice, back_project, field, nominal
from sinocal.model import Record, Scan
from sinocal.support.errors import InputError

_BEFORE_PIXELS = 700


def slices(
    scan: Scan, calibration: Record, course: Course, row: int | None, height: float | None, compare: bool
) -> tuple[Slice, Slice | None]:
    """The slice at a `row` or at a `height` in the calibration's frame and, to `compare`, a coarser one without it."""
    c, stack = course.levelled(calibration), calibration.vertical_shift_px is not None
    if height is not None and not stack:
        raise InputError("This calibration is of one row, and has no heights. Leave out --height.")
    if row is not None and stack and course.shape is Shape.FIXED:
        raise InputError(
            "The slices of this scan are parallel to the detector, so no row picks one. Give --height, which is "
            f"{course.names()[2]} in the calibration's unit."
        )
    upright = aligned_detector(c) if course.shape is Shape.CIRCLE else c.detector
    if row is not None and not 0 <= row < upright.rows:
        raise InputError(f"--row must be from 0 to {upright.rows - 1}, but it is {row}.")
    level = None if height is None else height - course.offsets[2]
    line = upright.rows // 2 if row is None else row
    if course.shape is Shape.CIRCLE:
        facing = Facing(c)
        row_height = upright.pixel_size * upright.pixel_aspect / c.detector.pixel_size if stack else 1
        w = (line - upright.middle_row) * row_height
        w, grid = w if level is None else level / facing.voxel - facing.level, field(facing)
        (low, high) = facing.ends()[:, 1, 0].min(), facing.ends()[:, 1, 1].max()
        if level is not None and not low <= w <= high:
            ends = ((end + facing.level) * facing.voxel + course.offsets[2] for end in (low, high))
            raise InputError("--height must be from {:.4g} to {:.4g}, which the views see.".format(*ends))
        coarser = grid.coarser(-(-len(grid.x2) // _BEFORE_PIXELS))
        (after,) = back_project(scan, facing, w, grid)
        return after, back_project(scan, *nominal(facing, w), coarser)[0] if compare else None
    path = Path(c, course.shape)
    if level is None:
        level = flat_height(scan, c) if course.shape is Shape.FIXED else height_of_row(path, row)
    after = slice_at(scan, path, level, line)
    if not compare:
        return after, None
    return after, slice_at(scan, Path(uncalibrated(c, course.shape), course.shape), level, line, path, _BEFORE_PIXELS)


def place_of(part: Slice, course: Course) -> dict[str, Any]:
    """In the calibration's frame: the slice's middle, its directions, its pixels' size, and what --height gives it."""
    left, right, bottom, top = part.extent
    middle = course.origin + [(left + right) / 2, (bottom + top) / 2, part.height] @ course.axes
    return {
        "middle": middle.tolist(),
        "right": course.axes[0].tolist(),
        "up": course.axes[1].tolist(),
        "pixel_size": part.pixel_size,
        "height": float(middle @ course.axes[2]),
    }
