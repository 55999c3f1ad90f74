"""A solved scan in the solvers' own terms, before the conventions are applied."""

from dataclasses import dataclass

from sinocal.arrays import Floats, Ints, Mask, Words
from sinocal.solvers.adjust import Tracks
from sinocal.solvers.bundle import Uncertainty
from sinocal.solvers.models import Model
from sinocal.status import OK


@dataclass(frozen=True, eq=False)
class Solution:
    """`tracks` are the measured centres. `radius` is each marker's own, in pixels, and like `height` may be NaN.

    `mass` is each shadow's measured area over its marker's usual one, as (views, markers), where it is known.
    """

    model: Model
    status: Words
    uncertainty: Uncertainty
    tracks: Tracks
    layout: str
    group: Ints
    radius: Floats
    height: Floats
    blur: float | None = None
    mass: Floats | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def ok(self) -> Mask:
        return self.status == OK
