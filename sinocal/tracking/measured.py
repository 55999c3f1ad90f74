"""A rig whose markers were measured: each view's pose on its own, and which shadow is which.

Three shadows and three markers give a pose, and the other markers say whether it is the right one.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy import ndimage

from sinocal.beams import with_source
from sinocal.beams.beam import Beam, Pose
from sinocal.beams.cone import Cone
from sinocal.fitting.adjust import adjust
from sinocal.fitting.evidence import Prior
from sinocal.fitting.locate import TOLERANCE_STDS, Matcher
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, Freedom, NoFitError, Options
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.chance import DECISIVE_CHI2
from sinocal.support.errors import InputError
from sinocal.tracking.triangles import Triangles

_POSED = Freedom.USUAL.plus(Freedom.POSE | Freedom.MAGNIFICATION)
# The source's distances to try, in detector widths.
_DISTANCES = (1.3, 2.5, 6.0)
_FIRST_VIEWS = 4
_SHORTLIST = 24
# Beyond this many markers, only triples of near neighbours are tried.
_ALL_TRIPLES, _NEIGHBOURS = 32, 12
_LEAST_MATCHED = 5
_ENOUGH = 0.75
_GRID = 200


def start_measured(detections: Detections, options: Options) -> Start:
    """The views need no order and no common axis, until the options' freedoms ask for one."""
    listed = np.array(options.rig.markers) - np.mean(options.rig.markers, axis=0)
    if detections.marker.max() >= len(listed):
        raise InputError(
            f"The centres name marker {detections.marker.max()}, but the rig file lists {len(listed)}. Count from 0."
        )
    # A plate is seen from its front, so its own long side is safe from being looked along.
    points = listed @ np.linalg.svd(listed, full_matrices=False)[2][[1, 2, 0]].T
    search = _Search(detections, points * detections.spread / np.linalg.norm(points.std(axis=0)))
    rich = np.flatnonzero(detections.seen.sum(axis=1) >= np.quantile(detections.seen.sum(axis=1), 0.5))
    first = rich[spread_indices(len(rich), _FIRST_VIEWS)]
    nominal = options.source_to_detector and options.source_to_detector / options.rig.pixel_size
    distances = [*(2 * detections.half_size.max() * np.array(_DISTANCES)), *([nominal] if nominal else [])]
    tried = [side / distance for distance in distances for side in (1, -1)]
    search.beam = replace(search.beam, perspective=min(tried, key=lambda value: search.cost(first, value)))
    for views in (rich[spread_indices(len(rich), 2 * _FIRST_VIEWS)], np.arange(len(detections.place))):
        search.place(views)
        search.refine()
    beam, slot, solved = search.beam.on_common_axis(search.solved), search.slot, search.solved
    free = options.free.plus(Freedom.SHIFT)
    if Freedom.NOD not in free:
        beam.pose[:, Pose.NOD] = 0
        beam.pose[:, Pose.ROTATION] *= Freedom.ROTATION in free
    if options.nominal is not None and Freedom.ANGLE not in free:
        beam = beam.framed(solved, options.nominal)
        beam.pose[:, Pose.STEPPED] = options.nominal
    return Start(with_source(beam, free, solved), detections, slot, np.full(len(points), -1), "measured", search.torn)


