"""What kind of path a calibration's views take, and the frame in which its slices lie level."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sinocal.beams import assumed_poses, beam_of, meant_trajectory, on_its_side, spatial_vectors, trajectory_of
from sinocal.beams.beam import Pose
from sinocal.beams.upright import cone_through
from sinocal.beams.vectors import as_table, in_space, translated, unit, with_rows
from sinocal.correct.circular import ideal
from sinocal.model import Record
from sinocal.support.arrays import Floats, equal_steps, wrapped
from sinocal.support.errors import InputError

# Rays that lean against the slices by more than this make laminography, and so much spread in that a rocking path.
_LEANING, _ROCKING = np.radians(10), np.radians(3)
# As a share of the field's height, and in pixels: a spread of the views' heights beyond both is no mere drift.
_CLIMBING, _DRIFT_PX = 0.15, 10
# Jitter spreads by about one of its usual steps, and a climb by more than so many.
_STEPS = 3
# As a cosine: a direction that is named after one of the frame's axes.
_ALONG = np.cos(np.radians(2))


class Shape(Enum):
    """Each value completes "This scan's path is …". Whatever needs no more than a circle's methods counts as one."""

    CIRCLE = "a circle"
    LEANING = "a circle whose axis leans to the rays"
    CLIMBING = "a turn that climbs along its axis"
    ROCKING = "a turn that rocks"
    FIXED = "a sweep over a detector that does not turn"


@dataclass(frozen=True, eq=False)
class Course:
    """In the calibration's frame, a slice has the first of the `axes` to the right and the second up.

    The third is the rotation axis, which passes through the `origin`, or the normal of a detector that does not turn.
    """

    shape: Shape
    axes: Floats
    origin: Floats

    def names(self) -> list[str]:
        """Of the three axes: the calibration's own where they are those, and else the directions in numbers."""
        nearest = np.abs(self.axes).argmax(axis=1)
        return [
            f"{'−' * bool(axis[k] < 0)}x{k + 1}"
            if abs(axis[k]) > _ALONG
            else f"({', '.join(f'{part:z.2f}' for part in axis)})·x"
            for axis, k in zip(self.axes, nearest, strict=True)
        ]

    @property
    def offsets(self) -> Floats:
        """The origin's place along each of the axes."""
        return np.asarray(self.axes @ self.origin)

    def levelled(self, calibration: Record) -> Record:
        """The calibration in this frame."""
        c, beam = calibration, beam_of(calibration)
        if c.vectors is None:
            return c

        def moved(table: Floats) -> Floats:
            vectors = translated(in_space(table, c.detector.pixel_size), -self.origin, beam.POINT_SOURCE)
            return as_table(vectors @ self.axes.T, beam.DIMENSIONS)

        size = beam.DIMENSIONS + 1
        markers = replace(c.markers, position=(c.markers.position - self.origin[:size]) @ self.axes[:size, :size].T)
        start = None if c.start_vectors is None else moved(c.start_vectors)
        return _summed_up(replace(c, vectors=moved(c.vectors), start_vectors=start, markers=markers))


def course_of(calibration: Record) -> Course:
    """The frame is that of the start, if there was one, and else the calibration's own."""
    c, stack, point = calibration, calibration.vertical_shift_px is not None, beam_of(calibration).POINT_SOURCE
    axes: Floats = np.eye(3)
    origin: Floats = np.zeros(3)
    if c.vectors is not None:
        path = meant_trajectory(c)
        axes, origin = path.axes, path.origin * c.detector.pixel_size
        if not path.turns:
            return Course(Shape.FIXED, _over_detector(path.vectors @ axes) if stack else axes, origin)
    if not stack:
        return Course(Shape.CIRCLE, axes, origin)
    return Course(_shape(translated(spatial_vectors(c)[c.ok], -origin, point) @ axes.T, point, c), axes, origin)


def on_a_circle(calibration: Record, need: str, remedy: str) -> Record:
    """The calibration, levelled. Refuses a start's path that is no circle, with this need and this remedy."""
    course = course_of(calibration)
    # Without a start the views are those of a circle, however far they stray.
    if course.shape is not Shape.CIRCLE and calibration.vectors is not None:
        raise InputError(f"{need}, but this scan's path is {course.shape.value}. {remedy}")
    return course.levelled(calibration)


