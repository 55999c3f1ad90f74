"""Detected marker centres: the table that `detect` writes and `solve` reads."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from sinocal.model.detector import Detector
from sinocal.support.arrays import Floats, Ints, Mask

UNASSIGNED = -1


@dataclass(frozen=True, eq=False)
class Centres:
    """One entry per shadow, in any order. `column` and `row` are pixel coordinates.

    `views` counts the scan's views, also those without a shadow. `marker` is an identity across views
    and `group` a line or bar; both are −1 for a shadow that has none. An absent column is None. `notes` say
    what was decided while detecting.
    """

    views: int
    view: Ints
    column: Floats
    row: Floats | None = None
    marker: Ints | None = None
    group: Ints | None = None
    radius_px: Floats | None = None
    std_px: Floats | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.view)

    def on(self, detector: Detector, before: Detector) -> "Centres":
        """On a detector whose pixels have another aspect than `before`."""
        return self if self.row is None else replace(self, row=detector.rows_from(before, self.row))

    def select(self, keep: Mask | Ints) -> "Centres":
        """The entries that `keep` picks."""
        columns = {item.name: getattr(self, item.name) for item in fields(self)}
        picked: dict[str, Any] = {k: v[keep] for k, v in columns.items() if isinstance(v, np.ndarray)}
        return replace(self, **picked)
