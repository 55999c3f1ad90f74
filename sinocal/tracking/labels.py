"""Detected centres with their identities, lines or bars."""

from dataclasses import replace

import numpy as np

from sinocal.fitting.start import Start
from sinocal.model import UNASSIGNED, Centres


def labelled(centres: Centres, start: Start) -> Centres:
    """The centres with what a start made of their detections."""
    detections, (view, marker) = start.detections, np.nonzero(start.slot >= 0)
    entry, label = detections.entry[view, start.slot[view, marker]], np.full(len(centres), UNASSIGNED)
    if start.layout == "cross":
        # Sizes tell the lines apart even in the views that the closed form left out.
        usual, kind = detections.kinds(start.slot), detections.kind[detections.seen]
        lines = [kind == usual[start.group == line][0] for line in (0, 1)]
        label[detections.entry[detections.seen]] = np.select(lines, [0, 1], UNASSIGNED)
        return replace(centres, group=label)
    label[entry] = start.group[marker] if start.layout == "bars" else marker
    return replace(centres, group=label) if start.layout == "bars" else replace(centres, marker=label)
