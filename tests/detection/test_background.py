import numpy as np
import pytest
from scipy import ndimage

from sinocal.detection.background import Background, Signals, roughness_for

JOINED = np.pad(np.ones((1, 198), dtype=bool), ((0, 0), (1, 1)))


def test_a_wave_of_the_backgrounds_length_is_followed_by_half():
    weight, wave = np.full((1, 200), 50.0), np.sin(np.arange(200.0) / 5)[None]
    followed = Background(weight, JOINED, roughness_for(weight, 5)).fit(wave)
    assert followed[0, 60:140] == pytest.approx(wave[0, 60:140] / 2, abs=0.01)


@pytest.mark.parametrize("weight", [0.0, 1e-30, 1e12])
def test_any_weight_under_any_stiffness_leaves_the_fit_finite(weight):
    background = Background(np.full((1, 200), weight), JOINED, np.full((1, 200), 1e-20))
    assert np.isfinite(background.surprise(np.sin(np.arange(200.0))[None])).all()


@pytest.fixture
def broken():
    """A background with gaps and uneven weights, and for each view the matrices W and W + DᵀQ⁻¹D."""
    random = np.random.default_rng(0)
    weight, roughness = random.uniform(1, 50, (3, 40)), random.uniform(1e-4, 1e-2, (3, 40))
    joined = np.ones((3, 40), dtype=bool)
    joined[:, [0, -1]] = joined[0, 11:13] = joined[1, 24:26] = joined[1, 30] = False
    bends = np.diff(np.eye(40), 2, axis=0)
    plain = weight[:, None] * np.eye(40)
    return Background(weight, joined, roughness), plain, plain + bends.T @ ((joined / roughness)[:, 1:-1, None] * bends)


def test_the_fit_and_the_likelihood_are_those_of_the_dense_matrices(broken):
    background, plain, stiff = broken
    residual = np.random.default_rng(1).normal(size=(3, 40))
    curve = np.linalg.solve(stiff, plain @ residual[..., None])[..., 0]
    assert background.fit(residual) == pytest.approx(curve, abs=1e-8)
    volume = np.linalg.slogdet(stiff)[1] - np.linalg.slogdet(plain)[1]
    volume += np.sum(background.joined * np.log(background.roughness), axis=1)
    misfit = np.sum(background.weight * residual * (residual - curve), axis=1)
    assert background.surprise(residual) == pytest.approx(misfit + volume)


def test_signals_in_windows_have_the_products_of_whole_pictures(broken):
    (background, plain, stiff), random = broken, np.random.default_rng(2)
    bounds, start = np.array([0, 7, 16, 21]), np.array([[0, 4, 35], [20, 2, 22], [33, 31, 0]])
    signals, whole = Signals(random.normal(size=(2, 3, 21)), bounds, start), np.zeros((3, 2, 3, 40))
    for view, slot in np.ndindex(3, 3):
        window = signals.values[:, view, bounds[slot] : bounds[slot + 1]]
        whole[view, :, slot, start[view, slot] : start[view, slot] + window.shape[1]] = window
    whole, picture = whole.reshape(3, 6, 40), random.normal(size=(3, 40))
    form = plain - plain @ np.linalg.solve(stiff, plain)
    assert background.products(signals) == pytest.approx(whole @ form @ whole.swapaxes(1, 2), abs=1e-6)
    assert signals.along(picture) == pytest.approx(np.einsum("vnp,vp->vn", whole, picture))


@pytest.mark.parametrize("span", [11, 61])
def test_the_roughness_adapts_to_the_bends_nearby(broken, span):
    background, least = broken[0], np.array([1e-9, 1e-9, 0.1])
    curve = np.random.default_rng(3).normal(0, 0.05, (3, 40))
    bend = np.pad(np.diff(curve, 2), ((0, 0), (1, 1)))
    freedom = np.minimum(0.37 * (background.roughness * background.weight) ** 0.25, 1)
    bent, spent = (ndimage.uniform_filter1d(part * background.joined, span) for part in (bend**2, freedom))
    expected = np.maximum(0.7 * bent / spent, least[:, None])
    assert background.adapted(curve, span, least).roughness == pytest.approx(expected, rel=1e-5)
