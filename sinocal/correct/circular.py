"""A cone beam's views as an ideal circular scanner would have taken them, and the slice that they give.

Each view is carried along its own rays to the plane through the axis that faces its source. That is exact whatever the
detector did. What remains is a source that leaves its circle.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sinocal.beams import beam_of, projection_matrices, spatial_vectors
from sinocal.model import Freedom, Record, Scan
from sinocal.support.arrays import Floats, Ints, whole, wrapped
from sinocal.support.progress import tracked
from sinocal.support.ramp import OVERSAMPLING, ramp_filtered, shares
from sinocal.support.threads import streamed

_OWN_RAYS = ("view_source_to_detector", "view_principal_column_px", "view_principal_row_px")
_PER_VIEW = ("rotation_deg", "magnification", "pitch_deg", *_OWN_RAYS)
# Over this share of its width, or of its arc, a scan's weight fades in.
_FADE = 0.15
# An axis nearer the middle than this share of the width leaves the field as wide as the detector.
_CENTRED = 0.1


def ideal(calibration: Record) -> Record:
    """The source circles at one height, and the ray through the axis meets the upright detector's middle square on."""
    c, source = calibration, spatial_vectors(calibration)[:, 0]
    side, angle, level = c.source_side or 1.0, np.asarray(c.angle_deg), np.where(c.ok, 0.0, np.nan)
    turned = wrapped(np.arctan2(-side * source[:, 0], side * source[:, 1]) - np.radians(angle))
    radius, stack = float(np.hypot(*source[c.ok, :2].T).mean()), c.vertical_shift_px is not None
    height = np.array([0, 0, source[c.ok, 2].mean()])[: 2 + stack]
    return replace(
        c,
        markers=replace(c.markers, position=c.markers.position - height),
        angle_deg=angle + np.degrees(turned),
        shift_px=level,
        vertical_shift_px=level if stack else None,
        rotation_centre_px=c.detector.middle_column,
        axis_tilt_deg=0.0 if stack else None,
        axis_pitch_deg=0.0 if stack else None,
        source_to_detector=radius * _enlargement(c),
        source_to_axis=radius,
        principal_column_px=c.detector.middle_column,
        principal_row_px=c.detector.middle_row if stack else None,
        detector_slant_deg=0.0,
        centres=None,
        **dict.fromkeys(_PER_VIEW),  # type: ignore[arg-type]
    )


def _enlargement(calibration: Record) -> float:
    return (calibration.source_to_detector or 1.0) / (calibration.source_to_axis or 1.0)


def remaining_error_px(calibration: Record) -> float:
    """How far the source's departures from its circle move a shadow at the field's edge, as an RMS over the views."""
    source = spatial_vectors(calibration)[calibration.ok, 0]
    radius, half = np.hypot(*source[:, :2].T), calibration.detector.columns / 2
    reach = half * calibration.detector.pixel_size / _enlargement(calibration) / radius.mean()
    return float(np.hypot(source[:, 2].std(), reach * radius.std()) / radius.mean() * half)


class Facing:
    """Each view on the plane through the axis that faces its source. Lengths are in voxels: pixels at the axis."""

    def __init__(self, scan: Scan, calibration: Record) -> None:
        self.scan, self.voxel = scan, calibration.detector.pixel_size / _enlargement(calibration)
        self.source, self.stack = (
            spatial_vectors(calibration)[:, 0] / self.voxel,
            calibration.vertical_shift_px is not None,
        )
        self.level, self.angle = (
            self.source[calibration.ok, 2].mean(),
            np.radians(np.asarray(ideal(calibration).angle_deg)),
        )
        planes = np.zeros((scan.views, 4, 3))
        planes[:, 0, 0], planes[:, 1, 0], planes[:, 2, 1] = np.cos(self.angle), np.sin(self.angle), 1
        planes[:, 2:, 2] = self.level, 1 / self.voxel
        self.maps = projection_matrices(calibration) @ planes

    def sample(self, view: int, u: Floats, w: Floats, order: int) -> Floats:
        """The view at these places on that plane. A sinogram's geometry serves each of a stack's rows alike."""
        values, (column, row, scale) = whole(self.scan.view(view)), self.maps[view][..., None, None]
        scale = scale[0] * u + scale[1] * w[:, None] + scale[2]
        column, row = ((part[0] * u + part[1] * w[:, None] + part[2]) / scale for part in (column, row))
        if not self.stack:
            row = np.broadcast_to(w[:, None] + (self.scan.rows - 1) / 2, column.shape)
        if len(values) == 1:
            return ndimage.map_coordinates(values[0], column, order=order, mode="nearest")[None]
        return ndimage.map_coordinates(values, [row, column], order=order, mode="nearest")

    def ends(self, views: Ints) -> tuple[float, float]:
        """Where the detector usually ends on that plane, to either side of the axis."""
        size = np.array([self.scan.columns, self.scan.rows])
        corners = np.array([[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]]) * size[:, None] - 0.5
        places = np.linalg.solve(self.maps[views], np.vstack([corners, np.ones(4)]))
        across = np.median(places[:, 0] / places[:, 2], axis=0)
        return float(across.min()), float(across.max())


