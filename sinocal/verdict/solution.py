"""A result in pixels and radians, before the conventions and the units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.model import Markers, Tracks
from sinocal.model.status import BLANK, OK
from sinocal.support.arrays import Floats, Ints, Mask, Words


@dataclass(frozen=True, eq=False)
class Solution:
    """`tracks` are the measured centres, and `markers` has their sizes.

    `mass` is each shadow's measured area over its marker's usual one, as (views, markers), or NaN.
    """

    beam: Beam
    status: Words
    uncertainty: Uncertainty
    tracks: Tracks
    markers: Markers
    layout: str
    mass: Floats
    blur: float | None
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
