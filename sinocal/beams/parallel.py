"""A parallel beam on a line of pixels, and a sample that turns. Pose: angle, shift."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sinocal.beams.axis import NOMINAL_FRAME, ORIGIN, OWN_FRAME, AngleFrame, Axis, find_axis, frame_angles
from sinocal.beams.beam import Beam, Pose, Statement, Uncertainty
from sinocal.model import Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Mask


def project_parallel(points: Floats, angle: ArrayLike, shift: ArrayLike = 0.0) -> Floats:
    """u = x1·cos α + x2·sin α + s, as (views, points), and in single precision if the angles are."""
    alpha = np.asarray(angle).reshape(-1)
    points = points.astype(alpha.dtype if alpha.dtype == np.float32 else float, copy=False)
    # With the views along the rows, NumPy's inner loops are long.
    u = points[:, :1] * np.cos(alpha)
    u += points[:, 1:2] * np.sin(alpha)
    u += shift
    return u.T.copy()


@dataclass(frozen=True, eq=False)
class Parallel(Beam):
    POSE: ClassVar[tuple[Freedom, ...]] = (Freedom.ANGLE, Freedom.SHIFT)
    COMMON: ClassVar[tuple[Freedom, ...]] = (Freedom.CENTRE,)
    NAME = "parallel"
    TURNS = True
    STEPPED = ("angle", "angle_deg", "angle_std_deg")
    RIG_KEYS: ClassVar[tuple[str, ...]] = ("layout", "angles_deg")
    ASTRA = "parallel_vec"

    def project(self) -> Floats:
        return project_parallel(self.points, self.pose[:, Pose.STEPPED], self.pose[:, Pose.SHIFT])[..., None]

    def matrices(self) -> Floats:
        origin = replace(self, points=np.zeros((1, self.DIMENSIONS + 1)))
        rows = np.concatenate([origin.derivatives()[1][:, 0], origin.project().swapaxes(1, 2)], axis=2)
        return np.concatenate([rows, 0 * rows[:, :1] + np.eye(1, rows.shape[2], rows.shape[2] - 1)], axis=1)

    def derivatives(self) -> tuple[Floats, Floats]:
        angle = self.pose[:, Pose.STEPPED]
        by_pose = np.ones((len(angle), len(self.points), 1, 3))
        cos, sin = np.cos(angle), np.sin(angle)
        by_pose[..., 0, 0] = (self.points[:, 1:2] * cos - self.points[:, :1] * sin).T
        return by_pose, np.repeat(np.array([cos, sin]).T[:, None, None], len(self.points), axis=1)

    def leverage(self) -> float:
        points = self.points[:, 0] + 1j * self.points[:, 1]
        return float(np.abs(points - points.sum() / len(points)).max())

    def poses_through(self, first: Floats, gap: Floats) -> Floats:
        j, k = np.nonzero(~np.eye(len(self.points), dtype=bool))
        points = self.points[:, 0] + 1j * self.points[:, 1]
        here = points[j] * self._askew(first)
        between = points[k] * self._askew(first + gap) - here
        swing = np.arccos(np.clip(gap / np.maximum(np.abs(between), 1e-9), -1, 1).astype(np.float32))
        angles = np.stack([np.angle(between).astype(np.float32) + side for side in (swing, -swing)])
        shift = first - np.abs(here) * np.cos(angles - np.angle(here).astype(np.float32))
        return np.stack([angles, shift], axis=-1).swapaxes(0, 1)

    def _askew(self, u: Floats) -> Any:
        """What the ray to u multiplies the plane by, as a complex number, against a parallel beam."""
        return 1

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        points = self.points + shared_step[:-1].reshape(self.points.shape)
        return replace(self, pose=self.pose + pose_step + shared_step[-1] * self._across, points=points)

    @property
    def _across(self) -> Floats:
        """The step of a pose that moves the axis' shadow sideways by one pixel."""
        return np.eye(len(self.POSE))[Pose.SHIFT]

    @property
    def _slides(self) -> bool:
        """Whether the poses can make up for any move of the origin."""
        return not self.free.steady

    def gauge(self, turn: bool = True) -> Floats:
        turned = np.zeros(self.points.shape)
        turned[:, :2] = self.points[:, 1::-1] * [-1, 1]
        axes = np.arange(self.points.size) % (self.DIMENSIONS + 1)
        rows = [axes == axis for axis in range(self.DIMENSIONS + 1)] * self._slides
        rows += [turned.ravel()] * (turn and self.finds(Freedom.ANGLE))
        if self.finds(Freedom.MAGNIFICATION):
            rows.append(self.points.ravel())
        if self.finds(Freedom.NOD):
            rows += [np.cross(axis, self.points).ravel() for axis in np.eye(2, 3)]
        gauge, chain = np.zeros((len(rows), self.points.size + len(self.COMMON))), self.chain()
        gauge[:, : self.points.size] = np.reshape(rows, (-1, self.points.size))
        return gauge if chain is None else gauge @ np.linalg.pinv(chain).T

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        return replace(self._steadied(views) if free.steady and not self.free.steady else self, free=free)

    def _steadied(self, ok: Mask) -> Self:
        """With one rotation centre for all views."""
        beam, axis = self._on_axis(self.pose[:, Pose.STEPPED], ok)
        return beam.with_pose(axis.offset * self._across + self.pose * np.eye(len(self.POSE))[Pose.STEPPED])

    def pose_gauge(self) -> Floats:
        return replace(self, points=np.zeros((1, self.DIMENSIONS + 1))).derivatives()[1][:, 0]

    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        return (
            self._in_frame(frame_angles(self.pose[:, Pose.STEPPED], ok, nominal)) if self.finds(Freedom.ANGLE) else self
        )

    def _in_frame(self, frame: AngleFrame) -> Self:
        return replace(
            self, pose=np.column_stack([frame.angle, self.pose[:, Pose.SHIFT :]]), points=frame.move(self.points)
        )

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        angle, angle_std = np.degrees(self.pose[:, Pose.STEPPED]), np.degrees(uncertainty.std[:, Pose.STEPPED])
        notes: list[str] = [OWN_FRAME if options.angles_deg is None else NOMINAL_FRAME, ORIGIN]
        if Freedom.ANGLE not in options.free and options.angles_deg is not None:
            angle, angle_std = options.angles_deg, np.zeros(len(ok))
        beam, axis = self._on_axis(np.radians(angle), ok)
        # The layout's own error moves all shifts together, which their scatter cannot show.
        centre_std = float(np.hypot(axis.offset_std, np.sqrt(uncertainty.common[ok, Pose.SHIFT].mean())))
        if self.free.steady:
            centre_std = float(np.sqrt(uncertainty.whole[0]))
        centre = {"rotation_centre_px": axis.offset + detector.middle_column, "rotation_centre_std_px": centre_std}
        return Statement(beam, {"angle_deg": angle, "angle_std_deg": angle_std, **centre}, notes)

    def _on_axis(self, angle: Floats, ok: Mask) -> tuple[Self, Axis]:
        """With the origin on the axis, whose shadow's shift then holds no sinusoid."""
        axis = find_axis(angle, self.pose[:, Pose.SHIFT], ok)
        return self._with_origin(np.array(axis.origin)), axis

    def _with_origin(self, origin: Floats) -> Self:
        pose = self.pose.copy()
        pose[:, Pose.shifts(self.DIMENSIONS)] = replace(self, points=origin[None]).project()[:, 0]
        return replace(self, pose=pose, points=self.points - origin)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        pose = np.column_stack([np.radians(np.asarray(calibration.angle_deg)), calibration.shift_px])
        return cls(pose, calibration.markers.position / calibration.detector.pixel_size)

    def vectors(self, pixel: float) -> Floats:
        across, depth = (project_parallel(np.eye(2), self.pose[:, Pose.STEPPED] + turn) for turn in (0, np.pi / 2))
        return np.hstack([-depth, -self.pose[:, [Pose.SHIFT]] * pixel * across, pixel * across])
