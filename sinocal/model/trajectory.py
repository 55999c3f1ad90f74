"""The geometry that a scan was meant to have."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Self

import numpy as np

from sinocal.support.arrays import Floats, Ints

# A turn by one radian moves a shadow by about this much.
_FIELD_PX = 200
# Almost any views over so short an arc are those of some object, so a full turn can pass for it.
_ABOUT_HALF_A_TURN = np.radians(200)


class Misreading(Enum):
    """How the conventions of a start may differ from the scan's. A line of pixels can have the first four."""

    NONE = ""
    VIEWS = "the views in the opposite order"
    TWICE = "the sample turning twice as far"
    COLUMNS = "the columns running the other way"
    ROWS = "the rows running the other way"
    BOTH = "the columns and the rows running the other way"
    TRANSPOSED = "columns and rows exchanged"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """ASTRA's `vectors` (views, 4, 3), in square pixels and in an upright frame. A line of pixels has rows along x3.

    In that frame the scan goes round x3 through each view's `angle`, and the origin is the middle of the field. The
    detector either `turns` with the source, or keeps its direction, as in tomosynthesis. In the frame that the
    vectors came in, the upright `axes` are these rows, and the `origin` is this point, in pixels.
    """

    vectors: Floats
    point_source: bool
    dimensions: int
    angle: Floats
    turns: bool
    axes: Floats
    origin: Floats

    @property
    def normals(self) -> Floats:
        """The detector's, in each view."""
        normal = np.cross(self.vectors[:, 2], self.vectors[:, 3])
        return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))

    @property
    def distance(self) -> float:
        """From the source to the detector's plane, as a mean over the views. Its sign is the source's side."""
        gap = np.sum((self.vectors[:, 1] - self.vectors[:, 0]) * self.normals, axis=1)
        return float(gap.mean()) if self.point_source else np.inf

    @property
    def enlargement(self) -> float:
        """How much larger the detector sees what lies at the origin."""
        depth = -np.sum(self.vectors[:, 0] * self.normals, axis=1).mean()
        return float(self.distance / depth) if self.point_source else 1.0

    @property
    def obliquity(self) -> float:
        """How much longer than wide a ball at the origin casts its shadow, as a mean over the views."""
        first = self.vectors[:, 0]
        return float(np.mean(np.linalg.norm(first, axis=1) / np.abs(np.sum(first * self.normals, axis=1))))

    @cached_property
    def order(self) -> Ints:
        """The views along a short path through them all: as they were taken, unless that jumps about."""
        poses, taken = self._directions, np.arange(len(self.angle))
        left, near = np.ones(len(poses), dtype=bool), [int(self.angle.argmin())]
        while len(near) < len(poses):
            left[near[-1]] = False
            near.append(int(np.where(left, np.sum((poses - poses[near[-1]]) ** 2, axis=1), np.inf).argmin()))
        stored, shortest = (np.linalg.norm(np.diff(poses[way], axis=0), axis=1).sum() for way in (taken, near))
        return taken if stored < 3 * shortest else np.array(near)

    @property
    def _directions(self) -> Floats:
        """Of the rays through the origin, and of the columns; and the detector's height, in the same measure."""
        first, middle, u, _ = self.vectors.swapaxes(0, 1)
        ray, height = first / np.linalg.norm(first, axis=1, keepdims=True), (middle + first * self.point_source)[:, 2:]
        return np.hstack([ray, u / np.linalg.norm(u, axis=1, keepdims=True) / 2, height / _FIELD_PX])

    @property
    def misreadings(self) -> list[Misreading]:
        """The other ways in which it may have been meant."""
        ways = list(Misreading)[1 : 4 if self.dimensions == 1 else None]
        short = self.turns and np.ptp(self.angle) < _ABOUT_HALF_A_TURN
        return [how for how in ways if short or how is not Misreading.TWICE]

    def misread(self, how: Misreading) -> Self:
        """As it would be under other conventions."""
        if how is Misreading.VIEWS:
            return self.among(np.arange(len(self.angle))[::-1])
        if how is Misreading.TWICE:
            more = self.angle - self.angle[0]
            plane = (self.vectors[..., 0] + 1j * self.vectors[..., 1]) * np.exp(1j * more)[:, None]
            vectors = np.dstack([plane.real, plane.imag, self.vectors[..., 2]])
            return replace(self, vectors=vectors, angle=self.angle + more)
        columns, rows = how in (Misreading.COLUMNS, Misreading.BOTH), how in (Misreading.ROWS, Misreading.BOTH)
        vectors = self.vectors * np.array([[1], [1], [1 - 2 * columns], [1 - 2 * rows]])
        return replace(self, vectors=vectors[:, [0, 1, 3, 2]] if how is Misreading.TRANSPOSED else vectors)

    def among(self, views: Ints) -> Self:
        return replace(self, vectors=self.vectors[views], angle=self.angle[views])
