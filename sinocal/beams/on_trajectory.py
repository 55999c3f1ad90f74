"""Views on any trajectory, each counted from its place in the nominal one.

The pose is the parallel beam's, with the sample's moves in place of the shadows'. Then come the source's move across
its path, and the view's number on the trajectory. The detector's pose against the source is common to all views.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial.transform import Rotation

from sinocal.beams.axis import centre_on_detector, find_axis
from sinocal.beams.beam import Beam, Pose, Restraint, Statement, Uncertainty, held
from sinocal.beams.upright import at_the_origin, cone_through
from sinocal.beams.vectors import as_table, enlarged, in_space, matrices_of, pixel_lengths, translated, unit, with_rows
from sinocal.model import Convention, Detector, Freedom, Options, Record, Trajectory
from sinocal.support.arrays import Floats, Mask

_VIEW = 7
_HELD = Freedom.PLACE_IN_START
_OF_THE_DETECTOR = (Freedom.CENTRE, Freedom.CENTRE, Freedom.TILT, Freedom.DETECTOR_PITCH, Freedom.SLANT)
_PITCHES = (Freedom.PITCH, Freedom.DETECTOR_PITCH)
# How far instruments are from their nominal geometry: a view's turns; its moves and the detector's, in pixels; the
# detector's turn within its plane and out of it; and the distance as a share.
_TURN, _MOVE_PX = np.radians(0.5), 10.0
_TILT, _LEAN, _DISTANCE = np.radians(2), np.radians(1), 0.02
# Of those: a step whose effect is still linear.
_NUDGE = 1e-5
STARTS_FRAME = Convention("The frame, the unit and whatever else the data leave open are the start's.")


@dataclass(frozen=True, eq=False)
class OnTrajectory(Beam):
    """`nominal` are the trajectory's vectors. The `common` parameters are 0 there.

    Where the detector does not turn, the angle moves the source alone, which may then also leave its path.
    """

    NAME = "parallel"
    RIG_KEYS = ()
    ASTRA = "parallel3d_vec"
    DIMENSIONS = 2
    TURNS = True
    STEPPED = ("angle", "angle_deg", "angle_std_deg")
    POSE: ClassVar[tuple[Freedom, ...]] = (
        *(Freedom.ANGLE, Freedom.SHIFT, Freedom.SHIFT, Freedom.ROTATION, Freedom.MAGNIFICATION, Freedom.NOD),
        *(Freedom.SOURCE, _HELD),
    )
    COMMON: ClassVar[tuple[Freedom, ...]] = (*_OF_THE_DETECTOR, _HELD, Freedom.PITCH)

    nominal: Floats
    nominal_angle: Floats
    turns: bool = True
    common: Floats = field(default_factory=lambda: np.zeros(7))

    @staticmethod
    def along(trajectory: Trajectory, vectors: Floats | None = None) -> "OnTrajectory":
        """With every view in its place, or at other `vectors`, and with no markers yet."""
        kind = KINDS[trajectory.point_source, trajectory.dimensions]
        nominal = at_the_origin(trajectory) if vectors is None else vectors
        return kind._at(nominal, trajectory.angle, np.zeros((0, kind.DIMENSIONS + 1)), trajectory.turns)

    @classmethod
    def _at(cls, vectors: Floats, angle: Floats, points: Floats, turns: bool = True) -> Self:
        pose = np.zeros((len(angle), len(cls.POSE)))
        pose[:, Pose.STEPPED], pose[:, _VIEW] = angle, np.arange(len(angle))
        return cls(pose, points, vectors, angle, turns)

    @property
    def _views(self) -> Any:
        return np.nan_to_num(self.pose[:, _VIEW]).round().astype(int)

    @property
    def _departure(self) -> Floats:
        """The poses less the nominal ones."""
        departure = self.pose.copy()
        departure[:, Pose.STEPPED] -= self.nominal_angle[self._views]
        departure[:, _VIEW] = 0
        return departure

    @cached_property
    def _distance(self) -> float:
        source, middle, u, w = self.nominal[np.isfinite(self.nominal).all(axis=(1, 2)).argmax()]
        return float((middle - source) @ unit(np.cross(u, w))) if self.POINT_SOURCE else 50 * _MOVE_PX

    def _spatial(self, departure: Floats, common: Floats) -> Floats:
        """For some variants of the views' departures (variants, views, P) and the common parameters, end to end."""
        point, nominal = self.POINT_SOURCE, self.nominal[np.tile(self._views, len(common))]
        first, middle, u, w = nominal.swapaxes(0, 1)
        turn, shift, lift, roll, zoom, nod, aside, _ = departure.reshape(len(nominal), len(self.POSE)).T[..., None]
        offset, height, tilt, pitch, slant, perspective, lean = np.repeat(common, len(self.pose), axis=0).T[..., None]
        normal, ray, axis = unit(np.cross(u, w)), unit(-first if point else first), np.eye(3)[2]
        level = unit(np.cross(axis, ray))
        if point:
            gap = np.sum((middle - first) * normal, axis=1, keepdims=True)
            middle = middle + gap * normal * (1 / (1 + np.clip(gap * perspective, -0.5, 1)) - 1)
        steps = nominal[:, 2:] @ _turned(tilt * normal + pitch * unit(u) + slant * unit(w))
        if not self.turns:
            moved = (first[:, None] @ _turned(turn * axis + aside * level))[:, 0]
            # A source keeps its height above the detector.
            first = moved * (np.sum(first * normal, axis=1) / np.sum(moved * normal, axis=1))[:, None] ** point
        vectors = np.concatenate([np.stack([first, middle - offset * u - height * w], axis=1), steps], axis=1)
        vectors = enlarged(translated(vectors, -shift * u - lift * w, point), np.exp(-zoom.clip(-5, 5)), point)
        return vectors @ _turned(self.turns * turn * axis + roll * ray + (nod + lean) * level)

    def spatial(self) -> Floats:
        """Each view's vectors (views, 4, 3), in pixels."""
        return self._spatial(self._departure[None], self.common[None])

    def matrices(self) -> Floats:
        return self._matrices(self.spatial())

    def _matrices(self, vectors: Floats) -> Floats:
        return matrices_of(vectors, self.POINT_SOURCE, self.DIMENSIONS, any_origin=True)

    def _shadows(self, matrices: Floats) -> tuple[Floats, Floats]:
        """With each one's weight: its point's share of the way from the source to the detector."""
        homogeneous = self.points @ matrices[..., :-1].swapaxes(1, 2) + matrices[:, None, :, -1]
        weight = np.maximum(homogeneous[..., -1:], 1e-4)
        return homogeneous[..., :-1] / weight, weight

    def vectors(self, pixel: float) -> Floats:
        return as_table(self.spatial() * pixel_lengths(pixel, self.POINT_SOURCE), self.DIMENSIONS)

    def project(self) -> Floats:
        return self._shadows(self.matrices())[0]

    def _by_point(self, matrices: Floats) -> Floats:
        place, weight = self._shadows(matrices)
        return (matrices[:, None, :-1, :-1] - place[..., None] * matrices[:, None, -1:, :-1]) / weight[..., None]

    def derivatives(self) -> tuple[Floats, Floats]:
        """By differences, and for the free parameters only."""
        size, steps = len(self.POSE), _NUDGE * np.concatenate(self._usual)
        free = np.delete(np.arange(len(steps)), held(self.POSE + self.COMMON, self.free))
        nudges = np.pad(np.diag(steps)[free], ((1, 0), (0, 0)))
        matrices = self._matrices(
            self._spatial(self._departure + nudges[:, None, :size], self.common + nudges[:, size:])
        )
        here, *nudged = np.split(self._shadows(matrices)[0], len(nudges))
        by_view = np.zeros((*here.shape, len(steps)))
        for index, there in zip(free, nudged, strict=True):
            by_view[..., index] = (there - here) / steps[index]
        return by_view, self._by_point(matrices[: len(here)])

    def stretch(self) -> Floats:
        by_point = self._by_point(self.matrices())
        with np.errstate(invalid="ignore"):
            return np.asarray(np.linalg.det(by_point @ by_point.swapaxes(2, 3)) ** (0.5 / self.DIMENSIONS))

    def leverage(self) -> float:
        return float(np.linalg.norm(self.points[:, :2] - self.points[:, :2].mean(axis=0), axis=1).max())

    def poses_through(self, first: Floats, gap: Floats) -> Floats:
        """None: the trajectory says where to look."""
        return np.zeros((*first.shape[:-1], 0, 2))

    @property
    def _usual(self) -> tuple[Floats, Floats]:
        far = abs(self._distance)
        pose = [_TURN, _MOVE_PX, _MOVE_PX, _TURN, _MOVE_PX / far, _TURN, _TURN, 1]
        return np.array(pose), np.array([_MOVE_PX, _MOVE_PX, _TILT, _LEAN, _LEAN, _DISTANCE / far, 2 * _LEAN])

    def restraint(self) -> Restraint:
        of_pose, of_common = self._usual
        return Restraint(self._departure, of_pose, self.common, of_common)

    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        step, common = np.split(shared_step, [self.points.size])
        points = self.points + step.reshape(self.points.shape)
        return replace(self, pose=self.pose + pose_step, points=points, common=self.common + common)

    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        """With the common parameters free. The sample's moves in a cone beam include that along the rays."""
        moves = self.DIMENSIONS == 2 and not free.steady
        free = free & ~Freedom.SOURCE | Freedom(sum({freedom.value for freedom in self.COMMON} - {_HELD.value}))
        first, _, u, w = self.nominal[self._views].swapaxes(0, 1)
        # A detector that faces parallel rays can lean with next to no effect.
        if not self.POINT_SOURCE and np.allclose(np.abs(np.sum(unit(first) * unit(np.cross(u, w)), axis=1)), 1, 1e-3):
            free &= ~(Freedom.DETECTOR_PITCH | Freedom.SLANT)
        free |= Freedom.MAGNIFICATION if moves and self.POINT_SOURCE else Freedom.NONE
        free |= Freedom.SOURCE if moves and Freedom.ANGLE in free and not self.turns else Freedom.NONE
        gone = np.isin(np.arange(len(self.POSE)), held(self.POSE, free))
        return replace(self, pose=self.pose - gone * self._departure, free=free)

    def gauge(self, turn: bool = True) -> Floats:
        """None is left once the nominal geometry restrains the fit."""
        return np.zeros((0, self.points.size + len(self.COMMON)))

    def pose_gauge(self) -> Floats:
        by_origin = replace(self, points=np.zeros((1, self.DIMENSIONS + 1)))._by_point(self.matrices())[:, 0]
        return np.dstack([by_origin, np.tile(np.eye(self.DIMENSIONS), (len(by_origin), 1, 1))])

    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        return self

    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        assert options.start is not None
        point, scale, std = self.POINT_SOURCE, options.start.enlargement, np.sqrt(uncertainty.whole)
        vectors, angle = enlarged(self.spatial(), 1 / scale, point), self.pose[:, Pose.STEPPED]
        beam, cone = self._at(vectors, angle, self.points / scale), cone_through(vectors[ok], point)
        fields: dict[str, Any] = {
            "angle_deg": np.degrees(angle),
            "angle_std_deg": np.degrees(uncertainty.std[:, Pose.STEPPED]) * (Freedom.ANGLE in options.free),
            "vectors": beam.vectors(detector.pixel_size),
        }
        if self.turns:
            across = cone.pose[:, Pose.BOTH_SHIFTS] @ [np.cos(cone.tilt), -np.sin(cone.tilt)]
            axis = find_axis(angle[ok], across, ok[ok])
            fields["rotation_centre_px"] = centre_on_detector(axis.offset, cone.tilt, detector)
            fields["rotation_centre_std_px"] = float(np.hypot(axis.offset_std, uncertainty.std[ok, Pose.SHIFT].mean()))
        if self.DIMENSIONS == 2:
            fields |= {
                "vertical_shift_px": 0 * angle,
                "vertical_shift_std_px": uncertainty.std[:, Pose.VERTICAL_SHIFT],
                "axis_tilt_deg": float(np.degrees(cone.tilt)),
                "axis_tilt_std_deg": float(np.degrees(std[self.COMMON.index(Freedom.TILT)])),
                "axis_pitch_deg": float(np.degrees(cone.pitch)),
                "axis_pitch_std_deg": float(np.degrees(std[[part in _PITCHES for part in self.COMMON]].sum())),
            }
        if point:
            found = replace(options.start, vectors=vectors[ok])
            far = abs(found.distance)
            fields |= {
                "source_to_detector": far * detector.pixel_size,
                "source_to_detector_std": float(std[self.COMMON.index(Freedom.PERSPECTIVE)])
                * far**2
                * detector.pixel_size,
                "source_to_axis": far * detector.pixel_size / found.enlargement,
                "source_side": float(np.sign(cone.perspective)),
            }
        return Statement(beam, fields, [])

    @classmethod
    def of(cls, calibration: Record) -> Self:
        c, pixel = calibration, calibration.detector.pixel_size
        vectors = in_space(np.asarray(c.vectors), pixel) / pixel_lengths(pixel, cls.POINT_SOURCE)
        square = with_rows(vectors, 1 / c.detector.pixel_aspect)
        return cls._at(square, np.nan_to_num(np.radians(np.asarray(c.angle_deg))), c.markers.position / pixel)


def _turned(turns: Floats) -> Floats:
    """The matrices that turn rows by these rotation vectors."""
    return np.asarray(Rotation.from_rotvec(-np.nan_to_num(turns)).as_matrix())


class _Cone(OnTrajectory):
    NAME, ASTRA, POINT_SOURCE = "cone", "cone_vec", True
    COMMON = (*_OF_THE_DETECTOR, Freedom.PERSPECTIVE, Freedom.PITCH)


class _Line(OnTrajectory):
    ASTRA, DIMENSIONS = "parallel_vec", 1
    POSE = (Freedom.ANGLE, Freedom.SHIFT, *[_HELD] * 6)
    COMMON: ClassVar[tuple[Freedom, ...]] = (Freedom.CENTRE, *[_HELD] * 6)


class _Fan(_Line):
    NAME, ASTRA, POINT_SOURCE = "cone", "fanflat_vec", True
    COMMON = (Freedom.CENTRE, *[_HELD] * 3, Freedom.SLANT, Freedom.PERSPECTIVE, _HELD)


# By whether the source is a point, and by the detector's dimensions.
KINDS = {(kind.POINT_SOURCE, kind.DIMENSIONS): kind for kind in (OnTrajectory, _Cone, _Line, _Fan)}
