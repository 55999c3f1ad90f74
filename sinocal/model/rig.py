"""What is known of the markers before the scan is looked at."""

from dataclasses import dataclass, field

LAYOUTS = ("auto", "cross", "free", "none")


@dataclass(frozen=True)
class Rig:
    """A simulation's `rig`: what is known of the markers beforehand, as in a rig file.

    Attributes
    ----------
    geometry : str
        "parallel", "cone" or "fan".
    layout : str
        "auto", "cross", "free", "none", "bars" or "measured".
    bare : bool
        Whether the layout is "none".
    unit : str
        Of all lengths.
    pixel_size : float, `unit`
        A pixel's width.
    distance : float, `unit`
        In a linogram, from the source's line to the detector.
    bars : a tuple for each bar, `unit`
        Its markers' positions along it.
    first_source : float, `unit`
        In a linogram, the source's place in view 0, from the detector's middle.
    markers : (markers, 3) tuples, `unit`
        The positions in a measured phantom, in any frame.
    angles_deg : (views,) tuple, degrees
        The stage's nominal angles, if the rig states them. They replace the scan's own.
    """

    geometry: str = "parallel"
    layout: str = "auto"
    unit: str = "px"
    pixel_size: float = 1.0
    distance: float | None = None
    bars: tuple[tuple[float, ...], ...] = ()
    first_source: float | None = None
    markers: tuple[tuple[float, ...], ...] = ()
    angles_deg: tuple[float, ...] | None = field(default=None, repr=False)

    @property
    def bare(self) -> bool:
        """Whether the object itself has to serve."""
        return self.layout == "none"
