"""Views that were taken with the beam off. They are told by the camera's own values, before any flat or logarithm.

Such a view is darker than the others, and nearly even. Attenuation cannot show that: the camera's offset passes for
light, a flat lends the view its own pattern, and the logarithm inflates the noise.
"""

from dataclasses import dataclass

import numpy as np

from sinocal.model import Stored
from sinocal.support.arrays import Floats, Mask, spread_indices

# A view is sampled in so many rows, and each row is averaged in so many cells, which takes out most of the noise.
_ROWS, _CELLS = 16, 32
# Of the usual range of values, the measured darks that were tried have under 0.01, and lit views over 0.5.
_EVEN = 0.1


@dataclass(frozen=True)
class UsualLight:
    """The median of a lit view's values, and their range."""

    middle: float
    span: float

    @classmethod
    def of(cls, views: Stored) -> "UsualLight":
        """From some views, as (views, rows, columns). Most of them may be dark."""
        low, middle, high = _quantiles(views)
        return cls(float(np.quantile(middle, 0.75)), float(np.quantile(high - low, 0.75)))

    def is_off(self, views: Stored) -> Mask:
        """For each of (views, rows, columns): whether even its brightest parts are dim, and hardly stand out."""
        low, _, high = _quantiles(views)
        return np.asarray((high < self.middle - _EVEN * self.span) & (high - low < _EVEN * self.span))


def sampled_rows(view: Stored) -> Stored:
    """As much of a view as the test needs."""
    return view[spread_indices(len(view), _ROWS)]


def _quantiles(views: Stored) -> Floats:
    """The cells' low, middle and high values, as (3, views). NaN and a few hot or dead pixels do not count."""
    width = max(views.shape[2] // _CELLS, 1)
    whole = views[..., : views.shape[2] // width * width].astype(np.float32)
    pixels = whole.reshape(len(views), -1, width)
    trusted = np.isfinite(pixels)
    with np.errstate(invalid="ignore"):
        cells = np.where(trusted, pixels, 0).sum(axis=2, dtype=float) / trusted.sum(axis=2)
    # Cells without a value are sorted to the end.
    last = np.maximum(np.isfinite(cells).sum(axis=1) - 1, 0)
    ranks = np.column_stack([np.round(0.05 * last), last // 2, np.round(0.95 * last)]).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(cells, axis=1), ranks, axis=1)).T
