"""The ordered tables: what is proposed next, and which fit is preferred."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from sinocal.detection.survey import Survey
from sinocal.model import Cause, Exposure, Failure, Freedom, Hypothesis, Images, Options, Scan
from sinocal.model.hypothesis import DISTORTION, OBLONG_PIXELS
from sinocal.selection import choose
from sinocal.selection.fresh import fresh_hypotheses, likeliest
from sinocal.selection.propose import propose
from sinocal.selection.trial import Trial
from sinocal.selection.variations import fully_posed, richer, simpler

PLAIN = Hypothesis(Images.CENTRES, "free", Freedom.USUAL)
CROSS = replace(PLAIN, layout="cross")
STACK = Scan.of(np.zeros((200, 20, 30), np.float32))
BALLS = Survey([np.zeros((20, 30))], Exposure(), ("a kind",), (0, 19), False)


def failed(hypothesis, cause):
    return Trial(hypothesis, None, Failure(cause), -np.inf)


def fitted(table, hypothesis=PLAIN):
    return Trial(hypothesis, None, table.fitter().fit(hypothesis, None), 1000.0)


@pytest.mark.parametrize(
    ("seen", "first", "has_lines"),
    [
        (BALLS, Images.BALLS, False),
        (replace(BALLS, cluttered=True), Images.WHITENED_BALLS, False),
        (replace(BALLS, rods=True), Images.BALLS, True),
        (replace(BALLS, band_first=True), Images.SINOGRAM, True),
        (replace(BALLS, kinds=()), Images.WHITENED_BALLS, True),
        (replace(BALLS, frames=[]), Images.SINOGRAM, True),
    ],
)
def test_how_a_stack_is_read(seen, first, has_lines):
    images = [hypothesis.images for hypothesis in fresh_hypotheses(STACK, Options(), lambda _: seen)]
    assert (images[0], Images.SINOGRAM in images) == (first, has_lines)


def test_the_first_look_for_markers_detects_them_once():
    first = likeliest(fresh_hypotheses(STACK, Options(), lambda _: None))
    assert [(h.images, h.sample, h.layout) for h in first] == [(Images.SINOGRAM, 96, k) for k in ("cross", "free")]


def test_fresh_hypotheses_come_one_at_a_time_and_then_none():
    trials = [failed(CROSS, Cause.NO_LINES), failed(PLAIN, Cause.LOST)]
    rounds = [propose(trials[:count], [CROSS, PLAIN], Options()) for count in range(3)]
    assert rounds == [[(CROSS, None)], [(PLAIN, None)], []]


@pytest.mark.parametrize(("perspective", "then"), [(None, PLAIN.with_other_beam()), (False, CROSS)])
def test_tracks_that_need_a_point_source_get_one_unless_it_is_ruled_out(perspective, then):
    trials = [failed(PLAIN, Cause.PERSPECTIVE)]
    assert propose(trials, [PLAIN, CROSS], Options(perspective=perspective)) == [(then, None)]


def test_a_fit_is_worked_out_before_a_fresh_one_is_begun(turntable):
    base = fitted(turntable(2))
    assert {parent for _, parent in propose([base], [CROSS], Options())} == {base}


def test_a_fit_that_frees_too_much_is_first_held_as_asked(turntable):
    base = fitted(turntable(), replace(PLAIN, admissible=False))
    ((held, parent),) = propose([base], [CROSS], Options(free=Freedom.ON_A_LINE & ~Freedom.SHIFT))
    assert held.admissible and held.free.steady and parent is base


@pytest.mark.parametrize(
    ("dimensions", "more"),
    [(1, [Freedom.PERSPECTIVE]), (2, [Freedom.MAGNIFICATION, Freedom.ROTATION, Freedom.NOD, Freedom.PERSPECTIVE])],
)
def test_the_further_freedoms_of_a_clean_fit(turntable, dimensions, more):
    checks = list(richer(fitted(turntable(dimensions))))
    assert [check.free & ~(PLAIN.free | Freedom.SLANT) for check in checks] == more
    assert not any(check.admissible or check.effects for check in checks)


def test_effects_are_tried_only_on_a_misfit(turntable):
    effects = {check.effects for check in richer(fitted(turntable(2, zoom=0.003)))}
    assert {(DISTORTION,), (OBLONG_PIXELS,)} <= effects


def test_a_fit_that_fixes_everything_needs_no_nominal_value(turntable):
    table = turntable(2)
    assert list(simpler(fitted(table), Options(angles_deg=np.degrees(table.angle)))) == []


def test_an_effect_must_beat_the_whole_pose(turntable):
    winner = fitted(turntable(2))
    (posed,) = fully_posed(winner, replace(winner, hypothesis=replace(PLAIN, effects=(OBLONG_PIXELS,))))
    assert Freedom.POSE | Freedom.MAGNIFICATION in posed.free and not posed.effects
    assert list(fully_posed(winner, winner)) == []


class Searched:
    """A search whose fits are made up, and which notes those that it was asked for."""

    may_use_the_object = True

    def __init__(self, first=None, markers=None, steady=None, moving=None):
        self.fits, self.asked = {"first": first, "markers": markers or first, "steady": steady, "moving": moving}, []

    def give(self, name):
        self.asked.append(name)
        return self.fits[name]

    first_markers = property(lambda self: self.give("first"))
    markers = property(lambda self: self.give("markers"))

    def object_fit(self, steady_only=False):
        return self.give("steady") or (None if steady_only else self.give("moving"))


CLEAR = SimpleNamespace(decisive=9, weak=False, stand_out=True)
AMONG_GRAINS = SimpleNamespace(decisive=3, weak=False, stand_out=False)
IN_ALL_VIEWS = SimpleNamespace(fit=SimpleNamespace(observed=SimpleNamespace(used=np.ones(9))))
RODS = SimpleNamespace(decisive=1, weak=True, stand_out=True, base=IN_ALL_VIEWS)
GRAINS = SimpleNamespace(decisive=3, weak=True, stand_out=False)
STRONG, WEAK = SimpleNamespace(match=SimpleNamespace(is_strong=True), misfits=False), SimpleNamespace(match=None)
UNEVEN = SimpleNamespace(match=STRONG.match, misfits=True)


@pytest.mark.parametrize(
    ("fits", "preferred", "unasked"),
    [
        ({"first": CLEAR, "steady": STRONG}, CLEAR, {"steady", "moving"}),
        ({"markers": CLEAR, "steady": STRONG}, STRONG, {"markers", "moving"}),
        ({"first": RODS, "steady": STRONG}, STRONG, {"markers", "moving"}),
        ({"markers": AMONG_GRAINS, "moving": STRONG}, AMONG_GRAINS, {"moving"}),
        ({"first": RODS, "moving": STRONG}, STRONG, set()),
        ({"first": RODS, "steady": UNEVEN}, RODS, set()),
        ({"first": RODS, "moving": WEAK}, RODS, set()),
        ({"first": GRAINS, "moving": WEAK}, WEAK, set()),
        ({"first": GRAINS}, None, set()),
    ],
)
def test_markers_or_none(monkeypatch, fits, preferred, unasked):
    monkeypatch.setattr(choose, "_are_decisive", lambda markers, times=2: markers.decisive > times)
    monkeypatch.setattr(choose, "_have_weak_angles", lambda markers: markers.weak)
    monkeypatch.setattr(choose, "_stand_out", lambda markers: markers.stand_out)
    search = Searched(**fits)
    assert next(choose.candidates(search), None) is preferred
    assert not unasked & set(search.asked)
