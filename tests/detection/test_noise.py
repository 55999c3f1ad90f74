import numpy as np
import pytest

from sinocal.detection.noise import weigh


def test_the_weight_of_photon_noise_is_the_count():
    expected = 10_000 * np.exp(-np.linspace(0, 2, 400))
    weight = weigh(-np.log(np.random.default_rng(0).poisson(expected, (100, 400)) / 10_000)).weight
    assert weight.mean(axis=0) == pytest.approx(expected, rel=0.12)


def test_even_noise_has_an_even_weight_and_an_untrusted_pixel_none():
    values = np.linspace(0, 2, 400) + np.random.default_rng(0).normal(0, 0.02, (100, 400))
    values[3, 7] = np.nan
    sinogram = weigh(values)
    assert sinogram.weight[4] == pytest.approx(2500, rel=0.12)
    assert sinogram.weight[3, 7] == 0
    assert sinogram.values[3, 7] == pytest.approx(sinogram.values[3, [6, 8]].mean())
