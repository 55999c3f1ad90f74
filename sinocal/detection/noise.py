"""A sinogram with the weight of each pixel, from the noise that the scan itself shows."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinocal.model import LARGEST_ATTENUATION
from sinocal.support.arrays import Floats, Ints, filled, robust_std, sorted_quantile, spread_indices

_SAMPLE_PIXELS = 60_000
_LEVELS = 8
OPAQUE = 3.5
# No real shadow follows the ideal profile more closely than this share of its height.
_MODEL_ERROR = 0.002


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Attenuation and the inverse of its variance, both (views, columns).

    An untrusted pixel has weight 0 and a value interpolated from its neighbours. `opaque` shadows hide one another.
    """

    values: Floats
    weight: Floats
    opaque: bool = False

    @property
    def views(self) -> int:
        return self.values.shape[0]

    @property
    def columns(self) -> int:
        return self.values.shape[1]

    def select(self, views: Ints) -> "Sinogram":
        """The given views only."""
        return Sinogram(self.values[views], self.weight[views], self.opaque)


def weigh(attenuation: Floats) -> Sinogram:
    """Weigh attenuation that is NaN where it cannot be trusted. Each view needs some trusted pixels."""
    trusted = np.isfinite(attenuation)
    values = filled(np.asarray(attenuation, dtype=np.float32))
    sample = spread_indices(len(values), max(_SAMPLE_PIXELS // values.shape[1], 8))
    opaque = _capped(values, sample)
    level = ndimage.uniform_filter1d(values, 3, axis=1)
    middle, variance, growth = _noise_law(values[sample])
    level -= middle
    level *= -growth
    weight = np.exp(np.clip(level, -8, 4, out=level), out=level)
    weight *= trusted
    weight /= variance
    if opaque is not None:
        np.minimum(weight, np.exp(1.5 * opaque), out=weight)
    return Sinogram(values - values.mean(axis=1, keepdims=True), weight, opaque is not None)


def _capped(values: Floats, sample: Ints) -> Floats | None:
    """Cut off narrow peaks that next to no light passes, in place. Gives how far below the cut each pixel is, if any.

    Up there the logarithm is mostly noise, and overlapping shadows no longer add up.
    """
    some = values[sample]
    if np.abs(np.diff(some, axis=1)).max(initial=0) < 1.2:
        return None
    if not OPAQUE < np.quantile(some - np.median(some, axis=1, keepdims=True), 0.995) < LARGEST_ATTENUATION:
        return None
    cap = np.median(values, axis=1, keepdims=True) + OPAQUE
    np.minimum(values, cap, out=values)
    return np.minimum(4 * (cap - values), 20)


def _noise_law(values: Floats) -> tuple[float, float, float]:
    """(level, variance at that level, growth) in `variance·exp(growth·(attenuation − level))`.

    Photon noise has a growth of 1, and noise that does not depend on the signal has 0.
    """
    noise = np.diff(values, 4, axis=1).ravel() / np.sqrt(70)
    level = ndimage.uniform_filter1d(values, 5, axis=1)[:, 2:-2].ravel()
    # Padding repeats one value, and would pass for pixels without noise.
    varying = np.abs(np.diff(values, axis=1)[:, 1:-2]).ravel() > 0
    if varying.sum() > 10 * _LEVELS:
        noise, level = noise[varying], level[varying]
    detail = values - ndimage.uniform_filter1d(values, 31, axis=1)
    floor = max(_MODEL_ERROR * float(sorted_quantile(np.sort(np.abs(detail), axis=None), 0.995)), 1e-9)
    bins = np.array_split(np.argsort(level), _LEVELS)
    levels = np.array([level[members].mean() for members in bins], dtype=float)
    logs = np.log([robust_std(noise[members]) ** 2 + floor**2 for members in bins])
    low, high = np.triu_indices(_LEVELS, 1)
    # A median of slopes, since the markers' own edges inflate the noise of the highest levels.
    slopes = (logs[high] - logs[low]) / np.maximum(levels[high] - levels[low], floor)
    growth = float(np.clip(np.median(slopes), 0, min(1.0, 8 / max(np.ptp(levels), floor))))
    middle = float(np.median(levels))
    return middle, float(np.exp(np.median(logs - growth * (levels - middle)))), growth
