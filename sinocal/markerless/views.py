"""All views of a scan: some are aligned together, and the rest against those."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.aligned import Aligned
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.consistency import make_consistent, with_whole_arc
from sinocal.markerless.drift import pair_drifting_rays, shows_drift
from sinocal.markerless.flow import other_motion
from sinocal.markerless.frames import LEAST_ROWS, Frames, read_frames
from sinocal.markerless.matching import match_projections
from sinocal.markerless.mirror import dimmed_side, other_arc
from sinocal.markerless.moves import Move, moved, steadied, steady_beam, step_of
from sinocal.markerless.opposite import has_opposite_rays, pair_rays
from sinocal.markerless.parabola import Departure
from sinocal.markerless.sheet import follow_sheet
from sinocal.markerless.start import first_shifts, jumps, lies_on_its_side
from sinocal.markerless.turning import require_detail, stalls
from sinocal.model import Cause, Freedom, Hypothesis, Images, NoFitError, Options, Scan
from sinocal.model.hypothesis import ARC, DISTANCE, PERSPECTIVE, SHADING
from sinocal.model.status import BLANK, MISFIT, OK
from sinocal.support.arrays import Floats, Ints, Words, spread_indices
from sinocal.support.chance import DECISIVE
from sinocal.support.progress import tracked

# The most views, rows and columns that are held, of a sinogram and of a stack. One geometry for all views can use more.
_HELD = (256, 1, 640), (180, 96, 192)
_HELD_IF_STEADY = (1000, 1, 1280), (300, 96, 512)
_STRIDE = np.radians(40)
_VIEW_BY_VIEW = (Images.RANGE_CONDITIONS, Images.PROJECTIONS)
_LEAST_VIEWS, _LEAST_COLUMNS = 12, 24
# A view this many times as far from consistent as the usual one shows something else.
_OUTLIER = 15
# A matched perspective that is off the stated one by this share does not confirm it.
_UNCONFIRMED = 0.15
# A shorter arc is most likely a tilt series.
TILT_SERIES = np.radians(165)
# On a longer one, cones are more common than other departures by these odds. So are arcs with a view too many or few.
_CONES, _OTHER_ARCS = np.log(10), np.log(4)


class Views:
    """Fits hypotheses without markers. Only the key views are held in memory, and those binned."""

    LEAST_ARC_DEG = 30

    def __init__(self, scan: Scan, options: Options) -> None:
        self.scan, self.options, self.angle = scan, options, np.asarray(options.nominal)
        # Long strides, as by the golden angle, fill one turn.
        self.angle = self.angle % (2 * np.pi) if np.ptp(self.angle) > _STRIDE * scan.views > 2 * np.pi else self.angle
        self.stack = scan.rows >= LEAST_ROWS
        self.order: Ints = np.argsort(self.angle, kind="stable")
        distance = options.source_to_detector if options.perspective is not False else None
        self.perspective = options.rig.pixel_size / distance if distance else None
        self._read: dict[tuple[bool, bool], tuple[Ints, Frames]] = {}
        self._lit: dict[int, bool] = {}
        self._lit_angle = self.angle

    @cached_property
    def orientations(self) -> list[bool]:
        """Whether the axis lies sideways to the stated one, the likelier first."""
        if self.options.axis_tilt_deg or min(self.scan.rows, self.scan.columns) < 2 * _LEAST_COLUMNS:
            return [False]
        factor = max(self.scan.rows, self.scan.columns) // 192 + 1
        most = -(-self.scan.rows // factor), -(-self.scan.columns // factor)
        frames = read_frames(self.scan, spread_indices(self.scan.views, 16), 0, most)
        sideways = frames.lit.sum() > 1 and lies_on_its_side(frames.select(frames.lit))
        return [bool(sideways), not sideways]

    @property
    def paired(self) -> bool:
        """Whether enough rays are measured twice."""
        return has_opposite_rays(self._lit_angle, np.arctan((self.perspective or 0.0) * self.scan.columns / 2))

    @property
    def arc(self) -> float:
        """In radians, without the views that have been found blank."""
        return float(np.ptp(self._lit_angle))

    def fit(self, hypothesis: Hypothesis, parent: Aligned | None) -> Aligned | Departure:
        """A hypothesis that names effects gives the one that the scan shows."""
        many = self.options.free.steady and self.paired and hypothesis.images not in _VIEW_BY_VIEW
        keys, raw = self._keys(hypothesis.sideways, many)
        if hypothesis.sample:
            few = spread_indices(len(keys), hypothesis.sample)
            keys, raw = keys[few], raw.select(few)
        status, angle = np.full(self.scan.views, OK, dtype=object), self.angle
        unfit, reason = ~raw.lit, BLANK
        for turn in range(3):
            status[keys[unfit]], keys, raw = reason, keys[~unfit], raw.select(~unfit) if unfit.any() else raw
            self._require_enough(angle[keys], len(raw.u))
            frames = raw.levelled()
            if hypothesis.effects:
                return self._shown(hypothesis, frames, angle[keys])
            start = None if parent is None else self._start(hypothesis, parent, keys)
            if parent and parent.images is Images.SHEET:
                frames = replace(frames, lean=parent.beam.tilt, lean_std=np.sqrt(parent.errors.common[Move.ROLL]))
            found = self._align(hypothesis, frames, keys, start)
            unfit, reason = found.misfit > max(_OUTLIER * np.median(found.misfit), 0.3 * found.misfit.max()), MISFIT
            # Where both ends misfit, they do not meet: that is the angles' fault, and no view's.
            unfit &= not (unfit[0] and unfit[-1])
            if not unfit.any() or turn == 2:
                break
        status[keys[unfit]] = MISFIT
        nominal = self._nominal(hypothesis)
        found = self._checked(found, hypothesis, frames, parent, keys)
        beam, errors = self._all_views(found, nominal, keys, raw, status)
        departures = [
            replace(one, step=None if one.step is None else self._between(one.step, keys)) for one in found.departures
        ]
        aligned = Aligned(
            beam=beam,
            errors=errors,
            status=status,
            departures=departures,
            conditions=found.conditions,
            keys=keys,
            blur=found.blur,
            images=hypothesis.images,
            free=hypothesis.free,
            quarters=frames.quarters,
            pixel=frames.pixel,
            width=frames.width,
            stack=frames.stack,
            fits=frames.fits,
        )
        return aligned if parent is None else aligned.mindful_of(parent)

    def _checked(
        self, found: Alignment, hypothesis: Hypothesis, frames: Frames, parent: Aligned | None, keys: Ints
    ) -> Alignment:
        """With the departures that no single method sees."""
        beam, angle = found.beam, self.angle[keys]
        shifts = (beam.pose - self._nominal(hypothesis)[keys])[:, Pose.BOTH_SHIFTS]
        departures = found.departures + stalls(frames, angle, shifts)
        if parent and Freedom.PERSPECTIVE in parent.free & ~hypothesis.free:
            size, variance = parent.beam.perspective, parent.errors.common[Move.PERSPECTIVE]
            blur = found.blur(step_of(Move.PERSPECTIVE, np.full(len(angle), np.sqrt(size**2 + variance))))
            odds = size**2 / variance / 2 + np.log(np.sqrt(variance) * frames.width)
            departures = [one for one in departures if one.effect != PERSPECTIVE] + [Departure(PERSPECTIVE, blur, odds)]
        if np.ptp(angle) > TILT_SERIES:
            common = {PERSPECTIVE: _CONES * (self.options.perspective is None), ARC: _OTHER_ARCS}
            departures = [replace(one, odds=one.odds + common.get(one.effect, 0.0)) for one in departures]
        if hypothesis.images is not Images.PROJECTIONS:
            return replace(found, departures=departures)
        gap = (self.perspective or 0.0) - abs(beam.perspective)
        if self.perspective and abs(gap) > _UNCONFIRMED * self.perspective:
            blur = found.blur(step_of(Move.PERSPECTIVE, np.full(len(angle), gap)))
            departures.append(Departure(DISTANCE, blur, 2 * DECISIVE))
        if self.paired and not (parent and parent.images is Images.OPPOSITE_RAYS and hypothesis.free.steady):
            # A volume explains much that is wrong. Without their jitter, opposite rays must match.
            frames, steady = steadied(frames, beam)
            pair_rays(frames, angle, steady, hypothesis.free, self.perspective, False)
        return replace(found, departures=departures)

    def _keys(self, sideways: bool, many: bool) -> tuple[Ints, Frames]:
        if (sideways, many) not in self._read:
            views, rows, columns = (_HELD_IF_STEADY if many else _HELD)[self.stack]
            keys, nominal = self.order[spread_indices(self.scan.views, views)], self.options.axis_tilt_deg * self.stack
            quarters = round(nominal / 90)
            columns_across = self.scan.rows if (quarters + sideways) % 2 else self.scan.columns
            self._require_enough(self.angle[keys], columns_across)
            frames = read_frames(self.scan, keys, quarters + sideways, (rows, columns))
            if frames.lit.any() and not frames.lit.all():
                self._lit_angle = self.angle[keys[frames.lit]]
            self._read[sideways, many] = keys, replace(frames, lean=np.radians(nominal - 90 * quarters))
        return self._read[sideways, many]

    def _require_enough(self, angle: Floats, columns: int) -> None:
        arc = float(np.degrees(np.ptp(angle))) if len(angle) else 0.0
        if len(np.unique(angle)) < _LEAST_VIEWS or arc < self.LEAST_ARC_DEG or columns < _LEAST_COLUMNS:
            raise NoFitError(
                Cause.FEW_VIEWS,
                f"Without markers it takes {_LEAST_VIEWS} views over {self.LEAST_ARC_DEG}°, of {_LEAST_COLUMNS} "
                f"columns. This scan has {len(angle)} with a signal, over {arc:.3g}°, of {columns}",
            )

    def _shown(self, hypothesis: Hypothesis, frames: Frames, angle: Floats) -> Departure:
        require_detail(frames)
        if hypothesis.images is Images.FLOW:
            found = other_motion(frames, angle)
        elif SHADING in hypothesis.effects:
            found = dimmed_side(frames, angle)
        else:
            found = other_arc(frames, angle, self.options.perspective is not False)
            found = found if found and self._pair_up(frames, angle * (1 + found.size / np.pi)) else None
        if found is None or found.odds < DECISIVE:
            raise NoFitError(Cause.NOT_SHOWN)
        return found

    def _pair_up(self, frames: Frames, angle: Floats) -> bool:
        try:
            pair_rays(frames, angle, None, Freedom.PERSPECTIVE, self.perspective, not self.options.free.steady)
        except NoFitError:
            return False
        return True

    def _start(self, hypothesis: Hypothesis, parent: Aligned, keys: Ints) -> Cone:
        """The parent's beam, with what the hypothesis frees as the parent expects it, and without what it holds."""
        step = np.zeros((self.scan.views, len(Move)))
        for departure in parent.freed_by(hypothesis.free):
            if departure.step is not None:
                step += departure.step
        found = parent.beam.perspective + step[0, Move.PERSPECTIVE]
        # Jitter misleads a first fit, and then a stated distance is the better start.
        if self.perspective and 0.5 < abs(found) / self.perspective < 2 and not hypothesis.free.steady:
            step[:, Move.PERSPECTIVE] += np.copysign(self.perspective, found) - found
        if not hypothesis.cone:
            step[:, Move.PERSPECTIVE] -= parent.beam.perspective
            step[:, Move.RISE] -= parent.beam.rise * (Freedom.PITCH not in hypothesis.free)
        return _among(moved(parent.beam, step), keys)

    def _align(self, hypothesis: Hypothesis, frames: Frames, keys: Ints, start: Cone | None) -> Alignment:
        free, angle = hypothesis.free, self.angle[keys]
        if hypothesis.images is Images.OPPOSITE_RAYS:
            if shows_drift(frames, angle) and not self.options.free.steady:
                return pair_drifting_rays(frames, angle, free, self.perspective)
            return pair_rays(frames, angle, start, free, self.perspective, not self.options.free.steady)
        frames = frames.cleaned()
        if hypothesis.images is Images.SHEET:
            if frames.fits:
                raise NoFitError(Cause.NOT_SHOWN)
            return follow_sheet(frames, angle, free.steady)
        if hypothesis.images is Images.RANGE_CONDITIONS:
            return with_whole_arc(make_consistent(frames, angle, free.steady), frames, free.steady)
        if start is None:
            start, (across, along) = (
                steady_beam(angle, first_shifts(frames, angle)[0] or 0.0, frames.lean),
                jumps(frames, angle) * (not free.steady),
            )
            start = moved(start, step_of(Move.ACROSS, across) + step_of(Move.ALONG, along))
        return match_projections(frames, start, free, self.perspective)

    def _nominal(self, hypothesis: Hypothesis) -> Floats:
        """The poses that the views were meant to have."""
        return steady_beam(self.angle).pose

    def _between(self, values: Floats, keys: Ints) -> Floats:
        """For all views, from the key views' (keys, n)."""
        each = np.column_stack([np.interp(self.angle, self.angle[keys], column) for column in values.T])
        each[keys] = values
        return each

    def _all_views(
        self, found: Alignment, nominal: Floats, keys: Ints, raw: Frames, status: Words
    ) -> tuple[Cone, Errors]:
        """Those that are no key views pass through in batches. Their `status` is filled in."""
        pose = nominal + self._between(found.beam.pose - nominal[keys], keys)
        step = np.zeros((self.scan.views, len(Move)))
        miss, along = self._between(np.column_stack([found.errors.miss, found.errors.along]), keys).T
        pose[:, Pose.STEPPED] = nominal[:, Pose.STEPPED]
        beam, rest = found.beam.with_pose(pose), self.order[~np.isin(self.order, keys) & (status[self.order] == OK)]
        views, rows, columns = _HELD[self.stack]
        # One geometry for all views needs nothing from the others, but it vouches for them only once they were seen.
        unseen = rest if found.follow else np.setdiff1d(rest, list(self._lit))
        batches = -(-len(unseen) // views)
        for first in tracked(range(batches), "Checking the other views", batches) if batches else ():
            batch = unseen[first::batches]
            others = read_frames(self.scan, batch, raw.quarters, (rows, columns))
            self._lit.update(zip(batch.tolist(), others.lit_like(raw).tolist(), strict=True))
            if found.follow:
                step[batch], variance, misfit = found.follow(others, _among(beam, batch), self.angle[batch])
                miss[batch], along[batch] = miss[batch] + variance, along[batch] + variance / 2
                status[batch[misfit > _OUTLIER * max(float(np.median(misfit)), 1)]] = MISFIT
        status[[view for view in rest.tolist() if not self._lit[view]]] = BLANK
        return moved(beam, step), Errors(miss, along, found.errors.common)


def _among(beam: Cone, views: Ints) -> Cone:
    return beam.with_pose(beam.pose[views])
