"""Detected centres with their identities, lines or bars."""

from dataclasses import replace

import numpy as np

from sinocal.model import UNASSIGNED, Centres, Detections, Options
from sinocal.support.errors import CalibrationError
from sinocal.tracking.layout import track

_UNGROUPED = (
    "The centres could not be sorted into a rig, so they may not all be markers. Check the picture; "
    "a fan scan needs --rig FILE."
)


def labelled(centres: Centres, detections: Detections, options: Options) -> Centres:
    """The centres with what tracking makes of them, or with a note that it made nothing."""
    try:
        start = track(detections, options)
    except CalibrationError:
        return replace(centres, notes=(_UNGROUPED,))
    view, marker = np.nonzero(start.slot >= 0)
    entry, label = detections.entry[view, start.slot[view, marker]], np.full(len(centres), UNASSIGNED)
    if start.layout == "cross":
        # Sizes tell the lines apart even in the views that the closed form left out.
        usual, kind = detections.kinds(start.slot), detections.kind[detections.seen]
        lines = [kind == usual[start.group == line][0] for line in (0, 1)]
        label[detections.entry[detections.seen]] = np.select(lines, [0, 1], UNASSIGNED)
    else:
        label[entry] = marker if start.layout == "free" else start.group[marker]
    return replace(centres, marker=label) if start.layout == "free" else replace(centres, group=label)
