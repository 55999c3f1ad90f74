"""A parallel beam on a plane. Pose: angle, shift, vertical shift, rotation, log magnification, nod."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, cast

import numpy as np
from scipy.linalg import block_diag, expm

from sinocal.beams.axis import AngleFrame, Axis, centre_on_detector, find_axis
from sinocal.beams.beam import Pose, Statement, Uncertainty
from sinocal.beams.parallel import Parallel
from sinocal.model import Detector, Freedom, Options, Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, Mask, wrapped


@dataclass(frozen=True, eq=False)
class Parallel3D(Parallel):
    """The axis is turned by `tilt` in the detector's plane and by `pitch` out of it. A view's own add to those.

    `rigid` points were measured: they may move, turn and grow only as a whole. A pitch that is not free is the
    `held_pitch`.
    """

    DIMENSIONS = 2
    POSE = (*Parallel.POSE, Freedom.SHIFT, Freedom.ROTATION, Freedom.MAGNIFICATION, Freedom.NOD)
    COMMON: ClassVar[tuple[Freedom, ...]] = (Freedom.CENTRE, Freedom.TILT, Freedom.PITCH)
    ASTRA = "parallel3d_vec"
    # The freedom behind `pitch`.
    _PITCH = Freedom.PITCH

    tilt: float = 0.0
    pitch: float = 0.0
    rigid: bool = field(default=False, kw_only=True)
    held_pitch: float = field(default=0.0, kw_only=True)

    def frames(self) -> Floats:
        """For each view, as rows: the directions of u, of w, and of the rays."""
        angles = np.array(
            [self.pose[:, Pose.STEPPED], self.tilt + self.pose[:, Pose.ROTATION], self.pitch + self.pose[:, Pose.NOD]]
        )
        (cos, cos_tilt, cos_pitch), (sin, sin_tilt, sin_pitch) = np.cos(angles), np.sin(angles)
        across, along = np.array([cos, sin, 0 * cos]), np.array([-sin * sin_pitch, cos * sin_pitch, cos_pitch])
        rays = [sin * cos_pitch, -cos * cos_pitch, sin_pitch]
        rows = np.array([across * cos_tilt + along * sin_tilt, along * cos_tilt - across * sin_tilt, rays])
        return rows.transpose(2, 0, 1)

    def _scaled_frames(self) -> Floats:
        return self.frames() * np.exp(self.pose[:, Pose.LOG_MAGNIFICATION, None, None])

    def project(self) -> Floats:
        return self.points @ self._scaled_frames()[:, :2].swapaxes(1, 2) + self.pose[:, None, Pose.BOTH_SHIFTS]

    def _local(self) -> tuple[Floats, Floats, Floats]:
        """The points in each view's frame, their derivatives (…, 3, 6) by the pose, and the scaled frames."""
        frames, tilt = self._scaled_frames(), (self.tilt + self.pose[:, Pose.ROTATION])[:, None]
        local, by_pose = self.points @ frames.swapaxes(1, 2), np.zeros((len(frames), len(self.points), 3, 6))
        (u, w, depth), sin, cos = np.moveaxis(local, 2, 0), np.sin(tilt), np.cos(tilt)
        by_pose[..., Pose.STEPPED] = (self.points[:, 1::-1] * [1, -1]) @ frames[..., :2].swapaxes(1, 2)
        by_pose[..., 0, Pose.SHIFT] = by_pose[..., 1, Pose.VERTICAL_SHIFT] = 1
        by_pose[..., 0, Pose.ROTATION], by_pose[..., 1, Pose.ROTATION] = w, -u
        by_pose[..., Pose.LOG_MAGNIFICATION] = local
        by_pose[..., 0, Pose.NOD], by_pose[..., 1, Pose.NOD], by_pose[..., 2, Pose.NOD] = (
            -depth * sin,
            -depth * cos,
            u * sin + w * cos,
        )
        return local, by_pose, frames

    def derivatives(self) -> tuple[Floats, Floats]:
        local, by_pose, frames = self._local()
        by_view = by_pose[:, :, :2].take([*range(len(self.POSE)), Pose.SHIFT, Pose.ROTATION, Pose.NOD], axis=3)
        by_view[..., self._column(Freedom.CENTRE)] = self._across[Pose.BOTH_SHIFTS]
        return by_view, np.broadcast_to(frames[:, None, :2], (*local.shape[:2], 2, 3))

    def _column(self, common: Freedom) -> int:
        """Where a common parameter stands among the derivatives."""
        return len(self.POSE) + self.COMMON.index(common)

    def stretch(self) -> Floats:
        return super().stretch() * np.exp(self.pose[:, [Pose.LOG_MAGNIFICATION]])

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        beam = super().with_freedoms(free, views)
        if Freedom.MAGNIFICATION in self.free & ~free and not free.steady:
            beam = beam._unmagnified(views)
        if Freedom.TILT in self.free and not free & (Freedom.TILT | Freedom.ROTATION):
            beam = replace(beam, tilt=round(self.tilt / (np.pi / 2)) * np.pi / 2)
        return beam if free & (self._PITCH | Freedom.NOD) else replace(beam, pitch=self.held_pitch)

    @property
    def _across(self) -> Floats:
        return np.array([np.cos(self.tilt), -np.sin(self.tilt)]) @ np.eye(len(self.POSE))[Pose.BOTH_SHIFTS]

    def chain(self) -> Floats | None:
        if not self.rigid:
            return None
        steps = [*np.tile(np.eye(3), len(self.points)), *(np.cross(axis, self.points).ravel() for axis in np.eye(3))]
        return block_diag(np.column_stack([*steps, self.points.ravel()]), np.eye(len(self.COMMON)))

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        step, (centre, tilt, pitch) = shared_step[:-3], shared_step[-3:].tolist()
        if self.rigid:
            points = self.points @ expm(np.cross(step[3:6], np.eye(3))) * np.exp(step[6]) + step[:3]
        else:
            points = self.points + step.reshape(-1, 3)
        pose = self.pose + pose_step + centre * self._across
        # A wild step must not overflow.
        pose[:, Pose.LOG_MAGNIFICATION] = pose[:, Pose.LOG_MAGNIFICATION].clip(-5, 5)
        return replace(self, pose=pose, points=points, tilt=self.tilt + tilt, pitch=self.pitch + pitch)

    def with_frames(self, frames: Floats) -> Self:
        """With each view turned so that it has these `frames`."""
        pose = self.pose.copy()
        pose[:, Pose.STEPPED], pose[:, Pose.NOD] = (
            np.arctan2(frames[:, 2, 0], -frames[:, 2, 1]),
            np.arcsin(frames[:, 2, 2].clip(-1, 1)),
        )
        pose[:, Pose.ROTATION] = wrapped(np.arctan2(frames[:, 0, 2], frames[:, 1, 2]) - self.tilt)
        pose[:, Pose.NOD] -= self.pitch
        return replace(self, pose=pose)

    def on_common_axis(self, ok: Mask) -> Self:
        """Views that turn freely, in the frame whose x3 they see most alike, and which none of them looks along."""
        frames = self.frames()
        spread, rays = (frames[ok] - frames[ok].mean(axis=0)).reshape(-1, 3), frames[ok, 2]
        axes = [*np.linalg.eigh(spread.T @ spread)[1].T[:2], np.linalg.eigh(rays.T @ rays)[1][:, 0]]
        axis = next((axis for axis in axes if np.abs(rays @ axis).max() < 0.9), axes[-1])
        axis = axis * np.sign(axis[2] or 1)
        first = np.cross(np.eye(3)[1 if abs(axis[1]) < 0.9 else 2], axis)
        turn = np.array([first, np.cross(axis, first), axis * np.linalg.norm(first)]) / np.linalg.norm(first)
        beam = replace(self, points=self.points @ turn.T).with_frames(frames @ turn.T)
        return beam._shared(
            float(np.angle(np.exp(1j * beam.pose[ok, Pose.ROTATION]).mean())), float(beam.pose[ok, Pose.NOD].mean())
        )

    def _shared(self, rotation: float, nod: float = 0.0) -> Self:
        """The same shadows, with this much of each view's rotation and nod counted to the tilt and the pitch."""
        pose = self.pose.copy()
        pose[:, Pose.ROTATION], pose[:, Pose.NOD] = wrapped(pose[:, Pose.ROTATION] - rotation), pose[:, Pose.NOD] - nod
        return replace(self, pose=pose, tilt=self.tilt + rotation, pitch=self.pitch + nod)

    def _inverted(self, half_turn: float) -> Self:
        """The same shadows, from points mirrored in the origin, about an axis that points the other way."""
        return replace(self, points=-self.points, tilt=float(self.tilt + half_turn))

    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        return Parallel.framed(self.on_common_axis(ok) if Freedom.NOD in self.free else self, ok, nominal)

    def _in_frame(self, frame: AngleFrame) -> Self:
        beam = super()._in_frame(frame)
        beam.pose[:, Pose.NOD] *= frame.mirror
        return replace(beam, pitch=frame.mirror * self.pitch, held_pitch=frame.mirror * self.held_pitch)

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        statement = Parallel.stated(
            self._upright(ok, np.radians(options.axis_tilt_deg)), ok, uncertainty, detector, options
        )
        beam, lone = cast(Self, statement.beam), len(self.points) == 1
        stds = [self._std(uncertainty, ok, *pair) for pair in ((Freedom.TILT, Pose.ROTATION), (self._PITCH, Pose.NOD))]
        tilt_std, pitch_std = (None if lone or std is None else float(np.degrees(std)) for std in stds)
        fields = {
            "vertical_shift_px": beam.pose[:, Pose.VERTICAL_SHIFT],
            "vertical_shift_std_px": uncertainty.std[:, Pose.VERTICAL_SHIFT],
            "rotation_deg": np.degrees(beam.pose[:, Pose.ROTATION]) if Freedom.ROTATION in self.free else None,
            "magnification": np.exp(beam.pose[:, Pose.LOG_MAGNIFICATION])
            if Freedom.MAGNIFICATION in self.free
            else None,
            "pitch_deg": np.degrees(beam.pose[:, Pose.NOD]) if Freedom.NOD in self.free else None,
            "axis_tilt_deg": float(np.degrees(beam.tilt)),
            "axis_tilt_std_deg": tilt_std,
            "axis_pitch_deg": float(np.degrees(beam.pitch)),
            "axis_pitch_std_deg": pitch_std,
        }
        offset = statement.fields["rotation_centre_px"] - detector.middle_column
        fields["rotation_centre_px"] = centre_on_detector(offset, beam.tilt, detector)
        return replace(statement, fields=statement.fields | fields)

    def _std(self, uncertainty: Uncertainty, ok: Mask, common: Freedom, part: int) -> float | None:
        """Of a common parameter, or of the mean of that part of the poses where it is free. None if it is held."""
        if self.POSE[part] in self.free:
            return float(np.sqrt(uncertainty.own[ok, part].mean() / ok.sum() + uncertainty.common[ok, part].mean()))
        return float(np.sqrt(uncertainty.whole[self.COMMON.index(common)])) if common in self.free else None

    def _upright(self, ok: Mask, nominal: float) -> Self:
        """Rotations with mean 0, magnifications with mean 1, and a tilt within 90° of the nominal one."""
        beam, scale = (
            self._shared(float(self.pose[ok, Pose.ROTATION].mean())),
            np.exp(self.pose[ok, Pose.LOG_MAGNIFICATION]).mean(),
        )
        beam.pose[:, Pose.LOG_MAGNIFICATION] -= np.log(scale)
        beam = replace(beam, points=beam.points * scale)
        while abs(beam.tilt - nominal) > np.pi / 2:
            beam = beam._inverted(np.copysign(np.pi, nominal - beam.tilt))
        return beam

    def _on_axis(self, angle: Floats, ok: Mask) -> tuple[Self, Axis]:
        beam, cos, sin = self, np.cos(self.tilt), np.sin(self.tilt)
        for _ in range(8):
            axis = find_axis(angle, beam.pose[:, Pose.BOTH_SHIFTS] @ [cos, -sin], ok)
            origin = np.append(axis.origin, -np.mean(beam.pose[ok, Pose.BOTH_SHIFTS] @ [sin, cos]))
            beam = beam._with_origin(origin / np.exp(beam.pose[ok, Pose.LOG_MAGNIFICATION]).mean())
        return beam, axis

    def _steadied(self, ok: Mask) -> Self:
        return Parallel._steadied(self._on_axis(self.pose[:, Pose.STEPPED], ok)[0]._unmagnified(ok), ok)

    def _unmagnified(self, ok: Mask) -> Self:
        """With the usual magnification in every view, counted to the layout."""
        pose, scale = self.pose.copy(), np.exp(np.median(self.pose[ok, Pose.LOG_MAGNIFICATION]))
        pose[:, Pose.LOG_MAGNIFICATION] = 0
        return replace(self, pose=pose, points=self.points * scale)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        flat, rotation = Parallel.of(calibration), np.radians(view_tilt_deg(calibration))
        rest = (np.asarray(calibration.vertical_shift_px), rotation, np.log(view_magnification(calibration)))
        nod = 0 * rotation if calibration.pitch_deg is None else np.radians(calibration.pitch_deg)
        pose = np.column_stack([flat.pose, *rest, nod])
        return cls(pose, flat.points, 0.0, np.radians(calibration.axis_pitch_deg or 0.0))

    def vectors(self, pixel: float) -> Floats:
        (u, w, rays), step = self.frames().swapaxes(0, 1), pixel / np.exp(self.pose[:, [Pose.LOG_MAGNIFICATION]])
        return np.hstack(
            [
                rays,
                -step * (self.pose[:, [Pose.SHIFT]] * u + self.pose[:, [Pose.VERTICAL_SHIFT]] * w),
                step * u,
                step * w,
            ]
        )
