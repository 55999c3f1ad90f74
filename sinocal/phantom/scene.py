"""A phantom: an object, its markers, a detector and a motion."""

from dataclasses import dataclass

from sinocal.model import Detector


@dataclass(frozen=True)
class Body:
    """An ellipse or ellipsoid, turned about x3. `density` is its attenuation per unit of length."""

    centre: tuple[float, ...]
    axes: tuple[float, ...]
    density: float
    angle_deg: float = 0.0
    group: int = -1


@dataclass(frozen=True)
class Motion:
    """The views' angles in degrees, or sources, from `first` to `last`, and what disturbs them.

    `wobble` is the standard deviation of an angle or source; a jitter is the largest shift either way.
    """

    views: int
    first: float
    last: float
    order: str = "stepped"
    wobble: float = 0.0
    jitter_px: float = 0.0
    vertical_jitter_px: float = 0.0
    axis_offset_px: float = 0.0
    axis_tilt_deg: float = 0.0
    axis_pitch_deg: float = 0.0


@dataclass(frozen=True)
class Scene:
    """`distance` and `bars` are as in a rig. With no `photons` the scan is attenuation, without noise."""

    detector: Detector
    motion: Motion
    bodies: tuple[Body, ...]
    markers: tuple[Body, ...]
    unit: str = "px"
    blur_px: float = 0.6
    photons: float = 0.0
    geometry: str = "parallel"
    distance: float | None = None
    bars: tuple[tuple[float, ...], ...] = ()
