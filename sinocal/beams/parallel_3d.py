"""A parallel beam on a plane of pixels. Pose: angle, shift, vertical shift, rotation, log magnification."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sinocal.beams.axis import AngleFrame, Axis, find_axis
from sinocal.beams.beam import Statement, Uncertainty, per_view
from sinocal.beams.parallel import Parallel, project_parallel
from sinocal.model import Detector, Freedom, Options, Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, Mask


def project_parallel_3d(
    points: Floats,
    angle: ArrayLike,
    shift: ArrayLike = 0.0,
    vertical_shift: ArrayLike = 0.0,
    *,
    tilt: ArrayLike = 0.0,
    pitch: float = 0.0,
    magnification: ArrayLike = 1.0,
) -> tuple[Floats, Floats]:
    """(u, w) for an axis turned by `tilt` in the detector's plane and by `pitch` out of it."""
    across = project_parallel(points, angle)
    depth = project_parallel(points, np.asarray(angle) + np.pi / 2)
    along = points[:, 2] * np.cos(pitch) + depth * np.sin(pitch)
    tau, scale = per_view(tilt), per_view(magnification)
    u = scale * (across * np.cos(tau) + along * np.sin(tau)) + per_view(shift)
    w = scale * (along * np.cos(tau) - across * np.sin(tau)) + per_view(vertical_shift)
    return u, w


