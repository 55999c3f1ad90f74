"""Balls above one another on a steady stage. They show no angle against each other, but keep their order."""

import numpy as np

from sinocal.beams.axis import sinusoids
from sinocal.beams.beam import Pose
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, Freedom, NoFitError, Options
from sinocal.support.arrays import Floats, Ints

# A column's width over its height.
_THIN = 0.06
# As a share of the balls' spacing: how far one moves along the column from view to view.
_STEP = 0.4
_SPANS_DEG = np.arange(90.0, 740)


def start_column(detections: Detections, options: Options) -> Start:
    """At the nominal angles or else at equal steps, which are held for now."""
    full = detections.seen.sum(axis=1) >= 3
    if detections.dimensions == 1 or full.sum() < 5:
        raise NoFitError(Cause.NO_COLUMN)
    middle = np.nanmean(detections.place[full], axis=1)
    _, sizes, directions = np.linalg.svd(np.nan_to_num(detections.place[full] - middle[:, None]), full_matrices=False)
    if np.median(sizes[:, 1] / sizes[:, 0]) > _THIN:
        raise NoFitError(Cause.NO_COLUMN)
    along = np.linalg.svd(directions[:, 0], full_matrices=False)[2][0]
    along *= np.sign(along[1] or 1)
    across, index = np.array([along[1], -along[0]]), np.arange(len(full)) / len(full)

    def path(angle: Floats) -> tuple[Floats, float]:
        waves = sinusoids(angle)[full]
        fitted = np.linalg.lstsq(waves, middle @ across)[0]
        return fitted, float(np.sum((waves @ fitted - middle @ across) ** 2))

    angle = options.nominal
    if angle is None:
        angle = index * min(np.radians(_SPANS_DEG), key=lambda span: path(span * index)[1])
    slot, height = detections.labelled_slots(), detections.place @ along
    if not detections.named:
        slot = _linked(height, np.argsort(angle, kind="stable"))
    slot = slot[:, (slot >= 0).mean(axis=0) > 0.25]
    if slot.shape[1] < 3:
        raise NoFitError(Cause.NO_COLUMN)
    centre, *place = path(angle)[0]
    pose, heights = np.zeros((len(angle), len(Parallel3D.POSE))), detections.usual(height, slot)
    pose[:, Pose.STEPPED], pose[:, Pose.BOTH_SHIFTS] = angle, centre * across
    points, free = np.column_stack([np.tile(place, (len(heights), 1)), heights]), Freedom.CENTRE | Freedom.TILT
    beam = Parallel3D(pose, points, float(np.arctan2(*along)), free=free | Freedom.PITCH)
    return Start(beam, detections, slot, np.full(len(points), -1), "column")


def _linked(height: Floats, order: Ints) -> Ints:
    """The slots of balls that are each taken to be where one was last seen, or else a new one."""
    gate = _STEP * np.nanmedian(np.diff(np.sort(height, axis=1), axis=1))
    last, entries = np.full(1, np.inf), []
    for view in order:
        seen = np.flatnonzero(np.isfinite(height[view]))
        gaps = np.abs(height[view, seen, None] - last)
        ball = gaps.argmin(axis=1)
        new = gaps.min(axis=1) > gate
        ball[new], last = len(last) + np.arange(new.sum()), np.append(last, np.zeros(new.sum()))
        last[ball] = height[view, seen]
        entries.append((view, ball, seen))
    slot = np.full((len(height), len(last)), -1)
    for view, ball, seen in entries:
        slot[view, ball] = seen
    return slot