def feldkamp(scan: Scan, calibration: Record, row: int, step: int) -> tuple[Floats, float]:
    """The slice at the height of an aligned `row`, through each view's own source, and its voxels' size."""
    facing, views = Facing(scan, calibration), np.flatnonzero(calibration.ok)
    low, high = facing.ends(views)
    size = scan.columns if abs(low + high) < 2 * _CENTRED * scan.columns else 2 * int(max(-low, high))
    u, height = np.arange(size) - (size - 1) / 2, row - (scan.rows - 1) / 2
    x1, x2 = u[::step].astype(np.float32), u[::-step, None].astype(np.float32)
    radius, (arc, share) = np.hypot(*facing.source[:, :2].T), _arc(facing.angle[views])
    side = float(np.sign(beam_of(calibration).rays()[Freedom.PERSPECTIVE]))

    def smeared(index: int) -> Floats:
        view = views[index]
        cos, sin, lift = np.cos(facing.angle[view]), np.sin(facing.angle[view]), facing.source[view, 2] - facing.level
        gain = 1 / np.maximum(1 + (x1 * sin - x2 * cos) * np.float32(side / radius[view]), 0.1)
        down = np.clip(lift + (height - lift) * gain, -scan.rows, scan.rows) if facing.stack else np.array([height])
        w = down.min() + np.arange(np.ceil(np.ptp(down)) + 1)
        fan = np.arctan(u / radius[view])
        own = _covered(arc, facing.angle[view], u, low, high)
        other = _covered(arc, facing.angle[view] + np.pi + 2 * side * fan, -u, low, high)
        slope = radius[view] / np.sqrt(radius[view] ** 2 + u**2 + facing.stack * (w[:, None] - lift) ** 2)
        lines, origin = ramp_filtered(np.nan_to_num(facing.sample(view, u, w, 1)) * slope * own / (own + other))
        column = np.clip((x1 * cos + x2 * sin) * gain * OVERSAMPLING + origin + 0.5, 0, lines.shape[1] - 1)
        place = np.clip(down - w[0], 0, len(w) - 1)
        first = place.astype(np.intp) * lines.shape[1] + column.astype(np.intp)
        below, above = lines.take(first), lines.take(first + lines.shape[1], mode="clip")
        return (below + place % 1 * (above - below)) * gain**2 * share[index]

    image = sum(tracked(streamed(smeared, range(len(views))), "Back-projecting", len(views)))
    return (image * (np.hypot(x1, x2) <= size / 2) / facing.voxel).astype(np.float32), facing.voxel * step


def _arc(angle: Floats) -> tuple[tuple[float, float] | None, Floats]:
    """Where the views begin and how far they reach, or None for a whole turn; and the range that each stands for."""
    around = np.sort(angle % (2 * np.pi))
    gaps, share = np.diff(around, append=around[0] + 2 * np.pi), shares(angle, 2 * np.pi)
    if share.sum() > 0.97 * 2 * np.pi:
        return None, share
    return (around[(gaps.argmax() + 1) % len(gaps)] - share.mean() / 2, 2 * np.pi - gaps.max() + share.mean()), share


def _covered(arc: tuple[float, float] | None, angle: Floats, u: Floats, low: float, high: float) -> Floats:
    """How far inside the scan a ray lies, from nearly 0 to 1. A line that is measured twice is shared by that."""

    def faded(inside: Floats, width: float) -> Floats:
        return np.sin(np.pi / 2 * np.clip(inside / width, 0, 1)) ** 2 + 1e-6

    weight = faded(np.minimum(u - low, high - u), max(min(_FADE * (high - low), 2 * min(-low, high)), 1))
    if arc is None:
        return weight
    along = (angle - arc[0]) % (2 * np.pi)
    return weight * faded(np.minimum(along, arc[1] - along), _FADE * arc[1])
