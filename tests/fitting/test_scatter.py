"""The residuals' slow and fast bands."""

import numpy as np
import pytest

from sinocal.beams.parallel import Parallel
from sinocal.fitting.evidence import Evidence
from sinocal.fitting.scatter import Band, Bands, Scatter
from sinocal.fitting.solver import Estimate, solve


def scatters(table, drift=0.0, order=slice(None)):
    """By time and by angle, after least squares with the true noise of 0.05 px."""
    beam = Parallel(np.column_stack([table.angle, table.shift])[order], table.points)
    residual = (table.place + drift)[order] - beam.project()
    fit = solve(Estimate(beam, Evidence(np.full(residual.shape[:2], 400.0), 400 * residual)))
    return Bands.of(fit.beam, fit.evidence, np.ones(len(residual), dtype=bool)).scatter(fit.beam, fit.evidence, 0)


def wander(table):
    """Each marker strays by 0.1 px, twice in a turn."""
    return 0.1 * np.cos(2 * table.angle[:, None, None] + np.arange(len(table.points))[:, None] ** 2)


def test_the_sums_of_two_bands():
    scatter = Scatter(slow=Band(200, 20), fast=Band(180, 180))
    assert (scatter.whole, scatter.whole.variance) == (Band(380, 200), 1.9)
    assert (scatter.correlation, scatter.slow_share) == pytest.approx((10 / 1.9, 0.9 / 1.9))


def test_a_quiet_slow_band_narrows_no_error_bar():
    scatter = Scatter(slow=Band(5, 20), fast=Band(180, 180))
    assert (scatter.drifts, scatter.correlation, scatter.slow_share) == (False, 1, 0)


def test_white_noise_has_one_variance_in_both_bands(turntable):
    found = [scatters(turntable(views=200, markers=8, seed=seed))[0] for seed in range(12)]
    assert [scatter.whole.freedoms for scatter in found] == pytest.approx([200 * 6 - 13] * 12)
    assert np.mean([scatter.slow.variance for scatter in found]) == pytest.approx(1, abs=0.15)
    assert np.mean([scatter.fast.variance for scatter in found]) == pytest.approx(1, abs=0.04)
    assert not any(scatter.drifts for scatter in found)


def test_a_drift_raises_the_slow_band_alone(turntable):
    table = turntable(views=200, markers=8)
    plain, drifting = scatters(table)[0], scatters(table, wander(table))[0]
    assert drifting.drifts
    assert drifting.slow.variance > 15
    assert drifting.fast.variance == pytest.approx(plain.fast.variance, rel=0.1)
    assert drifting.slow_share == pytest.approx(1 - plain.whole.chi2 / drifting.whole.chi2, abs=0.05)


def test_a_drift_with_the_angle_shows_in_shuffled_views(turntable):
    table = turntable(views=200, markers=8)
    by_time, by_angle = scatters(table, wander(table), np.random.default_rng(0).permutation(200))
    assert (by_time.drifts, by_angle.drifts) == (False, True)
