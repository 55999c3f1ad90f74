"""A point source, a flat detector and a sample that turns.

The pose is the parallel beam's, in which the magnification stands for the sample's place along the rays. Then come a
view's own departures from the perspective, the slant and the rise.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from sinocal.beams.axis import AngleFrame
from sinocal.beams.beam import Pose, Statement, Uncertainty
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Convention, Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Mask

# Between a shadow's centre of mass, at 0.8, and the middle of its outline, at 1.
_BULGE = 0.9
# A nominal pitch holds while the rays' own is within this of it.
PITCH_TOLERANCE = np.radians(3)
_COMMON_AS_IN_POSE = (Pose.SHIFT, Pose.ROTATION, Pose.NOD, Pose.PERSPECTIVE, Pose.SLANT, Pose.RISE)
_RAYS = {Freedom.PERSPECTIVE: Pose.PERSPECTIVE, Freedom.SLANT: Pose.SLANT, Freedom.PITCH: Pose.RISE}
_THROUGH_THE_AXIS = Convention(
    "The scan cannot tell the sample's size, so the detector is taken to pass through the axis. Give --source-to-axis "
    "with --pixel-size, or a rig file with the markers' positions."
)
NO_PITCH = Convention(
    "With an unknown layout, a detector that leans to the source looks like another layout. Its pitch is held at 0."
)


@dataclass(frozen=True, eq=False)
class Cone(Parallel3D):
    """`perspective` is the inverse of the source's distance from the detector, so the parallel beam is its value 0.

    Its sign says on which side the source is, since a detector's image may be mirrored. The ray through the detector's
    middle has the slopes `slant` across the axis and `rise` along it. `pitch` is the axis' against the detector.
    `ball` is the markers' radius.
    """

    POSE = (*Parallel3D.POSE, *[Freedom.PROJECTION] * 3)
    COMMON = (Freedom.CENTRE, Freedom.TILT, Freedom.DETECTOR_PITCH, Freedom.PERSPECTIVE, Freedom.SLANT, Freedom.PITCH)
    NAME = "cone"
    RIG_KEYS = ("layout", "angles_deg", "marker")
    ASTRA = "cone_vec"
    POINT_SOURCE = True
    _PITCH = Freedom.DETECTOR_PITCH

    perspective: float = 0.0
    slant: float = 0.0
    rise: float = 0.0
    ball: float = 0.0

    @classmethod
    def around(cls, beam: Parallel3D) -> Self:
        """A source so far away that it casts the parallel beam's shadows."""
        pose, points = np.pad(beam.pose, ((0, 0), (0, 3))), beam.points * [1, 1, np.cos(beam.pitch)]
        return cls(pose, points, beam.tilt, rise=float(np.sin(beam.pitch)), free=beam.free)

    def parallel(self) -> Parallel3D:
        """With the source moved far away."""
        pose, pitch = self.pose[:, : len(Parallel3D.POSE)], self.pitch + np.arctan(self.rise)
        return Parallel3D(pose, self.points, self.tilt, float(pitch), free=self.free, rigid=self.rigid)

    def rays(self) -> dict[Freedom, float]:
        return {Freedom.PERSPECTIVE: self.perspective, Freedom.SLANT: self.slant, Freedom.PITCH: self.rise}

    def sized(self, radius: Floats) -> Self:
        return replace(self, ball=float(np.nanmedian(radius / self.stretch()))) if np.isfinite(radius).any() else self

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        beam, now_held = super().with_freedoms(free, views), self.free & ~free
        if Freedom.PROJECTION in free:
            return beam
        if Freedom.PERSPECTIVE in now_held:
            beam = replace(beam, perspective=0.0)
        if Freedom.SLANT in now_held:
            # A detector faces the source across the axis, however far it is set off to one side.
            beam = replace(beam, slant=-beam.perspective * float(np.median(beam.pose[views] @ beam._across)))
        return replace(beam, rise=0.0) if Freedom.PITCH in now_held and Freedom.NOD not in free else beam

    def _rays(self) -> tuple[Floats, Floats, Floats]:
        """Per view the perspective, and the slopes of the ray through the middle; and those by slant and rise."""
        by_slopes = np.array([[np.cos(self.tilt), np.sin(self.tilt)], [-np.sin(self.tilt), np.cos(self.tilt)]])
        slopes = (self.pose[:, Pose.SLOPES] + np.array([self.slant, self.rise])) @ by_slopes.T
        return (self.perspective + self.pose[:, Pose.PERSPECTIVE])[:, None, None], slopes[:, None], by_slopes

    def _shadows(self, local: Floats) -> tuple[Floats, Floats]:
        """The shadows of points in the views' frames, and how much the perspective enlarges them."""
        perspective, slopes, _ = self._rays()
        # A step of a fit may carry a point past the source.
        gain = 1 / np.maximum(1 + perspective * local[..., 2:], 0.05)
        return (self.pose[:, None, Pose.BOTH_SHIFTS] + local[..., :2] - slopes * local[..., 2:]) * gain, gain

    def project(self) -> Floats:
        place, gain = self._shadows(self.points @ self._scaled_frames().swapaxes(1, 2))
        if self.ball:
            # A ball's shadow is an ellipse, whose middle lies a little further out than its centre's shadow.
            (perspective, slopes, _), radius = (
                self._rays(),
                self.ball * gain * np.exp(self.pose[:, Pose.LOG_MAGNIFICATION, None, None]),
            )
            place = place + _BULGE * (slopes + perspective * place) * perspective * radius**2
        return place

    def matrices(self) -> Floats:
        (perspective, slopes, _), frames = self._rays(), self._scaled_frames()
        rows = np.concatenate([frames[:, :2] - slopes.swapaxes(1, 2) * frames[:, 2:], perspective * frames[:, 2:]], 1)
        return np.dstack([rows, np.pad(self.pose[:, Pose.BOTH_SHIFTS], ((0, 0), (0, 1)), constant_values=1)])

    def derivatives(self) -> tuple[Floats, Floats]:
        (local, by_pose, frames), (perspective, slopes, by_slopes) = self._local(), self._rays()
        place, gain = self._shadows(local)
        by_local = np.zeros((*place.shape, 3))
        by_local[..., 0, :1] = by_local[..., 1, 1:2] = gain
        by_local[..., 2] = -(slopes + perspective * place) * gain
        depth = -(local[..., 2:] * gain)[..., None]
        own = np.concatenate([by_local @ by_pose, depth * place[..., None], depth * by_slopes], axis=3)
        by_view = own.take([*range(len(self.POSE)), *_COMMON_AS_IN_POSE], axis=3)
        by_view[..., self._column(Freedom.CENTRE)] = gain * self._across[Pose.BOTH_SHIFTS]
        by_view[..., self._column(Freedom.TILT)] += depth[..., 0] * slopes[..., ::-1] * [1, -1]
        return by_view, by_local @ frames[:, None]

    def stretch(self) -> Floats:
        (place, gain), (perspective, slopes, _) = self._shadows(self._local()[0]), self._rays()
        # An oblique ray draws a ball's shadow out one way, so the mean radius grows by half as much.
        oblique = (1 + np.sum((slopes + perspective * place) ** 2, axis=2)) ** 0.75
        return super().stretch() * gain[..., 0] * oblique

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        perspective, slant, rise = (shared_step[-3:] + np.array([self.perspective, self.slant, self.rise])).tolist()
        return replace(super().moved(pose_step, shared_step[:-3]), perspective=perspective, slant=slant, rise=rise)

    def _in_frame(self, frame: AngleFrame) -> Self:
        beam, sign = super()._in_frame(frame), frame.mirror
        beam.pose[:, Pose.RAYS] *= sign
        return replace(beam, perspective=sign * self.perspective, slant=sign * self.slant, rise=sign * self.rise)

    def with_rays(self, perspective: Floats, slopes: Floats) -> Self:
        """With each view's perspective and slopes, as `_rays` gives them. Their medians are the common ones."""
        rays = np.column_stack([perspective.ravel(), slopes.reshape(-1, 2) @ self._rays()[2]])
        usual, pose = np.median(rays[np.isfinite(rays[:, 0])], axis=0), self.pose.copy()
        pose[:, Pose.RAYS] = rays - usual
        return replace(self, pose=pose, perspective=float(usual[0]), slant=float(usual[1]), rise=float(usual[2]))

    def _shared(self, rotation: float, nod: float = 0.0) -> Self:
        return super()._shared(rotation, nod).with_rays(*self._rays()[:2])

    def _inverted(self, half_turn: float) -> Self:
        perspective, slopes, _ = self._rays()
        return super()._inverted(half_turn).with_rays(-perspective, -slopes)

    def _with_origin(self, origin: Floats) -> Self:
        place, gain = self._shadows((self._scaled_frames() @ origin)[:, None])
        pose = self.pose.copy()
        pose[:, Pose.BOTH_SHIFTS], pose[:, Pose.LOG_MAGNIFICATION] = (
            place[:, 0],
            pose[:, Pose.LOG_MAGNIFICATION] + np.log(gain[:, 0, 0]),
        )
        return replace(self, pose=pose, points=self.points - origin)

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        # The origin's place along the rays enters the mean magnification, so it is settled first.
        centred = replace(self, ball=0.0)._on_axis(self.pose[:, Pose.STEPPED], ok)[0]
        statement = Parallel3D.stated(centred, ok, uncertainty, detector, options)
        beam, pixel, rig = cast(Self, statement.beam), detector.pixel_size, np.array(options.rig.markers)
        perspective, slopes, by_slopes = beam._rays()
        far, foot = 1 / np.abs(perspective[:, 0, 0]), -slopes[:, 0] / perspective[:, 0] + detector.half_size - 0.5
        mean, notes = float(far[ok].mean()), [*statement.notes, *[NO_PITCH] * (not (self.rigid or self.pitch))]
        if len(rig) == len(beam.points) > 0:
            enlarged = float(np.linalg.norm(beam.points.std(axis=0)) / np.linalg.norm(rig.std(axis=0))) * pixel
        elif options.source_to_axis:
            enlarged = (options.source_to_detector or mean * pixel) / options.source_to_axis
        else:
            enlarged, notes = 1.0, [*notes, _THROUGH_THE_AXIS]
        stds = [self._std(uncertainty, ok, *pair) for pair in _RAYS.items()]
        slope_variances = np.array([std or 0.0 for std in stds[1:]]) ** 2
        # The slope that mostly sets a coordinate of the principal point may have been held.
        foot_std = [
            stds[1 + shares.argmax()] and mean * float(shares @ slope_variances) ** 0.5 for shares in by_slopes**2
        ]
        side, own = np.sign(beam.perspective), Freedom.PROJECTION in self.free
        slant = (
            side
            * (beam.slant + beam.pose[ok, Pose.SLANT] + perspective[ok, 0, 0] * (beam.pose[ok] @ beam._across)).mean()
        )
        fields = {
            "magnification": np.exp(beam.pose[:, Pose.LOG_MAGNIFICATION]),
            "source_to_detector": mean * pixel,
            "source_to_detector_std": (stds[0] or 0.0) * mean**2 * pixel,
            "source_to_axis": mean * pixel / enlarged,
            "source_side": float(side),
            "principal_column_px": float(foot[ok, 0].mean()),
            "principal_row_px": float(foot[ok, 1].mean()),
            "principal_column_std_px": foot_std[0],
            "principal_row_std_px": foot_std[1],
            "detector_slant_deg": float(np.degrees(np.arctan(slant))),
            "detector_slant_std_deg": stds[1] and float(np.degrees(stds[1])),
            "view_source_to_detector": far * pixel if own else None,
            "view_principal_column_px": foot[:, 0] if own else None,
            "view_principal_row_px": foot[:, 1] if own else None,
        }
        pose = beam.pose + np.log(enlarged) * np.eye(len(self.POSE))[Pose.LOG_MAGNIFICATION]
        return Statement(replace(beam, pose=pose, points=beam.points / enlarged), statement.fields | fields, notes)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        c, flat, tilt = calibration, Parallel3D.of(calibration), float(np.radians(calibration.axis_tilt_deg or 0.0))
        distance, pose = c.source_to_detector or np.nan, np.pad(flat.pose, ((0, 0), (0, 3)))
        pose[:, [Pose.ROTATION, Pose.LOG_MAGNIFICATION]] += -tilt, np.log(distance / (c.source_to_axis or distance))
        usual = np.array([distance, c.principal_column_px, c.principal_row_px], dtype=float)
        own = (c.view_source_to_detector, c.view_principal_column_px, c.view_principal_row_px)
        rays = np.column_stack([np.full(c.views, a) if b is None else b for a, b in zip(usual, own, strict=True)])
        perspective = (c.source_side or 1.0) * c.detector.pixel_size / rays[:, :1]
        slopes = -perspective * np.nan_to_num(rays[:, 1:] - c.detector.half_size + 0.5)
        return cls(pose, flat.points, tilt, flat.pitch).with_rays(perspective, slopes)

    def vectors(self, pixel: float) -> Floats:
        (perspective, slopes, _), frames, shift = self._rays(), self.frames(), self.pose[:, None, Pose.BOTH_SHIFTS]
        # From the source to the detector's middle, and to the origin's shadow, in each view's frame.
        middle = np.concatenate([slopes, np.ones(perspective.shape)], axis=2) / perspective
        source = -(middle + np.pad(shift, ((0, 0), (0, 0), (0, 1)))) / np.exp(
            self.pose[:, Pose.LOG_MAGNIFICATION, None, None]
        )
        return pixel * np.hstack([source @ frames, (source + middle) @ frames, frames[:, :2]]).reshape(len(frames), 12)
