"""A scan as the stages see it: attenuation, a view at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sinocal.arrays import Floats


@dataclass(frozen=True, eq=False)
class Scan:
    """Attenuation of shape `views × rows × columns`, loaded on demand. A sinogram has one row.

    `view(index)` gives a float32 array of shape (rows, columns), which the caller must not change.
    It is NaN where a pixel cannot be trusted, and all NaN for a blank view. It may be called from
    several threads. `angles_deg` are nominal angles that the file held. `notes` say what was decided
    while reading; `warnings` may grow as views are loaded.
    """

    views: int
    rows: int
    columns: int
    view: Callable[[int], Floats] = field(repr=False)
    name: str = "array"
    angles_deg: Floats | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, attenuation: Floats, name: str = "array") -> "Scan":
        """Wrap clean attenuation that is already in memory, as a sinogram or a stack."""
        stack = np.asarray(attenuation, dtype=np.float32)
        stack = stack[:, None] if stack.ndim == 2 else stack
        views, rows, columns = stack.shape
        return cls(views, rows, columns, stack.__getitem__, name)

    def sinogram(self, first_row: int = 0, last_row: int | None = None) -> Floats:
        """The mean of a band of rows, both ends included, as (views, columns). By default, of all rows."""
        band = slice(first_row, None if last_row is None else last_row + 1)
        return np.stack([_mean_of_trusted(self.view(index)[band]) for index in range(self.views)])


def _mean_of_trusted(rows: Floats) -> Floats:
    if len(rows) == 1:
        return rows[0].copy()
    trusted = np.isfinite(rows)
    with np.errstate(invalid="ignore"):
        return np.where(trusted, rows, 0).sum(axis=0) / trusted.sum(axis=0, dtype=np.float32)
