"""What each way of using the object gives for the views that it fits together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Blur, Move
from sinocal.markerless.parabola import Departure
from sinocal.model import RangeCondition
from sinocal.support.arrays import Floats

# From further views, the beam that their neighbours suggest and their angles: their step (views, moves), the variance
# that they add to their neighbours', and their misfit.
Follow = Callable[[Frames, Cone, Floats], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Errors:
    """Variances: of each view's `miss` of the true rays and of its place `along` the axis; and of what is `common`.

    That holds one for each move, which for the shifts across the axis is the rotation centre's.
    """

    miss: Floats
    along: Floats
    common: Floats

    @classmethod
    def of(cls, draws: Floats, beam: Cone, blur: Blur, least_px: float = 0.0) -> Self:
        """From steps (n, views, moves) as large as the errors, and what no scan is consistent to."""
        angle = beam.pose[:, Pose.STEPPED]
        centre = np.linalg.pinv(np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)]))[0]
        common = np.mean(draws.mean(axis=1) ** 2, axis=0)
        common[Move.ACROSS] = np.mean((draws[..., Move.ACROSS] @ centre) ** 2) + least_px**2
        along = draws[..., Move.ALONG] - draws[..., Move.ALONG].mean(axis=1, keepdims=True)
        return cls(blur.squares(draws) + least_px**2, np.mean(along**2, axis=0) + least_px**2, common)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The `beam` is that of the frames, whose axis is about upright. `misfit` is each view's, against the usual."""

    beam: Cone
    errors: Errors
    blur: Blur
    departures: list[Departure]
    misfit: Floats
    follow: Follow | None = None
    conditions: tuple[RangeCondition, ...] = ()
