"""Frames whose texture is made white, so that plain correlation is the best test for a shadow."""

import numpy as np
from scipy import fft

from sinocal.model import Exposure, Stored
from sinocal.support.arrays import Floats, binned, whole

_BANDS = 14


class Whitener:
    """Bins frames by `factor`, and divides each frequency by the amplitude that it has in these sample frames.

    Cosines continue a frame evenly beyond its edges, and a filter that is the same in all directions keeps a round
    shadow round.
    """

    def __init__(self, frames: list[Stored], exposure: Exposure, factor: int) -> None:
        self.factor, self._exposure = factor, exposure.binned(factor) if factor > 1 else exposure
        spectra = np.array([self._spectrum(frame) for frame in frames])
        down, across = (np.pi * np.arange(size, dtype=np.float32) / size for size in spectra.shape[1:])
        self.frequency = np.maximum(np.hypot(down[:, None], across), 1e-3)
        lowest = 2 * np.pi / min(spectra.shape[1:])
        place = _BANDS * np.log(np.clip(self.frequency, lowest, np.pi) / lowest) / np.log(np.pi / lowest)
        band = place.round().astype(int).ravel()
        count = np.bincount(band)
        power = np.bincount(band, np.median(spectra**2, axis=0).ravel())[count > 0] / count[count > 0]
        # A scan without noise must not put all weight on what a pixel grid cannot hold.
        power = np.maximum.accumulate(power[::-1])[::-1] + 1e-7 * power.max() + 1e-20
        self.gain = np.exp(-0.5 * np.interp(place, np.flatnonzero(count), np.log(power))).astype(np.float32)
        self.gain *= np.minimum(self.frequency / lowest, 1) ** 2
        self.samples = spectra * self.gain

    def _spectrum(self, stored: Stored) -> Floats:
        image = self._exposure.attenuation(binned(stored, self.factor) if self.factor > 1 else stored)
        return fft.dctn(np.nan_to_num(whole(image)), norm="ortho")

    def __call__(self, stored: Stored) -> Floats:
        return image_of(self._spectrum(stored) * self.gain)


def image_of(spectrum: Floats) -> Floats:
    """The frames with these cosine spectra."""
    return fft.idctn(spectrum, axes=(-2, -1), norm="ortho")
