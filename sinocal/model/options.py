"""The choices that steer a calibration, already checked and converted."""

from dataclasses import dataclass, field, replace
from enum import Flag, auto

import numpy as np

from sinocal.model.rig import Rig
from sinocal.model.trajectory import Trajectory
from sinocal.support.arrays import Floats, Ints


class Freedom(Flag):
    """What a fit may move: those up to PROJECTION in each view, and the rest for all views together.

    A beam takes those that it has, and holds its other parameters where they are.
    """

    NONE = 0
    ANGLE = auto()
    SOURCE = auto()
    SHIFT = auto()
    ROTATION = auto()
    MAGNIFICATION = auto()
    NOD = auto()
    PROJECTION = auto()
    CENTRE = auto()
    TILT = auto()
    PITCH = auto()
    PERSPECTIVE = auto()
    SLANT = auto()
    DETECTOR_PITCH = auto()
    # Never free: what a view owes to its place on a nominal trajectory.
    PLACE_IN_START = auto()

    STEPPED = ANGLE | SOURCE
    USUAL = ANGLE | SOURCE | SHIFT | TILT | PITCH
    ON_A_LINE = USUAL | CENTRE
    POSE = ROTATION | NOD

    def plus(self, more: "Freedom") -> "Freedom":
        """With more set free. What each view finds for itself leaves nothing for all to share."""
        free = self | more
        for own, shared in (
            (Freedom.SHIFT, Freedom.CENTRE),
            (Freedom.ROTATION, Freedom.TILT),
            (Freedom.NOD, Freedom.PITCH | Freedom.DETECTOR_PITCH),
            (Freedom.PROJECTION, Freedom.PERSPECTIVE | Freedom.SLANT),
        ):
            free &= ~shared if own in free else free
        return free

    @property
    def for_tracking(self) -> "Freedom":
        """The freedoms under which views are first followed: each with its own shift, about one axis."""
        free = self.plus(Freedom.SHIFT) | Freedom.PITCH
        if Freedom.NOD in free:
            return free & ~(Freedom.POSE | Freedom.PROJECTION) | Freedom.TILT
        return free

    @property
    def steady(self) -> bool:
        """Whether one rotation centre serves all views."""
        return Freedom.SHIFT not in self

    @property
    def holds_pitch(self) -> bool:
        """Whether the axis has no pitch, neither a common one nor one in each view."""
        return not self & (Freedom.PITCH | Freedom.NOD)

    @property
    def least_markers(self) -> int:
        """How many markers it takes to follow the views."""
        return 3 if Freedom.ANGLE in self else 1


@dataclass(frozen=True, eq=False)
class Options:
    """`angles_deg` holds one nominal angle per view. Angles that are not `free` are these.

    `radius_px` is a hint at the markers' size. `perspective` says whether the source is a point, or is None if the
    data are to decide. The nominal distances are in the rig's unit. Views are counted from their places in a `start`,
    whose angles are then the nominal ones. `notes` and `warnings` are about how the options were taken.
    Without markers the arc is fitted, unless the `angles_are_fixed`. `axis_offset_px` is the axis' nominal distance
    from the detector's middle, where a start that is a plain circle gave it.
    """

    rig: Rig = field(default_factory=Rig)
    method: str = "refined"
    angles_deg: Floats | None = None
    free: Freedom = Freedom.USUAL
    radius_px: float | None = None
    perspective: bool | None = None
    source_to_detector: float | None = None
    source_to_axis: float | None = None
    axis_tilt_deg: float = 0.0
    axis_pitch_deg: float = 0.0
    pixel_aspect: float = 1.0
    start: Trajectory | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    tilt_is_stated: bool = False
    angles_are_fixed: bool = False
    axis_offset_px: float | None = None

    @property
    def needs_markers(self) -> bool:
        """Whether an option says that there are markers, or asks for what only they can give."""
        fits_more = self.free not in Freedom.ON_A_LINE
        return self.rig.layout not in ("auto", "none") or fits_more or self.method != "refined" or bool(self.radius_px)

    @property
    def nominal(self) -> Floats | None:
        """The nominal angles in radians."""
        return None if self.angles_deg is None else np.radians(self.angles_deg)

    def abscissa(self, views: int) -> Floats:
        """What the poses are expected to follow smoothly: the nominal angles, or else the views' order."""
        return np.arange(views, dtype=float) if self.nominal is None else self.nominal

    def for_views(self, views: Ints) -> "Options":
        """For the given views only."""
        if self.angles_deg is None:
            return self
        return replace(self, angles_deg=self.angles_deg[views], start=self.start and self.start.among(views))
