"""Small copies of a scan's views, with a weight for each pixel."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from sinocal.markerless.blank_views import Thumbnails
from sinocal.markerless.weights import mended, weighted_mean
from sinocal.model import Scan
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.chance import significant_stds
from sinocal.support.progress import tracked
from sinocal.support.threads import in_threads, streamed, threads

# Fewer rows than this show no tilt and no vertical shift, and are averaged.
LEAST_ROWS = 12
# Less work than this, in pixels, is not worth a thread.
_WORTH_A_THREAD = 2**18


@dataclass(frozen=True, eq=False)
class Views:
    """Attenuation `values` and their `weights`, both (views, rows, columns), with the axis about upright.

    `u` and `w` are the columns' and rows' places from the detector's middle, in the scan's pixels. An object
    with air on both sides has a `shadow`: the first and the last u that it reaches.
    """

    values: Floats
    weights: Floats
    u: Floats
    w: Floats
    shadow: tuple[float, float] | None = None

    @property
    def is_stack(self) -> bool:
        return len(self.w) > 1

    @property
    def pixel(self) -> float:
        """The width of a column, in the scan's pixels."""
        return float(self.u[1] - self.u[0])

    @property
    def row_height(self) -> float:
        return float(self.w[1] - self.w[0]) if self.is_stack else 1.0

    @property
    def width(self) -> float:
        return self.pixel * len(self.u)

    @property
    def height(self) -> float:
        return self.row_height * len(self.w) if self.is_stack else 0.0

    def select(self, views: Mask | Ints | slice) -> Self:
        values, weights = (np.ascontiguousarray(part[views]) for part in (self.values, self.weights))
        return replace(self, values=values, weights=weights)

    def binned(self, rows: int, columns: int) -> Self:
        """To at most this size. A remainder at the far edges is left out."""
        down, across = -(-len(self.w) // rows), -(-len(self.u) // columns)
        if down == across == 1:
            return self
        return replace(
            self,
            values=_binned(self.values, down, across),
            weights=_binned(self.weights, down, across),
            u=_binned(self.u[None], 1, across)[0],
            w=_binned(self.w[None], 1, down)[0],
        )

    def warped(self, homographies: Floats, u: Floats | None = None) -> Self:
        """At the same or other columns `u`. Each view's homography (3, 3) takes a new (u, w, 1) to the old one."""
        from sinocal.markerless.kernels import warp

        u = self.u if u is None else u

        def to_places(u: Floats) -> Floats:
            return np.array([[self.pixel, 0, u[0]], [0, self.row_height, self.w[0]], [0, 0, 1]])

        in_pixels = np.linalg.inv(to_places(self.u)) @ homographies @ to_places(u)
        values = np.empty((len(self.values), len(self.w), len(u)), np.float32)
        weights = np.empty_like(values)

        def fill(part: slice) -> None:
            warp(self.values[part], self.weights[part], in_pixels[part], values[part], weights[part])

        count = min(threads(), values.size // _WORTH_A_THREAD + 1)
        ends = np.linspace(0, len(values), count + 1).astype(int)
        in_threads(fill, list(map(slice, ends, ends[1:])))
        return replace(self, values=values, weights=weights, u=u)

    def slopes(self, sigma: float) -> Floats:
        """Along the rows, smoothed over `sigma` columns, and less each row's mean: no level and no ramp is left."""
        slopes = ndimage.gaussian_filter1d(self.values, sigma, order=1, mode="nearest", truncate=3)
        return np.asarray((slopes - weighted_mean(slopes, self.weights)) * self.weights)

    def normalised_detail(self, static: float = 1.0, scale: int = 1) -> Floats:
        """Band-passed slopes of even contrast, so that no few features prevail. The mean view counts `static` times."""
        detail, window = self.slopes(1.2 * scale), 20 * scale + 1
        detail -= ndimage.uniform_filter1d(detail, window, mode="nearest") * self.weights
        detail -= np.float32(1 - static) * detail.mean(axis=0) * self.weights
        power = ndimage.uniform_filter(detail**2, (1, min(3, len(self.w)), window), mode="nearest")
        return np.asarray(detail / np.sqrt(np.abs(power) + 0.3 * power.mean() + 1e-30))

    def stripes(self) -> Floats:
        """Columns and specks of the detector that stand out in the mean view. They would pull every shift to 0."""
        mean = self.values.mean(axis=0)
        return np.asarray(mean - ndimage.median_filter(mean, (1, 5), mode="nearest"))


def has_detail(images: Floats) -> bool:
    """Whether images (views, rows, columns) hold more than noise, which has nothing in common two pixels apart."""
    _, rows, columns = images.shape
    values = _binned(images[spread_indices(len(images), 48)], -(-rows // 48), -(-columns // 192))
    values = values - values.mean(axis=2, keepdims=True)
    products = values[..., 2:] * values[..., :-2]
    return bool(products.sum(dtype=float) > significant_stds() * np.sqrt(np.sum(products**2, dtype=float)))


def read_views(scan: Scan, indices: Ints, quarters: int, most: tuple[int, int]) -> tuple[Views, Thumbnails]:
    """These views, turned by so many quarters and binned to at `most` so many rows and columns as they are read."""
    rows, columns = (scan.columns, scan.rows) if quarters % 2 else (scan.rows, scan.columns)
    down, across = -(-rows // most[0]), -(-columns // most[1])

    def small(index: int) -> tuple[Floats, Floats]:
        return mended(_binned_known(np.rot90(scan.view(index), -quarters), down, across)[None])

    if most[0] == 1:
        lines = [scan.line(index, 0, None) for index in indices] if scan.rows > 1 else scan.sinogram()[indices]
        values, weights = mended(_binned_known(np.asarray(lines)[:, None], 1, across))
    else:
        each = list(tracked(streamed(small, indices.tolist()), "Reading the views", len(indices)))
        values, weights = (np.concatenate(part) for part in zip(*each, strict=True))
    u = (np.arange(values.shape[2]) + 0.5) * across - columns / 2
    w = (np.arange(values.shape[1]) + 0.5) * down - rows / 2
    return Views(np.ascontiguousarray(values), np.ascontiguousarray(weights), u, w), Thumbnails.of(values)


def _binned_known(values: Floats, down: int, across: int) -> Floats:
    """The mean of the pixels that are not NaN."""
    means = _binned(values, down, across)
    if down == across == 1 or not np.isnan(means).any():
        return means
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return _binned(np.where(known, values, 0), down, across) / _binned(known.astype(np.float32), down, across)


def _binned(values: Floats, down: int, across: int) -> Floats:
    *views, rows, columns = values.shape
    rows, columns = rows // down, columns // across
    lines = values[..., : rows * down, : columns * across].reshape(*views, rows, down, -1).mean(axis=-2)
    means = lines.reshape(-1, across) @ np.full(across, 1 / across, lines.dtype)
    return np.asarray(means).reshape(*views, rows, columns)
