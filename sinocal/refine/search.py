"""Each view's few best poses over the whole range, by how much of the view all markers explain together."""

from collections.abc import Iterator

import numpy as np

from sinocal.arrays import Floats, Ints
from sinocal.detection.matching import Matches, match_shapes, pursue
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import Shapes
from sinocal.detection.shadows import Lesson
from sinocal.progress import tracked
from sinocal.shadow import crowded
from sinocal.solvers.locate import Guide, distinct, pair_poses
from sinocal.solvers.models import Model
from sinocal.threads import streamed

RIVALS = 4
# How many pairs of peaks to try, and how many of their poses to judge with the overlaps counted.
_QUICK, _THOROUGH = (3, 24), (24, 400)
# In these costs a usual marker that falls on nothing adds 2, and a pose from two peaks alone about 0.5.
_GUIDE_WEIGHT = 0.02
_THOROUGH_ABOVE = 1.0
_RIVAL_WITHIN = 0.9
# The share of the angle's information below which the shadows that stand clear do not settle it.
_LOOSE_GRIP = 0.1
_CHUNK_NUMBERS = 1_500_000
_CHUNK_PIXELS = 300_000


def search(
    sinogram: Sinogram, lesson: Lesson, model: Model, kind: Ints, guide: Guide | None, angle: Floats | None
) -> Floats:
    """Poses as (views, RIVALS, 2), best first, and NaN where a view has fewer. `angle` pins each view's."""
    chunks = np.array_split(np.arange(sinogram.views), sinogram.values.size // _CHUNK_PIXELS + 1)

    def searched(views: Ints) -> Floats:
        matches = match_shapes(sinogram.select(views), lesson.shapes, lesson.length)
        return _search(
            matches, lesson.shapes, model, kind, guide and guide.select(views), None if angle is None else angle[views]
        )

    return np.concatenate(list(tracked(streamed(searched, chunks), "Searching the views", len(chunks))))


def _search(
    matches: Matches, shapes: Shapes, model: Model, kind: Ints, guide: Guide | None, angle: Floats | None
) -> Floats:
    _, count, columns = matches.match.shape
    peaks = pursue(matches, shapes, most=len(kind) + 2, revise=False).column - (columns - 1) / 2
    pose, cost = np.full((count, RIVALS, 2), np.nan), np.full((count, RIVALS), np.inf)
    views = np.arange(count if peaks.size else 0)
    apart_px = max(0.5 * float(shapes.radius[kind].min()), 1.0)
    for pairs, shortlist in (_QUICK, _THOROUGH):
        chunk = max(_CHUNK_NUMBERS // (len(kind) ** 2 * (2 * pairs * len(kind) + shortlist)), 1)
        for some in (views[first : first + chunk] for first in range(0, len(views), chunk)):
            tried = pair_poses(model, peaks[some], pairs, None if angle is None else angle[some])
            tried, unexplained = _costs(matches, model, kind, np.hstack([pose[some], tried]), some, guide, shortlist)
            pose[some], cost[some] = distinct(model, tried, unexplained, RIVALS, apart_px)
        views = views[cost[views, 0] > _THOROUGH_ABOVE]
    pose[~(cost < cost[:, :1] + _RIVAL_WITHIN)] = np.nan
    for middle in pose.transpose(1, 0, 2).copy() if angle is None else ():
        for some, swept in _sweeps(model, middle, shapes.radius[kind]):
            tried = np.hstack([pose[some], swept])
            tried, unexplained = _costs(matches, model, kind, tried, some, guide, tried.shape[1])
            # Only a sweep's dips are rivals; their flanks would crowd the others out.
            curve = np.pad(unexplained[:, RIVALS:], ((0, 0), (1, 1)), constant_values=np.inf)
            unexplained[:, RIVALS:][curve[:, 1:-1] > np.minimum(curve[:, :-2], curve[:, 2:])] = np.inf
            pose[some], cost[some] = distinct(model, tried, unexplained, RIVALS, apart_px)
    pose[~(cost < cost[:, :1] + _RIVAL_WITHIN)] = np.nan
    return pose


def _sweeps(model: Model, pose: Floats, radius: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Where overlapping shadows alone fix the angle, their peaks mislead: try the angles round `pose`."""
    best = model.with_pose(np.nan_to_num(pose))
    clear, rate = ~crowded(best.project()[..., 0], radius, 1.2), best.derivatives()[0][..., 0, 0]
    middle = np.where(
        clear.any(axis=1), np.sum(rate * clear, axis=1) / np.maximum(clear.sum(axis=1), 1), rate.mean(axis=1)
    )
    grip = np.sum(clear * (rate - middle[:, None]) ** 2, axis=1) / np.maximum(
        np.sum((rate - rate.mean(axis=1, keepdims=True)) ** 2, axis=1), 1e-30
    )
    views = np.flatnonzero((grip < _LOOSE_GRIP) & np.isfinite(pose[:, 0]))
    steps = np.arange(-3 * radius.max(), 3 * radius.max(), max(radius.min(), 2.0) / 5) / model.leverage()
    chunk = max(_CHUNK_NUMBERS // (len(steps) * len(radius) ** 2), 1)
    for some in (views[first : first + chunk] for first in range(0, len(views), chunk)):
        tried = best.pose[some, None] + steps[:, None] * [1, 0]
        # The shift follows, so that the shadows that stand clear keep their mean place.
        weight = (clear[some] | ~clear[some].any(axis=1, keepdims=True))[:, None]
        moved = (
            model.with_pose(tried.reshape(-1, 2)).project().reshape(*tried.shape[:2], -1)
            - best.project()[some, None, :, 0]
        )
        tried[..., 1] -= np.sum(moved * weight, axis=2) / weight.sum(axis=2)
        yield some, tried


def _costs(
    matches: Matches,
    model: Model,
    kind: Ints,
    pose: Floats,
    views: Ints,
    guide: Guide | None,
    shortlist: int,
) -> tuple[Floats, Floats]:
    """A shortlist by each marker's own match, and then its costs with the overlaps counted.

    The first poses are the best so far, and always make the list.
    """
    _, all_views, columns = matches.match.shape
    energy = matches.energy[kind]
    unit = np.median(energy) / 2
    valid = np.isfinite(pose[..., 0] + pose[..., 1])
    pose = np.nan_to_num(pose)
    column = model.with_pose(pose.reshape(-1, 2)).project().reshape(*valid.shape, -1) + (columns - 1) / 2
    inside = (column >= 0) & (column <= columns - 1)
    first = (kind * all_views + views[:, None, None]) * columns
    match = matches.match.take(first + np.clip(column + 0.5, 0, columns - 1).astype(np.intp)) * inside
    prior = np.where(valid, 0.0 if guide is None else _GUIDE_WEIGHT * guide.cost(model, pose, views), np.inf)
    rough = prior - np.minimum(match, energy) @ np.full(len(kind), 0.5 / unit)
    rough[:, :RIVALS][valid[:, :RIVALS]] = -np.inf
    chosen = (
        np.argpartition(rough, shortlist, axis=1)[:, :shortlist]
        if shortlist < rough.shape[1]
        else np.arange(rough.shape[1])
    )
    best = (np.arange(len(views))[:, None], chosen)
    column, inside = column[best], inside[best]
    left = np.clip(column, 0, columns - 2).astype(np.intp)
    below, above = matches.match.take(first + left), matches.match.take(first + left + 1)
    explained = np.sum(inside * (below + np.clip(column - left, 0, 1) * (above - below) - energy / 2), axis=2)
    j, k = np.triu_indices(len(kind), 1)
    overlap = matches.overlap_at(kind[j], kind[k], column[..., j] - column[..., k])
    explained -= np.sum(overlap * (inside[..., j] & inside[..., k]), axis=2)
    # What a perfect view would explain depends on the overlaps too, so it is taken from the best candidate's.
    perfect = energy.sum() / 2 + overlap.sum(axis=2)[np.arange(len(views)), explained.argmax(axis=1)]
    return pose[best], (perfect[:, None] - explained) / unit + prior[best]
