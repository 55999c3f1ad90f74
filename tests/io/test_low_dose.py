"""A count of zero is data where photons are few, and a defect where chance cannot explain it."""

import numpy as np
import pytest

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import free_scene

SHAPES = {"stack": (40, 40, 132), "sinogram": (120, 400)}


def photons(mean, shape, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape).astype(np.uint16)


@pytest.mark.parametrize(("mean", "gain"), [(0.5, 1), (2, 7), (10, 1)])
@pytest.mark.parametrize("form", SHAPES)
def test_zeros_count_as_half_a_photon(form, gain, mean):
    counts, frame = photons(mean, SHAPES[form]), np.ones(SHAPES[form][1:])
    with_flat = sinocal.read(gain * counts + 100, flat=(gain * mean + 100) * frame, dark=100 * frame)
    assert np.abs(np.asarray(with_flat) + np.log(np.maximum(counts, 0.5) / mean)).max() < 1e-5
    without = sinocal.read(gain * counts, values="auto" if form == "stack" else "intensity")
    assert np.ptp(np.asarray(without) - np.asarray(with_flat)) < 1e-5
    assert not with_flat.warnings + without.warnings


@pytest.mark.parametrize("form", SHAPES)
def test_read_noise_and_a_flat_with_zeros_of_its_own(form):
    random, shape = np.random.default_rng(1), SHAPES[form]
    views, flat, dark = (
        4.3 * random.poisson(mean, (count, *shape[1:])) + random.normal(50, 1, (count, *shape[1:]))
        for mean, count in ((2, shape[0]), (2, 1), (0, 10))
    )
    scan = sinocal.read(views, flat=flat, dark=dark)
    assert not scan.warnings
    assert np.mean(np.exp(-np.asarray(scan))) == pytest.approx(1.03, abs=0.1)
    assert np.asarray(scan).max() < 1.8


@pytest.mark.parametrize("mean", [0.5, 3, 10])
@pytest.mark.parametrize("form", SHAPES)
def test_dead_pixels_columns_and_gaps_stay_masked(form, mean):
    counts = photons(mean, SHAPES[form]).astype(np.int32)
    dead = np.zeros(counts.shape, dtype=bool)
    dead[..., 11] = dead[..., 40:57] = True
    if form == "stack":
        dead[:, 30] = dead[:, 7, 80] = True
    counts[dead] = 0
    counts[..., 70], counts[..., 20], dead[..., [20, 70]] = -1, 4000, True
    scan = sinocal.read(counts, values="intensity")
    assert np.array_equal(np.isnan(np.asarray(scan)), dead)
    assert f"{dead[0].sum() if form == 'stack' else dead.sum()} p" in " ".join(scan.notes + scan.warnings)


