"""What every geometry offers, in pixels and radians.

A beam's `pose` is (views, P): the angle or source first, then the shifts. Shadows are (views, markers, D),
measured from the detector's middle, with D = 1 on a line and 2 on a plane.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sinocal.model import Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats, Mask, wrapped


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
class Statement:
    """A beam under its conventions, as a calibration's `fields`, with what must be said of those conventions."""

    beam: "Beam"
    fields: dict[str, Any]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Beam(ABC):
    """Every view's pose, the markers' `points` (markers, D + 1) that all views share, and what is `free` to move."""

    DIMENSIONS: ClassVar[int] = 1
    # The freedom behind each column of the pose, and behind each parameter that is common to all views.
    POSE: ClassVar[tuple[Freedom, ...]]
    COMMON: ClassVar[tuple[Freedom, ...]] = ()
    # The first column's period, and its name with the calibration's fields for its values and their std.
    PERIOD: ClassVar[float]
    STEPPED: ClassVar[tuple[str, str, str]]
    RIG_KEYS: ClassVar[tuple[str, ...]]
    ASTRA: ClassVar[str]
    # Whether the vectors begin with a source's place, or with the rays' direction.
    POINT_SOURCE: ClassVar[bool] = False

    # The name of the geometry in files.
    NAME: ClassVar[str]

    pose: Floats
    points: Floats
    free: Freedom = field(default=Freedom.USUAL, kw_only=True)

    # The forward model

    @abstractmethod
    def matrices(self) -> Floats:
        """(views, D + 1, D + 2), from a homogeneous point to its homogeneous shadow."""

    @abstractmethod
    def project(self) -> Floats:
        """The shadows' centres."""

    @abstractmethod
    def _derivatives(self) -> tuple[Floats, Floats]: ...

    def derivatives(self) -> tuple[Floats, Floats]:
        """The shadows by the pose and then the common parameters, 0 for those held, and by their point (…, D + 1)."""
        by_view, by_point = self._derivatives()
        by_view[..., self.held] = 0
        return by_view, by_point

    def stretch(self) -> Floats:
        """Each shadow's size over its marker's, as (views, markers)."""
        return np.ones((len(self.pose), len(self.points)))

    @abstractmethod
    def leverage(self) -> float:
        """How far, at most, a shadow moves against the others per unit of angle or source."""

    @abstractmethod
    def poses_through(self, first: Floats, gap: Floats) -> Floats:
        """The poses (…, candidates, 2) at which a marker falls on `first`, and another `gap` further. Both (…, 1)."""

    # What a fit may move

    @property
    def held(self) -> list[int]:
        """The columns of the pose, and then the common parameters, that are not free."""
        return _held(self.POSE + self.COMMON, self.free)

    @property
    def pose_size(self) -> int:
        """How many numbers each view has to fix."""
        return len(self.POSE) - len(_held(self.POSE, self.free))

    @property
    def searched(self) -> bool:
        """Whether each view's angle or source has to be found."""
        return 0 not in self.held

    def finds(self, freedom: Freedom) -> bool:
        """Whether the beam has this parameter, and it is free."""
        return freedom in self.free and freedom in self.POSE + self.COMMON

    def freed(self, free: Freedom) -> Self:
        """With these freedoms."""
        return replace(self, free=free)

    def held_naturally(self, freedom: Freedom) -> Self:
        """With a common parameter held at the value that an instrument is built for."""
        return self.freed(self.free & ~freedom)

    def value(self, freedom: Freedom) -> float:
        """A common parameter on which there may be a prior."""
        return float(getattr(self, str(freedom.name).lower()))

    def centred(self, ok: Mask) -> Self:
        """With the origin on the axis, where the model depends on that and no fit would find it."""
        return self

    def steadied(self, ok: Mask) -> Self:
        """With one rotation centre for all views, where the geometry has one."""
        return self

    def of_balls(self, radius_px: float) -> Self:
        """For markers whose shadows have about this radius, where that moves their middles."""
        return self

    def casting(self, radius: Floats) -> Self:
        """With what only the shadows' radii (views, markers) show, where the geometry has any such thing."""
        return self

    def as_built(self) -> Self:
        """With the rig's own small faults taken out and held, where the geometry has any."""
        return self

    def with_pose(self, pose: Floats) -> Self:
        """The same markers in other views."""
        return replace(self, pose=pose)

    @abstractmethod
    def moved(self, pose_step: Floats, shared_step: Floats) -> Self:
        """The beam after a step. The shared parameters are the markers', and then the common ones."""

    def chain(self) -> Floats | None:
        """The points' coordinates and the common parameters by the shared ones, unless they are just those."""
        return None

    # What no data can determine

    def apart(self, first: Floats, second: Floats) -> Floats:
        """The signed difference of two angles or sources."""
        return first - second if np.isinf(self.PERIOD) else wrapped(first - second)

    def fixes_view(self, seen: Mask) -> Mask:
        """Whether these (views, markers) are of the sorts that a view needs, however few."""
        return np.asarray(seen.any(axis=1))

    def look_alikes(self) -> list[Self]:
        """Other layouts that cast nearly the same shadows."""
        return []

    @abstractmethod
    def gauge(self, turn: bool = True) -> Floats:
        """As rows, the shared steps that no data can see. Without `turn`, a prior fixes the rotation."""

    @abstractmethod
    def _gauge_in_poses(self) -> list[tuple[list[int], Floats]]:
        """What the gauge does to the poses: some of their columns, and a basis (views, columns, n) for those."""

    def without_gauge(self, changes: Floats, ok: Mask) -> Floats:
        """Changes of the poses (views, P, n), less the share over the `ok` views that no data can see."""
        left = changes.copy()
        for columns, basis in self._gauge_in_poses():
            part = changes[:, columns]
            fitted = np.linalg.lstsq(basis[ok].reshape(-1, basis.shape[2]), part[ok].reshape(-1, part.shape[2]))[0]
            left[:, columns] = part - basis @ fitted
        return left

    def anchored(self, ok: Mask) -> Self:
        """With the view held whose pose a convention fixes, if the fit depends on that."""
        return self

    def held_view(self) -> int | None:
        """That view."""
        return None

    @abstractmethod
    def framed(self, ok: Mask, nominal: Floats | None) -> Self:
        """The same shadows, with the angles or sources counted as the conventions say."""

    @abstractmethod
    def stated(self, ok: Mask, uncertainty: Uncertainty, detector: Detector, options: Options) -> Statement:
        """A framed beam as a calibration gives it."""

    # Its use

    @classmethod
    @abstractmethod
    def of(cls, calibration: Record) -> Self:
        """The beam that a calibration states."""

    @abstractmethod
    def vectors(self, pixel: float) -> Floats:
        """ASTRA's row for each view, with this length for a pixel."""

    @abstractmethod
    def back_projection(self, u: Floats, step: int) -> tuple[Floats, Floats, Floats]:
        """A slice's x1, the weights of the views' pixels before they are filtered, and of the slice's afterwards."""

    @abstractmethod
    def landmarks(self, half_width: float) -> dict[str, Floats]:
        """The instrument, by name, as polylines (lines, points, D + 1) to draw beside the markers."""

    @abstractmethod
    def moment_basis(self, stepped: Floats, order: int) -> Floats:
        """The range condition: the functions (views, order + 1) that span the markers' moment of this order."""

    def unshifted(self, place: Floats) -> Floats:
        """The coordinate (views, markers) in which those moments are taken."""
        return place[..., 0] - self.pose[:, 1:2]


@cache
def _held(freedoms: tuple[Freedom, ...], free: Freedom) -> list[int]:
    return [index for index, freedom in enumerate(freedoms) if freedom not in free]


def per_view(values: ArrayLike) -> Floats:
    """A number, or one for each view, as a column."""
    return np.atleast_1d(np.asarray(values, dtype=float))[..., None]
