"""A parallel beam on a plane. Pose: angle, shift, vertical shift, rotation, log magnification, nod."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np

from sinocal.beams.axis import AngleFrame, Axis, find_axis
from sinocal.beams.beam import Statement, Uncertainty
from sinocal.beams.parallel import Parallel
from sinocal.model import Detector, Freedom, Options, Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Parallel3D(Parallel):
    """The axis is turned by `tilt` in the detector's plane and by `pitch` out of it. A view's own add to those."""

    DIMENSIONS = 2
    POSE = (*Parallel.POSE, Freedom.SHIFT, Freedom.ROTATION, Freedom.MAGNIFICATION, Freedom.NOD)
    COMMON: ClassVar[tuple[Freedom, ...]] = (Freedom.TILT, Freedom.PITCH)
    ASTRA = "parallel3d_vec"

    tilt: float = 0.0
    pitch: float = 0.0

    def frames(self) -> Floats:
        """For each view, as rows: the directions of u, of w, and of the rays."""
        angles = np.array([self.pose[:, 0], self.tilt + self.pose[:, 3], self.pitch + self.pose[:, 5]])
        (cos, cos_tilt, cos_pitch), (sin, sin_tilt, sin_pitch) = np.cos(angles), np.sin(angles)
        across, along = np.array([cos, sin, 0 * cos]), np.array([-sin * sin_pitch, cos * sin_pitch, cos_pitch])
        rays = [sin * cos_pitch, -cos * cos_pitch, sin_pitch]
        rows = np.array([across * cos_tilt + along * sin_tilt, along * cos_tilt - across * sin_tilt, rays])
        return rows.transpose(2, 0, 1)

    def _scaled_frames(self) -> Floats:
        return self.frames() * np.exp(self.pose[:, 4, None, None])

    def project(self) -> Floats:
        return self.points @ self._scaled_frames()[:, :2].swapaxes(1, 2) + self.pose[:, None, 1:3]

    def _local(self) -> tuple[Floats, Floats, Floats]:
        """The points in each view's frame, their derivatives (…, 3, 6) by the pose, and the scaled frames."""
        frames, tilt = self._scaled_frames(), (self.tilt + self.pose[:, 3])[:, None]
        local, by_pose = self.points @ frames.swapaxes(1, 2), np.zeros((len(frames), len(self.points), 3, 6))
        (u, w, depth), sin, cos = np.moveaxis(local, 2, 0), np.sin(tilt), np.cos(tilt)
        by_pose[..., 0] = (self.points[:, 1::-1] * [1, -1]) @ frames[..., :2].swapaxes(1, 2)
        by_pose[..., 0, 1] = by_pose[..., 1, 2] = 1
        by_pose[..., 0, 3], by_pose[..., 1, 3] = w, -u
        by_pose[..., 4] = local
        by_pose[..., 0, 5], by_pose[..., 1, 5], by_pose[..., 2, 5] = -depth * sin, -depth * cos, u * sin + w * cos
        return local, by_pose, frames

    def _derivatives(self) -> tuple[Floats, Floats]:
        local, by_pose, frames = self._local()
        by_view = by_pose[:, :, :2].take([0, 1, 2, 3, 4, 5, 3, 5], axis=3)
        return by_view, np.broadcast_to(frames[:, None, :2], (*local.shape[:2], 2, 3))

    def stretch(self) -> Floats:
        return super().stretch() * np.exp(self.pose[:, 4:5])

    def freed(self, free: Freedom) -> Self:
        return replace(self, free=free, pitch=self.pitch if Freedom.PITCH in free else 0.0)

    def held_naturally(self, freedom: Freedom) -> Self:
        beam = super().held_naturally(freedom)
        upright = round(self.tilt / (np.pi / 2)) * np.pi / 2
        return replace(beam, tilt=upright) if freedom is Freedom.TILT else beam

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        tilt, pitch = shared_step[-2:].tolist()
        points = self.points + shared_step[:-2].reshape(-1, 3)
        return replace(self, pose=self.pose + pose_step, points=points, tilt=self.tilt + tilt, pitch=self.pitch + pitch)

    def _in_frame(self, frame: AngleFrame) -> Self:
        beam = super()._in_frame(frame)
        beam.pose[:, 5] *= frame.mirror
        return replace(beam, pitch=frame.mirror * self.pitch)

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
            "axis_tilt_std_deg": None if lone or not (Freedom.TILT | Freedom.ROTATION) & self.free else tilt_std,
            "axis_pitch_deg": float(np.degrees(beam.pitch)),
            "axis_pitch_std_deg": None if lone or Freedom.PITCH not in self.free else pitch_std,
        }
        return replace(statement, fields=statement.fields | fields)

    def _upright(self, ok: Mask) -> Self:
        """Rotations with mean 0, magnifications with mean 1, and a tilt within ±90°."""
        rotation, scale = self.pose[ok, 3].mean(), np.exp(self.pose[ok, 4]).mean()
        half_turns = round((self.tilt + rotation) / np.pi)
        pose, points = self.pose.copy(), self.points * scale * (-1) ** half_turns
        pose[:, 3:5] -= rotation, np.log(scale)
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
        nod = 0 * rotation if calibration.pitch_deg is None else np.radians(calibration.pitch_deg)
        pose = np.column_stack([flat.pose, *rest, nod])
        return cls(pose, flat.points, 0.0, np.radians(calibration.axis_pitch_deg or 0.0))

    def vectors(self, pixel: float) -> Floats:
        (u, w, rays), step = self.frames().swapaxes(0, 1), pixel / np.exp(self.pose[:, 4:5])
        return np.hstack([rays, -step * (self.pose[:, 1:2] * u + self.pose[:, 2:3] * w), step * u, step * w])

    def landmarks(self, half_width: float) -> dict[str, Floats]:
        heights = [self.points[:, 2].min(initial=0), self.points[:, 2].max(initial=0)]
        return {"rotation axis": np.outer(heights, [0, 0, 1])[None]}

    def unshifted(self, place: Floats) -> Floats:
        (u, w), tilt = np.moveaxis(place - self.pose[:, None, 1:3], 2, 0), self.tilt + self.pose[:, 3:4]
        return (u * np.cos(tilt) - w * np.sin(tilt)) / np.exp(self.pose[:, 4:5])
