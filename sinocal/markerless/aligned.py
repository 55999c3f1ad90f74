"""The outcome of a fit without markers."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Errors
from sinocal.markerless.moves import Blur, Move, step_between, step_of
from sinocal.markerless.parabola import Departure
from sinocal.model import Freedom, Images, RangeCondition
from sinocal.model.hypothesis import ARC, DEFORMATION, JITTER, PERSPECTIVE, PITCH, SLANT
from sinocal.model.status import OK
from sinocal.support.arrays import Ints, Words
from sinocal.support.chance import DECISIVE

# A departure counts in full once the data favour it by these odds.
_LIKELY = np.log(15)
# In widths: a fit that is this much less sure than the next, and this far from it, shows nothing.
_ASTRAY = 0.002
# Measured to first order, one departure can show as another with up to this many times its own log odds.
_MIMICRY = 2
FREED_BY = {PERSPECTIVE: Freedom.PERSPECTIVE, PITCH: Freedom.PITCH, SLANT: Freedom.SLANT}


@dataclass(frozen=True, eq=False)
class Aligned:
    """Every view's geometry, in frames that were turned by so many `quarters` and binned to a `pixel` and a `width`.

    `blur` serves the views that were fitted together, which are the `keys`.
    """

    beam: Cone
    errors: Errors
    status: Words
    departures: list[Departure]
    conditions: tuple[RangeCondition, ...]
    keys: Ints
    blur: Blur
    images: Images
    free: Freedom
    quarters: int
    pixel: float
    width: float
    stack: bool
    fits: bool

    @property
    def own_px(self) -> float:
        """The blur that the fit's errors leave, if it allows for all there is."""
        return float(np.sqrt(np.median(self.errors.miss[self.status == OK])))

    @property
    def lacking_px(self) -> float:
        """The blur from what it does not allow for."""
        return float(np.linalg.norm([expected_blur(departure) for departure in self.departures]))

    @property
    def blur_px(self) -> float:
        return float(np.hypot(self.own_px, self.lacking_px))

    def gap_px(self, other: "Aligned") -> float:
        """The blur that one would leave if the other were right."""
        return self.blur(step_between(self.beam, other.beam)[self.keys])

    def freed_by(self, free: Freedom) -> list[Departure]:
        """Those of its departures that a fit with this freedom allows for."""
        return [one for one in self.departures if one.effect in FREED_BY and FREED_BY[one.effect] in free]

    def mindful_of(self, parent: "Aligned") -> "Aligned":
        """With what an earlier fit has found, where projection matching is the coarser or only seems sure."""
        aligned = self
        if parent.free == self.free and self._heeds(parent):
            held = [one for one in parent.departures if self.free.steady or one.effect != JITTER]
            aligned = self._with([one for one in held if one.odds > _LIKELY / 2])
        if self.images is Images.PROJECTIONS and parent.images is Images.OPPOSITE_RAYS:
            return aligned._no_surer(Move.RISE, parent.errors.common[Move.RISE] / 2)
        if self.images is Images.PROJECTIONS and parent.images is Images.RANGE_CONDITIONS and not self.fits:
            return aligned._no_surer(Move.ACROSS, parent.errors.common[Move.ACROSS])
        return aligned

    def with_trends_of(self, other: "Aligned") -> "Aligned":
        """With an arc or a swelling that another fit has shown, beyond all that this one frees besides.

        A volume or free shifts absorb most of either, and are none the better for it.
        """
        cone = Freedom.PERSPECTIVE in self.free & ~other.free
        # A truncated cone breaks a parallel beam's conditions in every way.
        if (cone and not other.fits) or not self._heeds(other):
            return self
        free = self.free | (Freedom.PITCH if cone else Freedom.NONE)
        explained = _MIMICRY * sum(max(one.odds, 0) for one in other.freed_by(free))
        shifts = max((one.blur_px for one in other.departures if one.effect == JITTER and not free.steady), default=0)
        trends = [one for one in other.departures if one.effect in (ARC, DEFORMATION) and one.blur_px > shifts]
        return self._with(
            [replace(one, odds=one.odds - explained) for one in trends if one.odds > explained + DECISIVE]
        )

    def _heeds(self, other: "Aligned") -> bool:
        """Not where it may have gone astray: it is far less sure, and has ended elsewhere."""
        if other.quarters != self.quarters:
            return False
        return min(other.own_px - 2.5 * self.own_px, self.gap_px(other)) < _ASTRAY * self.width

    def _with(self, shown: list[Departure]) -> "Aligned":
        """Of each effect, the larger departure."""
        own = [
            one
            for one in self.departures
            if all(one.effect != d.effect or expected_blur(one) > expected_blur(d) for d in shown)
        ]
        return replace(self, departures=own + [one for one in shown if all(one.effect != d.effect for d in own)])

    def _no_surer(self, move: Move, variance: float) -> "Aligned":
        step = step_of(move, np.full(len(self.keys), np.sqrt(max(variance - self.errors.common[move], 0))))
        miss, common = self.errors.miss + self.blur(step) ** 2, self.errors.common + step[0] ** 2
        return replace(self, errors=replace(self.errors, miss=miss, common=common))


def expected_blur(departure: Departure) -> float:
    """Its blur, as far as the data favour it."""
    return float(departure.blur_px * np.exp(min(departure.odds - _LIKELY, 0) / 2))
