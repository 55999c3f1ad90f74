"""A point source, a flat detector and a sample that turns.

The pose is the parallel beam's, in which the magnification stands for the sample's place along the rays. Then come a
view's own departures from the perspective, the slant and the rise.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.beams.axis import AngleFrame
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Freedom, Record
from sinocal.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cone(Parallel3D):
    """`perspective` is the inverse of the source's distance from the detector, so the parallel beam is its value 0.

    Its sign says on which side the source is, since a detector's image may be mirrored. The ray through the detector's
    middle has the slopes `slant` across the axis and `rise` along it. `pitch` is the axis' against the detector.
    """

    POSE = (*Parallel3D.POSE, *[Freedom.PROJECTION] * 3)
    COMMON = (Freedom.TILT, Freedom.DETECTOR_PITCH, Freedom.PERSPECTIVE, Freedom.SLANT, Freedom.PITCH)
    RIG_KEYS = ("layout",)
    ASTRA = "cone_vec"
    POINT_SOURCE = True

    perspective: float = 0.0
    slant: float = 0.0
    rise: float = 0.0

    @classmethod
    def around(cls, beam: Parallel3D) -> Self:
        """A source so far away that it casts the parallel beam's shadows."""
        pose, points = np.pad(beam.pose, ((0, 0), (0, 3))), beam.points * [1, 1, np.cos(beam.pitch)]
        return cls(pose, points, beam.tilt, rise=float(np.sin(beam.pitch)), free=beam.free)

    def _rays(self) -> tuple[Floats, Floats, Floats]:
        """Per view the perspective, and the slopes of the ray through the middle; and those by slant and rise."""
        by_slopes = np.array([[np.cos(self.tilt), np.sin(self.tilt)], [-np.sin(self.tilt), np.cos(self.tilt)]])
        slopes = (self.pose[:, 7:9] + np.array([self.slant, self.rise])) @ by_slopes.T
        return (self.perspective + self.pose[:, 6])[:, None, None], slopes[:, None], by_slopes

    def _shadows(self, local: Floats) -> tuple[Floats, Floats]:
        """The shadows of points in the views' frames, and how much the perspective enlarges them."""
        perspective, slopes, _ = self._rays()
        # A step of a fit may carry a point past the source.
        gain = 1 / np.maximum(1 + perspective * local[..., 2:], 0.05)
        return (self.pose[:, None, 1:3] + local[..., :2] - slopes * local[..., 2:]) * gain, gain

    def project(self) -> Floats:
        return self._shadows(self.points @ self._scaled_frames().swapaxes(1, 2))[0]

    def _derivatives(self) -> tuple[Floats, Floats]:
        (local, by_pose, frames), (perspective, slopes, by_slopes) = self._local(), self._rays()
        place, gain = self._shadows(local)
        by_local = np.zeros((*place.shape, 3))
        by_local[..., 0, :1] = by_local[..., 1, 1:2] = gain
        by_local[..., 2] = -(slopes + perspective * place) * gain
        depth = -(local[..., 2:] * gain)[..., None]
        own = np.concatenate([by_local @ by_pose, depth * place[..., None], depth * by_slopes], axis=3)
        by_view = own.take([*range(9), 3, 5, 6, 7, 8], axis=3)
        by_view[..., 9] += depth[..., 0] * slopes[..., ::-1] * [1, -1]
        return by_view, by_local @ frames[:, None]

    def stretch(self) -> Floats:
        (place, gain), (perspective, slopes, _) = self._shadows(self._local()[0]), self._rays()
        # An oblique ray draws a ball's shadow out one way, so the mean radius grows by half as much.
        oblique = (1 + np.sum((slopes + perspective * place) ** 2, axis=2)) ** 0.75
        return super().stretch() * gain[..., 0] * oblique

    def freed(self, free: Freedom) -> Self:
        return replace(self, free=free)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        perspective, slant, rise = (shared_step[-3:] + np.array([self.perspective, self.slant, self.rise])).tolist()
        return replace(super().moved(pose_step, shared_step[:-3]), perspective=perspective, slant=slant, rise=rise)

    def _in_frame(self, frame: AngleFrame) -> Self:
        beam, sign = super()._in_frame(frame), frame.mirror
        beam.pose[:, 6:] *= sign
        return replace(beam, perspective=sign * self.perspective, slant=sign * self.slant, rise=sign * self.rise)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        flat, detector, tilt = Parallel3D.of(calibration), calibration.detector, calibration.axis_tilt_deg or 0.0
        distance, pose = calibration.source_to_detector or np.nan, np.pad(flat.pose, ((0, 0), (0, 3)))
        pose[:, 3:5] += -np.radians(tilt), np.log(distance / (calibration.source_to_axis or distance))
        perspective = (calibration.source_side or 1.0) * detector.pixel_size / distance
        foot = np.array([calibration.principal_column_px, calibration.principal_row_px], dtype=float)
        beam = cls(pose, flat.points, float(np.radians(tilt)), flat.pitch, perspective)
        slopes = -perspective * np.nan_to_num(foot - [detector.middle_column, detector.middle_row])
        slant, rise = (slopes @ beam._rays()[2]).tolist()
        return replace(beam, slant=slant, rise=rise)

    def vectors(self, pixel: float) -> Floats:
        (perspective, slopes, _), frames, shift = self._rays(), self.frames(), self.pose[:, None, 1:3]
        # From the source to the detector's middle, and to the origin's shadow, in each view's frame.
        middle = np.concatenate([slopes, np.ones(perspective.shape)], axis=2) / perspective
        source = -(middle + np.pad(shift, ((0, 0), (0, 0), (0, 1)))) / np.exp(self.pose[:, 4, None, None])
        return pixel * np.hstack([source @ frames, (source + middle) @ frames, frames[:, :2]]).reshape(len(frames), 12)
