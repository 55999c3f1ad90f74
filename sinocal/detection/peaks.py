"""Local maxima, and non-maximum suppression among candidates."""

import numpy as np
from scipy.spatial import KDTree

from sinocal.support.arrays import Floats, Ints, Mask


def peaks(image: Floats, least: float, most: int) -> tuple[Ints, Ints]:
    """The rows and columns of the highest local maxima above `least`, highest first, and none on the edge."""
    flat, width, high = np.ravel(image), image.shape[1], image > least
    high[[0, -1]] = high[:, [0, -1]] = False
    place = np.flatnonzero(high)
    for step in (1, width, width - 1, width + 1):
        place = place[flat[place] >= np.maximum(flat[place - step], flat[place + step])]
    return np.divmod(place[np.argsort(-flat[place])[:most]], width)


def strongest(centre: Floats, reach: Floats | float, merit: Floats, view: Floats | Ints | int = 0) -> Mask:
    """Which of the `centre`s (n, D) have no better one in their view within the `reach` of either."""
    keep, reach = np.ones(len(merit), dtype=bool), np.broadcast_to(reach, merit.shape)
    farthest = float(reach.max(initial=0))
    points = np.column_stack([centre, 2 * farthest * view * keep])
    one, other = KDTree(points).query_pairs(farthest, output_type="ndarray").T
    near = np.linalg.norm(centre[one] - centre[other], axis=1) < np.maximum(reach[one], reach[other])
    keep[np.where(merit[one] <= merit[other], one, other)[near]] = False
    return keep
