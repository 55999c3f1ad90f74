"""The detector."""

from dataclasses import dataclass

import numpy as np

from sinocal.support.arrays import Floats


@dataclass(frozen=True)
class Detector:
    """A detector's size in pixels, a pixel's width in the rig's unit, and its height over its width."""

    columns: int
    rows: int = 1
    pixel_size: float = 1.0
    pixel_aspect: float = 1.0

    @property
    def middle_column(self) -> float:
        """The column at which u = 0."""
        return (self.columns - 1) / 2

    @property
    def half_size(self) -> Floats:
        """How far u and w reach."""
        return np.array([self.columns, self.rows]) / 2

    @property
    def middle_row(self) -> float:
        """The row at which w = 0."""
        return (self.rows - 1) / 2

    def rows_from(self, other: "Detector", rows: Floats) -> Floats:
        """The rows here that lie where these do on a detector with another aspect."""
        return (
            rows
            if other == self
            else (rows - other.middle_row) * other.pixel_aspect / self.pixel_aspect + self.middle_row
        )

    def band(self, rows: tuple[int, int] | None, other: "Detector") -> tuple[int, int] | None:
        """The same for the first and last row of a band."""
        if rows is None:
            return None
        first, last = self.rows_from(other, np.array(rows)).round().clip(0, self.rows - 1).astype(int).tolist()
        return first, last
