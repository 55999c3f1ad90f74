"""What to try next on a scan without markers, and which fit leads.

The cheap ways to use the object come first. Projection matching follows where they do not serve the beam, or leave
more blur than it would.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from sinocal.beams.cone import PITCH_TOLERANCE
from sinocal.markerless.aligned import FREED_BY, Aligned
from sinocal.markerless.course_views import CourseViews
from sinocal.markerless.drift import MOST_OF_A_TURN
from sinocal.markerless.moves import Move
from sinocal.markerless.parabola import Departure
from sinocal.markerless.views import TILT_SERIES, Views
from sinocal.model import Cause, Freedom, Hypothesis, Images, Misreading, NoFitError
from sinocal.model.hypothesis import ARC, CLIMB, DISTANCE, NO_MIRROR, PERSPECTIVE, PITCH, SHADING
from sinocal.selection.trial import Proposal, Trial, best
from sinocal.support.chance import DECISIVE, significant_stds

# In widths of the detector: a blur that projection matching would not better, and one that casts doubt on a fit.
_FINE, _DOUBTFUL = 0.002, 0.006
# In pixels of the frames: less blur than this is not worth another parameter.
_NEGLIGIBLE = 0.2
# In pixels of the scan: this much is, however large those of the frames are.
_MATTERS = 0.4
# Within a circle of 0.4 widths, perspective blurs by this much times the square of the width.
_PERSPECTIVE_BLUR = 0.026
# In widths: a centre that is known no better is not found.
_LOST = 0.03
# Where the start fits finely, other conventions are worth a fit if they leave less than this share of its misfit.
_OTHERWISE = 0.9
# Views that are twice as far apart predict each other about this much worse.
_SPARSER = 4
# Two readings that are mirror images of each other leave blurs that are nearer than this ratio.
_SURER = 0.75
# The views of a glance.
_GLANCE = 60


def propose_unmarked(trials: Sequence[Trial], views: Views) -> list[Proposal]:
    """One hypothesis, or nothing once the search is over."""
    if isinstance(views, CourseViews):
        tried = {(trial.hypothesis, trial.parent) for trial in trials}
        return list(islice((one for one in _on_a_course(trials, views) if one not in tried), 1))
    # The first trial only looks, and what stops it would stop all.
    if diagnosis(trials) or (trials and trials[0].cause is not Cause.NOT_SHOWN):
        return []
    tried, leader = {(trial.hypothesis, trial.parent) for trial in trials}, None
    for sideways in views.orientations:
        own = [trial for trial in trials if trial.hypothesis.sideways == sideways]
        plain = Hypothesis(Images.OPPOSITE_RAYS, "none", views.options.free, sideways=sideways)
        if new := next((one for one in _worth_trying(own, plain, views, leader) if one not in tried), None):
            return [new]
        # A layer is its own mirror image from top to bottom, so the stated way's pairs are always tried.
        found = _within(leader, _DOUBTFUL) if (leader := winner(own, views)) else other_beam(own, views)
        if found and not (sideways and views.paired):
            break
    return []


def _on_a_course(trials: Sequence[Trial], views: CourseViews) -> Iterator[Proposal]:
    """As it was given, then with what that lacks, and at last under the conventions that suit the views best.

    Where those suit them clearly better, a glance at both comes first, and may settle it.
    """
    options, stated = views.options, views.options.perspective
    free = options.free | Freedom.PITCH | (Freedom.PERSPECTIVE if views.point_source else Freedom.NONE)
    given, (likeliest, share) = Hypothesis(Images.PROJECTIONS, "none", free), _other_reading(views)
    other = replace(given, misreading=likeliest, admissible=False)
    if share < _OTHERWISE:
        yield replace(other, sample=_GLANCE), None
        if _placed_at_a_glance(trials[0]):
            yield replace(given, sample=_GLANCE, admissible=False), None
        if _at_a_glance(trials) is not Misreading.NONE:
            return
    yield given, None
    whole = [trial for trial in trials if not trial.hypothesis.sample]
    last, allowed = whole[0], Freedom.SLANT | (Freedom.NONE if stated is False else Freedom.PERSPECTIVE)
    for step in (1, 2):
        more = _lacks(last) & allowed
        if last.failed or not (more or (abs(_fit(last).beam.rise) > PITCH_TOLERANCE and not options.start)):
            break
        yield replace(last.hypothesis, free=last.hypothesis.free | more), last
        last = whole[step]
    fine = not whole[0].failed and _within(whole[0], _FINE)
    if whole[0].cause in (None, Cause.NO_OBJECT) and share < (_OTHERWISE if fine else 1):
        yield other, None


def _other_reading(views: CourseViews) -> tuple[Misreading, float]:
    """The likeliest other conventions of a start, and their rough misfit over the stated ones'."""
    ways = views.options.start.misreadings if views.options.start else []
    try:
        misfit = {how: views.rough_misfit(how) / (_SPARSER if how is Misreading.TWICE else 1) for how in ways}
    except NoFitError:
        misfit = {}
    if not misfit:
        return Misreading.NONE, np.inf
    likeliest = min(misfit, key=misfit.__getitem__)
    return likeliest, misfit[likeliest] / (views.rough_misfit(Misreading.NONE) + 1e-30)


