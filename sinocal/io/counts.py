"""Scans with so few photons that a pixel may get none. Such a zero is data, and is told from a defect here.

`light` is the stored value less the dark, and a `quantum` is how much of it one photon gives.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np
from scipy import ndimage, special

from sinocal.model import Stored
from sinocal.support.arrays import Floats, Mask, spread_indices, window_sums
from sinocal.support.strips import by_strips, strips
from sinocal.support.threads import in_threads

_BLOCK = 32
# In photons. Where this many are expected, one pixel in a million gets none.
_SURE = 14
# Between pixels that get this many, not even a small shadow's middle gets none.
_BRIGHT = 40
# The share of an image that must be so dim, unless single photons show as steps.
_DIM = 0.02
# Pixels that are never lit and fill one of these shapes are a gap or a line, however dim the scan.
_GAPS = ((5, 5), (1, 25), (25, 1))
_AROUND, _NOISE_SAMPLES = 15, 10_000
# In photons a view. A gap gets less, whatever its read noise.
_NO_LIGHT = 0.1
# An open beam of more photons than this is no low dose, however few there are behind a collimator.
_MOST_PHOTONS = 90
_ENOUGH_PIXELS = 2**24
# In standard deviations.
_BEYOND_CHANCE = 3
# The least contrast of a marker among few photons.
_FAINTEST = 0.06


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

    def strays(self, light: Stored) -> Mask:
        """Pixels without light that chance cannot explain: between bright ones, far below zero, or a whole view."""
        low, high = np.fmin.reduce(light, axis=1), np.fmax.reduce(light, axis=1)
        if not (high > self.floor).any():
            return np.asarray(light <= 0)
        found = np.zeros(light.shape, dtype=bool)
        suspect = (low < -4 * self.quantum) | ((low <= 0) & (high > _BRIGHT * self.quantum))
        found[suspect] = by_strips(self._strays, light[suspect])
        return found

    def _strays(self, light: Stored) -> Mask:
        unlit = light <= 0
        bright = np.pad(light > _BRIGHT * self.quantum, ((0, 0), (2, 2)), constant_values=True)
        # Two may be lost side by side, but the light fades towards the middle of a small shadow.
        gap = np.pad(unlit, ((0, 0), (1, 1)))
        left, right = bright[:, 1:-3] | (gap[:, :-2] & bright[:, :-4]), bright[:, 3:-1] | (gap[:, 2:] & bright[:, 4:])
        return np.asarray((unlit & left & right) | (light < -4 * self.quantum))

    def dead(self, views: Iterable[Stored]) -> Mask:
        """The pixels that stay dark, or stuck at one value, through more views than chance allows."""
        rest = iter(views)
        first = next(rest).astype(np.float32)
        total, drift, squares = np.zeros((3, *first.shape), np.float32)
        same, count, below = np.isfinite(first), 0, list[Floats]()

        def add(view: Stored, rows: slice) -> Floats:
            light = view[rows].astype(np.float32)
            with np.errstate(invalid="ignore"):
                change = light - first[rows]
            same[rows] &= change == 0
            change[~np.isfinite(change)] = 0
            drift[rows] += change
            squares[rows] += change**2
            negative = light[light < 0]
            light[~((light > self.floor) & np.isfinite(light))] = 0
            total[rows] += light / np.float32(self.quantum)
            return negative[:_NOISE_SAMPLES]

        for view in chain([first], rest):
            below.append(np.concatenate(in_threads(partial(add, view), strips(view.shape)))[:_NOISE_SAMPLES])
            count += 1
        # Only read noise goes below zero. A pixel that varies by no more than that has seen no photon.
        negative = np.concatenate(below)
        noise = -1.48 * float(np.median(negative)) if len(np.unique(negative)) > 1 else 0.0

        def unlit(first: Floats, total: Floats, drift: Floats, squares: Floats) -> Mask:
            mean, variance = first + drift / count, squares / count - (drift / count) ** 2
            return (total == 0) | ((variance < noise**2 * (1 + 4 * np.sqrt(2 / count))) & (mean < 4 * noise))

        never = by_strips(unlit, first, total, drift, squares) if noise else total == 0
        stuck = same & (count >= 5) & (first > self.quantum * (_SURE + 3 * self.usual))
        dead = stuck | by_strips(_beyond_chance, total, never, stuck, margin=_AROUND // 2)
        if self.opaque:
            # Only lines that cross the whole detector are surely no shadow, and a sinogram's columns are too short.
            lines = (never.all(axis=0) | never.all(axis=1, keepdims=True)) & (len(never) > 1)
            return np.asarray(stuck | lines | (dead & ~ndimage.binary_opening(never, np.ones((min(len(never), 3), 3)))))
        faint = never & (total > 0)
        photons = np.where(faint, first + drift / count, 0) / self.quantum if faint.any() else None
        return np.asarray(dead | _gaps(never, photons))


def _beyond_chance(total: Floats, never: Mask, stuck: Mask) -> Mask:
    """The pixels that are `never` lit although their neighbours get many photons."""
    found = never.copy()
    if never.any():
        due, got = mean_around(total, ~never & ~stuck)[never], total[never]
        found[never] = ~((due < got) | (special.kl_div(got, due) < _SURE))
    return found


def _gaps(never: Mask, photons: Floats | None = None) -> Mask:
    """The gaps and lines among pixels that are never lit. Under read noise, their mean `photons` must say so too."""
    found = np.zeros_like(never)
    for shape in _GAPS if never.any() else ():
        if all(side <= whole for side, whole in zip(shape, never.shape, strict=True)):
            middles = ~_any_within(~never, shape)
            if photons is not None and middles.any():
                middles &= ndimage.uniform_filter(photons, shape) < _NO_LIGHT
            found |= _any_within(middles, shape)
    return found


def _any_within(mask: Mask, shape: tuple[int, int]) -> Mask:
    return window_sums(np.pad(mask, [(side // 2, side // 2) for side in shape]), shape)


def is_dim_beam(lines: Floats, views: Sequence[Floats]) -> bool:
    """Whether views, and some lines of them, show a beam of few photons, whose noise passes for peaks.

    Attenuation and emission come near zero too, but have true peaks, or are empty beside the object.
    """
    counts = few_counts(lines)
    if not counts or np.nanquantile(lines, 0.99) > _MOST_PHOTONS * counts.quantum:
        return False
    gaps = _gaps(reduce(np.logical_and, (view == 0 for view in views)))
    some = spread_indices(len(views), max(_ENOUGH_PIXELS // gaps.size, 1))
    photons = np.array([views[index] for index in some], dtype=np.float32)
    photons /= np.float32(counts.quantum)
    photons[~np.isfinite(photons) | gaps] = np.nan
    peaks, dips = _peaks_and_dips(photons)
    edge = max(lines.shape[1] // 16, 3)
    air = max(lines[:, :edge], lines[:, -edge:], key=np.nansum).astype(float)
    lit = float(np.nansum(air) / air.size / np.nanmean(lines))
    if not lit > 0.5:
        # A collimator leaves the sides dark too.
        return peaks < _BEYOND_CHANCE < dips - peaks
    if abs(peaks - dips) > _BEYOND_CHANCE:
        return dips > peaks
    bends = np.diff(air, 2)
    follows_mean = np.isfinite(bends).any() and 0.5 < np.nanmean(bends**2) / 6 / np.nanmean(air) / counts.quantum < 2
    # The darker the sides, the more a peak counts.
    return bool(follows_mean and peaks - dips < _BEYOND_CHANCE * (2 * lit - 1))


def _peaks_and_dips(photons: Floats) -> tuple[float, float]:
    """By how many standard deviations peaks outweigh dips in some views, at the size that suits them; and the reverse.

    Every third column makes an image with noise of its own, so only what all three show adds to their product.
    """
    views, rows, columns = photons.shape
    cells = _summed_rows(photons[..., : columns // 3 * 3].reshape(views, rows, -1, 3), 3)
    leans = [0.0]
    while cells.shape[2] >= 20:
        root = np.sqrt(np.maximum(cells, 0) + 3 / 8)
        left, right = root[:, :, 2:-2] - root[:, :, :-4], root[:, :, 2:-2] - root[:, :, 4:]
        # A beam that fades towards the sides is no peak.
        slack = _FAINTEST / 2 * root[:, :, 2:-2]
        beyond = np.maximum(np.minimum(left, right) - slack, 0) + np.minimum(np.maximum(left, right) + slack, 0)
        beyond = beyond.reshape(-1, 3).T.copy()
        beyond[np.isnan(beyond)] = 0
        chance = np.sqrt(beyond.shape[1] * np.mean(beyond**2, axis=1).prod() + 0.1)
        leans.append(float(beyond.prod(axis=0).sum() / chance))
        cells = _summed_rows(cells[:, :, :-1:2] + cells[:, :, 1::2], 2)
    return max(leans), -min(leans)


def _summed_rows(cells: Floats, count: int) -> Floats:
    views, rows, *rest = cells.shape
    count = min(count, rows)
    return np.asarray(cells[:, : rows // count * count].reshape(views, -1, count, *rest).sum(axis=2))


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
