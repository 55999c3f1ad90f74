"""Points and their shadows under any beam, from its matrices (views, D + 1, D + 2)."""

import numpy as np

from sinocal.support.arrays import Floats

# Against one ray's weight: keeps a point where it is along rays that never cross.
_RIDGE = 1e-6


def shadows(matrices: Floats, points: Floats) -> Floats:
    """(views, points, D). A point behind the source is taken to lie just before it."""
    homogeneous = points @ matrices[..., :-1].swapaxes(1, 2) + matrices[:, None, :, -1]
    return homogeneous[..., :-1] / np.maximum(homogeneous[..., -1:], 0.05)


def triangulate(matrices: Floats, place: Floats, near: Floats | float = 0.0) -> Floats:
    """The points nearest to the rays to `place` (views, points, D), which is NaN where a point is unseen.

    This is the direct linear transformation of Hartley and Zisserman.
    """
    planes = np.nan_to_num(matrices[:, None, :-1] - place[..., None] * matrices[:, None, -1:]).swapaxes(0, 1)
    planes, axes = planes.reshape(len(planes), place[:, :1].size, matrices.shape[2]), matrices.shape[1]
    products = planes[..., :-1].swapaxes(1, 2) @ planes
    target = _RIDGE * np.asarray(near) - products[..., -1]
    return np.linalg.solve(products[..., :-1] + _RIDGE * np.eye(axes), target[..., None])[..., 0]
