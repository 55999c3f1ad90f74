"""What to try next, given what has been tried."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sinocal.detection.textured import small_radius
from sinocal.model import Cause, Freedom, Hypothesis, Images, Misreading, Options
from sinocal.selection.score import explained_share, stays_put
from sinocal.selection.trial import Proposal, Standing, Trial
from sinocal.selection.variations import WEAK_ANGLES, as_asked, common_angle_std, richer, shows_perspective, simpler

# A fit that has this share of the views and of the detections leaves no other much to gain.
_ENOUGH_VIEWS, _ENOUGH_DETECTIONS = 0.9, 0.7
# Nor could other centres be better than those that solve this share of the views and leave this many pixels, or this
# many times their noise.
_FINE_VIEWS, _FINE_PX, _FINE_EXCESS = 0.97, 0.05, 2.0
# In radii: residuals that call a parallel beam or a start into question.
_STRAINED = 0.05
_BALLS = (Images.BALLS, Images.WHITENED_BALLS, Images.SMALL_BALLS)


def propose(trials: Sequence[Trial], fresh: Iterable[Hypothesis], options: Options) -> list[Proposal]:
    """The next round, or nothing once the search is over. The best fit is worked out in full before a fresh one."""
    tried, standing = {(trial.hypothesis, trial.parent) for trial in trials}, Standing.of(trials)
    rounds = _from_the_best(standing, options) if standing else ()
    for round_ in rounds:
        if new := [proposal for proposal in round_ if proposal not in tried]:
            return new
    last = trials[-1] if trials and trials[-1].parent is None and options.perspective is None else None
    if last and not last.hypothesis.cone and last.cause in (Cause.PERSPECTIVE, Cause.NOT_RIGID):
        return [(last.hypothesis.with_other_beam(), None)]
    for hypothesis in _worth_trying(fresh, standing, options):
        if not any(_settles(trial, hypothesis) for trial in trials):
            return [(hypothesis, None)]
    return []


def _from_the_best(standing: Standing, options: Options) -> Iterator[Sequence[Proposal]]:
    """Rounds of hypotheses that start from the best fit. The trials of one round compete with each other."""
    base, winner, leader = standing.base, standing.winner, standing.leader
    again = replace(base.hypothesis, passes=base.hypothesis.passes + 1)
    # A start from a sample of the views may have lacked what the fit to all of them has found.
    unfinished = base.hypothesis.sample and not _complete(standing, options)
    if base.parent is None and (base.fit.observed.enlarged or unfinished):
        yield [(again, base)]
    if winner is None:
        yield [(as_asked(base, options), base)]
    if winner is None or stays_put(base.fit).mean() > 0.5:
        return
    tips = [standing.best_from(winner), leader]
    # The data decide on the beam. A parallel one can become a cone, and that cone parallel again, but no more.
    changes = sum(
        t.hypothesis.cone != t.parent.base.hypothesis.cone for t in base.lineage() if t.parent and t.base is t
    )
    may_be_cone = options.perspective is None and not base.hypothesis.cone and not changes
    if may_be_cone:
        yield [(again.with_other_beam(), tip) for tip in tips if tip.hypothesis.cone][:1]
    yield [(hypothesis, winner) for hypothesis in simpler(winner, options)]
    for tip in tips:
        yield [(hypothesis, tip) for hypothesis in richer(tip)]
    # A wide cone can lie too far from a parallel fit for a variation to reach it.
    if may_be_cone and _strained(standing):
        yield [(again.with_other_beam(), base)]
    shown = all(shows_perspective(trial.fit) for trial in (winner, leader))
    if options.perspective is None and base.hypothesis.cone and not shown:
        yield [(again.with_other_beam(), winner)]


def _worth_trying(fresh: Iterable[Hypothesis], standing: Standing | None, options: Options) -> Iterable[Hypothesis]:
    """The fresh hypotheses that could score above the best fit."""
    if standing is None:
        return fresh
    best, fit = standing.base.hypothesis, standing.base.fit
    if stays_put(fit).any():
        return sorted(fresh, key=lambda hypothesis: not hypothesis.fixed_pattern)
    if best.images in _BALLS and fit.observed.used.mean() > 0.5:
        # A line of pixels measures half as many numbers as a plane.
        fresh = (hypothesis for hypothesis in fresh if hypothesis.images in _BALLS)
    if not _complete(standing, options):
        return fresh
    # Even a wrong start follows centres that come with identities, or a sweep over a fixed detector. It only strains.
    if options.start and (best.images is Images.CENTRES or not options.start.turns) and _misfits(standing):
        return fresh
    if best.images not in _BALLS or _fine(standing):
        return ()
    seen = fit.observed.start.detections
    small = not options.radius_px and seen.size < small_radius(4 * float(seen.half_size.prod()))
    ways = Images.BALLS, Images.SMALL_BALLS if small else Images.WHITENED_BALLS
    others = (replace(best, images=images, passes=1) for images in ways if best.misreading is Misreading.NONE)
    return (other.with_other_beam() if other.cone and not options.perspective else other for other in others)


def _complete(standing: Standing, options: Options) -> bool:
    fit = standing.base.fit
    views = np.sum(fit.observed.used & ~fit.observed.torn) / np.sum(fit.observed.tried | fit.observed.torn)
    whole = fit.closed_form is not None or (views >= _ENOUGH_VIEWS and explained_share(fit) >= _ENOUGH_DETECTIONS)
    # Markers that hardly fix the angles are no check on trusted ones.
    weak = fit.beam.finds(Freedom.ANGLE & ~options.free) and common_angle_std(fit) > WEAK_ANGLES
    return bool(whole and not weak)


def _noise_px(standing: Standing) -> float:
    """What the leader leaves on a usual shadow."""
    found = standing.base.fit.observed.found
    return float(np.sqrt(standing.leader.fit.variance) * np.median(found.std[found.good]))


def _misfits(standing: Standing) -> bool:
    return bool(standing.leader.hypothesis.effects) or _strained(standing)


def _strained(standing: Standing) -> bool:
    return bool(_noise_px(standing) > _STRAINED * np.median(standing.base.fit.observed.found.radius))


def _fine(standing: Standing) -> bool:
    observed, left = standing.base.fit.observed, np.sqrt(standing.leader.fit.variance)
    precise = _noise_px(standing) < _FINE_PX or left * (observed.found.excess or 0) < _FINE_EXCESS
    return bool(precise and observed.used.sum() >= _FINE_VIEWS * observed.start.detections.usable.sum())


def _settles(trial: Trial, fresh: Hypothesis) -> bool:
    """Whether it has tried that, found its images empty, or found a fit that differs only in the way to its start."""
    tried = trial.hypothesis
    if trial.cause is Cause.NO_PATTERN:
        return fresh.fixed_pattern
    if tried.way_to_read != fresh.way_to_read:
        return False
    alike = (tried.layout, tried.misreading) == (fresh.layout, fresh.misreading) and not (
        tried.free ^ fresh.free
    ) & Freedom.ANGLE
    return tried == fresh or trial.cause is Cause.NO_SHADOWS or (alike and not trial.failed)
