"""The fitter, the search, and who leads."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.fitting.fit import Fit
from sinocal.model import Cause, Failure, Freedom, Hypothesis, Images, NoFitError, Options
from sinocal.model.hypothesis import DISTORTION, SLIP, Effect
from sinocal.selection.fitter import Fitter
from sinocal.selection.search import Search
from sinocal.selection.trial import Standing, Trial

PLAIN = Hypothesis(Images.CENTRES, "free", Freedom.USUAL)
CONE = replace(PLAIN, free=Freedom.USUAL | Freedom.PERSPECTIVE)


def searched(table, named=True):
    search = Search(table.centres(named), table.detector, Options())
    assert search.markers is None or search.markers.base in search.trials
    return search.trials


def test_hypotheses_share_their_images_detections_and_tracks(cross):
    fitter = Fitter(sinocal.read(cross.scan), cross.truth.detector, Options())
    first = Hypothesis(Images.SINOGRAM, "cross", Freedom.USUAL, sample=20)
    assert fitter.start(first) is fitter.start(replace(first, free=CONE.free))
    assert fitter.detect(first) is fitter.detect(replace(first, layout="free"))
    assert fitter.source(first) is fitter.source(replace(first, sample=10))
    assert [fitter.detect(replace(first, sample=sample))[0].views for sample in (20, 10)] == [20, 10]


def test_work_that_failed_is_not_done_again(turntable, monkeypatch):
    calls = []

    def lost(detections, layout, options):
        calls.append(layout)
        raise NoFitError(Cause.LOST, "at once")

    monkeypatch.setattr("sinocal.selection.fitter.track", lost)
    fitter = turntable().fitter()
    assert [fitter.fit(hypothesis, None) for hypothesis in (PLAIN, CONE)] == [Failure(Cause.LOST, "at once")] * 2
    assert calls == ["free"]


def test_a_variation_shares_its_parents_evidence_and_leaves_that_as_it_was(turntable):
    fitter = turntable(2, distance=5000).fitter()
    parent = Trial(PLAIN, None, fitter.fit(PLAIN, None), 0.0)
    shadows, gradient = parent.fit.beam.project(), parent.fit.estimate.evidence.gradient.copy()
    assert fitter.fit(CONE, parent).observed is parent.fit.observed
    assert np.array_equal(parent.fit.beam.project(), shadows)
    assert np.array_equal(parent.fit.estimate.evidence.gradient, gradient)


HOPELESS = {
    "random": lambda place, random: random.uniform(-140, 140, place.shape),
    "still": lambda place, random: 0 * place + place[0],
    "all in one place": lambda place, random: 0 * place,
    "coincident": lambda place, random: 0 * place + place[:, :1],
    "one marker": lambda place, random: place[:, :1],
    "one view": lambda place, random: np.where(np.arange(len(place))[:, None, None] == 3, place, np.nan),
    "two views": lambda place, random: place[:2],
    "sparse": lambda place, random: np.where(random.random((*place.shape[:2], 1)) < 0.15, place, np.nan),
}


@pytest.mark.parametrize("name", HOPELESS)
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_hopeless_centres_give_failures_or_fits_that_chance_would_give(turntable, dimensions, named, name):
    table = turntable(dimensions, views=24)
    table = table.seen_at(HOPELESS[name](table.place, np.random.default_rng(0)))
    trials = searched(table, named)
    assert all(isinstance(trial.outcome, Fit | Failure) for trial in trials)
    assert max(trial.score for trial in trials) < np.log(1000)


@pytest.mark.parametrize(
    ("fault", "cone", "zoom_leads"),
    [({}, False, False), ({"distance": 3000}, True, True), ({"zoom": 0.002}, False, True)],
)
def test_the_search_ends_with_the_true_beam_and_repeats_nothing(turntable, fault, cone, zoom_leads):
    trials = searched(turntable(2, **fault))
    standing = Standing.of(trials)
    assert standing.winner.hypothesis.cone is cone
    assert (Freedom.MAGNIFICATION in standing.leader.fit.beam.free) is zoom_leads
    assert (standing.leader is standing.winner) is ("zoom" not in fault)
    assert len({(trial.hypothesis, trial.parent) for trial in trials}) == len(trials)


@pytest.fixture(scope="module")
def trial(turntable):
    """Makes a trial with this score, whose fit used so many of 60 views."""
    fit = turntable().fitter().fit(PLAIN, None)

    def make(score, parent=None, views=60, **changes):
        outcome = replace(fit, observed=replace(fit.observed, used=np.arange(60) < views))
        return Trial(replace(parent.hypothesis if parent else PLAIN, **changes), parent, outcome, score)

    return make


def test_failures_have_no_standing():
    assert Standing.of([Trial(PLAIN, None, Failure(Cause.LOST), -np.inf)]) is None


def test_the_base_the_leader_and_the_winner(trial):
    other, base = trial(90, layout="cross"), trial(100)
    held, check = trial(107, base), trial(150, base, admissible=False)
    failed = Trial(CONE, base, Failure(Cause.LOST), -np.inf)
    standing = Standing.of([other, trial(500, other), base, held, check, failed])
    assert (standing.base, standing.leader, standing.winner) == (base, check, held)
    assert standing.family == [base, held, check]
    assert (standing.best_from(base), standing.best_from(held)) == (check, held)


def test_checks_alone_give_no_winner(trial):
    standing = Standing.of([check := trial(100, admissible=False)])
    assert (standing.leader, standing.winner) == (check, None)


@pytest.mark.parametrize(("score", "views", "replaces"), [(80, 58, True), (80, 30, False), (120, 30, True)])
def test_a_later_pass_takes_over_unless_it_loses_both_views_and_score(trial, score, views, replaces):
    first = trial(100)
    second = trial(score, first, views, passes=2)
    assert Standing.of([first, second]).winner is (second if replaces else first)


@pytest.mark.parametrize(("distortion", "slips"), [(120, True), (140, False)])
def test_no_marker_is_blamed_for_what_a_distortion_explains_better(trial, distortion, slips):
    base = trial(100)
    slip = trial(130, base, effects=(Effect(SLIP, 2),))
    check = trial(distortion, base, effects=(DISTORTION,), admissible=False)
    assert Standing.of([base, slip, check]).winner is (slip if slips else base)


def test_balls_that_were_lost_are_not_followed_again_when_found_another_way(balls, monkeypatch):
    calls = []

    def lost(detections, layout, options):
        calls.append(detections)
        raise NoFitError(Cause.LOST)

    monkeypatch.setattr("sinocal.selection.fitter.track", lost)
    fitter = Fitter(sinocal.read(balls.scan), balls.truth.detector, Options())
    for images in (Images.BALLS, Images.WHITENED_BALLS):
        assert fitter.fit(Hypothesis(images, "free", Freedom.USUAL), None) == Failure(Cause.LOST)
    (seen,) = calls
    assert not seen.same_as(replace(seen, place=seen.place + seen.size / 2))
    assert not seen.same_as(seen.only(np.arange(seen.seen.shape[1]) > 1))


def test_a_start_that_has_lost_all_its_views_is_a_failure(cross, monkeypatch):
    fitter = Fitter(sinocal.read(cross.scan), cross.truth.detector, Options())
    hypothesis = Hypothesis(Images.SINOGRAM, "cross", Freedom.USUAL, sample=20)
    start = fitter.start(hypothesis)
    monkeypatch.setattr(fitter, "start", lambda _: replace(start, slot=np.full_like(start.slot, -1)))
    assert fitter.fit(hypothesis, None) == Failure(Cause.LOST)
