"""Exact line integrals through ellipsoids, cylinders and boxes, for any beam's matrices."""

from typing import NamedTuple

import numpy as np
from numba import njit

BALL, CYLINDER, BOX = range(3)
# Rays within a pixel. No two share a column or a row, so an upright edge is placed to a quarter of a pixel.
_RAYS = np.array([[-3, -1], [-1, 3], [1, -3], [3, 1]]) / 8


class Solid(NamedTuple):
    """A unit shape about the origin, taken to `centre + axes @ point`. Densities add where solids overlap."""

    shape: int
    centre: np.ndarray
    axes: np.ndarray
    density: float


def line_integrals(solids, matrices, frame, weights=1.0):
    """(views, rows, columns), from matrices (views, 3, 4). `weights` (views, solids) multiply the densities."""
    shapes, centres, axes, densities = map(np.array, zip(*solids, strict=True))
    placed = np.tile(np.eye(4), (len(solids), 1, 1))
    placed[:, :3, :3], placed[:, :3, 3] = axes, centres
    inverse, densities = np.linalg.inv(placed)[:, :3], densities * weights * np.ones((len(matrices), 1))
    rays = _RAYS * [1, frame[0] > 1]
    images = np.zeros((len(matrices), *frame), np.float32)
    for image, matrix, density in zip(images, matrices, densities, strict=True):
        start, direction = _pencil(matrix)
        boxes = _bounds(matrix @ placed, shapes, frame)
        _add(image, shapes, density, boxes, inverse @ start, inverse[..., :3] @ direction, direction, rays)
    return images


def _pencil(matrix):
    """The maps from (u, w, 1) to a homogeneous point on that ray, and to its direction."""
    start, direction = np.zeros((4, 3)), np.zeros((3, 3))
    start[3, 2] = 1
    if matrix[2, :3].any():
        direction = np.linalg.inv(matrix[:, :3])
        start[:3, 2] = -direction @ matrix[:, 3]
    else:
        start[:3, :2] = np.linalg.pinv(matrix[:2, :3])
        start[:3, 2] = -start[:3, :2] @ matrix[:2, 3]
        direction[:, 2] = np.cross(matrix[0, :3], matrix[1, :3])
    return start, direction


def _bounds(matrices, shapes, frame):
    """For each unit shape under its own matrix: the first column and row of its shadow, and those past the last."""
    corners = matrices @ np.vstack([2 * np.indices((2, 2, 2)).reshape(3, 8) - 1, np.ones(8)])
    ahead = (corners[:, 2] > 0.01).all(axis=1)[:, None]
    places = corners[:, :2] / np.where(ahead, corners[:, 2], 1)[:, None]
    # A ball's outline is a conic, whose dual gives its tangents.
    dual = matrices * [1, 1, 1, -1] @ matrices.swapaxes(1, 2)
    dual = dual / np.where(ahead, dual[:, 2, 2:], 1)[:, None]
    middle, ball = dual[:, :2, 2], (shapes == BALL)[:, None]
    half = np.sqrt(np.abs(middle**2 - dual[:, [0, 1], [0, 1]]))
    size = np.array(frame[::-1])
    low = np.where(ahead, np.where(ball, middle - half, places.min(axis=2)) + size / 2, 0)
    high = np.where(ahead, np.where(ball, middle + half, places.max(axis=2)) + size / 2 + 1, size)
    return np.hstack([low.clip(0, size), high.clip(0, size)]).astype(np.int64)


@njit(cache=True, fastmath=True, error_model="numpy", inline="always")
def _between_planes(start, step):
    inverse = 1 / (step if abs(step) > 1e-12 else 1e-12)
    return -start * inverse - abs(inverse), -start * inverse + abs(inverse)


@njit(cache=True, fastmath=True, error_model="numpy", inline="always")
def _inside(shape, x, y, z, dx, dy, dz):
    """For how many steps of (dx, dy, dz) the line through (x, y, z) is inside the unit shape."""
    if shape == BALL:
        square, along = dx * dx + dy * dy + dz * dz, x * dx + y * dy + z * dz
        return 2 * np.sqrt(max(along * along - square * (x * x + y * y + z * z - 1), 0.0)) / square
    enters, leaves = _between_planes(z, dz)
    if shape == CYLINDER:
        square, along = dx * dx + dy * dy + 1e-30, x * dx + y * dy
        half = np.sqrt(max(along * along - square * (x * x + y * y - 1), 0.0))
        return max(min(leaves, (half - along) / square) - max(enters, (-half - along) / square), 0.0)
    (enters_x, leaves_x), (enters_y, leaves_y) = _between_planes(x, dx), _between_planes(y, dy)
    return max(min(leaves, leaves_x, leaves_y) - max(enters, enters_x, enters_y), 0.0)


@njit(cache=True, fastmath=True, error_model="numpy", inline="always")
def _at(matrix, u, w):
    return (
        matrix[0, 0] * u + matrix[0, 1] * w + matrix[0, 2],
        matrix[1, 0] * u + matrix[1, 1] * w + matrix[1, 2],
        matrix[2, 0] * u + matrix[2, 1] * w + matrix[2, 2],
    )


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add(image, shapes, densities, boxes, starts, directions, direction, rays):
    rows, columns = image.shape
    for solid in range(len(shapes)):
        shape, density, start, step = shapes[solid], densities[solid], starts[solid], directions[solid]
        left, top, right, bottom = boxes[solid]
        for row in range(top, bottom):
            line = image[row, left:right]
            for ray in range(len(rays)):
                first, w = left - (columns - 1) / 2 + rays[ray, 0], row - (rows - 1) / 2 + rays[ray, 1]
                for column in range(len(line)):
                    (x, y, z), (dx, dy, dz) = _at(start, first + column, w), _at(step, first + column, w)
                    line[column] += density * _inside(shape, x, y, z, dx, dy, dz)
    for row in range(rows):
        for column in range(columns):
            dx, dy, dz = _at(direction, column - (columns - 1) / 2, row - (rows - 1) / 2)
            image[row, column] *= np.sqrt(dx * dx + dy * dy + dz * dz) / len(rays)
