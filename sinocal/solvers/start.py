"""A first geometry: the markers' layout, and the views that it was learnt from."""

from dataclasses import dataclass

from sinocal.arrays import Ints, Mask, Words
from sinocal.solvers.models import Model


@dataclass(frozen=True, eq=False)
class Start:
    """Marker j is the sighting `slot[view, j]`, or unseen where that is −1.

    `model.pose` means something in the `solved` views only. `status` says why the others are not, where that
    is known. `group` is each marker's line or bar, or −1.
    """

    model: Model
    slot: Ints
    group: Ints
    layout: str
    status: Words | None = None

    @property
    def solved(self) -> Mask:
        return self.slot.max(axis=1) >= 0
