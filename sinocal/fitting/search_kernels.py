"""The compiled loops that judge poses by the matched filters.

A pose's shadows lie at `u` (views, poses, markers), from the detector's middle. Its `sector` is its row in the table
`kind`. `match` and `overlap` are those of `Matches`, whose rows `views` are meant. The last argument is filled.
"""

import numpy as np

from sinocal.support.arrays import Floats, Ints
from sinocal.support.compiled import compiled


@compiled
def matched_alone(match: Floats, energy: Floats, kind: Ints, views: Ints, sector: Ints, u: Floats, out: Floats) -> None:
    """The sum of the matches at each shadow's nearest pixel, each up to its kind's energy."""
    last = match.shape[2] - 1
    for row in range(u.shape[0]):
        view = np.uint64(views[row])
        for pose in range(u.shape[1]):
            total, turned = 0.0, np.uint64(sector[row, pose])
            for marker in range(u.shape[2]):
                column, own = u[row, pose, marker] + last / 2, np.uint64(kind[turned, marker])
                if 0 <= column <= last:
                    total += min(match[own, view, np.uint64(int(column + 0.5))], energy[own])
            out[row, pose] = total


@compiled
def matched_together(
    match: Floats, overlap: Floats, hiding: Floats, kind: Ints, views: Ints, sector: Ints, u: Floats, out: Floats
) -> None:
    """What each pose explains, and what it would of a perfect view: as (2, 2, views, poses).

    First if shadows add up, and then if each hides the others' edges within its kind's radius `hiding`.
    """
    last, half = match.shape[2] - 1, overlap.shape[2] // 2
    for row in range(u.shape[0]):
        for pose in range(u.shape[1]):
            explained = perfect = explained_in_part = perfect_in_part = 0.0
            for one in range(u.shape[2]):
                column, own = u[row, pose, one] + last / 2, kind[sector[row, pose], one]
                inside, left_open, right_open = 0 <= column <= last, 0.5, 0.5
                for other in range(u.shape[2]):
                    gap, its = u[row, pose, one] - u[row, pose, other], kind[sector[row, pose], other]
                    if other == one or not abs(gap) < half - 1:
                        continue
                    left_open *= abs(gap - hiding[own]) >= hiding[its]
                    right_open *= abs(gap + hiding[own]) >= hiding[its]
                    if other > one:
                        lag = int(gap + half)
                        below = overlap[own, its, lag]
                        shared = below + (gap + half - lag) * (overlap[own, its, lag + 1] - below)
                        perfect += shared
                        explained -= shared * (inside and 0 <= column - gap <= last)
                energy = overlap[own, own, half]
                shown = energy * (left_open + right_open)
                perfect, perfect_in_part = perfect + energy / 2, perfect_in_part + shown / 2
                if inside:
                    left = min(int(column), last - 1)
                    below = match[own, views[row], left]
                    here = below + (column - left) * (match[own, views[row], left + 1] - below)
                    explained += here - energy / 2
                    explained_in_part += min(here, shown) - shown / 2
            out[0, 0, row, pose], out[0, 1, row, pose] = explained, perfect
            out[1, 0, row, pose], out[1, 1, row, pose] = explained_in_part, perfect_in_part
