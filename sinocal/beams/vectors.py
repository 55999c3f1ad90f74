"""Any geometry as ASTRA's vectors (views, 4, 3): the source or the rays' direction, the detector's middle, and the
steps to the next column and the next row.
"""

import numpy as np

from sinocal.beams import rays
from sinocal.support.arrays import Floats

_FIELD_POINTS = 96


def in_space(table: Floats, pixel: float) -> Floats:
    """From rows of twelve numbers, or of six, whose detector then gets rows along x3."""
    axes, vectors = table.shape[1] // 6 + 1, np.zeros((len(table), 4, 3))
    vectors[:, 3, 2], vectors[:, : axes + 1, :axes] = pixel, table.reshape(-1, axes + 1, axes)
    return vectors


def as_table(vectors: Floats, dimensions: int) -> Floats:
    """Rows of twelve numbers, or of six for a line of pixels."""
    return vectors[:, : dimensions + 2, : dimensions + 1].reshape(len(vectors), -1)


def with_rows(vectors: Floats, factor: float) -> Floats:
    """With the step from row to row so many times as long."""
    return vectors * np.array([[1], [1], [1], [factor]])


def pixel_lengths(pixel: float, point_source: bool) -> Floats:
    """(4, 1): the factors from vectors in pixels to lengths. A direction of rays has no unit."""
    return np.array([[pixel**point_source], *[[pixel]] * 3])


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def matrices_of(vectors: Floats, point_source: bool, dimensions: int = 2, any_origin: bool = False) -> Floats:
    """(views, D + 1, D + 2), to the homogeneous shadow from the detector's middle.

    The origin has the weight 1. With `any_origin`, which may lie at or behind the source, the detector has.
    """
    first, middle, u, w = vectors.swapaxes(0, 1)
    origin, ray = (first, middle - first) if point_source else (middle, first)
    rows = np.cross([w, ray, u], [ray, u, w]).swapaxes(0, 1)
    matrices = np.dstack([rows, -rows @ origin[..., None]])
    matrices /= np.sum(rows[:, 2] * ray, axis=1)[:, None, None]
    if not point_source:
        matrices[:, 2] = 0, 0, 0, 1
    matrices /= 1.0 if any_origin else matrices[:, 2:, 3:]
    return matrices if dimensions == 2 else matrices[:, ::2][..., [0, 1, 3]]


def enlarged(vectors: Floats, factor: Floats | float, point_source: bool) -> Floats:
    """The views in which an object that is so many times as large casts the same shadows. A cone keeps its pixels."""
    factor, vectors = np.reshape(factor, (-1, 1, 1)), vectors.copy()
    if point_source:
        vectors[:, :2] += (factor - 1) * vectors[:, :1]
    else:
        vectors[:, 1:] *= factor
    return vectors


def translated(vectors: Floats, step: Floats, point_source: bool) -> Floats:
    """With source and detector moved by one step, or by one for each view."""
    return vectors + np.array([[point_source], [1], [0], [0]]) * np.reshape(step, (-1, 1, 3))


def field_points(width: float, height: float, count: int = _FIELD_POINTS) -> Floats:
    """Points throughout a cylinder about x3, whose shadow would cover most of a detector of this size."""
    index = np.arange(count) + 0.5
    # A sunflower's seeds fill a disk evenly.
    plane = 0.4 * width * np.sqrt(index / count) * np.exp(2.39996j * index)
    return np.column_stack([plane.real, plane.imag, 0.35 * height * (2 * (index * 0.7549 % 1) - 1)])


def misses(used: Floats, true: Floats, points: Floats) -> Floats:
    """(views, points): how far the `used` matrices' rays through the true shadows miss their best common points."""
    place = rays.shadows(true, points)
    return np.linalg.norm(place - rays.shadows(used, rays.triangulate(used, place, points)), axis=2)
