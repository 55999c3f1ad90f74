"""Completing views from their conjugate rays, which cross the same line from the other side.

    p(α, u) = p(α + π + 2γ, −u),   tan γ = u / R

R is the source's distance from the axis, and γ = 0 in a parallel beam. The identity is exact in the source's plane,
and is used for the other rows too. It is the redundancy that Parker's weights share out (Med. Phys. 9, 254, 1982).
"""

import numpy as np

from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.progress import tracked

# Views further apart than this show too little of what lies between them.
_WIDEST_GAP = np.radians(15)
# Beside a wider gap, a view still stands for the rays within this angle of it.
_SAME_ANGLE = np.radians(0.5)


def fill_from_conjugate_rays(views: Floats, measured: Floats, u: Floats, angle: Floats, nearness: Floats) -> None:
    """Fill aligned (views, rows, columns) in place. `measured` holds each row's lowest and highest u, or NaN.

    `u` is symmetric about the axis, `angle` is in radians, and `nearness` is each view's signed 1/R.
    """
    solved = np.flatnonzero(np.isfinite(angle + nearness) & ~np.isnan(measured[:, 0, 0]))
    order = solved[np.argsort(angle[solved] % (2 * np.pi))]
    around = angle[order] % (2 * np.pi)
    for view in tracked(solved.tolist(), "Filling from the opposite views", len(solved)):
        before, weights = _interpolation(around, angle[view] + np.pi + 2 * np.arctan(nearness[view] * u))
        if not weights.any():
            continue
        lowest, highest = measured[view].T[..., None]
        row, column = np.nonzero((u < lowest) | (u > highest))
        others = order[np.array([before[column], before[column] + 1]) % len(order)]
        values = views[others, row, -1 - column]
        seen = (measured[others, row, 0] <= -u[column]) & (-u[column] <= measured[others, row, 1]) & ~np.isnan(values)
        weight = weights[:, column] * seen
        total = weight.sum(axis=0)
        known = total > 0
        views[view, row[known], column[known]] = np.nansum(weight * values, axis=0)[known] / total[known]
        _extend_beyond(views[view], row, column, known)


def _extend_beyond(view: Floats, row: Ints, column: Ints, filled: Mask) -> None:
    """Of the unmeasured pixels, those beyond the last filled one on their side of the axis take that one's value."""
    middle = view.shape[1] / 2
    first, last = np.full(len(view), view.shape[1]), np.full(len(view), -1)
    np.minimum.at(first, row[filled], column[filled])
    np.maximum.at(last, row[filled], column[filled])
    on_the_left = (column < first[row]) & (first[row] < middle)
    on_the_right = (column > last[row]) & (last[row] >= middle)
    for beyond, nearest in ((on_the_left, first), (on_the_right, last)):
        view[row[beyond], column[beyond]] = view[row[beyond], nearest[row[beyond]]]


def _interpolation(around: Floats, wanted: Floats) -> tuple[Ints, Floats]:
    """For angles that rise within one turn: the last before each wanted one, and the weights of it and the next."""
    before = np.searchsorted(around, wanted % (2 * np.pi), side="right") - 1
    behind = (wanted - around[before]) % (2 * np.pi)
    ahead = (around[(before + 1) % len(around)] - wanted) % (2 * np.pi)
    distances = np.array([behind, ahead])
    return before, np.where(behind + ahead <= _WIDEST_GAP, distances[::-1], distances <= _SAME_ANGLE)
