"""A first geometry: the markers' layout, and the views that it was learnt from."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.adjust import Adjusted, adjust
from sinocal.model import Detections, Tracks
from sinocal.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Start:
    """Marker j is the detection `slot[view, j]`, or unseen where that is −1.

    `beam.pose` means something in the `solved` views only. `group` is each marker's line or bar, or −1. A `torn` view
    fits in two ways.
    """

    beam: Beam
    detections: Detections
    slot: Ints
    group: Ints
    layout: str
    torn: Mask | bool = False

    @property
    def solved(self) -> Mask:
        return self.slot.max(axis=1) >= 0

    @property
    def tracks(self) -> Tracks:
        return self.detections.tracks(self.slot)

    def picked(self, values: Floats) -> Floats:
        """The detections' values as (views, markers), and NaN where a marker is unseen."""
        return np.where(self.slot >= 0, np.take_along_axis(values, self.slot, axis=1), np.nan)

    def with_markers(self, keep: Mask) -> "Start":
        """As if the others had never been."""
        beam = replace(self.beam, points=self.beam.points[keep])
        return replace(self, beam=beam, slot=self.slot[:, keep], group=self.group[keep])

    def adjusted(self, steps: int = 100) -> Adjusted:
        """Least squares on the tracks."""
        return adjust(self.beam.with_freedoms(self.beam.free, self.solved), self.tracks, steps=steps)
