"""A fan whose source circles the sample: one row of a cone beam. Pose: angle, shift, log magnification."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.beams.axis import AngleFrame
from sinocal.beams.cone import Cone
from sinocal.beams.parallel import Parallel
from sinocal.model import Freedom, Record
from sinocal.support.arrays import Floats

# Where the pose, and then the common parameters, stand among the cone's.
_POSE, _COMMON = [0, 1, 4], [11, 12]


@dataclass(frozen=True, eq=False)
class CircularFan(Parallel):
    """`perspective` and `slant` are the cone's."""

    POSE = (*Parallel.POSE, Freedom.MAGNIFICATION)
    COMMON = (Freedom.PERSPECTIVE, Freedom.SLANT)
    RIG_KEYS = Cone.RIG_KEYS
    ASTRA = "fanflat_vec"
    POINT_SOURCE = True

    perspective: float = 0.0
    slant: float = 0.0

    @classmethod
    def around(cls, beam: Parallel) -> Self:
        """A source so far away that it casts the parallel beam's shadows."""
        return cls(np.pad(beam.pose, ((0, 0), (0, 1))), beam.points, free=beam.free)

    def _cone(self) -> Cone:
        pose = np.zeros((len(self.pose), len(Cone.POSE)))
        pose[:, _POSE] = self.pose
        return Cone(pose, np.pad(self.points, ((0, 0), (0, 1))), perspective=self.perspective, slant=self.slant)

    def project(self) -> Floats:
        return self._cone().project()[..., :1]

    def _derivatives(self) -> tuple[Floats, Floats]:
        by_view, by_point = self._cone()._derivatives()
        return by_view[:, :, :1].take(_POSE + _COMMON, axis=3), by_point[:, :, :1, :2]

    def stretch(self) -> Floats:
        local = self.points @ self._cone()._scaled_frames()[:, 2, :2, None]
        oblique = np.hypot(1, self.slant + self.perspective * self.project())
        return (np.exp(self.pose[:, None, 2:]) * oblique / np.maximum(1 + self.perspective * local, 0.05))[..., 0]

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        perspective, slant = (shared_step[-2:] + np.array([self.perspective, self.slant])).tolist()
        return replace(super().moved(pose_step, shared_step[:-2]), perspective=perspective, slant=slant)

    def _in_frame(self, frame: AngleFrame) -> Self:
        sign = frame.mirror
        return replace(super()._in_frame(frame), perspective=sign * self.perspective, slant=sign * self.slant)

    @classmethod
    def of(cls, calibration: Record) -> Self:
        points = np.pad(calibration.markers.position, ((0, 0), (0, 1)))
        markers, level = replace(calibration.markers, position=points), np.zeros(calibration.views)
        cone = Cone.of(replace(calibration, markers=markers, vertical_shift_px=level))
        return cls(cone.pose[:, _POSE], cone.points[:, :2], cone.perspective, cone.slant)

    def vectors(self, pixel: float) -> Floats:
        return self._cone().vectors(pixel)[:, [0, 1, 3, 4, 6, 7]]
