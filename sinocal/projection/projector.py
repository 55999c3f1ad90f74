"""From values at any points to their images in the views, and back."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.support.arrays import Floats, Ints
from sinocal.support.threads import in_threads, threads

# Less work than this, in points times views times channels, is not worth a thread.
_WORTH_A_THREAD = 2**20


@dataclass(frozen=True, eq=False)
class Projector:
    """Each point is spread over the pixels around its shadow, so `back` is the exact adjoint of `forward`.

    `matrices` (views, 3, 4) lead from the `points` (3, P) to a homogeneous column and row. A point counts by its
    magnification to this `power`, from −1 to 2. Values may have channels, as a last axis.
    """

    matrices: Floats
    points: Floats
    rows: int
    columns: int
    power: int = 0

    @classmethod
    def of(
        cls,
        matrices: Floats,
        points: Floats,
        shape: tuple[int, int],
        first: tuple[float, float],
        step: tuple[float, float] = (1.0, 1.0),
        power: int = 0,
    ) -> Self:
        """From a beam's `matrices` and points (P, D + 1), for images of this `shape`: (rows, columns).

        Their pixels lie at (w, u) = `first` + `step`·(row, column). A line of pixels has one row.
        """
        if matrices.shape[1] == 2:
            matrices = np.insert(np.insert(matrices, 1, 0, axis=1), 2, 0, axis=2)
            points = np.pad(points, ((0, 0), (0, 1)))
        to_pixels = np.array([[1, 0, -first[1]], [0, 1, -first[0]], [0, 0, 1]]) / [[step[1]], [step[0]], [1]]
        return cls(_single(to_pixels @ matrices), _single(points.T), *shape, power)

    def among(self, views: Ints | slice) -> Self:
        """For these views only."""
        return replace(self, matrices=_single(self.matrices[views]))

    def forward(self, values: Floats) -> Floats:
        """Images (views, rows, columns, …) of values (P, …)."""
        from sinocal.projection.kernels import scatter

        given = values.reshape(len(values), -1)
        lanes = _in_lanes(given)
        images, inside = self._bordered(lanes.shape[1])

        def project(views: slice) -> None:
            flat = images.reshape(len(images), -1)[views]
            scatter(self.points, lanes, self.matrices[views], self.rows, self.columns, self.power, flat)

        in_threads(project, self._shares(lanes.shape[1]))
        return inside[..., : given.shape[1]] if values.ndim > 1 else inside[..., 0]

    def back(self, images: Floats) -> Floats:
        """Values (P, …) of images (views, rows, columns, …). Beyond the images' edges there is nothing."""
        from sinocal.projection.kernels import gather

        channels = images.shape[3] if images.ndim > 3 else 1
        width = _in_lanes(np.zeros((0, channels))).shape[1]
        bordered, inside = self._bordered(width)
        inside[..., :channels] = images.reshape(*images.shape[:3], channels)

        def smear(views: slice) -> Floats:
            values, flat = np.zeros((self.points.shape[1], width), np.float32), bordered.reshape(len(images), -1)
            gather(self.points, values, self.matrices[views], self.rows, self.columns, self.power, flat[views])
            return values

        first, *others = in_threads(smear, self._shares(width))
        values = sum(others, first)
        return values[:, :channels] if images.ndim > 3 else values[:, 0]

    def _bordered(self, channels: int) -> tuple[Floats, Floats]:
        """Empty images as the kernels take them, and the part of them that is the detector."""
        top = int(self.rows > 1)
        images = np.zeros((len(self.matrices), self.rows + 3 * top, self.columns + 3, channels), np.float32)
        return images, images[:, top : top + self.rows, 1:-2]

    def _shares(self, channels: int) -> list[slice]:
        views = len(self.matrices)
        count = min(threads(), views, views * self.points.shape[1] * channels // _WORTH_A_THREAD + 1)
        return [slice(views * share // count, views * (share + 1) // count) for share in range(count)]


def _single(values: Floats) -> Floats:
    return np.ascontiguousarray(values, dtype=np.float32)


def _in_lanes(values: Floats) -> Floats:
    """With as many empty channels as it takes to fill the kernels' lanes."""
    from sinocal.projection.kernels import LANES

    missing = -values.shape[1] % LANES * (values.shape[1] > 1)
    return _single(np.pad(values, ((0, 0), (0, missing))) if missing else values)
