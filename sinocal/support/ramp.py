"""What every filtered back-projection needs: the ramp, and each view's share."""

import numpy as np
from scipy import fft

from sinocal.support.arrays import Floats

# A gap wider than this many usual steps is a missing wedge, which its neighbours must not stand in for.
_WIDEST_GAP = 8


def shares(pose: Floats, period: float) -> Floats:
    """The range that each view stands for: half-way to its neighbours. Opposite views share theirs."""
    pose = pose if np.isinf(period) else pose % period
    order = np.argsort(pose)
    gaps = np.diff(pose[order], append=pose[order[0]] + period)
    usual = np.ptp(pose) / (len(pose) - 1)
    gaps = np.where(gaps > _WIDEST_GAP * usual, usual, gaps)
    share = np.empty(len(pose))
    share[order] = (gaps + np.roll(gaps, 1)) / 2
    return share


def ramp_filtered(lines: Floats, oversampling: int) -> tuple[Floats, float]:
    """The ramp-filtered lines, oversampled, and the sample at which u = 0.

    They are meant to be interpolated linearly, and are no blurrier for it.
    Each end is continued and faded out first, or a truncated object would leave a bright rim.
    """
    columns = lines.shape[1]
    size = 2 * fft.next_fast_len(3 * columns // 2 + 1, real=True)
    margin = (size - columns) // 2
    padded = np.pad(lines, ((0, 0), (margin, size - columns - margin)), mode="edge")
    beyond = np.maximum(np.abs(np.arange(size) - margin - (columns - 1) / 2) - columns / 2, 0)
    padded *= np.cos(np.pi / 2 * np.minimum(beyond / (columns / 2), 1)) ** 2
    lag = np.abs(fft.fftfreq(size, 1 / size)).round()
    kernel = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    # The squared sinc is the response of linear interpolation, which tames the noise.
    response = fft.rfft(kernel).real * np.sinc(fft.rfftfreq(size)) ** 2 * oversampling
    response /= np.sinc(fft.rfftfreq(size) / oversampling) ** 2
    spectrum = (fft.rfft(padded) * response).astype(np.complex64)
    return fft.irfft(spectrum, size * oversampling), (margin + (columns - 1) / 2) * oversampling
