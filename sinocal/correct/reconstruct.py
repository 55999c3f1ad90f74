"""Filtered back-projection along the forward model.

scikit-image's `iradon` takes neither a shift per view nor a fan, and its axis lies on a whole pixel.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sinocal.beams import assumed_poses, beam_of
from sinocal.beams.beam import Beam
from sinocal.correct.align import aligned_views
from sinocal.correct.circular import feldkamp, ideal
from sinocal.model import Record, Scan
from sinocal.support.arrays import Floats, Ints, filled
from sinocal.support.errors import CalibrationError
from sinocal.support.progress import tracked
from sinocal.support.ramp import OVERSAMPLING, ramp_filtered, shares
from sinocal.support.threads import streamed

_BLOCK_PIXELS = 2**16
_VIEWS_AT_ONCE = 64
_PREVIEW_PIXELS = 700
# Beyond this share of the way to a source on a line, the rays no longer cover the detector's width.
_SLICE_DEPTH = 0.6


@dataclass(frozen=True, eq=False)
class Slice:
    """`values` has x1 to the right and x2 up. `extent` is (left, right, bottom, top) in the calibration's unit."""

    values: Floats
    extent: tuple[float, float, float, float]


def slices(scan: Scan, calibration: Record, row: int, compare: bool) -> tuple[Slice, Slice | None]:
    """The slice under the calibration and, to `compare`, a preview under the nominal geometry."""
    step = -(-scan.columns // _PREVIEW_PIXELS)
    if calibration.source_to_detector is not None:
        nominal = replace(ideal(calibration), angle_deg=assumed_poses(calibration))
        return _cone_slice(scan, calibration, row, 1), _cone_slice(scan, nominal, row, step) if compare else None
    raw = scan.sinogram(row, row) if compare or calibration.vertical_shift_px is None else None
    unshifted = replace(calibration, shift_px=np.where(calibration.ok, 0.0, np.nan), vertical_shift_px=None)
    if raw is not None and calibration.vertical_shift_px is None:
        after = back_project(raw, calibration, 1)
    else:
        after = back_project(np.concatenate(list(aligned_views(scan, calibration, range(row, row + 1)))), unshifted, 1)
    if raw is None or not compare:
        return after, None
    poses: dict[str, Any] = {beam_of(calibration).STEPPED[1]: assumed_poses(calibration)}
    return after, back_project(raw, replace(unshifted, **poses), step)


def _cone_slice(scan: Scan, calibration: Record, row: int, step: int) -> Slice:
    values, voxel = feldkamp(scan, calibration, row, step)
    half = len(values) * voxel / 2
    return Slice(values, (-half, half, -half, half))


def back_project(sinogram: Floats, calibration: Record, step: int) -> Slice:
    """The slice of one row, at every `step`th pixel."""
    views = np.flatnonzero(calibration.ok & np.isfinite(sinogram).any(axis=1))
    if len(views) < 2:
        raise CalibrationError(
            "Fewer than two solved views have a signal in this row, so there is no slice. Choose another --row."
        )
    beam, pixel = beam_of(calibration), calibration.detector.pixel_size
    beam, u = beam.with_pose(beam.pose[views]), np.arange(sinogram.shape[1]) - calibration.detector.middle_column
    (x1, obliquity, gain), x2 = _weights(calibration, beam, u, step), u[::-step]
    lines, weight = filled(sinogram[views]) * obliquity, shares(beam.pose[:, 0], np.pi if beam.TURNS else np.inf)
    image = np.zeros((len(x2), len(x1)), dtype=np.float32)
    blocks = np.array_split(np.arange(len(x2)), image.size // _BLOCK_PIXELS + 1)
    # A shadow's place is linear in x2, so two points per column give all the others.
    ends = np.column_stack([np.tile(x1, 2), np.repeat([0.0, 1.0], len(x1))])
    groups = np.array_split(np.arange(len(views)), len(views) // _VIEWS_AT_ONCE + 1)
    for group in tracked(groups, "Back-projecting", len(groups)):
        filtered, origin = ramp_filtered(lines[group] * weight[group, None])
        place = replace(beam, pose=beam.pose[group], points=ends).project()[..., 0]
        base, tip = np.split(place * OVERSAMPLING + origin + 0.5, 2, axis=1)

        def smear(rows: Ints, filtered: Floats = filtered, base: Floats = base, tip: Floats = tip) -> None:
            part, height = image[rows[0] : rows[-1] + 1], x2[rows, None].astype(np.float32)
            for line, start, rate in zip(filtered, *np.array([base, tip - base], np.float32), strict=True):
                part += line.take((start + height * rate).astype(np.intp), mode="clip")

        list(streamed(smear, [block for block in blocks if len(block)]))
    extent = np.array([x1[0] - step / 2, x1[-1] + step / 2, x2[-1] - step / 2, x2[0] + step / 2]) * pixel
    return Slice((image * gain / pixel).astype(np.float32), tuple(extent.tolist()))


def _weights(calibration: Record, beam: Beam, u: Floats, step: int) -> tuple[Floats, Floats, Floats]:
    """A slice's x1, the weights of the views' pixels before they are filtered, and of the slice's afterwards."""
    if calibration.distance is None:
        return u[::step], np.ones(1), (np.hypot(u[::step], u[::-step, None]) <= len(u) / 2).astype(float)
    distance = calibration.distance / calibration.detector.pixel_size
    x1 = np.arange(0.5, min(_SLICE_DEPTH * distance, 2 * len(u)), step)
    slope = (u - beam.pose.sum(axis=1, keepdims=True)) / distance + (calibration.ray_slant or 0.0)
    return x1, 1 / np.hypot(1, slope), distance / (distance - x1) ** 2
