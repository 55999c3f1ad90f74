"""What to try next on a scan without markers, and which fit leads.

The cheap ways to use the object come first. Projection matching follows where they do not serve the beam, or leave
more blur than it would.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sinocal.markerless.moves import Move
from sinocal.markerless.parabola import Departure
from sinocal.markerless.views import FREED_BY, Aligned, Views
from sinocal.model import Cause, Freedom, Hypothesis, Images
from sinocal.model.hypothesis import ARC, CLIMB, PITCH, SHADING
from sinocal.selection.trial import Proposal, Trial, best
from sinocal.support.chance import DECISIVE, significant_stds

# In widths of the detector: a blur that projection matching would not better, and one that casts doubt on a fit.
_FINE, _DOUBTFUL = 0.002, 0.006
# In pixels of the frames: less blur than this is not worth another parameter.
_NEGLIGIBLE = 0.05
_TILT_SERIES, _MOST_OF_A_TURN = np.radians([165, 300]).tolist()
# Within a circle of 0.4 widths, perspective blurs by this much times the square of the width.
_PERSPECTIVE_BLUR = 0.026


def propose_unmarked(trials: Sequence[Trial], views: Views) -> list[Proposal]:
    """One hypothesis, or nothing once the search is over."""
    tried = {(trial.hypothesis, trial.parent) for trial in trials}
    if diagnosis(trials) or any(trial.cause is Cause.FEW_VIEWS for trial in trials):
        return []
    leader = None
    for sideways in views.orientations:
        own = [trial for trial in trials if trial.hypothesis.sideways == sideways]
        plain = Hypothesis(Images.OPPOSITE_RAYS, "none", views.options.free, sideways=sideways)
        if new := next((one for one in _worth_trying(own, plain, views, leader) if one not in tried), None):
            return [new]
        leader = winner(own, views)
        if leader and (_within(leader, _DOUBTFUL) or _suffices(leader, Freedom.NONE, views)):
            break
    return []


def _worth_trying(
    trials: Sequence[Trial], plain: Hypothesis, views: Views, to_beat: Trial | None
) -> Iterator[Proposal]:
    """In order. Each is taken up only once all before it have been tried.

    Where another way that the axis may run has a fit `to_beat`, a cheap one must beat it first.
    """
    steady, stated = plain.free.steady, views.options.perspective
    yield replace(plain, images=Images.MIRROR_IMAGES, effects=(ARC,), admissible=False), None
    if views.paired:
        free = plain.free & ~Freedom.SHIFT | Freedom.CENTRE | (Freedom.NONE if stated is False else Freedom.PERSPECTIVE)
        yield replace(plain, free=free, admissible=steady), None
    elif np.ptp(views.angle) < _TILT_SERIES:
        yield replace(plain, images=Images.SHEET, admissible=steady and not stated), None
    start = next((t for t in trials if t.hypothesis.images in (plain.images, Images.SHEET) and not t.failed), None)
    cone = bool(stated or (start and _shows_perspective(start)))
    if start and steady and views.paired:
        if start.hypothesis.cone and not cone:
            yield plain, start
        elif Freedom.SLANT in _lacks(start):
            yield replace(start.hypothesis, free=start.hypothesis.free | Freedom.SLANT), start
    if not (start and (cone or not views.paired)) and not _within(winner(trials, views), _FINE):
        yield replace(plain, images=Images.RANGE_CONDITIONS, admissible=not cone), None
    # A fit that has come to lack something is matched again with that.
    earlier = [trial for trial in trials if trial.hypothesis.images is not Images.PROJECTIONS]
    leader = winner(earlier, views) or start or next((t for t in earlier if isinstance(t.outcome, Aligned)), None)
    more = (_lacks(leader) & ~Freedom.SLANT if leader else Freedom.NONE) | (
        Freedom.PERSPECTIVE if cone else Freedom.NONE
    )
    more &= ~Freedom.PERSPECTIVE if stated is False else more
    if leader and leader is winner(earlier, views) and _suffices(leader, more, views):
        return
    yield replace(plain, images=Images.MIRROR_IMAGES, effects=(SHADING,), admissible=False), None
    for sideways in sorted(views.orientations) * views.stack:
        yield replace(plain, images=Images.FLOW, effects=(PITCH, CLIMB), sideways=sideways, admissible=False), None
    if to_beat and not (leader and leader.score > to_beat.score):
        return
    yield (matched := replace(plain, images=Images.PROJECTIONS, free=plain.free | more)), leader
    fit = next(trial for trial in trials if trial.hypothesis == matched)
    more = _lacks(fit) & (~Freedom.PERSPECTIVE if stated is False else ~Freedom.NONE)
    if more:
        yield replace(matched, free=matched.free | more), fit


def _suffices(trial: Trial, more: Freedom, views: Views) -> bool:
    """Whether projection matching has nothing to add."""
    fit = trial.outcome
    assert isinstance(fit, Aligned)
    if more not in trial.hypothesis.free:
        return False
    if trial.hypothesis.images is not Images.OPPOSITE_RAYS:
        # Without air or opposite views the centre rests on a slice's sharpness alone.
        return fit.blur_px < _FINE * fit.width and (fit.fits or np.ptp(views.angle) > _TILT_SERIES)
    # Blur that opposite rays show is the stage's. But in a short scan most rays have no opposite.
    return fit.own_px < (2 * _FINE if np.ptp(views.angle) > _MOST_OF_A_TURN else _FINE / 4) * fit.width


def _within(trial: Trial | None, widths: float) -> bool:
    return bool(trial and isinstance(fit := trial.outcome, Aligned) and fit.blur_px < widths * fit.width)


def _lacks(trial: Trial) -> Freedom:
    """What the data decisively ask for, and a calibration can hold."""
    lacking = Freedom.NONE
    for departure in fit.departures if isinstance(fit := trial.outcome, Aligned) else ():
        assert isinstance(fit, Aligned)
        if departure.odds > DECISIVE and departure.blur_px > max(_NEGLIGIBLE * fit.pixel, fit.own_px):
            lacking |= FREED_BY.get(departure.effect, Freedom.NONE)
    return lacking


def _shows_perspective(trial: Trial) -> bool:
    fit = trial.outcome
    assert isinstance(fit, Aligned)
    size, std = abs(fit.beam.perspective), np.sqrt(fit.errors.common[Move.PERSPECTIVE])
    return bool(size > significant_stds() * std and _PERSPECTIVE_BLUR * fit.width**2 * size > _NEGLIGIBLE * fit.pixel)


def winner(trials: Sequence[Trial], views: Views) -> Trial | None:
    """The best fit that may be the result. A cone must be stated or show, and a fit must stand against its children."""
    fits = [trial for trial in trials if isinstance(trial.outcome, Aligned) and trial.hypothesis.admissible]
    fits = [t for t in fits if not t.hypothesis.cone or views.options.perspective or _shows_perspective(t)]
    # A view of a plain object is its own mirror image in many ways, so the less likely way must leave no doubt.
    fits = [t for t in fits if t.hypothesis.sideways == views.orientations[0] or _within(t, _DOUBTFUL / 2)]
    fits = [trial for trial in fits if not any(other.parent is trial and _contradicts(other) for other in fits)]
    return best(fits) if fits else None


def _contradicts(child: Trial) -> bool:
    """Whether it has moved further from its parent than the errors of both allow."""
    assert child.parent and isinstance(child.outcome, Aligned) and isinstance(child.parent.outcome, Aligned)
    return bool(
        child.outcome.gap_px(child.parent.outcome) > 2 * np.hypot(child.outcome.blur_px, child.parent.outcome.blur_px)
    )


def diagnosis(trials: Sequence[Trial]) -> Departure | None:
    """What the scan has shown to be otherwise than any fit assumes."""
    return next((trial.outcome for trial in trials if isinstance(trial.outcome, Departure)), None)
