"""A free layout that grows along the scan from a seed.

Each new view is matched against the layout so far, never against its neighbour alone, so identities survive
crossings, jumps and markers that come and go.
"""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sinocal.beams import rays, with_source
from sinocal.beams.beam import Beam, Pose, held
from sinocal.beams.on_trajectory import OnTrajectory
from sinocal.fitting.adjust import Adjusted, adjust
from sinocal.fitting.evidence import NO_PRIOR, Prior
from sinocal.fitting.locate import Matcher
from sinocal.fitting.mirror_views import depths_from_main_plane, mirrored_poses
from sinocal.fitting.new_markers import LEAST_SHARE, in_field, new_markers
from sinocal.model import Cause, Detections, Freedom, NoFitError, Options, Tracks, Trajectory
from sinocal.model.shadow import clearance
from sinocal.moments.factorise import factorise, from_angles, from_motion
from sinocal.support.arrays import Floats, Ints, Mask, robust_std, spread_indices
from sinocal.tracking.link import popular, seed_tracks

_GROWTH = 0.35
# Views that are placed together, at each end.
_AT_ONCE = 4
# By the detector's dimensions: on a line, more shadows than this overlap all the time.
_MOST_MARKERS = {1: 24, 2: 150}
# Trying every marker for a detection costs the cube of their number.
_MOST_AT_ONCE = 30
# So many of a crowd are enough to vote for a view's shift.
_MOST_VOTERS = 40
_TWIN_RADII = 3
# From this merit, a layout that has grown through some views never recovers.
_HOPELESS = {1: 0.2, 2: 0.125}
# Nor does one whose tolerances cover this share of the line, unless it has the second merit.
_COVERED, _SOUND = 0.6, 0.7
# In radii: residuals from which on a parallel beam may lose the markers.
_STRAINED = 0.05
# Sides and depths are found in turn. The second round has the markers that the first brought back.
_UNFOLDING_ROUNDS = 3


def on_trajectory(start: Trajectory, tracks: Tracks, pose: Floats | None = None) -> Beam:
    """The markers where the start's rays through these tracks meet. `pose` picks some of its views."""
    beam = OnTrajectory.along(replace(start, dimensions=tracks.place.shape[2]))
    beam = beam if pose is None else beam.with_pose(pose)
    return replace(beam, points=rays.triangulate(beam.matrices(), tracks.place))


