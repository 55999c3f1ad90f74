"""Frames whose texture is made white, so that plain correlation is the best test for a shadow."""

import numpy as np
from scipy import fft

from sinocal.model import Exposure, Stored
from sinocal.support.arrays import Floats, median_image, whole
from sinocal.support.strips import by_strips, strips
from sinocal.support.threads import in_threads

_BANDS = 14


class Whitener:
    """Bins frames by `factor`, and divides each frequency by the amplitude that it has in these sample frames.

    Cosines continue a frame evenly beyond its edges, and a filter that is the same in all directions keeps a round
    shadow round.
    """

    def __init__(self, frames: list[Stored], exposure: Exposure, factor: int) -> None:
        self.factor, self._exposure = factor, exposure
        spectra = np.array(in_threads(self._spectrum, frames))
        down, across = (np.pi * np.arange(size, dtype=np.float32) / size for size in spectra.shape[1:])
        self._frequency = np.maximum(np.sqrt(down[:, None] ** 2 + across**2), 1e-3)
        lowest = 2 * np.pi / min(spectra.shape[1:])

        def band(frequency: Floats) -> Floats:
            return _BANDS * np.log(np.clip(frequency, lowest, np.pi) / lowest) / np.float32(np.log(np.pi / lowest))

        count, power = np.zeros((2, _BANDS + 1))
        for rows in strips(spectra.shape[1:]):
            own = band(self._frequency[rows]).round().astype(int).ravel()
            count += np.bincount(own, minlength=len(count))
            power += np.bincount(own, median_image(spectra[:, rows] ** 2).ravel(), len(count))
        power = power[count > 0] / count[count > 0]
        # A scan without noise must not put all weight on what a pixel grid cannot hold.
        power = np.maximum.accumulate(power[::-1])[::-1] + 1e-7 * power.max() + 1e-20

        def gain(frequency: Floats) -> Floats:
            flat = np.exp(-0.5 * np.interp(band(frequency), np.flatnonzero(count), np.log(power))).astype(np.float32)
            return flat * np.minimum(frequency / lowest, 1) ** 2

        self.gain = by_strips(gain, self._frequency)
        spectra *= self.gain
        self.samples = spectra

    def of_round(self, curve: Floats, step: float) -> Floats:
        """The whitened spectrum of a round shadow, whose own is this `curve` at multiples of a `step` in frequency."""
        values, rises = curve.astype(np.float32), np.diff(curve).astype(np.float32)

        def whitened(frequency: Floats, gain: Floats) -> Floats:
            place = frequency / np.float32(step)
            below = place.astype(np.intp)
            return (values.take(below) + (place - np.floor(place)) * rises.take(below)) * gain

        return by_strips(whitened, self._frequency, self.gain)

    def _spectrum(self, stored: Stored) -> Floats:
        image = self._exposure.coarse(stored, self.factor)
        return fft.dctn(np.nan_to_num(whole(image)) if np.isnan(image).any() else image, norm="ortho", overwrite_x=True)

    def __call__(self, stored: Stored) -> Floats:
        return image_of(self._spectrum(stored) * self.gain)


def image_of(spectrum: Floats) -> Floats:
    """The frames with these cosine spectra, which are used up."""
    return fft.idctn(spectrum, axes=(-2, -1), norm="ortho", overwrite_x=True)
