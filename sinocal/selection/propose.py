"""What to try next, given what has been tried."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sinocal.markerless.views import Aligned
from sinocal.model import Cause, Failure, Freedom, Hypothesis, Images, Options
from sinocal.selection.fresh import ON_A_LINE
from sinocal.selection.score import explained_share, stays_put
from sinocal.selection.trial import Standing, Trial
from sinocal.selection.variations import WEAK_ANGLES, as_asked, common_angle_std, richer, shows_perspective, simpler
from sinocal.support.chance import DECISIVE

Proposal = tuple[Hypothesis, Trial | None]

# A fit that has this share of the views and of the detections leaves no other much to gain.
_ENOUGH_VIEWS, _ENOUGH_DETECTIONS = 0.9, 0.7
# Nor could other centres be better than those that solve this share of the views and leave this many pixels, or this
# many times their noise.
_FINE_VIEWS, _FINE_PX, _FINE_EXCESS = 0.97, 0.05, 2.0


def propose(trials: Sequence[Trial], fresh: Iterable[Hypothesis], options: Options) -> list[Proposal]:
    """The next round, or nothing once the search is over. The best fit is worked out in full before a fresh one."""
    tried, standing = {(trial.hypothesis, trial.parent) for trial in trials}, Standing.of(trials)
    if standing and isinstance(standing.base.outcome, Aligned):
        return []
    for round_ in _rounds(standing, options) if standing else ():
        if new := [proposal for proposal in round_ if proposal not in tried]:
            return new
    last = trials[-1] if trials else None
    if last and last.outcome == Failure(Cause.PERSPECTIVE):
        return [(replace(last.hypothesis, free=last.hypothesis.free | Freedom.PERSPECTIVE), None)]
    if standing and _complete(standing, options) and _fine(standing):
        return []
    if standing and stays_put(standing.base.fit).any():
        fresh = sorted(fresh, key=lambda hypothesis: not hypothesis.fixed_pattern)
    for hypothesis in fresh:
        if (hypothesis, None) not in tried and _could_gain(hypothesis, trials, standing, options):
            return [(hypothesis, None)]
    return []


def _rounds(standing: Standing, options: Options) -> Iterator[Sequence[Proposal]]:
    base, winner = standing.base, standing.winner
    again = replace(base.hypothesis, passes=base.hypothesis.passes + 1)
    if base.fit.observed.enlarged and base.hypothesis.passes == 1:
        yield [(again, base)]
    if winner is None:
        yield [(hypothesis, base) for hypothesis in as_asked(base, options)]
        return
    if base.score < DECISIVE:
        return
    tips = [standing.best_from(winner), standing.leader]
    # The data decide on the beam, and each is turned to once at most.
    turned_to = {trial.hypothesis.cone for trial in base.lineage() if trial is base or _turned(trial)}
    other_beam = replace(again, free=again.free ^ Freedom.PERSPECTIVE)
    may_turn = options.perspective is None and other_beam.cone not in turned_to
    if may_turn and other_beam.cone:
        yield [(other_beam, tip) for tip in tips + _likely_cones(standing) if shows_perspective(tip.fit)][:1]
    yield [(hypothesis, winner) for hypothesis in simpler(winner, options)]
    for tip in tips:
        yield [(hypothesis, tip) for hypothesis in richer(tip)]
    if may_turn and base.hypothesis.cone and not (shows_perspective(winner.fit) and shows_perspective(tips[1].fit)):
        yield [(other_beam, winner)]


def _likely_cones(standing: Standing) -> list[Trial]:
    """Perspective magnifies too, and explains much of what a magnification per view does if it is the true cause."""
    if Freedom.MAGNIFICATION not in standing.leader.hypothesis.free:
        return []
    cones = [
        trial for trial in standing.family if trial.hypothesis.cone and trial.parent and trial is not standing.base
    ]
    return [
        c for c in cones if c.parent and c.score > max((c.parent.score + standing.leader.score) / 2, c.parent.score)
    ]


def _turned(trial: Trial) -> bool:
    """Whether it is a later pass that took the other beam."""
    return (
        trial.parent is not None and trial.base is trial and trial.hypothesis.cone != trial.parent.base.hypothesis.cone
    )


def _complete(standing: Standing, options: Options) -> bool:
    fit = standing.base.fit
    views = np.sum(fit.observed.used & ~fit.observed.torn) / np.sum(fit.observed.tried | fit.observed.torn)
    whole = fit.closed_form is not None or (views >= _ENOUGH_VIEWS and explained_share(fit) >= _ENOUGH_DETECTIONS)
    # Markers that hardly fix the angles are no check on trusted ones.
    weak = fit.beam.finds(Freedom.ANGLE & ~options.free) and common_angle_std(fit) > WEAK_ANGLES
    return bool(whole and not weak and not stays_put(fit).any())


def _fine(standing: Standing) -> bool:
    """Whether the centres are as good as any. A fit on the pixels has no need of better ones."""
    if standing.base.hypothesis.images not in (Images.BALLS, Images.WHITENED_BALLS):
        return True
    observed, left = standing.base.fit.observed, np.sqrt(standing.leader.fit.variance)
    noise_px = left * np.median(observed.tracks.std[observed.tracks.seen])
    precise = noise_px < _FINE_PX or left * (observed.found.excess or 0) < _FINE_EXCESS
    return bool(precise and observed.used.sum() >= _FINE_VIEWS * observed.start.detections.usable.sum())


def _could_gain(hypothesis: Hypothesis, trials: Sequence[Trial], standing: Standing | None, options: Options) -> bool:
    """Not if its images held nothing, nor if it differs from the best fit only in what that has got right."""
    for trial in trials:
        cause = trial.outcome.cause if isinstance(trial.outcome, Failure) else None
        same = trial.hypothesis.way_to_read == hypothesis.way_to_read
        if (cause is Cause.NO_SHADOWS and same) or (cause is Cause.NO_PATTERN and hypothesis.fixed_pattern):
            return False
        # More views are only a way to a start.
        if (
            not trial.failed
            and trial.parent is None
            and replace(
                hypothesis,
                sample=trial.hypothesis.sample,
                free=hypothesis.free | trial.hypothesis.free & Freedom.PERSPECTIVE,
            )
            == trial.hypothesis
        ):
            return False
    if standing is None:
        return True
    best, observed = standing.base.hypothesis, standing.base.fit.observed
    # A line of pixels measures half as many numbers as a plane.
    if hypothesis.images in ON_A_LINE and best.images not in ON_A_LINE and observed.used.mean() > 0.5:
        return False
    like_best = (hypothesis.layout, hypothesis.free & Freedom.ANGLE) == (best.layout, best.free & Freedom.ANGLE)
    return not _complete(standing, options) or (like_best and hypothesis.fixed_pattern == best.fixed_pattern)
