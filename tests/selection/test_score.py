"""The one score: high for a true fit, low for chance, and charged for each freedom."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams.parallel import Parallel
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.start import Start
from sinocal.model import Cause, Failure, Freedom, Hypothesis, Images, Options, lay_out
from sinocal.model.hypothesis import DISTORTION
from sinocal.selection.score import explained_share, score, stays_put
from sinocal.selection.trial import Trial

PLAIN, ORDER = Hypothesis(Images.CENTRES, "free", Freedom.USUAL), np.arange(60.0)
DECISIVE = np.log(1000)


def trial_of(fitter, hypothesis=PLAIN, parent=None):
    outcome = fitter.fit(hypothesis, parent)
    return Trial(hypothesis, parent, outcome, score(outcome, parent, ORDER))


def lead(table, **changes):
    """Of a variation over the plain fit."""
    fitter = table.fitter()
    plain = trial_of(fitter)
    return trial_of(fitter, replace(PLAIN, **changes), plain).score - plain.score


def fit_from(table, angle, points):
    """Past the tracking, which would refuse such centres."""
    detections = lay_out(table.centres(), table.detector)
    beam, slot = Parallel(np.column_stack([angle, 0 * angle]), points), detections.labelled_slots()
    return fit_centres(Start(beam, detections, slot, np.full(len(points), -1), "free"), Options())


@pytest.mark.parametrize(("dimensions", "area"), [(1, 400), (2, 400 * 300)])
def test_a_true_fit_scores_by_how_seldom_chance_puts_shadows_so_near(turntable, dimensions, area):
    # Each of a view's six shadows could have fallen within √(2πe) standard deviations of a marker's place.
    shadow = -np.log(6 * (4.13 * 0.05) ** dimensions / area)
    # At worst the poses use up their numbers, and at best the other views predict them.
    found = trial_of(turntable(dimensions).fitter()).score
    assert 60 * (6 - (dimensions + 1) / dimensions) * shadow < found < 60 * 6 * shadow


def test_ten_times_the_noise_costs_each_number_that_logarithm(turntable):
    table = turntable(2)
    noisy = table.seen_at(table.place + np.random.default_rng(1).normal(0, 0.05 * 99**0.5, table.place.shape))
    loss = trial_of(table.fitter()).score - trial_of(noisy.fitter()).score
    assert loss == pytest.approx(60 * (12 - 3) * np.log(10), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_random_centres_are_no_better_than_chance(turntable, seed):
    table = turntable()
    table = table.seen_at(np.random.default_rng(seed).uniform(-190, 190, table.place.shape))
    assert score(fit_from(table, table.angle, table.points), None, ORDER) < DECISIVE


def test_specks_that_stay_put_are_no_better_than_chance(turntable):
    table = turntable()
    table = table.seen_at(table.points[:, :1] + np.random.default_rng(0).normal(0, 0.05, table.place.shape))
    fit = fit_from(table, 0 * table.angle, table.points)
    assert stays_put(fit).all()
    assert score(fit, None, ORDER) < DECISIVE


def test_markers_that_turn_do_not_stay_put_and_explain_all_shadows(turntable):
    fit = trial_of(turntable().fitter()).fit
    assert (stays_put(fit).sum(), explained_share(fit)) == (0, 1)


def test_a_failure_loses_to_any_fit():
    assert score(Failure(Cause.LOST), None, ORDER) == -np.inf


@pytest.mark.parametrize("more", [Freedom.MAGNIFICATION, Freedom.ROTATION, Freedom.NOD, Freedom.PERSPECTIVE])
def test_a_needless_freedom_costs_the_decisive_lead(turntable, more):
    leads = [lead(turntable(2, seed=seed), free=Freedom.USUAL.plus(more)) for seed in range(3)]
    assert min(leads) == pytest.approx(-DECISIVE, abs=0.01)
    assert max(leads) < -DECISIVE / 2


def test_a_needless_effect_costs_as_much(turntable):
    assert lead(turntable(), effects=(DISTORTION,)) == pytest.approx(-DECISIVE, abs=1)


def test_a_needless_freedom_is_better_held(turntable):
    assert lead(turntable(2), free=Freedom.USUAL & ~Freedom.PITCH) == pytest.approx(DECISIVE, abs=1)


@pytest.mark.parametrize(
    ("fault", "needed", "other"),
    [
        ({"zoom": 0.002}, Freedom.MAGNIFICATION, Freedom.ROTATION),
        ({"distance": 30000}, Freedom.PERSPECTIVE, Freedom.NOD),
    ],
)
def test_a_needed_freedom_wins_decisively(turntable, fault, needed, other):
    table = turntable(2, **fault)
    assert lead(table, free=Freedom.USUAL.plus(needed)) > max(lead(table, free=Freedom.USUAL.plus(other)), 0) + DECISIVE
