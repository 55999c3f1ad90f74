"""Scans with so few photons that a pixel may get none. Such a zero is data, and is told from a defect here.

`light` is the stored value less the dark, and a `quantum` is how much of it one photon gives.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinocal.support.arrays import Floats, Mask

_BLOCK = 32
# In photons. Where this many are expected, one pixel in a million gets none.
_SURE = 14
# Between pixels that get this many, not even a small shadow's middle gets none.
_BRIGHT = 40
# The share of an image that must be so dim, unless single photons show as steps.
_DIM = 0.02
# Pixels that are never lit and fill one of these shapes are a gap or a line, however dim the scan.
_GAPS = ((5, 5), (1, 25), (25, 1))
_AROUND = 15
_WIDEST_BIN, _FEWEST_BINS = 6, 64


@dataclass(frozen=True)
class Counts:
    """`usual` is how many photons a pixel gets. In `steps`, each shows as one step of the stored value.

    Where there are `opaque` shadows, a place that is always dark may lie behind one.
    """

    quantum: float
    usual: float
    steps: bool
    opaque: bool = False

    @property
    def floor(self) -> float:
        """The light that stands for none, whose logarithm would be infinite."""
        return self.quantum / 2

    def evened(self, lines: Floats) -> Floats:
        """Lines whose noise is as large down as up. A few photons scatter upwards, which passes for peaks."""
        width = int(np.clip(min(np.ceil(_SURE / self.usual), lines.shape[1] // _FEWEST_BINS), 1, _WIDEST_BIN))
        bins = lines[:, : lines.shape[1] // width * width].reshape(len(lines), -1, width)
        return np.asarray(np.sqrt(np.maximum(bins.sum(axis=2) / self.quantum, 0) + 3 / 8))

    def strays(self, light: Floats) -> Mask:
        """Pixels without light that chance cannot explain: between bright ones, far below zero, or a whole view."""
        unlit = light <= 0
        bright = np.pad(light > _BRIGHT * self.quantum, ((0, 0), (2, 2)), constant_values=True)
        # Two may be lost side by side, but the light fades towards the middle of a small shadow.
        gap = np.pad(unlit, ((0, 0), (1, 1)))
        left, right = bright[:, 1:-3] | (gap[:, :-2] & bright[:, :-4]), bright[:, 3:-1] | (gap[:, 2:] & bright[:, 4:])
        alone = left & right
        return np.asarray((unlit & (alone | ~(light > self.floor).any())) | (light < -4 * self.quantum))

    def dead(self, views: Iterable[Floats]) -> Mask:
        """The pixels that stay dark, or stuck at one value, through more views than chance allows."""
        rest = iter(views)
        first = next(rest)
        total, same, count = self._photons(first), np.isfinite(first), 1
        for light in rest:
            total += self._photons(light)
            same &= light == first
            count += 1
        never = total == 0
        stuck = same & (count >= 5) & (first > self.quantum * (_SURE + 3 * self.usual))
        dead = stuck | (never & ~(mean_around(total, ~never & ~stuck) < _SURE))
        if self.opaque:
            # Only lines that cross the whole detector are surely no shadow, and a sinogram's columns are too short.
            lines = (never.all(axis=0) | never.all(axis=1, keepdims=True)) & (len(never) > 1)
            return np.asarray(stuck | lines | (dead & ~ndimage.binary_opening(never, np.ones((min(len(never), 3), 3)))))
        for shape in _GAPS:
            if all(side <= whole for side, whole in zip(shape, never.shape, strict=True)):
                dead |= ndimage.maximum_filter(ndimage.minimum_filter(never, shape), shape)
        return np.asarray(dead)

    def _photons(self, light: Floats) -> Floats:
        return np.where((light > self.floor) & np.isfinite(light), light / np.float32(self.quantum), np.float32(0))


def few_counts(light: Floats) -> Counts | None:
    """The counts in some lines of light, if they come near zero. A photon's size is the variance over the mean."""
    width = min(_BLOCK, light.shape[-1] - 4)
    if width < 8:
        return None
    lines = light.reshape(-1, light.shape[-1]).astype(float)
    with np.errstate(all="ignore"):
        # Two pixels apart, since a scintillator spreads each photon.
        bends = lines[:, 4:] - 2 * lines[:, 2:-2] + lines[:, :-4]
        mean, variance = (_block_means(values, width) for values in (lines[:, 2:-2], bends**2 / 6))
    noisy = (mean > 0) & (variance > 0) & np.isfinite(variance)
    if not noisy.any():
        return None
    mean, gains = mean[noisy], variance[noisy] / mean[noisy]
    # Edges and hot pixels only ever add to the variance.
    quantum = float(np.median(gains[gains < 4 * np.quantile(gains, 0.2)]))
    if (dim := mean < _SURE * quantum).mean() >= _DIM:
        quantum = min(quantum, float(np.median(gains[dim])))
    lit = lines[(lines > 0) & np.isfinite(lines)]
    least = float(lit.min())
    whole = least < 3 * quantum and np.mean(np.abs(lit / least - np.round(lit / least)) < 0.01) > 0.9
    steps = bool(whole and least > quantum / 2)
    quantum = least if steps else quantum
    # Where some pixels get no photon, others get one.
    faint = np.count_nonzero(lit <= 1.5 * quantum)
    if not faint or not (steps or (np.mean(mean < _SURE * quantum) >= _DIM and (lines <= 0).any())):
        return None
    return Counts(quantum, float(np.median(mean)) / quantum, steps)


def _block_means(lines: Floats, width: int) -> Floats:
    blocks = lines[:, : lines.shape[1] // width * width].reshape(-1, width)
    trusted = np.isfinite(blocks)
    return np.asarray(np.where(trusted, blocks, 0).sum(axis=1) / trusted.sum(axis=1))


def mean_around(values: Floats, trusted: Mask) -> Floats:
    """The mean of the trusted pixels near each, and NaN where there are none."""
    size = (_AROUND, _AROUND) if len(values) > 1 else (1, 3 * _AROUND)
    total, share = (ndimage.uniform_filter(v.astype(np.float32), size) for v in (np.where(trusted, values, 0), trusted))
    return np.asarray(np.where(share > 0.5 / _AROUND**2, total, np.nan) / np.maximum(share, 1e-9))
