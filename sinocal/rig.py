"""What is known of the markers before the scan is looked at."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ParallelRig:
    """Markers in a parallel beam: on two perpendicular lines (`cross`), anywhere (`free`), or either."""

    layout: Literal["auto", "cross", "free"] = "auto"
    unit: str = "px"
    pixel_size: float = 1.0


@dataclass(frozen=True)
class FanRig:
    """Bars of markers in a fan beam whose source moves on a line, `distance` from the detector.

    Each bar lists its markers' positions along it. `first_source` is the source's position in view 0,
    from the detector's middle. All lengths are in `unit`.
    """

    distance: float
    bars: tuple[tuple[float, ...], ...]
    unit: str = "px"
    pixel_size: float = 1.0
    first_source: float | None = None


Rig = ParallelRig | FanRig