def _placed_at_a_glance(trial: Trial) -> bool:
    return not trial.failed and _within(trial, 2 * _DOUBTFUL)


def _at_a_glance(trials: Sequence[Trial]) -> Misreading:
    """The conventions under which a few views fit clearly better than under the stated ones, if there are any."""
    glances = [trial for trial in trials if trial.hypothesis.sample]
    if len(glances) < 2:
        return Misreading.NONE
    other, given = glances
    worse = given.cause is Cause.NO_OBJECT if given.failed else _fit(other).blur_px < _SURER * _fit(given).blur_px
    return other.hypothesis.misreading if worse else Misreading.NONE


def _worth_trying(trials: list[Trial], plain: Hypothesis, views: Views, to_beat: Trial | None) -> Iterator[Proposal]:
    """In order. Each is taken up only once all before it have been tried, so `trials` then holds those.

    Where the axis has a fit `to_beat` if it runs the other way, a cheap one must beat that first.
    """
    steady, stated = plain.free.steady, views.options.perspective
    check, point = replace(plain, admissible=False), Freedom.NONE if stated is False else Freedom.PERSPECTIVE
    yield replace(check, images=Images.MIRROR_IMAGES, effects=(ARC,)), None
    if views.paired:
        free = plain.free & ~Freedom.SHIFT | Freedom.CENTRE | Freedom.PERSPECTIVE
        yield replace(plain, free=free, admissible=steady and stated is not False), None
    elif views.arc < TILT_SERIES:
        yield replace(plain, images=Images.SHEET, admissible=steady and not stated), None
    start = next((t for t in _fits(trials) if t.hypothesis.images in (Images.OPPOSITE_RAYS, Images.SHEET)), None)
    cone = bool(stated or (point and start and _shows_perspective(start)))
    if start and steady and start.hypothesis.cone:
        if not cone:
            yield plain, start
        elif Freedom.SLANT in _lacks(start):
            yield replace(start.hypothesis, free=start.hypothesis.free | Freedom.SLANT), start
    cheap = [trial for trial in trials if trial.hypothesis.images is not Images.PROJECTIONS]
    conditions = replace(plain, images=Images.RANGE_CONDITIONS, admissible=not cone)
    if not start or (views.paired and not (cone or steady)):
        yield conditions, None
    leader = winner(cheap, views)
    if not (leader and _within(leader, _FINE)):
        yield replace(check, images=Images.MIRROR_IMAGES, effects=(SHADING,)), None
        # Over a short arc, whatever lies off the axis travels across it, which would pass for a helix on its side.
        for sideways in (sorted(views.orientations) if views.paired else [False]) * views.stack:
            yield replace(check, images=Images.FLOW, effects=(PITCH, CLIMB), sideways=sideways), None
    parent = leader or start or next(iter(_fits(cheap)), None)
    if parent is None or not _placed(parent, views):
        return
    allowed = Freedom.PITCH | point
    free = plain.free | (point if cone else Freedom.NONE) | _lacks(parent) & allowed
    free |= parent.hypothesis.free & Freedom.SLANT
    if leader and free in leader.hypothesis.free and _suffices(leader, views):
        return
    if to_beat and not (parent.score > to_beat.score and _within(parent, 2 * _DOUBTFUL)):
        return
    yield replace(plain, images=Images.PROJECTIONS, free=free), parent
    matched = next(trial for trial in trials if trial.hypothesis.images is Images.PROJECTIONS)
    if more := _lacks(matched) & (allowed | Freedom.SLANT):
        yield replace(matched.hypothesis, free=free | more), matched
    elif matched.hypothesis.cone and not (stated or matched.failed or _shows_perspective(matched)):
        yield replace(conditions, admissible=True), None
        # A pitch also shows a little as perspective.
        if Freedom.PITCH in free:
            yield replace(matched.hypothesis, free=free & ~Freedom.PERSPECTIVE), matched


def _fit(trial: Trial) -> Aligned:
    assert isinstance(trial.outcome, Aligned)
    return trial.outcome


def _fits(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if isinstance(trial.outcome, Aligned)]


def _within(trial: Trial, widths: float) -> bool:
    return _fit(trial).blur_px < widths * _fit(trial).width


