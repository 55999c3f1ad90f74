"""What to try next with markers, given what has been tried.

`ROUNDS` is in order of preference: the first round that has an untried hypothesis is next. So the best fit is worked
out in full before a fresh one is begun. The trials of one round compete with each other.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sinocal.detection.textured import small_radius
from sinocal.model import Cause, Freedom, Hypothesis, Images, Misreading, Options
from sinocal.selection.score import explained_share, stays_put
from sinocal.selection.trial import Proposal, Standing, Trial
from sinocal.selection.variations import (
    WEAK_ANGLES,
    as_asked,
    common_angle_std,
    fully_posed,
    richer,
    shows_perspective,
    simpler,
)
from sinocal.support.chance import DECISIVE

# A fit that has this share of the views and of the detections leaves no other much to gain.
_ENOUGH_VIEWS, _ENOUGH_DETECTIONS = 0.9, 0.7
# Nor could other centres be better than those that solve this share of the views and leave this many pixels, or this
# many times their noise.
_FINE_VIEWS, _FINE_PX, _FINE_EXCESS = 0.97, 0.05, 2.0
# In radii: residuals that call a parallel beam or a start into question.
_STRAINED = 0.05
_BALLS = (Images.BALLS, Images.WHITENED_BALLS, Images.SMALL_BALLS)


def propose(trials: Sequence[Trial], fresh: Iterable[Hypothesis], options: Options) -> list[Proposal]:
    """The next round, or nothing once the search is over."""
    tried = {(trial.hypothesis, trial.parent) for trial in trials}
    state = _State(trials, fresh, options, Standing.of(trials))
    for round_ in ROUNDS:
        if untried := [proposal for proposal in round_(state) if proposal not in tried]:
            return untried
    return []


@dataclass(frozen=True)
class _State:
    trials: Sequence[Trial]
    fresh: Iterable[Hypothesis]
    options: Options
    standing: Standing | None


_Round = Callable[[_State], list[Proposal]]


def _from_the_winner(proposals: Callable[[Standing, Trial, Options], list[Proposal]]) -> _Round:
    """A round that needs a winner. Specks that stay put on the detector are not worth working out."""

    def round_(state: _State) -> list[Proposal]:
        standing = state.standing
        if standing is None or standing.winner is None or stays_put(standing.base.fit).mean() > 0.5:
            return []
        return proposals(standing, standing.winner, state.options)

    return round_


def _second_pass(state: _State) -> list[Proposal]:
    """A start from a sample of the views may have lacked what the fit to all of them has found."""
    if state.standing is None or (base := state.standing.base).parent is not None:
        return []
    is_unfinished = base.hypothesis.sample and not _complete(state.standing, state.options)
    return [(_again(base), base)] if base.fit.observed.enlarged or is_unfinished else []


def _as_asked(state: _State) -> list[Proposal]:
    """The fit to the images freed more than the options allow."""
    if state.standing is None or state.standing.winner is not None:
        return []
    return [(as_asked(state.standing.base, state.options), state.standing.base)]


@_from_the_winner
def _cone_that_leads(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    """A magnification for each view can mimic a cone, so one that beats the winner need not beat that too."""
    better = [trial for trial in standing.family if trial.score > winner.score + DECISIVE and trial.parent is winner]
    cones = [tip for tip in (standing.best_from(winner), standing.leader, *better) if tip.hypothesis.cone]
    return [(_again(standing.base).with_other_beam(), cones[0])] if cones and _may_be_cone(standing, options) else []


@_from_the_winner
def _simpler(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    return [(hypothesis, winner) for hypothesis in simpler(winner, options)]


@_from_the_winner
def _richer_than_the_winner(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    tip = standing.best_from(winner)
    return [(hypothesis, tip) for hypothesis in richer(tip)]


@_from_the_winner
def _richer_than_the_leader(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    return [(hypothesis, standing.leader) for hypothesis in richer(standing.leader)]


@_from_the_winner
def _pose_for_an_effect(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    """One change at a time may have led to a warp of the images, where a sample that rocks explains as much."""
    return [(hypothesis, winner) for hypothesis in fully_posed(winner, standing.leader)]


@_from_the_winner
def _wide_cone(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    """It can lie too far from a parallel fit for a variation to reach it."""
    is_likely = _may_be_cone(standing, options) and _strained(standing)
    return [(_again(standing.base).with_other_beam(), standing.base)] if is_likely else []


@_from_the_winner
def _parallel_again(standing: Standing, winner: Trial, options: Options) -> list[Proposal]:
    if options.perspective is not None or not standing.base.hypothesis.cone:
        return []
    is_shown = shows_perspective(winner.fit) and shows_perspective(standing.leader.fit)
    return [] if is_shown else [(_again(standing.base).with_other_beam(), winner)]


def _cone_after_a_failure(state: _State) -> list[Proposal]:
    if not state.trials or state.options.perspective is not None:
        return []
    last = state.trials[-1]
    needs_one = last.parent is None and last.cause in (Cause.PERSPECTIVE, Cause.NOT_RIGID)
    return [(last.hypothesis.with_other_beam(), None)] if needs_one and not last.hypothesis.cone else []


def _next_fresh(state: _State) -> list[Proposal]:
    for hypothesis in _worth_trying(state.fresh, state.standing, state.options):
        if not any(_settles(trial, hypothesis) for trial in state.trials):
            return [(hypothesis, None)]
    return []


ROUNDS: tuple[_Round, ...] = (
    _second_pass,
    _as_asked,
    _cone_that_leads,
    _simpler,
    _richer_than_the_winner,
    _richer_than_the_leader,
    _pose_for_an_effect,
    _wide_cone,
    _parallel_again,
    _cone_after_a_failure,
    _next_fresh,
)


def _again(base: Trial) -> Hypothesis:
    return replace(base.hypothesis, passes=base.hypothesis.passes + 1)


def _may_be_cone(standing: Standing, options: Options) -> bool:
    """A parallel beam can become a cone, and that cone parallel again, but no more."""
    passes = [trial for trial in standing.base.lineage() if trial.base is trial]
    return options.perspective is None and not any(trial.hypothesis.cone for trial in passes)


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
