"""What is taken as known of a scan without markers, before it is fitted."""

from dataclasses import dataclass
from enum import Enum, auto


class Arc(Enum):
    """Fixed angles are kept, and nominal ones may be scaled. Unknown ones are equal steps over an arc to be found."""

    FIXED = auto()
    NOMINAL = auto()
    UNKNOWN = auto()


class Stage(Enum):
    """A stage that is only presumed to be steady gives no fit where the views show that it moves."""

    STEADY = auto()
    PRESUMED_STEADY = auto()
    MOVING = auto()


@dataclass(frozen=True)
class Stated:
    """In the frame of the upright views. None stands for what is left to the data.

    `centre` is in px from the detector's middle, and `perspective` has no sign. The scan spans so many `steps`.
    """

    centre: float | None
    tilt: float
    is_cone: bool | None
    perspective: float | None
    stage: Stage
    arc: Arc
    steps: int

    @property
    def steady(self) -> bool:
        return self.stage is not Stage.MOVING