def _placed(trial: Trial, views: Views) -> bool:
    """Whether its axis is a start for projection matching, which finds an object about almost any."""
    fit = _fit(trial)
    if fit.images is not Images.RANGE_CONDITIONS or fit.fits:
        return True
    mirrored = trial.hypothesis.admissible and all(one.effect != NO_MIRROR for one in fit.departures)
    return bool((mirrored or not views.paired) and fit.errors.common[Move.ACROSS] < (_LOST * fit.width) ** 2)


def _suffices(trial: Trial, views: Views) -> bool:
    """Whether projection matching has nothing to add. What a fit lacks, it would lack too."""
    fit, arc = _fit(trial), views.arc
    if trial.hypothesis.images is Images.OPPOSITE_RAYS:
        # In a short scan most rays have no opposite.
        return bool(arc > MOST_OF_A_TURN or fit.own_px < _FINE / 3 * fit.width)
    if fit.fits or arc > TILT_SERIES:
        return fit.own_px < (_FINE if arc > TILT_SERIES else _FINE / 2) * fit.width
    # Without air or opposite views the centre rests on little. Matching gives a second opinion on it where it has
    # rows to go by, or nothing else to find.
    return not (fit.stack or fit.free.steady)


def _lacks(trial: Trial) -> Freedom:
    """What the data decisively ask for, and a calibration can hold."""
    lacking = Freedom.NONE
    for departure in () if trial.failed else _fit(trial).departures:
        fit = _fit(trial)
        if departure.odds > DECISIVE and departure.blur_px > max(min(_NEGLIGIBLE * fit.pixel, _MATTERS), fit.own_px):
            lacking |= FREED_BY.get(departure.effect, Freedom.NONE)
    return lacking


def _shows_perspective(trial: Trial) -> bool:
    """Beyond chance, and enough to matter."""
    fit = _fit(trial)
    size, std = abs(fit.beam.perspective), np.sqrt(fit.errors.common[Move.PERSPECTIVE])
    # Jitter that a first fit holds can pass for perspective.
    blur, unsure = _PERSPECTIVE_BLUR * fit.width**2 * size, fit.blur_px * (not trial.hypothesis.admissible)
    return bool(size > significant_stds() * std and blur > max(_NEGLIGIBLE * fit.pixel, _FINE / 2 * fit.width, unsure))


def winner(trials: Sequence[Trial], views: Views) -> Trial | None:
    """The best fit that may be the result. A cone must be stated or show, and a fit must stand against its children."""
    fits = [trial for trial in _fits(trials) if trial.hypothesis.admissible]
    fits = [t for t in fits if not t.hypothesis.cone or views.options.perspective or _shows_perspective(t)]
    # A view of a plain object is its own mirror image in many ways, so another way than the stated and likelier one
    # must leave no doubt.
    fits = [trial for trial in fits if _beyond_doubt(trial, views.orientations[0])]
    fits = [trial for trial in fits if not any(child.parent is trial and _replaces(child, trial) for child in fits)]
    return best(fits) if fits else None


def _beyond_doubt(trial: Trial, likely_sideways: bool) -> bool:
    fit, paired = _fit(trial), any(one.hypothesis.images is Images.OPPOSITE_RAYS for one in trial.lineage())
    widths = 2 * _DOUBTFUL if paired else _DOUBTFUL / 2
    if trial.hypothesis.sideways != likely_sideways:
        return _within(trial, widths)
    return not likely_sideways or fit.own_px < 2 * widths * fit.width


def _replaces(child: Trial, parent: Trial) -> bool:
    """Whether it has found a point source, or is the surer and has moved further than both their errors allow."""
    one, other = _fit(child), _fit(parent)
    moved = one.gap_px(other) > 2 * np.hypot(one.blur_px, other.blur_px)
    return bool((moved and one.own_px < other.own_px) or child.hypothesis.cone > parent.hypothesis.cone)


def other_beam(trials: Sequence[Trial], views: Views) -> Departure | None:
    """Where no fit may be the result: a fine one in another beam than the stated one."""
    stated = views.options.perspective
    for trial in _fits(trials) if stated is not None else ():
        if _within(trial, _FINE) and _shows_perspective(trial) != stated:
            return Departure(DISTANCE if stated else PERSPECTIVE, 0.0, DECISIVE)
    return None


def misreading(trials: Sequence[Trial], best: Trial | None) -> Misreading:
    """The conventions under which the start fits clearly better, if there are any."""
    most = _SURER * _fit(best).blur_px if best else np.inf
    whole = (trial for trial in _fits(trials) if not trial.hypothesis.sample)
    others = (trial for trial in whole if _within(trial, _DOUBTFUL) and _fit(trial).blur_px < most)
    return next((trial.hypothesis.misreading for trial in others), _at_a_glance(trials))


def diagnosis(trials: Sequence[Trial]) -> Departure | None:
    """What the scan has shown to be otherwise than any fit assumes."""
    return next((trial.outcome for trial in trials if isinstance(trial.outcome, Departure)), None)
