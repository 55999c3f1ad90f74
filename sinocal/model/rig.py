"""What is known of the markers before the scan is looked at."""

from dataclasses import dataclass

LAYOUTS = ("auto", "cross", "free", "none")


@dataclass(frozen=True)
class Rig:
    """Markers on two perpendicular lines (`cross`), anywhere (`free`), either (`auto`), or on measured `bars`.

    Each bar lists its markers' positions along it. A fan's source moves on a line `distance` from the detector,
    and stands at `first_source`, from the detector's middle, in view 0. A `measured` layout lists its
    `markers`, in any frame. With the layout `none` there are no markers.
    All lengths are in `unit`.
    """

    geometry: str = "parallel"
    layout: str = "auto"
    unit: str = "px"
    pixel_size: float = 1.0
    distance: float | None = None
    bars: tuple[tuple[float, ...], ...] = ()
    first_source: float | None = None
    markers: tuple[tuple[float, ...], ...] = ()

    @property
    def bare(self) -> bool:
        """Whether the object itself has to serve."""
        return self.layout == "none"
