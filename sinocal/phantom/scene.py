"""A phantom: an object, its markers, a detector and a motion."""

from dataclasses import dataclass

from sinocal.model import Detector

ORDERS = ("stepped", "random", "shuffled", "interlaced", "dose-symmetric")
TRAJECTORIES = ("circle", "line")


@dataclass(frozen=True)
class Body:
    """An ellipse or ellipsoid, turned about x3. `density` is its attenuation per unit of length.

    It moves by `slip` once the share `slip_at` of the views is taken.
    """

    centre: tuple[float, ...]
    axes: tuple[float, ...]
    density: float
    angle_deg: float = 0.0
    group: int = -1
    slip: tuple[float, ...] = ()
    slip_at: float = 0.5


@dataclass(frozen=True)
class Grains:
    """Round grains and pores, strewn through an ellipse. Their radii and densities lie evenly within these ranges."""

    count: int
    centre: tuple[float, ...]
    axes: tuple[float, ...]
    radii: tuple[float, ...]
    densities: tuple[float, ...]


@dataclass(frozen=True)
class Motion:
    """The views' angles in degrees, or sources, from `first` to `last`, and what disturbs them.

    A jitter is the largest shift either way. `wobble` is the standard deviation of an angle or source, `rocking_deg`
    that of the axis' tilt and pitch, `breathing` that of the magnification, and `sideways_wobble` that of a cone's
    source across its line.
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
    rocking_deg: float = 0.0
    breathing: float = 0.0
    sideways_wobble: float = 0.0


@dataclass(frozen=True)
class Optics:
    """What happens to the light on its way into the pixels.

    `fringe_px` is √(wavelength × distance), and `refraction` the phase's shift over the amplitude's loss, δ/β.
    `tail_px` is the length of a smear towards the higher columns.
    """

    fringe_px: float = 0.0
    refraction: float = 10.0
    tail_px: float = 0.0


@dataclass(frozen=True)
class PointSource:
    """A cone beam's distances, and where the perpendicular from the source meets the detector, from its middle.

    A source that moves `on_a_line`, along x1 over a fixed detector, has these where it passes x1 = 0.
    """

    source_to_detector: float
    source_to_axis: float
    principal_point_px: tuple[float, ...] = (0.0, 0.0)
    on_a_line: bool = False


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
    grains: tuple[Grains, ...] = ()
    optics: Optics = Optics()
    source: PointSource | None = None
