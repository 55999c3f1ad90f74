"""The geometry that a scan was meant to have."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.support.arrays import Floats, Ints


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

    def among(self, views: Ints) -> Self:
        return replace(self, vectors=self.vectors[views], angle=self.angle[views])
