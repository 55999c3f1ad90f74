"""Which pixels count, and what becomes of the others."""

import numpy as np
import pytest

from sinocal.markerless.weights import cauchy_weights, mended, usual_range, without_opaque_sides

U = np.arange(120) - 59.5


def cylinder(radius=30, noise=0.002):
    """Three views of 20 rows."""
    line = np.sqrt(np.maximum(1 - (U / radius) ** 2, 0))
    return (line + np.random.default_rng(0).normal(0, noise, (3, 20, len(U)))).astype(np.float32)


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("radius", [30, 50.3])
def test_an_outline_and_the_air_beside_it_are_left_alone(radius, noise):
    values, weights = mended(cylinder(radius, noise))
    assert weights.all() and np.array_equal(values, cylinder(radius, noise))


def test_a_seam_is_closed():
    rolled = np.roll(cylinder() + np.linspace(0, 0.5, len(U), dtype=np.float32), 12, axis=2)
    values, weights = mended(rolled)
    assert np.flatnonzero(weights[0, 0] == 0).tolist() == [11, 12]
    assert np.abs(np.diff(values[..., :30], axis=2)).max() < 0.02


@pytest.mark.parametrize("fill", ["constant", "edge"])
def test_padding_has_no_weight(fill):
    _, weights = mended(np.pad(cylinder(50)[..., 25:], ((0, 0), (0, 0), (25, 0)), fill))
    assert not weights[..., :25].any() and weights[..., 27:].all()


def test_a_dead_column_is_filled_and_a_masked_block_has_no_weight():
    holed = cylinder()
    holed[..., 50], holed[:, 5:12, 70:80] = np.nan, np.nan
    values, weights = mended(holed)
    assert np.array_equal(weights == 0, np.isnan(holed) & (U > 0))
    assert np.abs(values - cylinder())[:, :5].max() < 0.02


def test_white_spots_are_clipped():
    spotted = cylinder()
    spotted[0, 7, 20], spotted[1, 10:12, 60:62] = -3, -2
    assert np.abs(mended(spotted)[0] - cylinder()).max() < 0.03


def test_a_bar_that_reaches_in_from_a_side_has_no_weight():
    values, weights = mended(cylinder())
    values[2, :, 100:] += 6
    without_opaque_sides(values, weights, usual_range(values))
    assert not weights[2, :, 100:].any() and weights[:2].all() and weights[2, :, :90].all()
    assert np.ptp(values[2]) < 1.1


def test_cauchy_s_weight_falls_with_the_amplitude():
    power = np.ones((2, 10, 70), np.float32)
    power[0, :, :5], power[1, :, :5] = 1e4, 4e4
    weights = cauchy_weights(power, np.ones_like(power))
    assert weights[0, 0, 0] / weights[1, 0, 0] == pytest.approx(2, rel=0.02) and weights[0, 0, -1] > 0.95