class _Search:
    """The views that are placed so far. One that is `torn` fits a symmetric rig in two ways."""

    def __init__(self, detections: Detections, points: Floats) -> None:
        views, markers = len(detections.place), len(points)
        self.named = detections.named
        self.detections = replace(detections, kind=detections.marker if self.named else 0 * detections.kind - 1)
        self.beam = Cone(np.zeros((views, len(Cone.POSE))), points, free=_POSED, rigid=True)
        self.slot, self.torn = np.full((views, markers), -1), np.zeros(views, dtype=bool)
        gaps = np.linalg.norm(points[:, None] - points, axis=2)
        near = np.argsort(gaps, axis=1)[:, 1 : None if markers <= _ALL_TRIPLES else _NEIGHBOURS + 1]
        pairs = near[:, list(permutations(range(near.shape[1]), 2))].reshape(-1, 2)
        self.triangles = Triangles(points[np.column_stack([np.arange(len(pairs)) * markers // len(pairs), pairs])])
        self.tolerance = self.loose = 0.2 * float(np.median(np.sort(gaps, axis=1)[:, 1]))

    @property
    def solved(self) -> Mask:
        return self.slot.max(axis=1) >= 0

    def cost(self, views: Ints, perspective: float) -> float:
        """How badly these views fit under this perspective."""
        beam = replace(self.beam, perspective=perspective)
        return sum(min(self._candidates(beam, view, 0)[1], default=1e9) for view in views.tolist())

    def place(self, views: Ints) -> None:
        """Find these views' poses, each from the last two where that serves."""
        pending, known = views[self.detections.seen[views].sum(axis=1) >= _LEAST_MATCHED].tolist(), self.solved
        self.slot[:], self.torn[:], last = -1, False, self.beam.pose[known][:1]
        for view in pending:
            seen = self.detections.seen[view].sum()
            found = [self._settled(self.beam, view, np.vstack([last[-1], 2 * last[-1] - last[0]]))] if len(last) else []
            for attempt in range(5):
                if found and max(_matched(slot).max(initial=0) for *_, slot in found) >= seen - attempt // 2:
                    break
                found.append(self._candidates(self.beam, view, attempt))
            fullest = max((slot for *_, slots in found for slot in slots), key=_matched, default=self.slot[view])
            found += [self._leaning_either_way(view, fullest)] if _matched(fullest) >= 3 else []
            pose, cost, slot = (np.concatenate(parts) for parts in zip(*found, strict=True))
            good = _matched(slot) >= max(_LEAST_MATCHED, _ENOUGH * seen)
            if good.any():
                good &= cost < cost[good].min() + DECISIVE_CHI2
                self._enter(view, pose[good], cost[good], slot[good])
                last = np.vstack([last, self.beam.pose[view]])[-2:] if self.solved[view] else last

    def _leaning_either_way(self, view: int, slot: Ints) -> tuple[Floats, Floats, Ints]:
        """A plate looks nearly the same if it leans the other way, and no small step leads from one to the other."""
        markers = np.flatnonzero(slot >= 0)
        place = self.detections.place[view, slot[markers]]
        three = _spread_triple(place, 0, False)
        posed = Triangles(self.beam.points[None, markers[three]]).posed(self.beam, place[three])
        return self._settled(self.beam, view, posed.pose)

    def _enter(self, view: int, pose: Floats, cost: Floats, slot: Ints) -> None:
        """A symmetric rig fits in several ways. The one nearest to a placed view counts, if it is clearly so."""
        best = int(cost.argmin())
        other = ((slot != slot[best]) & (slot >= 0) & (slot[best] >= 0)).sum(axis=1) > 2
        if other.any() and self.solved.any():
            shadows = self.beam.with_pose(pose).project()[:, None] - self.beam.project()[self.solved]
            way = np.linalg.norm(shadows, axis=3).mean(axis=2).min(axis=1)
            nearest = slot[way.argmin()]
            other = ((slot != nearest) & (slot >= 0) & (nearest >= 0)).sum(axis=1) > 2
            best = int(np.where(other, np.inf, cost).argmin())
            self.torn[view] = way[other].min(initial=np.inf) < 1.5 * way.min()
        if not self.torn[view]:
            self.beam.pose[view], self.slot[view] = pose[best], slot[best]

    def refine(self) -> None:
        """Fit the source to the views that are placed, and narrow the tolerance to what they leave."""
        if self.solved.sum() < 3:
            raise NoFitError(Cause.WRONG_MARKERS)
        views = np.flatnonzero(self.solved)
        free = _POSED | Freedom.PERSPECTIVE | Freedom.SLANT | Freedom.PITCH
        prior = Prior(common=((Freedom.SLANT, 0.0, 0.1), (Freedom.PITCH, 0.0, 0.1)))
        beam = replace(self.beam, pose=self.beam.pose[views], free=free)
        fit = adjust(beam, self.detections.select(views).tracks(self.slot[views]), prior, steps=30)
        assert isinstance(fit.beam, Cone)
        tolerance, shown = 2 * TOLERANCE_STDS * fit.noise_px, np.mean(self.slot[views] >= 0)
        # Among so many poses some fit by chance, but then a few markers fill the tolerance and the rest have no shadow.
        if tolerance > self.loose and shown < _ENOUGH and not self.named:
            raise NoFitError(Cause.WRONG_MARKERS)
        self.beam.pose[views] = fit.beam.pose
        self.beam = replace(fit.beam, pose=self.beam.pose, free=_POSED)
        self.tolerance = float(np.clip(tolerance, 0.15 * self.loose, self.loose))

    def _settled(self, beam: Beam, view: int, poses: Floats) -> tuple[Floats, Floats, Ints]:
        if not len(poses):
            return poses, np.zeros(0), self.slot[:0]
        kind = np.arange(len(beam.points)) if self.named else np.full(len(beam.points), -1)
        widths = tuple(np.geomspace(2.5 * self.loose / self.tolerance, 1, 5))
        pose, cost, slot = Matcher(beam, kind, self.tolerance).settle(
            poses[None], self.detections.select(slice(view, view + 1)), widths
        )
        if self.named:
            slot = np.where(self.detections.marker[view][slot] == kind, slot, -1)
        return pose[0], cost[0], slot[0]

    def _candidates(self, beam: Cone, view: int, attempt: int) -> tuple[Floats, Floats, Ints]:
        """The best poses that put three markers on three of the view's shadows. Each attempt takes other shadows."""
        seen = np.flatnonzero(self.detections.seen[view] & ((self.detections.marker[view] >= 0) | (not self.named)))
        place = self.detections.place[view, seen]
        if len(place) < 3:
            return self._settled(beam, view, beam.pose[:0])
        three = _spread_triple(place, attempt, len(beam.points) > _ALL_TRIPLES and not self.named)
        named = self.named and Triangles(beam.points[None, self.detections.marker[view, seen[three]]])
        posed = (named or self.triangles).posed(beam, place[three])
        # A map of the distance to the nearest shadow makes each of many thousand poses cheap to judge.
        low, cell = place.min(axis=0) - 2 * self.loose, (np.ptp(place, axis=0).max() + 4 * self.loose) / _GRID
        empty = np.ones((_GRID + 1, _GRID + 1), dtype=bool)
        empty[*((place - low) / cell).round().astype(int).T] = False
        reward = np.maximum(1 - (ndimage.distance_transform_edt(empty) * cell / (1.5 * self.loose)) ** 2, 0)
        cells = np.clip((posed.project() - low) / cell + 0.5, 0, _GRID).astype(int)
        # Markers that fall on one shadow count once.
        flat = np.sort(cells[..., 0] // 8 * _GRID + cells[..., 1] // 8, axis=1)
        merit = reward[cells[..., 0], cells[..., 1]].sum(axis=1) - np.sum(np.diff(flat, axis=1) == 0, axis=1) / 2
        return self._settled(beam, view, posed.pose[np.argsort(-merit)[:_SHORTLIST]])


def _matched(slot: Ints) -> Ints:
    return np.sum(slot >= 0, axis=-1)


def _spread_triple(place: Floats, attempt: int, compact: bool) -> Ints:
    """Three shadows that span a wide triangle, among all or among near neighbours."""
    first = int(
        np.argsort(np.linalg.norm(place - place.mean(axis=0), axis=1))[
            (attempt if compact else -1 - attempt) % len(place)
        ]
    )
    ways = place - place[first]
    near = np.argsort(np.linalg.norm(ways, axis=1))[: 6 if compact else None]
    area = np.abs(np.outer(ways[near, 0], ways[near, 1]) - np.outer(ways[near, 1], ways[near, 0]))
    return np.append(first, near[list(np.divmod(area.argmax(), len(near)))])