@dataclass(frozen=True, eq=False)
class Parallel3D(Parallel):
    DIMENSIONS = 2
    POSE = (Freedom.ANGLE, Freedom.SHIFT, Freedom.SHIFT, Freedom.ROTATION, Freedom.MAGNIFICATION)
    COMMON = (Freedom.TILT, Freedom.PITCH)
    ASTRA = "parallel3d_vec"

    tilt: float = 0.0
    pitch: float = 0.0

    def _project(self, points: Floats, turn: float = 0.0) -> Floats:
        angle, _, _, rotation, log_scale = self.pose.T
        tilt, scale = self.tilt + rotation, np.exp(log_scale)
        return np.stack(project_parallel_3d(points, angle + turn, tilt=tilt, pitch=self.pitch, magnification=scale), 2)

    def project(self) -> Floats:
        return self._project(self.points) + self.pose[:, None, 1:3]

    def _derivatives(self) -> tuple[Floats, Floats]:
        place, tilt = self._project(self.points), self.tilt + self.pose[:, 3]
        by_view = np.zeros((*place.shape, 7))
        by_view[..., 0] = self._project(self.points * [1, 1, 0], turn=np.pi / 2)
        by_view[..., 0, 1] = by_view[..., 1, 2] = 1
        by_view[..., 3] = by_view[..., 5] = place[..., ::-1] * [1, -1]
        by_view[..., 4] = place
        depth = project_parallel(self.points, self.pose[:, 0] + np.pi / 2)
        rise = (depth * np.cos(self.pitch) - self.points[:, 2] * np.sin(self.pitch)) * np.exp(self.pose[:, 4:])
        by_view[..., 6] = rise[..., None] * np.column_stack([np.sin(tilt), np.cos(tilt)])[:, None]
        by_point = self._project(np.eye(3)).transpose(0, 2, 1)[:, None]
        return by_view, np.broadcast_to(by_point, (*place.shape, 3))

    def stretch(self) -> Floats:
        return super().stretch() * np.exp(self.pose[:, 4:])

    def freed(self, free: Freedom) -> Self:
        return replace(self, free=free, pitch=self.pitch if Freedom.PITCH in free else 0.0)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        tilt, pitch = shared_step[-2:].tolist()
        points = self.points + shared_step[:-2].reshape(-1, 3)
        return replace(self, pose=self.pose + pose_step, points=points, tilt=self.tilt + tilt, pitch=self.pitch + pitch)

    def gauge(self, turn: bool = True) -> Floats:
        scaled = [self.points.ravel()] if Freedom.MAGNIFICATION in self.free else []
        return np.pad([*super().gauge(turn), *scaled], ((0, 0), (0, 2)))

    def _in_frame(self, frame: AngleFrame) -> Self:
        return replace(super()._in_frame(frame), pitch=frame.mirror * self.pitch)

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        statement = Parallel.stated(self._upright(ok), ok, uncertainty, detector, options)
        beam, (tilt_std, pitch_std) = cast(Self, statement.beam), np.degrees(np.sqrt(uncertainty.whole)).tolist()
        if Freedom.ROTATION in self.free:
            own, common = uncertainty.own[ok, 3], uncertainty.common[ok, 3]
            tilt_std = float(np.degrees(np.sqrt(own.mean() / len(own) + common.mean())))
        lone = len(self.points) == 1
        fields = {
            "vertical_shift_px": beam.pose[:, 2],
            "vertical_shift_std_px": uncertainty.std[:, 2],
            "rotation_deg": np.degrees(beam.pose[:, 3]) if Freedom.ROTATION in self.free else None,
            "magnification": np.exp(beam.pose[:, 4]) if Freedom.MAGNIFICATION in self.free else None,
            "axis_tilt_deg": float(np.degrees(beam.tilt)),
            "axis_tilt_std_deg": None if lone else tilt_std,
            "axis_pitch_deg": float(np.degrees(beam.pitch)),
            "axis_pitch_std_deg": None if lone or Freedom.PITCH not in self.free else pitch_std,
        }
        return replace(statement, fields=statement.fields | fields)

    def _upright(self, ok: Mask) -> Self:
        """Rotations with mean 0, magnifications with mean 1, and a tilt within ±90°."""
        rotation, scale = self.pose[ok, 3].mean(), np.exp(self.pose[ok, 4]).mean()
        half_turns = round((self.tilt + rotation) / np.pi)
        pose, points = self.pose - [0, 0, 0, rotation, np.log(scale)], self.points * scale * (-1) ** half_turns
        return replace(self, pose=pose, points=points, tilt=float(self.tilt + rotation - half_turns * np.pi))

    def _on_axis(self, angle: Floats, ok: Mask) -> tuple[Self, Axis]:
        beam, cos, sin = self, np.cos(self.tilt), np.sin(self.tilt)
        for _ in range(4):
            axis = find_axis(angle, beam.pose[:, 1:3] @ [cos, -sin], ok)
            beam = beam._with_origin(np.append(axis.origin, -np.mean(beam.pose[ok, 1:3] @ [sin, cos])))
        return beam, axis

    @classmethod
    def of(cls, calibration: Record) -> Self:
        flat, rotation = Parallel.of(calibration), np.radians(view_tilt_deg(calibration))
        rest = (np.asarray(calibration.vertical_shift_px), rotation, np.log(view_magnification(calibration)))
        return cls(np.column_stack([flat.pose, *rest]), flat.points, 0.0, np.radians(calibration.axis_pitch_deg or 0.0))

    def vectors(self, pixel: float) -> Floats:
        scale = np.exp(self.pose[:, 4:])
        u, w = self._project(np.eye(3)).transpose(2, 0, 1) / scale
        step = pixel / scale
        return np.hstack([np.cross(u, w), -step * (self.pose[:, 1:2] * u + self.pose[:, 2:3] * w), step * u, step * w])

    def landmarks(self, half_width: float) -> dict[str, Floats]:
        heights = [self.points[:, 2].min(initial=0), self.points[:, 2].max(initial=0)]
        return {"rotation axis": np.outer(heights, [0, 0, 1])[None]}

    def unshifted(self, place: Floats) -> Floats:
        (u, w), tilt = np.moveaxis(place - self.pose[:, None, 1:3], 2, 0), self.tilt + self.pose[:, 3:4]
        return (u * np.cos(tilt) - w * np.sin(tilt)) / np.exp(self.pose[:, 4:])
