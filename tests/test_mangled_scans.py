"""Whatever is done to a scan, `calibrate` gives finite values or says why not, within bounded memory."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sinocal
from sinocal.api.phantoms import simulate_scene
from trials.scenes import ball_scene, cross_scene, free_scene

MOST_BYTES = 400e6
SCENES = {
    "free": lambda: free_scene(1, views=60, columns=300),
    "cross": lambda: cross_scene(2, views=60, columns=400),
    "balls": lambda: ball_scene(2, views=20, size=(56, 100), radius=3.0, count=4),
}


@cache
def counts(name):
    return simulate_scene(SCENES[name](), 1).scan


def transposed(scan, random):
    return np.swapaxes(scan, *random.choice(scan.ndim, 2, replace=False))


def shuffled(scan, random):
    return random.permutation(scan, axis=random.integers(scan.ndim))


def cropped(scan, random):
    axis = random.integers(scan.ndim)
    length = int(np.ceil(scan.shape[axis] * random.random() ** 1.5))
    return scan.take(random.integers(scan.shape[axis] - length + 1) + np.arange(length), axis)


def inverted(scan, random):
    return scan.max() - scan if random.random() < 0.5 else -scan.astype(np.float32)


def mangled(name, changes, seed):
    scan, random = counts(name), np.random.default_rng(seed)
    for change in changes:
        scan = change(scan, random)
    return scan


def assert_ends_well(scan):
    tracemalloc.start()
    try:
        result = sinocal.calibrate(scan)
    except (sinocal.CalibrationError, sinocal.InputError):
        result = None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES
    if result is not None:
        values = np.array([result.angle_deg, result.angle_std_deg, result.shift_px, result.shift_std_px])
        assert np.isfinite(values[:, result.ok]).all()
    return result


@pytest.mark.parametrize("name", SCENES)
def test_the_scans_are_solved_before_they_are_mangled(name):
    assert assert_ends_well(counts(name)).ok.mean() > 0.9


@pytest.mark.parametrize("name", SCENES)
@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([transposed, shuffled, cropped, inverted]), min_size=1, max_size=4), st.integers(0, 999)
)
def test_a_mangled_scan_ends_in_a_result_or_a_refusal(name, changes, seed):
    assert_ends_well(mangled(name, changes, seed))


def test_a_sinogram_stored_on_its_side(reference):
    assert_ends_well(reference / "forms" / "transposed" / "scan.tif")
