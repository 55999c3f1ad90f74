"""The quick ways with large images, against the plain ones."""

import numpy as np
import pytest
from scipy import ndimage, signal

from sinocal.model import Exposure
from sinocal.support.arrays import median_image, sorted_images, tukey, window_sums
from sinocal.support.strips import by_strips, strips

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("sizes", [(1, 1), (3, 15), (5, 5), (25, 1), (8, 6)])
def test_window_sums(sizes):
    images = RANDOM.random((2, 30, 41))
    windows = np.lib.stride_tricks.sliding_window_view(images, sizes, (1, 2))
    assert window_sums(images, sizes) == pytest.approx(windows.sum(axis=(3, 4)))
    assert np.array_equal(window_sums(images > 0.98, sizes), (windows > 0.98).any(axis=(3, 4)))


@pytest.mark.parametrize("count", [1, 2, 4, 9, 12])
def test_images_are_sorted_pixel_by_pixel(count):
    images = RANDOM.random((count, 5, 7))
    assert np.array_equal(sorted_images(images), np.sort(images, axis=0))
    assert median_image(images) == pytest.approx(np.median(images, axis=0))


@pytest.mark.parametrize("size", [1, 2, 7, 50])
def test_tukeys_window(size):
    assert tukey(size, 0.3) == pytest.approx(signal.windows.tukey(size, 0.3))


def test_strips_leave_no_seam(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    one, other = RANDOM.random((2, 701, 1000))

    def work(a, b):
        return ndimage.uniform_filter(a, 7) - b

    assert len(strips(one.shape)) == 3
    assert np.allclose(by_strips(work, one, other, margin=3), work(one, other))
    assert not np.allclose(by_strips(work, one, other, margin=2), work(one, other))


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
@pytest.mark.parametrize("floor", [None, 0.5])
def test_the_table_of_counts_gives_the_logarithm(dtype, floor):
    counts = RANDOM.integers(0, np.iinfo(dtype).max, (600, 700), endpoint=True).astype(dtype)
    exposure = Exposure(200.0, 3.0, dead=RANDOM.random(counts.shape) < 0.01, floor=floor)
    assert np.array_equal(exposure.attenuation(counts), exposure.attenuation(counts * 1.0), equal_nan=True)