class Growth:
    """A layout, and the stretch of views from `low` to `high` that it has reached."""

    def __init__(self, detections: Detections, abscissa: Floats, options: Options, middle: int, stride: int) -> None:
        """Grow through every `stride`-th view from the `middle` one among those, and then take on the rest."""
        self.start = options.start and replace(options.start, dimensions=detections.dimensions)
        self._nominal = OnTrajectory.along(self.start).pose[::stride] if self.start else None
        self._seed(detections.select(slice(None, None, stride)), abscissa[::stride], options, middle)
        self._grow()
        if stride > 1:
            self._fill_in(detections, abscissa, stride)

    def _seed(self, detections: Detections, abscissa: Floats, options: Options, middle: int) -> None:
        free, self._may_be_cone = options.free, options.perspective is not False and not self.start
        self.detections, self.abscissa, self.least = detections, abscissa, free.least_markers
        self.finds_angles = Freedom.ANGLE in free
        self.size, self.spread = detections.size, max(detections.spread, detections.size)
        self.slot = seed_tracks(detections, middle)
        self.slot[(self.slot >= 0).sum(axis=1) < self.least] = -1
        views = np.flatnonzero(self.solved)
        if len(views) < 3:
            raise NoFitError(Cause.LOST)
        self.low, self.high = int(views[0]), int(views[-1])
        tracks = self._tracks()
        guesses: list[Beam]
        if self.start and self._nominal is not None:
            guesses, self.prior = (
                [on_trajectory(self.start, tracks, self._nominal[views])],
                Prior(spread=4 * self.spread),
            )
        elif Freedom.ANGLE not in free:
            guesses, self.prior = [from_angles(tracks, abscissa[views])], NO_PRIOR
        else:
            guesses, self.prior = [from_motion(tracks)], Prior(spread=self.spread)
            with suppress(NoFitError):
                guesses.append(factorise(tracks))
        fits = [self._adjust(guess.with_freedoms(free, self.solved[views]), tracks, 15) for guess in guesses]
        noise = min(fit.noise for fit in fits)
        fit = min(fits, key=lambda fit: replace(fit, noise=noise).cost() + self.prior.cost(fit.beam))
        unplaced = np.zeros((len(self.slot), fit.beam.pose.shape[1]))
        self.beam = fit.beam.with_pose(unplaced if self._nominal is None else self._nominal)
        self._accept(fit)

    @property
    def solved(self) -> Mask:
        return self.slot.max(axis=1, initial=-1) >= 0

    @property
    def merit(self) -> float:
        """The share of the detections that are explained, less those that merely fix a pose or lie far off."""
        return self._merit(slice(None))

    @property
    def may_fold(self) -> bool:
        """Whether views can be taken for their mirror images, which needs a plane detector and unknown angles."""
        return self.detections.dimensions == 2 and self.finds_angles and not self.start

    @property
    def rank(self) -> float:
        """The merit, times the share of its clear shadows that were found: a folded layout has markers twice."""
        if not self.may_fold:
            return self.merit
        place = self.beam.project()[self.solved]
        due = in_field(place, self.detections) & (clearance(place, np.array(self.size)) >= 1)
        return self.merit * float(np.sum(due & (self.slot[self.solved] >= 0)) / max(due.sum(), 1))

    @property
    def explained(self) -> Mask:
        """Which detections (views, slots) are the markers' shadows."""
        taken = np.pad(np.zeros_like(self.detections.seen), ((0, 0), (0, 1)))
        taken[np.arange(len(taken))[:, None], self.slot] = True
        return taken[:, :-1]

    def _merit(self, views: slice) -> float:
        spent = self.least - 1
        explained = np.sum(self.slot[views] >= 0) - spent * self.solved[views].sum()
        possible = np.maximum(self.detections.seen[views].sum(axis=1) - spent, 0).sum()
        return float(explained / max(possible, 1) * (1 - min(self.noise / self.size, 1)))

    def _hopeless(self, views: slice) -> bool:
        """Whether it explains next to nothing, or only what it must: its tolerances may cover a whole line."""
        merit, dimensions = self._merit(views), self.detections.dimensions
        if merit < _HOPELESS[dimensions] or merit > _SOUND or dimensions > 1:
            return merit < _HOPELESS[dimensions]
        shadows, seen = self.beam.project()[self.solved, :, 0], self.detections.place[self.solved, :, 0]
        low, high = np.nanmin(seen, axis=1, keepdims=True), np.nanmax(seen, axis=1, keepdims=True)
        gaps = np.diff(np.sort(np.clip(shadows, low, high), axis=1), axis=1)
        return bool(np.minimum(gaps, 2 * self.tolerance).sum() > _COVERED * np.sum(high - low))

    def _tracks(self) -> Tracks:
        views = np.flatnonzero(self.solved)
        return self.detections.select(views).tracks(self.slot[views])

    def _adjust(self, beam: Beam, tracks: Tracks, steps: int) -> Adjusted:
        least_noise = 0.02 * self.size / float(np.median(tracks.std))
        return adjust(beam, tracks, self.prior, steps=steps, least_noise=least_noise)

    def _accept(self, fit: Adjusted) -> None:
        pose = np.pad(self.beam.pose, ((0, 0), (0, len(fit.beam.POSE) - len(self.beam.POSE))))
        pose[self.solved] = fit.beam.pose
        self.beam = fit.beam.with_pose(pose)
        self.noise = fit.noise_px if len(fit.beam.points) > 1 else 0.0
        if self.noise > self.size:
            raise NoFitError(Cause.LOST)
        # With given angles the stage's wobble stays in the residuals.
        self.tolerance = float(np.clip(5 * self.noise, (0.3 if self.finds_angles else 0.6) * self.size, 3 * self.size))
        # Under perspective a marker's size changes with its depth, and names no kind.
        self.kind = np.where(self.beam.POINT_SOURCE, -1, self.detections.kinds(self.slot))

    def _in_perspective(self, fit: Adjusted) -> Adjusted:
        """The fit with a point source, if it needs one to go on."""
        everywhere = np.ones(len(fit.beam.pose), dtype=bool)
        if not self._may_be_cone or fit.noise_px < _STRAINED * self.size:
            return fit
        if fit.beam.POINT_SOURCE:
            centred = fit.beam.with_freedoms(fit.beam.free, everywhere)
            return fit if np.array_equal(centred.points, fit.beam.points) else self._adjust(centred, fit.tracks, 5)
        near = (Freedom.PERSPECTIVE, 0.0, 0.5 / float(self.detections.half_size.max()))
        self.prior = replace(self.prior, common=(near, (Freedom.SLANT, 0.0, 0.1)))
        cone = self._adjust(with_source(fit.beam, fit.beam.free, everywhere), fit.tracks, 10)
        return cone if cone.noise_px < 0.5 * fit.noise_px else fit

    def _grow(self) -> None:
        """Grow to both ends of the scan."""
        last = len(self.slot) - 1
        self._review()
        while self.low > 0 or self.high < last:
            stride = max(int(_GROWTH * (self.high - self.low)), 2)
            ahead = range(self.high + 1, min(self.high + stride, last) + 1)
            behind = range(self.low - 1, max(self.low - stride, 0) - 1, -1)
            pace = self._pace()
            for first in range(0, stride, _AT_ONCE):
                self._enter(np.array([*ahead[first:][:_AT_ONCE], *behind[first:][:_AT_ONCE]], dtype=int), *pace)
            self.low, self.high = max(self.low - stride, 0), min(self.high + stride, last)
            self._review()
            window = slice(self.low, self.high + 1)
            seen = self.detections.seen[window]
            hopeless = len(seen) > 20 and self._hopeless(window)
            if hopeless or self.solved[window].sum() < 0.4 * seen.any(axis=1).sum():
                raise NoFitError(Cause.LOST)
        self._review()
        self._join_twins()
        if self.may_fold and _falls_in_two(self.slot[self.solved] >= 0):
            raise NoFitError(Cause.LOST)
        turned = np.std(np.unwrap(self.beam.pose[self.solved, Pose.STEPPED])) * self.beam.leverage()
        if self.finds_angles and not self.start and turned < 3 * self.noise + 1e-6:
            raise NoFitError(Cause.NOTHING_TURNS)

    def unfolded(self) -> "Growth":
        """With each view on the side of the markers' main plane from which it explains most.

        Views out of order are followed as if all lay on one side. A marker off the plane then shows as two, one on
        each side of it, so only the deepest such marker is kept to judge by. The others come back as new markers.
        """
        views = np.flatnonzero(self.solved)
        beam = self.beam.with_pose(self.beam.pose[views])
        halves = new_markers(beam, self.detections.select(views), self.slot[views], self.tolerance, LEAST_SHARE / 2)
        points = np.vstack([beam.points, halves])
        depth = depths_from_main_plane(points, self.tolerance)
        keep = (depth < self.tolerance) | (depth == depth.max())
        other = copy(self)
        other.beam = replace(self.beam, points=points[keep], pose=self.beam.pose.copy())
        other.slot = np.pad(self.slot, ((0, 0), (0, len(halves))), constant_values=-1)[:, keep]
        other.kind = np.full(keep.sum(), -1)
        for _ in range(_UNFOLDING_ROUNDS):
            other._choose_sides()
            other._review()
        return other

    def _choose_sides(self) -> None:
        views = np.flatnonzero(self.solved)
        beam = self.beam.with_pose(self.beam.pose[views])
        in_plane = depths_from_main_plane(beam.points, self.tolerance) < self.tolerance
        both = np.stack([beam.pose, mirrored_poses(beam, np.tile(in_plane * 1.0, (len(views), 1)))], axis=1)
        poses, cost, slots = Matcher(beam, self.kind, self.tolerance).settle(both, self.detections.select(views))
        best = np.arange(len(views)), cost.argmin(axis=1)
        self.beam.pose[views], self.slot[views] = poses[best], slots[best]

    def _fill_in(self, detections: Detections, abscissa: Floats, stride: int) -> None:
        """Take on the views between these, which were every `stride`-th: all at once, and one by one what is left."""
        known, views = np.flatnonzero(self.solved) * stride, np.arange(len(abscissa))
        pose = self.beam.pose[self.solved]
        nominal = OnTrajectory.along(self.start).pose if self.start else np.zeros((len(views), pose.shape[1]))
        pose -= nominal[known]
        pose[:, Pose.STEPPED] = np.unwrap(pose[:, Pose.STEPPED])
        pose = nominal + np.column_stack([np.interp(views, known, column) for column in pose.T])
        pose[:, Pose.STEPPED] = pose[:, Pose.STEPPED] if self.finds_angles else abscissa
        slot = np.full((len(views), self.slot.shape[1]), -1)
        slot[known] = self.slot[self.solved]
        self.detections, self.abscissa, self.slot, self.beam = detections, abscissa, slot, self.beam.with_pose(pose)
        markers, (_, slots, dimensions) = slot.shape[1], detections.place.shape
        matcher = Matcher(self.beam, self.kind, self.tolerance)
        waiting = np.flatnonzero(~self.solved & (markers <= _MOST_AT_ONCE))
        for some in np.array_split(waiting, len(waiting) * markers**2 * slots // 200_000 + 1) if len(waiting) else ():
            part = detections.select(some)
            # Each of the first few detections is tried as each marker's.
            shifts = part.place[:, :3, None] - self.beam.with_pose(pose[some]).project()[:, None]
            tried = np.repeat(pose[some, None], shifts[0, ..., 0].size, axis=1)
            tried[..., Pose.shifts(dimensions)] += shifts.reshape(len(some), -1, dimensions)
            cost = replace(matcher, tolerance=4 * self.tolerance).compare(tried, part)[0]
            tried = tried[np.arange(len(some)), cost.argmin(axis=1), None]
            found, _, slots_found = matcher.settle(tried, part, (4.0, 1.5))
            sure = (slots_found[:, 0] >= 0).sum(axis=1) >= np.maximum(0.8 * part.seen.sum(axis=1), self.least)
            pose[some[sure]], slot[some[sure]] = found[sure, 0], slots_found[sure, 0]
        pace = self._pace()
        for view in np.flatnonzero(~self.solved):
            self._enter(np.array([view]), *pace)
        self._review()
        self._join_twins()

    def _join_twins(self) -> None:
        """Neighbours that are never seen together are one ball, which slipped or which the model misplaces."""
        while True:
            seen, place = (self.slot[self.solved] >= 0).astype(float), self.beam.project()[self.solved]
            count = seen.sum(axis=0)
            first, second = np.nonzero(np.triu(seen.T @ seen <= 0.05 * np.minimum.outer(count, count), 1))
            distance = np.linalg.norm(place[:, first] - place[:, second], axis=2)
            # Each must stand near the other in some of the views that show it.
            gap = np.sum(distance * (seen[:, first] + seen[:, second]), axis=0) / (count[first] + count[second] + 1e-9)
            if not len(gap) or gap.min() > max(_TWIN_RADII * self.size, 0.1 * self.spread):
                return
            kept, gone = sorted((first[gap.argmin()], second[gap.argmin()]), key=lambda marker: -count[marker])
            self.slot[:, kept] = np.where(self.slot[:, kept] >= 0, self.slot[:, kept], self.slot[:, gone])
            self.slot, self.kind = np.delete(self.slot, gone, axis=1), np.delete(self.kind, gone)
            self.beam = replace(self.beam, points=np.delete(self.beam.points, gone, axis=0))

    def _pace(self) -> tuple[float, float]:
        """The angle's usual advance per unit of the abscissa, and how far a step departs from that."""
        angle, x = np.unwrap(self.beam.pose[self.solved, Pose.STEPPED]), self.abscissa[self.solved]
        if self.start:
            return 1.0, robust_std(np.diff(self.beam.pose[self.solved, Pose.STEPPED] - x))
        lag = max(len(x) // 4, 1)
        rate = float(np.median((angle[lag:] - angle[:-lag]) / np.maximum(x[lag:] - x[:-lag], 1e-12)))
        return rate, robust_std(np.diff(angle) - rate * np.diff(x))

    def _enter(self, views: Ints, rate: float, wobble: float) -> None:
        """Place some more views, each near where its solved neighbours lead."""
        views, solved = views[self.detections.seen[views].sum(axis=1) >= self.least], np.flatnonzero(self.solved)
        near = solved[np.argsort(np.abs(solved - views[:, None]), axis=1)[:, :3]]
        advance = rate * (self.abscissa[views, None] - self.abscissa[near])
        leads = self.beam.pose[near, Pose.STEPPED] + advance
        expected = leads[:, 0] + np.sort(self.beam.apart(leads, leads[:, :1]), axis=1)[:, 1]
        step = self.tolerance / max(self.beam.leverage(), 1e-3)
        spread = 1.5 * wobble + 0.3 * np.abs(advance[:, 0]) + step / 2
        like, own = self.beam.pose[near[:, 0]], held(self.beam.POSE, ~Freedom.PLACE_IN_START)
        like[:, own] = self.beam.pose[views][:, own]
        like[:, Pose.STEPPED] = expected if self.finds_angles else self.abscissa[views]
        for reach in (2.5, 10.0):
            if not len(views):
                return
            detections, each = self.detections.select(views), np.arange(len(views))
            tried = self._candidates(like, reach * spread, step, detections)
            poses, cost, slots = Matcher(self.beam, self.kind, self.tolerance).settle(tried, detections, (3.0, 1.5))
            cost += np.linalg.norm((poses - like[:, None])[..., Pose.BOTH_SHIFTS], axis=2) / self.spread
            if self.finds_angles:
                cost += (self.beam.apart(poses[..., Pose.STEPPED], like[:, [Pose.STEPPED]]) / spread[:, None]) ** 2
            best = each, cost.argmin(axis=1)
            placed = self._enough(poses[best], slots[best], views)
            self.beam.pose[views[placed]], self.slot[views[placed]] = poses[best][placed], slots[best][placed]
            views, like, spread = views[~placed], like[~placed], spread[~placed]

    def _candidates(self, like: Floats, reach: Floats, step: float, detections: Detections) -> Floats:
        """For each view, the poses within reach of the one that it is `like` which most detections vote for."""
        dimensions, points = detections.dimensions, self.beam.points
        voters = replace(self.beam, points=points[spread_indices(len(points), _MOST_VOTERS)])
        found = np.full((len(like), 16 // dimensions**2, like.shape[1]), np.nan)
        for view, (usual, span) in enumerate(zip(like, reach, strict=True)):
            count = min(int(span / (1.5 * step)) + 1, 12) * self.finds_angles
            pose = np.repeat(usual[None], 2 * count + 1, axis=0)
            pose[:, Pose.STEPPED] += np.arange(-count, count + 1) * (span / max(count, 1))
            offsets = (detections.place[view] - voters.with_pose(pose).project()[:, :, None]).reshape(
                len(pose), -1, dimensions
            )
            which, shifts = popular(offsets, 3 * self.tolerance, found.shape[1])
            found[view, : len(which)] = pose[which]
            found[view, : len(which), Pose.shifts(dimensions)] += shifts
        return found

    def _enough(self, pose: Floats, slot: Ints, views: Ints) -> Mask:
        """Whether more markers were matched than chance would give."""
        visible = in_field(self.beam.with_pose(pose).project(), self.detections).sum(axis=1)
        possible = np.minimum(visible, self.detections.seen[views].sum(axis=1))
        return (slot >= 0).sum(axis=1) >= np.maximum(self.least, 0.45 * possible)

    def _review(self) -> None:
        """Refit, add the markers that have appeared, match every view anew, and drop what fails."""
        fit = self._adjust(self.beam.with_pose(self.beam.pose[self.solved]), self._tracks(), 5)
        self._accept(self._in_perspective(fit))
        views = np.flatnonzero(self.solved)
        detections, beam = self.detections.select(views), self.beam.with_pose(self.beam.pose[views])
        room = max(_MOST_MARKERS[detections.dimensions] - len(beam.points), 0)
        new = new_markers(beam, detections, self.slot[views], self.tolerance)[:room]
        beam = replace(beam, points=np.vstack([beam.points, new]))
        kind = np.append(self.kind, np.full(len(new), -1))
        settled = Matcher(beam, kind, self.tolerance).settle(beam.pose[:, None], detections, (1.5,))
        pose, slot = settled[0][:, 0], settled[2][:, 0]
        keep = _recurring_markers(beam.with_pose(pose).project(), slot, detections)
        if keep.sum() < self.least:
            raise NoFitError(Cause.LOST)
        self.beam.pose[views] = pose
        self.beam, self.kind = replace(self.beam, points=beam.points[keep]), kind[keep]
        self.slot = np.full((len(self.slot), keep.sum()), -1)
        self.slot[views] = np.where(self._enough(pose, slot[:, keep], views)[:, None], slot[:, keep], -1)
        if self.solved.sum() < 3:
            raise NoFitError(Cause.LOST)


def _recurring_markers(place: Floats, slot: Ints, detections: Detections) -> Mask:
    """The markers that are seen in enough of the views where they stand clear, less the weaker of twins."""
    hits = (slot >= 0).sum(axis=0)
    close = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(place, 2, 0)) < detections.size**2
    stronger = np.argsort(np.argsort(hits))
    twin = ((np.mean(close, axis=0) > 0.9) & (stronger[:, None] < stronger)).any(axis=1) & (hits < 0.8 * len(slot))
    expected = in_field(place, detections) & (np.sum(close, axis=2) == 1)
    # With no third to contradict it, a second marker may be anything that turns with the sample.
    share = 0.7 * LEAST_SHARE if len(hits) > 2 else 0.6
    return np.asarray((hits >= np.maximum(share * expected.sum(axis=0), 3)) & ~twin)


def _falls_in_two(seen: Mask) -> bool:
    """Whether, from one view to the next, more markers (views, markers) end and begin than go on.

    The views on each side then have a layout of their own, as when a tilt series goes back to 0° for its other half.
    """
    if len(seen) < 2 * _AT_ONCE:
        return False
    # A marker may be matched once by chance.
    present = sliding_window_view(seen, _AT_ONCE, axis=0).sum(axis=2) > 1
    before, after = present[:-_AT_ONCE], present[_AT_ONCE:]
    ended = np.sum(before & ~after, axis=1)
    begun = np.sum(after & ~before, axis=1)
    going_on = np.sum(before & after, axis=1)
    # Three markers are the fewest that make a layout.
    return bool(np.any((np.minimum(ended, begun) >= 3) & (ended + begun > going_on)))
