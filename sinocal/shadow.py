"""The shadow of a round marker as a detector records it: blurred, then summed over each pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from sinocal.arrays import Floats

_SAMPLES_PER_PIXEL = 32


def reach(radius: float, blur: float) -> int:
    """How many pixels from its centre a shadow still shows."""
    return int(np.ceil(radius + 3 * blur + 1))


@dataclass(frozen=True, eq=False)
class Profile:
    """A shadow of unit height, tabulated against the signed distance from its centre in pixels."""

    table: Floats

    def __call__(self, distance: Floats) -> Floats:
        return self.with_slope(distance)[0]

    def with_slope(self, distance: Floats) -> tuple[Floats, Floats]:
        """The values at `distance`, and their derivative by it."""
        last = len(self.table) - 2
        place = np.clip(distance * _SAMPLES_PER_PIXEL + len(self.table) // 2, 0, last)
        index = place.astype(np.intp)
        rise = np.diff(self.table).take(index)
        return self.table.take(index) + (place - index) * rise, rise * _SAMPLES_PER_PIXEL


def disk_profile(radius: float, blur: float) -> Profile:
    """The projection √(1 − (x/r)²) of a disk or rod, under a Gaussian blur. Lengths are in pixels."""
    half_width = reach(radius, blur) + 1
    size = 2 * fft.next_fast_len(half_width) * _SAMPLES_PER_PIXEL
    k = 2 * np.pi * fft.rfftfreq(size, 1 / _SAMPLES_PER_PIXEL)
    k[0] = 1e-9
    spectrum = np.pi * special.j1(k * radius) / k * np.exp(-0.5 * (k * blur) ** 2) * np.sinc(k / (2 * np.pi))
    table = fft.fftshift(fft.irfft(spectrum, size)) * _SAMPLES_PER_PIXEL
    table[:2] = table[-2:] = 0.0
    return Profile(table)
