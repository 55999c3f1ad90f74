"""What every geometry offers, in pixels and radians.

Shadows are (views, markers, D), measured from the detector's middle, with D = 1 on a line and 2 on a plane.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Final, Self

import numpy as np
from numpy.typing import ArrayLike

from sinocal.model import Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Mask, wrapped


class Pose:
    """The parts of a view's pose, as columns. A geometry has the first few. `STEPPED` is the angle or the source."""

    STEPPED: Final = 0
    SHIFT: Final = 1
    VERTICAL_SHIFT: Final = 2
    ROTATION: Final = 3
    LOG_MAGNIFICATION: Final = 4
    NOD: Final = 5
    PERSPECTIVE: Final = 6
    SLANT: Final = 7
    RISE: Final = 8

    BOTH_SHIFTS: Final = slice(SHIFT, VERTICAL_SHIFT + 1)
    RAYS: Final = slice(PERSPECTIVE, RISE + 1)
    SLOPES: Final = slice(SLANT, RISE + 1)

    @staticmethod
    def shifts(dimensions: int) -> slice:
        """The shifts that a detector of these dimensions has."""
        return slice(Pose.SHIFT, Pose.SHIFT + dimensions)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Variances of the poses (views, P): each view's `own`, and what is `common` through the markers.

    `whole` holds the variances of the beam's common parameters.
    """

    own: Floats
    common: Floats
    whole: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.own + self.common)


@dataclass(frozen=True, eq=False)
class Restraint:
    """How far the poses (views, P) and the common parameters lie from a nominal geometry, and how far they may."""

    pose: Floats
    pose_std: Floats
    common: Floats
    common_std: Floats


@dataclass(frozen=True, eq=False)
class Statement:
    """A beam under its conventions, as a calibration's `fields`, with what must be said of those conventions."""

    beam: "Beam"
    fields: dict[str, Any]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Beam(ABC):
    """Every view's `pose` (views, P), the markers' `points` (markers, D + 1), and what is `free` to move.

    The `anchor` is a view whose pose a convention fixes.
    """

    # The geometry's name in files, the keys of its rig file, and its name in ASTRA.
    NAME: ClassVar[str]
    RIG_KEYS: ClassVar[tuple[str, ...]]
    ASTRA: ClassVar[str]
    DIMENSIONS: ClassVar[int] = 1
    POINT_SOURCE: ClassVar[bool] = False
    # Whether the scan steps through angles.
    TURNS: ClassVar[bool]
    # What it steps through, by name, with the calibration's fields for the values and their std.
    STEPPED: ClassVar[tuple[str, str, str]]
    # The freedom behind each part of the pose, and behind each parameter that is common to all views.
    POSE: ClassVar[tuple[Freedom, ...]]
    COMMON: ClassVar[tuple[Freedom, ...]] = ()

    pose: Floats
    points: Floats
    free: Freedom = field(default=Freedom.USUAL, kw_only=True)
    anchor: int | None = field(default=None, kw_only=True)

    # The forward model

    @abstractmethod
    def project(self) -> Floats:
        """The shadows' centres."""

    @abstractmethod
    def derivatives(self) -> tuple[Floats, Floats]:
        """The shadows by the pose and then the common parameters, held or not; and by their point (…, D + 1)."""

    @abstractmethod
    def matrices(self) -> Floats:
        """(views, D + 1, D + 2), from a homogeneous point to its homogeneous shadow."""

    @abstractmethod
    def vectors(self, pixel: float) -> Floats:
        """ASTRA's row for each view, with this length for a pixel."""

    @abstractmethod
    def leverage(self) -> float:
        """How far, at most, a shadow moves against the others per unit of angle or source."""

    @abstractmethod
    def poses_through(self, first: Floats, gap: Floats) -> Floats:
        """The poses (…, candidates, 2) at which a marker falls on `first`, and another `gap` further. Both (…, 1)."""

    def stretch(self) -> Floats:
        """Each shadow's size over its marker's, as (views, markers)."""
        return np.ones((len(self.pose), len(self.points)))

    def rays(self) -> dict[Freedom, float]:
        """The common parameters of a point source that circles the sample."""
        return {}

    def sized(self, radius: Floats) -> Self:
        """With what only the shadows' radii (views, markers) show."""
        return self

    # What a fit may move

    @abstractmethod
    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        """The beam after a step. The shared parameters are the markers', and then the common ones."""

    def chain(self) -> Floats | None:
        """The points' coordinates and the common parameters by the shared ones, where a rig ties the points."""
        return None

    def restraint(self) -> Restraint | None:
        """What keeps a fit near a nominal geometry, if the beam has one."""
        return None

    @abstractmethod
    def with_freedoms(self, free: Freedom, views: Mask) -> Self:
        """Ready for a fit of these views. What is no longer free takes the value that an instrument is built for."""

    # What no data can determine

    @abstractmethod
    def gauge(self, turn: bool = True) -> Floats:
        """As rows, the shared steps that no data can see. Without `turn`, a prior fixes the rotation."""

    @abstractmethod
    def pose_gauge(self) -> Floats:
        """What those steps do to the shifts, as a basis (views, D, n). They add a constant to the angle or source."""

    @abstractmethod
    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        """The same shadows, with the angles or sources counted as the conventions say."""

    @abstractmethod
    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        """A framed beam as a calibration gives it."""

    @classmethod
    @abstractmethod
    def of(cls, calibration: Record) -> Self:
        """The beam that a calibration states."""

    # The same in every geometry

    @property
    def pose_size(self) -> int:
        """How many numbers each view has to fix."""
        return len(self.POSE) - len(held(self.POSE, self.free))

    def finds(self, freedom: Freedom) -> bool:
        """Whether the beam has this parameter, or one of these, and it is free."""
        return bool(freedom & _found(self.POSE + self.COMMON, self.free))

    def with_pose(self, pose: Floats) -> Self:
        """The same markers in other views."""
        return replace(self, pose=pose, anchor=None)

    def apart(self, first: Floats, second: Floats) -> Floats:
        """The signed difference of two angles or sources."""
        return wrapped(first - second) if self.TURNS else first - second


@cache
def held(freedoms: tuple[Freedom, ...], free: Freedom) -> list[int]:
    """The places of the parameters that are not free."""
    return [index for index, freedom in enumerate(freedoms) if freedom not in free]


@cache
def _found(freedoms: tuple[Freedom, ...], free: Freedom) -> Freedom:
    return Freedom(sum({freedom.value for freedom in freedoms})) & free


def per_view(values: ArrayLike) -> Floats:
    """A number, or one for each view, as a column."""
    return np.atleast_1d(np.asarray(values, dtype=float))[..., None]
