"""Markers that the layout lacks, found among the detections that it leaves unexplained."""

from dataclasses import replace

import numpy as np

from sinocal.beams import rays
from sinocal.beams.beam import Beam
from sinocal.fitting.locate import Matcher
from sinocal.fitting.start import Start
from sinocal.model import Detections
from sinocal.moments.parallel import is_cross
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices

_VIEW_PAIRS = 10
_MOST_CANDIDATES = 400
_SAMPLE_VIEWS = 60
_LEAST_DETECTIONS = 5
# A marker is seen in at least this share of the views that have it in their field.
LEAST_SHARE = 0.45


def in_field(place: Floats, detections: Detections) -> Mask:
    """Which shadows (…, D) lie wholly on the detector."""
    return np.asarray((np.abs(place) < detections.half_size - detections.size).all(axis=-1))


def new_markers(beam: Beam, detections: Detections, slot: Ints, tolerance: float, share: float = LEAST_SHARE) -> Floats:
    """New points that explain a spare detection in this share of the views. All the beam's views must be solved."""
    spare = np.pad(detections.seen, ((0, 0), (0, 1)))
    spare[np.arange(len(slot))[:, None], slot] = False
    views = spread_indices(len(slot), _SAMPLE_VIEWS)
    spare, beam = spare[views, :-1], beam.with_pose(beam.pose[views])
    holding = np.flatnonzero(spare.any(axis=1))
    if len(holding) < _LEAST_DETECTIONS:
        return beam.points[:0]
    order = np.argsort(~spare, axis=1, kind="stable")[:, : spare.sum(axis=1).max()]
    place = np.take_along_axis(np.where(spare[..., None], detections.place[views], np.nan), order[..., None], axis=1)
    dimensions, matrices = place.shape[2], beam.matrices()
    points = _crossings(matrices, place, holding, tolerance)
    found = []
    for width in (2.0, 1.0):
        hit, nearest = _hits(rays.shadows(matrices, points), place, width * tolerance)
        seen = np.where(hit[..., None], np.take_along_axis(place, nearest[..., None], axis=1), np.nan)
        points = rays.triangulate(matrices, seen, points)
    shadows, taken = rays.shadows(matrices, points), beam.project()
    hit, nearest = _hits(shadows, place, tolerance)
    # A shadow that touches a known one may well have been missed.
    clear = np.linalg.norm(shadows[:, :, None] - taken[:, None], axis=3).min(axis=2) > detections.size
    expected = (in_field(shadows, detections) & clear).sum(axis=0)
    least = np.maximum(share * expected, max(_LEAST_DETECTIONS, 0.25 * len(views) if dimensions == 1 else 0))
    while (hit.sum(axis=0) >= least).any():
        best = np.where(hit.sum(axis=0) >= least, hit.sum(axis=0), 0).argmax()
        found.append(points[best])
        hit &= ~(hit[:, [best]] & (nearest == nearest[:, [best]]))
    return np.reshape(found, (-1, dimensions + 1))


def _crossings(matrices: Floats, place: Floats, holding: Ints, tolerance: float) -> Floats:
    """The points at which the rays of two spare detections meet, for some pairs of views."""
    candidates = []
    gap = max(len(holding) // 8, 2)
    for index in spread_indices(len(holding) - gap, _VIEW_PAIRS):
        pair = holding[[index, index + gap]]
        first, second = (place[view, np.isfinite(place[view, :, 0])] for view in pair)
        both = np.reshape(np.broadcast_arrays(first[:, None], second), (2, -1, place.shape[2]))
        points = rays.triangulate(matrices[pair], both)
        candidates.append(points[np.linalg.norm(rays.shadows(matrices[pair], points) - both, axis=(0, 2)) < tolerance])
    points = np.concatenate(candidates)
    return points[spread_indices(len(points), _MOST_CANDIDATES * place.shape[2] ** 2)]


def _hits(shadows: Floats, place: Floats, tolerance: float) -> tuple[Mask, Ints]:
    """For each view and point, whether a spare detection lies near its shadow, and which."""
    shadows, axes = shadows.astype(np.float32), range(place.shape[2])
    distance = np.fmin(sum((shadows[:, :, None, d] - place[:, None, :, d].astype(np.float32)) ** 2 for d in axes), 1e12)
    return distance.min(axis=2) < tolerance**2, distance.argmin(axis=2)


def completed(start: Start, beam: Beam, ok: Mask, group: Ints) -> Start:
    """A new start from a whole scan's fit, with the markers that it lacks: unknown shadows mislead their neighbours."""
    detections = start.detections
    views, beam = np.flatnonzero(ok[detections.view]), beam.with_pose(beam.pose[detections.view])
    solved, part, tolerance = beam.with_pose(beam.pose[views]), detections.select(views), max(0.4 * detections.size, 1)

    def slots(points: Floats) -> Ints:
        matcher = Matcher(replace(solved, points=points), np.full(len(points), -1), tolerance)
        return matcher.compare(solved.pose[:, None], part)[1][:, 0]

    new = beam.points[:0]
    # A rig's file lists all its markers.
    if beam.chain() is None and len(views) > _LEAST_DETECTIONS:
        new = new_markers(solved, part, slots(beam.points), tolerance)
        # What shows at one end of the scan only is a known marker after a slip.
        ends = np.array_split(slots(np.vstack([beam.points, new]))[:, len(beam.points) :] >= 0, 5)[::4]
        new = new[np.min([end.mean(axis=0) for end in ends], axis=0) > 0.15]
    points, group = np.vstack([beam.points, new]), np.append(group, np.full(len(new), -1))
    for marker in range(len(beam.points), len(points)) if start.layout == "cross" else ():
        lines = (line for line in (0, 1) if is_cross(points, np.where(np.arange(len(group)) == marker, line, group)))
        group[marker] = next(lines, -1)
    slot = np.full((len(beam.pose), len(points)), -1)
    slot[views] = slots(points) if len(views) else -1
    slot[(slot >= 0).sum(axis=1) < beam.free.least_markers] = -1
    return replace(start, beam=replace(beam, points=points), slot=slot, group=group)