def uncalibrated(calibration: Record, shape: Shape) -> Record:
    """The geometry that one would take without this levelled calibration: its start, if it had one.

    Else it has no shifts but a steady climb, and the axis in the middle, upright to the nearest quarter turn.
    """
    c, still = calibration, np.where(calibration.ok, 0.0, np.nan)
    if c.vectors is not None:
        return _summed_up(replace(c, vectors=c.vectors if c.start_vectors is None else c.start_vectors))
    poses = assumed_poses(c)
    changes: dict[str, Any] = {beam_of(c).STEPPED[1]: poses, "shift_px": still}
    changes |= dict.fromkeys(("rotation_deg", "magnification", "pitch_deg"))
    if c.vertical_shift_px is not None:
        changes |= {"vertical_shift_px": still, "axis_tilt_deg": 90.0 * round((c.axis_tilt_deg or 0.0) / 90)}
        changes |= {"axis_pitch_deg": 0.0 if shape is Shape.CIRCLE else c.axis_pitch_deg}
    if shape is Shape.CLIMBING:
        name = "shift_px" if on_its_side(c) else "vertical_shift_px"
        changes[name] = equal_steps(getattr(c, name), c.ok) + still
    return replace(ideal(c) if c.source_to_detector and shape is Shape.CIRCLE else c, **changes)


def _over_detector(vectors: Floats) -> Floats:
    """The frame's own axes, by the shortest turn; or those of the detector, if its edges would then be askew."""
    u, w = unit(vectors[:, 2:].mean(axis=0))
    normal = unit(np.cross(u, w))
    normal *= np.sign(normal[np.abs(normal).argmax()])
    axes = np.asarray(Rotation.align_vectors([np.eye(3)[2]], [normal])[0].as_matrix())
    return axes if np.abs(axes @ u).max() > _ALONG else np.array([u, np.cross(normal, u), normal])


def _shape(vectors: Floats, point: bool, calibration: Record) -> Shape:
    (first, middle, u, w), detector = vectors.swapaxes(0, 1), calibration.detector
    ray = unit(middle - first if point else first)
    elevation = np.arcsin(ray[:, 2].clip(-1, 1))
    # How high the detector reaches along the axis, and where the rays to its middle pass the axis.
    reach = np.abs(u[:, 2]) * detector.columns + np.abs(w[:, 2]) * detector.rows
    back = np.sum(middle[:, :2] * ray[:, :2], axis=1) / np.maximum(np.sum(ray[:, :2] ** 2, axis=1), 1e-9)
    height = middle[:, 2] - back * ray[:, 2]
    gain = np.linalg.norm(middle - first, axis=1) if point else np.ones(len(back))
    shrink = float(np.median(1 - point * back / gain))
    field = np.median(np.hypot(reach, detector.pixel_size)) * shrink
    drift = max(_CLIMBING * field, _DRIFT_PX * detector.pixel_size * shrink)
    if elevation.std() > _ROCKING:
        return Shape.ROCKING
    if height.std() > drift and (
        _climbs(height) or (calibration.vectors is not None and _climbs(height[trajectory_of(calibration).order]))
    ):
        return Shape.CLIMBING
    # A circle's detector may be set off along the axis, as long as the source's plane meets it.
    meets = point and np.median(np.abs(middle[:, 2] - first[:, 2]) - reach / 2) < 0
    return Shape.LEANING if abs(elevation.mean()) > _LEANING and not meets else Shape.CIRCLE


def _climbs(height: Floats) -> bool:
    """Unlike jitter, a climb takes small steps, save for a few jumps."""
    return bool(height.std() > _STEPS * np.median(np.abs(np.diff(height))))


def _summed_up(calibration: Record) -> Record:
    """With the angles, shifts and tilts that its vectors have about x3."""
    c, ok, point = calibration, calibration.ok, beam_of(calibration).POINT_SOURCE
    aspect, stack = c.detector.pixel_aspect, c.vertical_shift_px is not None
    cone = cone_through(with_rows(spatial_vectors(c)[ok], 1 / aspect) / c.detector.pixel_size, point)
    pose, angle = np.full((c.views, len(cone.POSE)), np.nan), np.asarray(c.angle_deg)
    pose[ok] = cone.pose
    return replace(
        c,
        angle_deg=angle + np.degrees(wrapped(pose[:, Pose.STEPPED] - np.radians(angle))),
        shift_px=pose[:, Pose.SHIFT],
        vertical_shift_px=pose[:, Pose.VERTICAL_SHIFT] / aspect if stack else None,
        rotation_deg=np.degrees(pose[:, Pose.ROTATION]) if stack else None,
        pitch_deg=np.degrees(pose[:, Pose.NOD]) if stack else None,
        magnification=None if point else np.exp(pose[:, Pose.LOG_MAGNIFICATION]),
        axis_tilt_deg=float(np.degrees(cone.tilt)) if stack else None,
        axis_pitch_deg=float(np.degrees(cone.pitch)) if stack else None,
        source_side=float(np.sign(cone.perspective)) if point else None,
    )
