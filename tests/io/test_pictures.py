"""The ordinary picture formats."""

import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest

import sinocal

RAMP = np.add.outer(np.arange(40), np.arange(60)).astype(np.uint8) * 2 + 20


def stored(path):
    return np.asarray(sinocal.read(path, values="attenuation"))


@pytest.mark.parametrize(("suffix", "error"), [("png", 0), ("bmp", 0), ("jpg", 3), ("JPEG", 3)])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_grey_picture(tmp_path, suffix, error, channels):
    iio.imwrite(tmp_path / f"scan.{suffix}", np.dstack([RAMP] * channels).squeeze(), plugin="pillow")
    assert np.abs(stored(tmp_path / f"scan.{suffix}") - RAMP).max() <= error


@pytest.mark.parametrize("channels", [1, 3])
def test_a_png_keeps_its_sixteen_bits(tmp_path, channels):
    deep = RAMP.astype(np.uint16) * 201
    (tmp_path / "scan.png").write_bytes(imagecodecs.png_encode(np.dstack([deep] * channels).squeeze()))
    assert np.array_equal(stored(tmp_path / "scan.png"), deep)


@pytest.mark.parametrize("suffix", ["png", "bmp", "jpg"])
def test_a_picture_that_is_cut_short(tmp_path, suffix):
    whole = iio.imwrite("<bytes>", np.random.default_rng(0).integers(1, 255, (90, 90), "u1"), extension=f".{suffix}")
    (tmp_path / f"scan.{suffix}").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(sinocal.InputError, match="scan"):
        stored(tmp_path / f"scan.{suffix}")
