"""The calibration in which the mirror image of the object casts the same shadows."""

from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.beams import meant_trajectory
from sinocal.model import Record

_NOTE = "This calibration was mirrored, so its handedness and its angles' sense are opposite to those found."
_OF_A_TURN = ("angle_deg", "nominal_angle_deg", "axis_pitch_deg", "pitch_deg")
_OF_A_LINE = ("distance", "ray_slant")


def mirror_image(calibration: Record) -> Record:
    """With one coordinate's sign changed. The mirror holds the axis, so shifts and tilts stay as they are."""
    c, signs = calibration, np.ones(calibration.markers.position.shape[1])
    signs[_mirrored_coordinate(c)] = -1
    names = _OF_A_TURN if c.distance is None else _OF_A_LINE
    changes: dict[str, Any] = {name: 0.0 - value for name in names if (value := getattr(c, name)) is not None}
    for name in ("vectors", "start_vectors"):
        if (table := getattr(c, name)) is not None:
            changes[name] = table * np.resize(signs, table.shape[1]) + 0.0
    if c.source_to_detector is not None:
        changes["source_side"] = -(c.source_side or 1.0)
    if c.bar_tilt_deg is not None:
        changes["bar_tilt_deg"] = tuple(0.0 - tilt for tilt in c.bar_tilt_deg)
    notes = tuple(note for note in c.notes if note != _NOTE) if _NOTE in c.notes else (*c.notes, _NOTE)
    return replace(c, markers=replace(c.markers, position=c.markers.position * signs + 0.0), notes=notes, **changes)


def _mirrored_coordinate(c: Record) -> int:
    """x2, unless that is fixed by a fan's columns or is a start's axis."""
    if c.distance is not None:
        return 0
    if c.vectors is None:
        return 1
    axis = meant_trajectory(c).axes[2]
    return 2 if np.abs(axis).argmax() == 1 else 1