@pytest.mark.parametrize("dim_half", [False, True])
@pytest.mark.parametrize("form", SHAPES)
def test_zeros_among_bright_pixels_stay_masked(form, dim_half):
    shape = SHAPES[form]
    mean = np.full(shape[-1], 300.0)
    if dim_half:
        mean[shape[-1] // 2 :] = np.geomspace(300, 0.001, shape[-1] // 2).clip(2)
    counts = photons(mean, shape)
    lost = (np.random.default_rng(2).random(shape) < 0.002) & (mean == 300)
    counts[lost] = 0
    scan = sinocal.read(counts, values="intensity")
    assert np.array_equal(np.isnan(np.asarray(scan)), lost)
    assert "masked" in " ".join(scan.notes)


def test_a_view_without_a_beam_is_blank():
    counts = photons(2, SHAPES["sinogram"])
    counts[17] = 0
    scan = sinocal.read(counts, flat=np.linspace(1.9, 2.1, 400))
    assert scan.warnings == ("Blank views, without a usable signal: 17.",)


def test_a_sinogram_of_few_photons_is_not_taken_for_attenuation():
    made = simulate_scene(free_scene(1, 60000, columns=600, views=90, count=4, radius=14), 1)
    scan = sinocal.read(photons(made.scan * (2 / made.scan.mean()), None))
    assert "intensity" in " ".join(scan.notes)
    assert not scan.warnings


def shadows(form, body=0.4):
    """The attenuation of four beads in a cylinder that leaves air on both sides."""
    views, rows, columns = (10, 64, 128) if form == "stack" else (60, 1, 300)
    turn, u = np.linspace(0, 3, views)[:, None, None], np.linspace(-0.5, 0.5, columns) * columns
    total = body * np.sqrt(np.clip(1 - (u / (0.4 * columns)) ** 2, 0, 1))
    for k in range(4):
        v = np.arange(rows)[:, None] - (rows - 1) * (k + 1) / 5
        total = total + np.sqrt(np.clip(1 - ((u - 0.25 * columns * np.cos(turn + 1.3 * k)) ** 2 + v**2) / 25, 0, 1))
    return total.squeeze()


@pytest.mark.parametrize("body", [0, 0.4])
@pytest.mark.parametrize("kind", ["clipped", "emission", "emission on a background"])
@pytest.mark.parametrize("form", SHAPES)
def test_attenuation_and_emission_in_whole_steps_are_no_dim_beam(form, kind, body):
    depth = shadows(form, body)
    if kind == "clipped":
        stored = np.clip(np.round(50 * np.random.default_rng(0).normal(depth, 0.08)), 0, 255).astype(np.uint8)
    else:
        stored = photons(5 * depth + (kind != "emission"), None)
    scan = sinocal.read(stored)
    assert "as attenuation" in " ".join(scan.notes)
    assert "photons" not in " ".join(scan.notes)


@pytest.mark.parametrize("mean", [0.5, 2, 5])
@pytest.mark.parametrize("form", SHAPES)
def test_a_dim_beam_is_known_whatever_the_gain(form, mean):
    counts = photons(mean * np.exp(-shadows(form)), None)
    for stored in np.round(7.3 * counts), counts * np.random.default_rng(1).normal(1, 0.05, counts.shape[1:]):
        scan = sinocal.read(stored)
        assert "as intensity" in " ".join(scan.notes)
        assert not np.isnan(np.asarray(scan)).any()


@pytest.mark.parametrize("mean", [0.5, 10, 5000])
@pytest.mark.parametrize("mark", [-1, 65535])
def test_marked_gaps_are_masked_and_have_no_say(mark, mean):
    counts = photons(mean * np.exp(-shadows("stack")), None).astype(np.int32)
    counts[:, 30:34] = counts[..., 60:63] = mark
    scan = sinocal.read(counts)
    assert "as intensity" in " ".join(scan.notes)
    assert np.array_equal(np.isnan(np.asarray(scan)), counts == mark)


@pytest.mark.parametrize("mean", [0.5, 2, 10])
@pytest.mark.parametrize("form", SHAPES)
def test_read_noise_neither_lights_a_gap_nor_opens_the_shutter(form, mean):
    random, shape = np.random.default_rng(3), SHAPES[form]
    gap = np.zeros(shape[1:], dtype=bool)
    gap[..., 60:63] = True
    views, flat, dark = (
        np.round(20 * random.poisson(light, (count, *shape[1:])) * ~gap + random.normal(100, 6, (count, *shape[1:])))
        for light, count in ((mean, shape[0]), (mean, 40), (0, 20))
    )
    scan = sinocal.read(views, flat=flat, dark=dark)
    masked = np.isnan(np.asarray(scan))
    assert masked[:, gap].mean() > 0.95
    assert masked[:, ~gap].mean() < 0.005
    assert "shutter" not in " ".join(scan.warnings)
    dark[:3] = flat[:3]
    assert "3 of the 20 dark frames" in " ".join(sinocal.read(views, flat=flat, dark=dark).warnings)
