"""Konik and Desbat's closed form for a parallel beam.

Markers lie on a horizontal line (h) and a vertical one (v); `h` and `v` hold their shadows' centres as
(views, markers). M2 and M3 are a line's second and third moments about its mean in one view, so no shift
enters them. With a20, a30 and a02, a03 the same moments of the markers along their lines, the range
conditions of orders 2 and 3 are

    M2h = a20·cos²α    M3h = a30·cos³α    M2v = a02·sin²α    M3v = a03·sin³α
"""

import numpy as np

from sinocal.model import Cause, NoFitError
from sinocal.support.arrays import Floats, Ints

LEAST_PER_LINE = 3
# What a workshop gets wrong: the lines' angle, and a marker's distance from its line over the line's length.
MOST_SKEW = np.radians(5)
MOST_STRAY = 0.04


def moment(line: Floats, order: int) -> Floats:
    """Each view's centred moment."""
    return np.sum((line - line.mean(axis=1, keepdims=True)) ** order, axis=1)


def paper_angles(h: Floats, v: Floats, obtuse: bool = False) -> Floats:
    """The paper's estimator: the coefficients come from views 0 and 1, with α0 acute or obtuse.

    All angles are NaN if noise leaves that pair without a solution.
    """
    m2h, m2v, m3h, m3v = moment(h, 2), moment(v, 2), moment(h, 3), moment(v, 3)
    sin_squared = (m2h[0] - m2h[1]) * m2v[0] / (m2h[0] * m2v[1] - m2h[1] * m2v[0])
    if not 0 < sin_squared < 1:
        return np.full(len(h), np.nan)
    cos0, sin0 = np.sqrt(1 - sin_squared) * (-1 if obtuse else 1), np.sqrt(sin_squared)
    a20, a30, a02, a03 = m2h[0] / cos0**2, m3h[0] / cos0**3, m2v[0] / sin0**2, m3v[0] / sin0**3
    return np.arctan2(a02 * m3v / (a03 * m2v), a20 * m3h / (a30 * m2h))


def pooled_angles(h: Floats, v: Floats) -> Floats:
    """Every view obeys M2h/a20 + M2v/a02 = 1, which is linear in the reciprocals.

    The second moments then give |cos α| and |sin α|, and the third only their signs. The frame is the one
    in which a30 and a03 are positive.
    """
    second = np.column_stack([moment(h, 2), moment(v, 2)])
    reciprocals = np.linalg.lstsq(second, np.ones(len(second)))[0]
    if (reciprocals <= 0).any():
        raise NoFitError(Cause.NO_CROSS)
    cos, sin = np.sqrt(second * reciprocals).T
    return np.arctan2(np.copysign(sin, moment(v, 3)), np.copysign(cos, moment(h, 3)))


def oriented(line: Floats, sign: Floats) -> Floats:
    """The centred shadows, sorted as the markers are along their line, given the sign of cos α or sin α."""
    return np.sort((line - line.mean(axis=1, keepdims=True)) * np.where(sign < 0, -1, 1)[:, None], axis=1)


def layout_and_shifts(h: Floats, v: Floats, angle: Floats) -> tuple[Floats, Floats]:
    """The markers (h's, then v's) about their common mean, and the shifts, from the condition of order 1."""
    cos, sin = np.cos(angle), np.sin(angle)
    along_h = np.abs(cos) @ oriented(h, cos) / (cos @ cos)
    along_v = np.abs(sin) @ oriented(v, sin) / (sin @ sin)
    between = np.linalg.lstsq(np.column_stack([cos, sin]), v.mean(axis=1) - h.mean(axis=1))[0]
    points = np.vstack([np.outer(along_h, [1, 0]), np.outer(along_v, [0, 1]) + between])
    return points - points.mean(axis=0), np.hstack([h, v]).mean(axis=1)


def is_cross(points: Floats, group: Ints) -> bool:
    """Whether the two groups lie on two perpendicular lines, as nearly as a workshop makes them."""
    directions = []
    for line in (points[group == 0], points[group == 1]):
        if len(line) < LEAST_PER_LINE:
            return False
        along, across = np.linalg.svd(line - line.mean(axis=0))[2]
        if np.ptp(line @ across) > 2 * MOST_STRAY * np.ptp(line @ along):
            return False
        directions.append(along)
    return bool(abs(directions[0] @ directions[1]) < np.sin(MOST_SKEW))
