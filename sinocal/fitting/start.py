"""A first geometry: the markers' layout, and the views that it was learnt from."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.adjust import Adjusted, adjust
from sinocal.model import Detections, Options
from sinocal.model.status import MISSING
from sinocal.support.arrays import Ints, Mask, Words


@dataclass(frozen=True, eq=False)
class Start:
    """Marker j is the detection `slot[view, j]`, or unseen where that is −1.

    `beam.pose` means something in the `solved` views only. `left_out` says why the others are not, where that
    is known. `group` is each marker's line or bar, or −1.
    """

    beam: Beam
    detections: Detections
    slot: Ints
    group: Ints
    layout: str
    left_out: Words | str = MISSING

    @property
    def solved(self) -> Mask:
        return self.slot.max(axis=1) >= 0

    def polished(self, options: Options, steps: int = 100) -> Adjusted:
        """Least squares on the tracks, from this layout and from those that look like it."""
        beam, tracks = self.beam, self.detections.tracks(self.slot)
        best = adjust(beam.anchored(self.solved), tracks, steps=steps)
        for index in range(len(beam.look_alikes()) if options.method == "refined" else 0):
            other = beam.look_alikes()[index]
            trial = adjust(other.anchored(self.solved), tracks, steps=steps)
            if Adjusted(trial.beam, tracks, best.noise).cost() < best.cost():
                beam, best = other, trial
        radius = np.where(self.slot >= 0, np.take_along_axis(self.detections.radius, self.slot, axis=1), np.nan)
        return replace(best, beam=best.beam.casting(radius))
