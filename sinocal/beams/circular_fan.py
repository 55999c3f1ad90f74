"""A fan whose source circles the sample: one row of a cone beam. Pose: angle, shift, log magnification."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sinocal.beams.axis import AngleFrame
from sinocal.beams.beam import Pose, Statement, Uncertainty
from sinocal.beams.cone import NO_PITCH, Cone
from sinocal.beams.parallel import Parallel
from sinocal.model import Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Mask

# Where the pose, and the common parameters, stand among the cone's.
_POSE = [Pose.STEPPED, Pose.SHIFT, Pose.LOG_MAGNIFICATION]
_COMMON = [Cone.COMMON.index(freedom) for freedom in (Freedom.CENTRE, Freedom.PERSPECTIVE, Freedom.SLANT)]
_LOG_MAGNIFICATION = _POSE.index(Pose.LOG_MAGNIFICATION)
# A magnification that varies by less than this across the markers does not show where the axis is.
_SLIGHT = 0.03
_OF_ROWS = ("vertical", "axis_", "principal_row")


@dataclass(frozen=True, eq=False)
class CircularFan(Parallel):
    """`perspective` and `slant` are the cone's."""

    POSE = (*Parallel.POSE, Freedom.MAGNIFICATION)
    COMMON = (Freedom.CENTRE, Freedom.PERSPECTIVE, Freedom.SLANT)
    NAME = Cone.NAME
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
        pose, free = np.zeros((len(self.pose), len(Cone.POSE))), self.free & ~(Freedom.TILT | Freedom.PITCH)
        pose[:, _POSE] = self.pose
        return Cone(pose, np.pad(self.points, ((0, 0), (0, 1))), 0.0, 0.0, self.perspective, self.slant, free=free)

    @classmethod
    def row_of(cls, cone: Cone, free: Freedom = Freedom.USUAL) -> Self:
        """The fan in the plane of a cone's source."""
        return cls(cone.pose[:, _POSE], cone.points[:, :2], cone.perspective, cone.slant, free=free)

    def _turn(self) -> Floats:
        """What each view multiplies the plane by, as a column of complex numbers."""
        return np.exp(self.pose[:, _LOG_MAGNIFICATION, None] + 1j * self.pose[:, Pose.STEPPED, None])

    def _local(self, turn: Floats) -> Floats:
        """The points across and along the rays, as complex numbers (views, markers)."""
        return turn * (self.points[:, 0] - 1j * self.points[:, 1])

    def _gain(self, local: Floats) -> Floats:
        return 1 / np.maximum(1 + self.perspective * local.imag, 0.05)

    def _shadows(self, local: Floats, gain: Floats) -> Floats:
        return (self.pose[:, Pose.SHIFT, None] + local.real - self.slant * local.imag) * gain

    def project(self) -> Floats:
        local = self._local(self._turn())
        return self._shadows(local, self._gain(local))[..., None]

    def matrices(self) -> Floats:
        return self._cone().matrices()[:, ::2][..., [0, 1, 3]]

    def derivatives(self) -> tuple[Floats, Floats]:
        local = self._local(turn := self._turn())
        u = self._shadows(local, gain := self._gain(local))
        by_local = gain * (1 + 1j * (self.slant + self.perspective * u))
        turned, depth = by_local * local, -gain * local.imag
        by_view = np.stack([-turned.imag, gain, turned.real, gain, depth * u, depth], axis=2)
        return by_view[:, :, None], np.ascontiguousarray(by_local * turn).view(float).reshape(*u.shape, 1, 2)

    def stretch(self) -> Floats:
        oblique = np.hypot(1, self.slant + self.perspective * self.project()[..., 0])
        return np.exp(self.pose[:, [_LOG_MAGNIFICATION]]) * oblique * self._gain(self._local(self._turn()))

    def _askew(self, u: Floats) -> Any:
        return 1 - 1j * (self.slant + self.perspective * u)

    @property
    def _slides(self) -> bool:
        return super()._slides and abs(self.perspective) * self.leverage() < _SLIGHT

    def parallel(self) -> Parallel:
        """With the source moved far away."""
        return Parallel(self.pose[:, : len(Parallel.POSE)], self.points, free=self.free)

    def rays(self) -> dict[Freedom, float]:
        return {Freedom.PERSPECTIVE: self.perspective, Freedom.SLANT: self.slant}

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        if free == self.free and not self._slides:
            return self
        # The perspective depends on where the origin is, and no fit would move it to the axis.
        beam = self._on_axis(self.pose[:, Pose.STEPPED], views)[0] if self._slides else self
        beam = self.row_of(beam._cone().with_freedoms(free, views), free)
        return beam.with_pose(beam.pose * (np.arange(len(self.POSE)) != _LOG_MAGNIFICATION))

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        perspective, slant = (shared_step[-2:] + np.array([self.perspective, self.slant])).tolist()
        return replace(super().moved(pose_step, shared_step[:-2]), perspective=perspective, slant=slant)

    def _in_frame(self, frame: AngleFrame) -> Self:
        sign = frame.mirror
        return replace(super()._in_frame(frame), perspective=sign * self.perspective, slant=sign * self.slant)

    def _with_origin(self, origin: Floats) -> Self:
        return self.row_of(self._cone()._with_origin(np.append(origin, 0)), self.free)

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        pose, common = np.eye(len(Cone.POSE))[_POSE], np.eye(len(Cone.COMMON))[_COMMON]
        spread = Uncertainty(uncertainty.own @ pose, uncertainty.common @ pose, uncertainty.whole @ common)
        cone = self._cone().stated(ok, spread, detector, replace(options, axis_tilt_deg=0.0))
        fields = {name: value for name, value in cone.fields.items() if not name.startswith(_OF_ROWS)}
        assert isinstance(cone.beam, Cone)
        return Statement(self.row_of(cone.beam, self.free), fields, [n for n in cone.notes if n is not NO_PITCH])

    @classmethod
    def of(cls, calibration: Record) -> Self:
        points = np.pad(calibration.markers.position, ((0, 0), (0, 1)))
        markers, level = replace(calibration.markers, position=points), np.zeros(calibration.views)
        return cls.row_of(Cone.of(replace(calibration, markers=markers, vertical_shift_px=level)))

    def vectors(self, pixel: float) -> Floats:
        return self._cone().vectors(pixel)[:, [0, 1, 3, 4, 6, 7]]
