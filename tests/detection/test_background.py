import numpy as np
import pytest

from sinocal.detection.background import Background, roughness_for

JOINED = np.pad(np.ones((1, 198), dtype=bool), ((0, 0), (1, 1)))


def test_a_wave_of_the_backgrounds_length_is_followed_by_half():
    weight, wave = np.full((1, 200), 50.0), np.sin(np.arange(200.0) / 5)[None]
    followed = Background(weight, JOINED, roughness_for(weight, 5)).fit(wave)
    assert followed[0, 60:140] == pytest.approx(wave[0, 60:140] / 2, abs=0.01)


@pytest.mark.parametrize("weight", [0.0, 1e-30, 1e12])
def test_any_weight_under_any_stiffness_leaves_the_fit_finite(weight):
    background = Background(np.full((1, 200), weight), JOINED, np.full((1, 200), 1e-20))
    assert np.isfinite(background.surprise(np.sin(np.arange(200.0))[None])).all()
