"""Views that do not show the object, as when the beam was off or the sample was out.

Each view is averaged in a few cells, which takes out its noise and most of its jitter. It is blank if those have
next to no contrast, or if its mean is an outlier and its cells correlate with those of no usual view. A dimmed beam
changes the mean too, but keeps the correlation.
"""

from dataclasses import dataclass

import numpy as np

from sinocal.io.defects import lost_the_beam
from sinocal.support.arrays import Floats, Mask, robust_std

_ROWS, _COLUMNS = 8, 32
# As a share of the usual contrast.
_LEAST_CONTRAST = 0.1
# In standard deviations of the usual levels.
_OUTLIER = 6
# A view is unlike the others if 1 − its best correlation exceeds this, and so many times the usual value.
_UNLIKE, _TIMES_USUAL = 0.1, 5


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Each view's cells, as (views, cells)."""

    cells: Floats

    @classmethod
    def of(cls, views: Floats) -> "Thumbnails":
        """From (views, rows, columns), on the same grid whatever their binning."""
        for axis, count in ((1, _ROWS), (2, _COLUMNS)):
            parts = np.array_split(views, min(count, views.shape[axis]), axis=axis)
            views = np.stack([part.mean(axis=axis) for part in parts], axis=axis)
        return cls(views.reshape(len(views), -1).astype(float))

    def lit_like(self, usual: "Thumbnails") -> Mask:
        """Which views show what most of the `usual` ones do."""
        varied = usual.cells[usual.cells.std(axis=1) > 0]
        if not len(varied):
            return np.zeros(len(self.cells), dtype=bool)
        level, usual_levels = self.cells.mean(axis=1), varied.mean(axis=1)
        middle = np.median(usual_levels)
        reach = _OUTLIER * robust_std(usual_levels - middle)
        typical = varied[np.abs(usual_levels - middle) <= reach]
        lit = self.cells.std(axis=1) > _LEAST_CONTRAST * np.median(varied.std(axis=1))
        lit &= ~lost_the_beam(np.quantile(self.cells, 0.1, axis=1), np.quantile(varied, 0.1, axis=1))
        suspects = np.flatnonzero(lit & (np.abs(level - middle) > reach))
        if len(suspects) and len(typical) > 1 and typical.shape[1] == self.cells.shape[1]:
            # A view's best match among the typical ones is itself.
            among_them = np.median(np.sort(_correlations(typical, typical), axis=1)[:, -2])
            best = _correlations(self.cells[suspects], typical).max(axis=1)
            lit[suspects] = 1 - best < max(_UNLIKE, _TIMES_USUAL * (1 - among_them))
        return np.asarray(lit)


def _correlations(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.corrcoef(first, second)[: len(first), len(first) :])
