"""Error bars describe the errors, also where a richer model than the result's is the true one."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal.model import Freedom, Hypothesis, Images
from sinocal.selection.trial import Standing, Trial
from sinocal.verdict.error_bars import covered
from trials.scoring import angle_errors

PLAIN = Hypothesis(Images.CENTRES, "free", Freedom.USUAL)
CHECK = replace(PLAIN, free=Freedom.USUAL | Freedom.PERSPECTIVE, admissible=False)


def errors_in_stds(found, table):
    return (angle_errors(found.angle_deg[found.ok], np.degrees(table.angle[found.ok]))) / found.angle_std_deg[found.ok]


@pytest.mark.parametrize("dimensions", [1, 2])
def test_under_the_true_model_errors_have_the_stated_size(turntable, dimensions):
    tables = [turntable(dimensions, seed=seed) for seed in range(4)]
    errors = np.concatenate([errors_in_stds(table.solve(), table) for table in tables])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("lead", "chance"), [(-20, 0), (-np.log(9), 0.1), (0, 0.5), (np.log(9), 0.9), (20, 1)])
def test_an_alternative_counts_by_its_odds(turntable, lead, chance):
    table = turntable()
    winner = Trial(PLAIN, None, fit := table.fitter().fit(PLAIN, None), 1000.0)
    # It has every angle 0.01 away, one way or the other.
    beam = fit.beam.with_pose(fit.beam.pose + np.outer((-1) ** np.arange(60), [0.01, 0]))
    other = Trial(CHECK, winner, replace(fit, estimate=replace(fit.estimate, beam=beam)), winner.score + lead)
    options = replace(table.fitter().options, perspective=False)
    cover = covered(
        Standing.of([winner, other]), winner, np.ones(60, dtype=bool), Freedom.NONE, options, table.detector
    )
    expected = np.sqrt(fit.uncertainty.std[:, 0] ** 2 + chance * 0.01**2)
    assert cover.uncertainty.std[:, 0] == pytest.approx(expected, rel=0.02)


def test_a_cone_that_is_called_parallel_is_covered_and_named(turntable):
    table = turntable(distance=8000)
    found = table.solve(beam="parallel")
    assert found.geometry == "parallel"
    assert 0.3 < np.abs(errors_in_stds(found, table)).max() < 2.5
    assert any("--beam cone" in warning and "widened" in warning for warning in found.warnings)


def test_a_distortion_is_covered_and_named(turntable):
    table = turntable(markers=8)
    found = table.seen_at(table.place + 3 * (table.place / 200) ** 3).solve()
    assert 0.3 < np.abs(errors_in_stds(found, table)).max() < 2.5
    assert any("distorting detector" in note and "widened" in note for note in found.notes)


def test_no_error_bar_covers_a_wide_cone_that_is_called_parallel(turntable):
    with pytest.raises(sinocal.CalibrationError, match="--beam cone"):
        turntable(2, distance=600).solve(beam="parallel")
