"""What may be true of a scan, and why a fit may fail."""

from dataclasses import dataclass, replace
from enum import Enum

from sinocal.model.options import Freedom
from sinocal.model.trajectory import Misreading


class Images(Enum):
    """How the input is read."""

    CENTRES = "the given centres"
    SINOGRAM = "a sinogram"
    BINNED_SINOGRAM = "a binned sinogram"
    BALLS = "balls"
    WHITENED_BALLS = "balls in whitened frames"
    SMALL_BALLS = "small balls in large whitened frames"


@dataclass(frozen=True)
class Effect:
    """What moves shadows beyond any geometry. A slip names its `marker`."""

    name: str
    marker: int = -1

    def __str__(self) -> str:
        return self.name if self.marker < 0 else f"marker {self.marker} slips"


SLIP = "a marker that slips"
DISTORTION = Effect("a curved or distorting detector")
OBLONG_PIXELS = Effect("pixels that are not square")
DEFORMATION = Effect("a sample that swells or shrinks")


@dataclass(frozen=True)
class Hypothesis:
    """One way to explain a scan. The beam is a cone if the perspective is `free`.

    The layout is learnt from up to `sample` views, or from all if that is 0. They are taken in the order of the nominal
    angles, unless in `stored_order`. With `fixed_pattern`, what stays put in the images is taken out first.
    `nominal` are the parameters whose nominal values serve as priors.
    `passes` counts the fits to the images, each of which starts from the one before. Only an `admissible` hypothesis
    can be the result. The others free more than the user asked for, or than a calibration can hold, and serve as
    checks or starts. One that takes the user's start with a `misreading` can only explain a refusal.
    """

    images: Images
    layout: str
    free: Freedom
    fixed_pattern: bool = False
    sample: int = 0
    stored_order: bool = False
    nominal: Freedom = Freedom.NONE
    effects: tuple[Effect, ...] = ()
    passes: int = 1
    admissible: bool = True
    misreading: Misreading = Misreading.NONE

    def with_other_beam(self) -> "Hypothesis":
        """A cone for a parallel beam, and the reverse."""
        return replace(self, free=self.free ^ Freedom.PERSPECTIVE)

    @property
    def way_to_read(self) -> tuple[Images, bool]:
        return self.images, self.fixed_pattern

    @property
    def cone(self) -> bool:
        return Freedom.PERSPECTIVE in self.free or Freedom.PROJECTION in self.free


class Cause(Enum):
    """Why a hypothesis has no fit. A later cause tells a user more."""

    NO_PATTERN = "nothing in the images stays put"
    PERSPECTIVE = "the tracks need a point source"
    NO_SHADOWS = "no round shadow recurs"
    NO_COLUMN = "the markers form no column"
    NO_LINES = "the markers form no two lines"
    NO_CROSS = "the lines form no cross"
    LOST = "the shadows cannot be followed through the views"
    FEW_MARKERS = "too few markers are seen together"
    NOT_RIGID = "the shadows do not move as one rigid body"
    OVERLAP = "shadows overlap in nearly all views"
    WRONG_BARS = "the shadows do not fit the rig's bars"
    WRONG_MARKERS = "the shadows do not fit the rig's markers"
    BARS_ALIKE = "the bars cannot be told apart"
    ONE_DEPTH = "the bars lie at one depth"
    SYMMETRIC_LINE = "a line of the cross is symmetric"
    NOTHING_TURNS = "nothing turns"
    NO_DETAIL = "the views hold only noise"
    NO_TURN = "nothing changes as the sample turns"
    OTHER_ARC = "the views show another arc than the fixed one"
    TWO_ARCS = "the views do not settle the arc"
    NO_ARC = "the views show no half turn in equal steps"
    MOVES = "the sample moves from view to view"
    NO_MIRROR = "opposite views are no mirror images"
    NO_CONJUGATES = "opposite views share no detail"
    NO_CENTRE = "nothing shows where the axis is"
    TRAVELS = "the sample travels along the axis"
    NO_OBJECT = "no one object gives these views"
    OFF_THE_START = "the shadows do not move as the start says"
    MISREAD = "the start fits only under other conventions"
    FEW_ROWS = "the rows are too few for the trajectory"
    FEW_VIEWS = "the scan is too small"


class NoFitError(Exception):
    """Ends one fit, whose result is then a `Failure`. It never reaches a user."""

    def __init__(self, cause: Cause, detail: str = "") -> None:
        super().__init__(cause, detail)
        self.failure = Failure(cause, detail)


@dataclass(frozen=True)
class Failure:
    """`detail` completes the cause's message."""

    cause: Cause
    detail: str = ""
