"""What every fit offers the verdict, whether it works on centres or on pixels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.fitting.equations import NO_PRIOR, Evidence, Prior
from sinocal.model import Markers, Tracks
from sinocal.model.status import BLANK, OK
from sinocal.support.arrays import Floats, Ints, Mask, Words


@dataclass(frozen=True, eq=False)
class Findings:
    """What the data say of each shadow, as (views, markers).

    A shadow is `visible` if it was measured or would have been, and then `failing` if it is absent or astray.
    `offset` (…, D) is how far off it lies, in pixels, or NaN. `clearance` is under 1 where it touches another.
    Per view, `offered` counts the shadows that could have served, `strays` those that no marker explains, and
    `tried` says whether the fit took it on.
    It is `due` if a true marker's would have been detected, and `present` if it was. `mass` is its own over its
    marker's usual one, or NaN. Unless shadows are `additive`, their overlaps prove little.
    `excess` is the residuals' size over the stated noise, if any was stated.
    """

    beam: Beam
    visible: Mask
    failing: Mask
    offset: Floats
    clearance: Floats
    radius: Floats
    offered: Ints
    tried: Mask
    noise_px: float
    excess: float | None
    due: Mask
    present: Mask
    mass: Floats
    mass_std: Floats
    strays: Ints
    additive: bool = True

    @property
    def good(self) -> Mask:
        return self.visible & ~self.failing


# Gives each view's status, from the findings and from the reasons for which views were set aside.
Judge = Callable[[Findings, Words], Words]


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved scan, in pixels and radians. `tracks` are the measured centres, and `markers` has their sizes.

    `mass` is each shadow's measured area over its marker's usual one, as (views, markers), or NaN. A `biased`
    solution lies clearly apart from the best fit.
    """

    beam: Beam
    status: Words
    uncertainty: Uncertainty
    tracks: Tracks
    markers: Markers
    layout: str
    mass: Floats
    blur: float | None
    biased: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def ok(self) -> Mask:
        return self.status == OK

    def among(self, lit: Ints, views: int) -> "Solution":
        """As the views `lit` of a scan whose others are blank."""

        def spread(values: Any, blank: object) -> Any:
            whole = np.full((views, *values.shape[1:]), blank, dtype=values.dtype)
            whole[lit] = values
            return whole

        known = self.uncertainty
        return replace(
            self,
            beam=self.beam.with_pose(spread(self.beam.pose, 0.0)),
            status=spread(self.status, BLANK),
            uncertainty=replace(known, own=spread(known.own, 0.0), common=spread(known.common, 0.0)),
            tracks=Tracks(spread(self.tracks.place, np.nan), spread(self.tracks.std, 1.0)),
            mass=spread(self.mass, np.nan),
        )


class Fit(ABC):
    """A geometry on its way to the best one. It leans on the views that its `judge` accepts.

    `set_aside` holds the reason for each view that cannot be used at all, and is empty for the others.
    """

    beam: Beam
    found: Findings
    status: Words

    def __init__(self, judge: Judge, set_aside: Words) -> None:
        self.judge, self.set_aside, self.prior = judge, set_aside.copy(), NO_PRIOR

    @property
    def ok(self) -> Mask:
        return self.status == OK

    @abstractmethod
    def misfits_without(self) -> dict[int, float]:
        """For each marker that could be to blame, the share of the residuals' variance that is left without it."""

    @abstractmethod
    def leave_out(self, marker: int) -> None:
        """Fit again without this marker."""

    @abstractmethod
    def keep_only(self, markers: Mask) -> None:
        """Fit again as if the other markers had never been."""

    @abstractmethod
    def evidence(self) -> Evidence:
        """What the ok views say near the beam's shadows, scaled to their noise, with outliers held in check."""

    @abstractmethod
    def restrict(self, beam: Beam) -> None:
        """Fit again from a beam with fewer freedoms, under which no view could have been found."""

    @abstractmethod
    def complete(self) -> None:
        """With the markers settled, fit every view that can be."""

    @abstractmethod
    def lean_on(self, beam: Beam, prior: Prior) -> None:
        """Fit again from `beam`, under a prior."""

    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """The variances that the noise gives."""

    @abstractmethod
    def solution(self) -> Solution:
        """The fit's last word."""
