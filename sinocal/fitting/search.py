"""Each view's few best poses over the whole range, by how much of the view all markers explain together."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.detection.matching import Matches, match_shapes, pursue
from sinocal.detection.noise import Sinogram
from sinocal.detection.shapes import Shapes
from sinocal.fitting.guide import Guide
from sinocal.fitting.locate import distinct, pair_poses
from sinocal.model import Freedom
from sinocal.model.shadow import crowded
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.progress import tracked
from sinocal.support.threads import in_threads, streamed

CANDIDATES = 4
# How many pairs of peaks to try, and how many of their poses to judge with the overlaps counted.
_QUICK, _THOROUGH = (3, 24), (24, 400)
# In these costs a usual marker that falls on nothing adds 2, and a pose from two peaks alone about 0.5.
_GUIDE_WEIGHT = 0.02
_THOROUGH_ABOVE = 1.0
_CLOSE_COST = 0.9
# The share of the angle's information below which the shadows that stand clear do not settle it.
LOOSELY_HELD = 0.1
# Shadows whose radii and heights are this close, as logarithms, share a template.
_SAME_TEMPLATE = 0.05
_SECTORS = 72
_CHUNK_NUMBERS = 600_000
_CHUNK_PIXELS = 300_000


def search(sinogram: Sinogram, own: Shapes, length: float, beam: Beam, guide: Guide | None) -> tuple[Floats, Floats]:
    """Poses as (views, CANDIDATES, P), best first, and the u of each view's strongest shadows. Both end in NaNs."""
    shapes, kind = _templates(own, beam, sinogram.columns)
    chunks = np.array_split(np.arange(sinogram.views), sinogram.values.size // _CHUNK_PIXELS + 1)

    def searched(views: Ints) -> tuple[Floats, Floats]:
        matches = match_shapes(sinogram.select(views), shapes, length)
        return _search(matches, shapes, beam.with_pose(beam.pose[views]), kind, guide and guide.select(views))

    poses, peaks = zip(*tracked(streamed(searched, chunks), "Searching the views", len(chunks)), strict=True)
    return np.concatenate(poses), np.concatenate(peaks)


def _templates(own: Shapes, beam: Beam, columns: int) -> tuple[Shapes, Ints]:
    """The few shapes that the markers show, and which of them each shows in each sector of a turn."""
    angle, pose = (np.arange(_SECTORS) + 0.5) * 2 * np.pi / _SECTORS, np.zeros((_SECTORS, len(beam.POSE)))
    pose[:, Pose.STEPPED] = angle if beam.TURNS else np.median(beam.pose[:, Pose.STEPPED])
    width, stretch = own.widths(angle), np.maximum(beam.with_pose(pose).stretch(), 0.1)
    # A fit that runs away can put a marker at the source, but a shadow wider than the detector shows no edge.
    size = np.log([np.minimum(own.radius * width * stretch, columns / 2), own.height / width]).reshape(2, -1).T
    same = np.logical_and(
        *(np.abs(part[:, None] - part) < _SAME_TEMPLATE for part in size.T.astype(np.float32, order="C"))
    )
    kind, leaders = np.full(len(size), -1), list[int]()
    while (left := kind < 0).any():
        leaders.append(int(np.argmax(left * same[left].sum(axis=0, dtype=np.int32))))
        kind[left & same[leaders[-1]]] = len(leaders) - 1
    radius, height = np.exp(size[leaders]).T
    shapes = own.select(np.array(leaders) % len(own))
    return replace(shapes, radius=radius, height=height, oval=()), kind.reshape(width.shape)


def _search(matches: Matches, shapes: Shapes, beam: Beam, kind: Ints, guide: Guide | None) -> tuple[Floats, Floats]:
    (_, count, columns), markers = matches.match.shape, kind.shape[1]
    peaks = pursue(matches, shapes, most=markers + 2, revise=False).column - (columns - 1) / 2
    pose, cost = np.full((count, CANDIDATES, len(beam.POSE)), np.nan), np.full((count, CANDIDATES), np.inf)
    views: Ints = np.arange(count if peaks.size else 0)
    apart_px = max(0.5 * float(shapes.radius[kind].min()), 1.0)

    def through_peaks(pairs: int, shortlist: int, some: Ints) -> None:
        tried = pair_poses(beam.with_pose(beam.pose[some]), peaks[some], pairs)
        tried, unexplained = _costs(matches, beam, kind, np.hstack([pose[some], tried]), some, guide, shortlist)
        pose[some], cost[some] = distinct(beam, tried, unexplained, CANDIDATES, apart_px)

    for pairs, shortlist in (_QUICK, _THOROUGH):
        chunk = max(_CHUNK_NUMBERS // (2 * pairs * markers**3), 1)
        pieces = np.array_split(views, -(-len(views) // chunk)) if len(views) else []
        in_threads(partial(through_peaks, pairs, shortlist), pieces)
        views = views[cost[views, 0] > _THOROUGH_ABOVE]
    pose[~(cost < cost[:, :1] + _CLOSE_COST)] = np.nan
    for middle in pose.transpose(1, 0, 2).copy() if beam.finds(Freedom.STEPPED) else ():
        for some, swept in _sweeps(beam, middle, shapes.radius[kind].mean(axis=0)):
            tried = np.hstack([pose[some], swept])
            tried, unexplained = _costs(matches, beam, kind, tried, some, guide, tried.shape[1])
            # Only a sweep's dips are alternatives; their flanks would crowd the others out.
            curve = np.pad(unexplained[:, CANDIDATES:], ((0, 0), (1, 1)), constant_values=np.inf)
            unexplained[:, CANDIDATES:][curve[:, 1:-1] > np.minimum(curve[:, :-2], curve[:, 2:])] = np.inf
            pose[some], cost[some] = distinct(beam, tried, unexplained, CANDIDATES, apart_px)
    pose[~(cost < cost[:, :1] + _CLOSE_COST)] = np.nan
    if guide is not None and peaks.size:
        _add_guided(pose, matches, beam, kind, peaks, guide)
    return pose, np.pad(peaks, ((0, 0), (0, markers + 2 - peaks.shape[1])), constant_values=np.nan)


def _add_guided(pose: Floats, matches: Matches, beam: Beam, kind: Ints, peaks: Floats, guide: Guide) -> None:
    """Where no candidate keeps to the neighbours' course, add the best one that does.

    It has the angle that they expect, and some marker's shadow on one of the view's peaks.
    """
    on_course = guide.cost(beam, pose, np.arange(len(pose))) < 1
    views = np.flatnonzero(~on_course.any(axis=1) & np.isfinite(pose[:, 0, Pose.STEPPED]))
    if not len(views):
        return
    expected = pose[views, 0]
    expected[:, Pose.STEPPED] = guide.expected[views]
    shifts = (peaks[views, :, None] - beam.with_pose(expected).project()[:, None, :, 0]).reshape(len(views), -1)
    tried = np.repeat(expected[:, None], shifts.shape[1], axis=1)
    tried[..., Pose.SHIFT] += shifts
    tried, cost = _costs(matches, beam, kind, tried, views, guide, tried.shape[1])
    place = np.minimum(np.isfinite(pose[views, :, Pose.STEPPED]).sum(axis=1), CANDIDATES - 1)
    pose[views, place] = tried[np.arange(len(views)), cost.argmin(axis=1)]


def information_share(beam: Beam, clear: Mask) -> Floats:
    """The share of each angle's information that the `clear` shadows hold."""
    rate, weight = beam.derivatives()[0][..., Pose.STEPPED], clear[..., None]
    middle = np.sum(rate * weight, axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 1)
    whole = rate.shape[1] * rate.var(axis=1).sum(axis=1)
    return np.sum(weight * (rate - middle) ** 2, axis=(1, 2)) / np.maximum(whole, 1e-30)


def _sweeps(beam: Beam, pose: Floats, radius: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Where overlapping shadows alone fix the angle, their peaks mislead: try the angles round `pose`."""
    posed = np.flatnonzero(np.isfinite(pose[:, Pose.STEPPED]))
    if not len(posed):
        return
    best = beam.with_pose(np.nan_to_num(pose[posed]))
    place = best.project()[..., 0]
    clear = ~crowded(place, radius, 1.2)
    views = np.flatnonzero(information_share(best, clear) < LOOSELY_HELD)
    steps = np.arange(-3 * radius.max(), 3 * radius.max(), max(radius.min(), 2.0) / 5) / beam.leverage()
    chunk = max(_CHUNK_NUMBERS // (len(steps) * len(radius)), 1)
    for some in (views[first : first + chunk] for first in range(0, len(views), chunk)):
        tried = best.pose[some, None] + steps[:, None] * np.eye(len(beam.POSE))[Pose.STEPPED]
        # The shift follows, so that the shadows that stand clear keep their mean place.
        weight = (clear[some] | ~clear[some].any(axis=1, keepdims=True))[:, None]
        moved = beam.with_pose(tried.reshape(-1, len(beam.POSE))).project().reshape(*tried.shape[:2], -1)
        moved -= place[some, None]
        tried[..., Pose.SHIFT] -= np.sum(moved * weight, axis=2) / weight.sum(axis=2)
        yield posed[some], tried


def _costs(
    matches: Matches, beam: Beam, kind: Ints, pose: Floats, views: Ints, guide: Guide | None, shortlist: int
) -> tuple[Floats, Floats]:
    """A shortlist by each marker's own match, and then its costs with the overlaps counted.

    The first poses are the best so far, and always make the list.
    """
    from sinocal.fitting.search_kernels import matched_alone, matched_together

    unit = np.median(matches.energy[kind]) / 2
    valid = np.isfinite(pose[..., Pose.STEPPED] + pose[..., Pose.SHIFT])
    pose = np.where(np.isfinite(pose), pose, 0.0)
    # Single precision places a shadow well enough, and its sines take a tenth of the time.
    single = pose.astype(np.float32)
    turns = single[..., Pose.STEPPED] / (2 * np.pi)
    sector = np.minimum(((turns - np.floor(turns)) * _SECTORS).astype(int), _SECTORS - 1)
    u = beam.with_pose(single.reshape(-1, len(beam.POSE))).project().reshape(*valid.shape, -1)
    u = np.ascontiguousarray(u, np.float32)
    if not np.isfinite(u).all():
        # A marker beside a point source casts no shadow, and the kernels take finite numbers only.
        u = np.where(np.isfinite(u), u, np.float32(1e9))
    prior = np.where(valid, 0.0 if guide is None else _GUIDE_WEIGHT * guide.cost(beam, pose, views), np.inf)
    if shortlist < valid.shape[1]:
        alone = np.empty(valid.shape)
        matched_alone(matches.match, matches.energy, kind, views, sector, u, alone)
        rough = prior - alone * (0.5 / unit)
        rough[:, :CANDIDATES][valid[:, :CANDIDATES]] = -np.inf
        best = np.arange(len(views))[:, None], np.argpartition(rough, shortlist, axis=1)[:, :shortlist].copy()
        pose, sector, u, prior = pose[best], sector[best], u[best], prior[best]
    sums = np.empty((2, 2, *prior.shape))
    hiding = np.zeros(len(matches.match)) if matches.hiding is None else np.array(matches.hiding, float)
    matched_together(matches.match, matches.overlap, hiding, kind, views, sector, u, sums)
    cost = _short_of(*sums[0])
    if matches.hiding is not None:
        # An overlap that does not add up lies between a sum and nothing at all, so a pose may claim either.
        cost = np.minimum(cost, _short_of(*sums[1]))
    return pose, cost / unit + prior


def _short_of(explained: Floats, perfect: Floats) -> Floats:
    """What a perfect view would explain depends on the overlaps too, so it is taken from the best candidate's."""
    return np.take_along_axis(perfect, explained.argmax(axis=1)[:, None], 1) - explained
