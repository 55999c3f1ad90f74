"""Which sizes of marker a scan holds, learnt from the shadows that stand alone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sinocal.detection.noise import Sinogram
from sinocal.detection.peaks import strongest
from sinocal.detection.shapes import Shapes
from sinocal.model import Centres
from sinocal.model.shadow import disk_profile, near_hint
from sinocal.support.arrays import Floats, Ints, Mask, median, peak_offset, quantile, spread_indices

LEAST_COLUMNS = 24
SAMPLE_VIEWS = 32
_SMALLEST_RADIUS_PX = 1.4
_RADIUS_RATIO = 1.12
USUAL_BLUR_PX = 0.7
_MOST_CANDIDATES, _MOST_KINDS = 2000, 64
# In standard deviations of the noise, which alone reaches this about once in a sample.
_SIGNIFICANT = 4.5
# The share of a shadow's energy that a disk may leave unexplained, beyond the noise.
_MISFIT = 0.08
# A shadow this many times the height that the object's texture gives may be far from a disk.
_SALIENT = 3.5
_SALIENT_MISFIT = 0.9
# A marker stands alone in at least this share of the views.
_LEAST_SHARE = 0.12
# A round feature of the object has far softer edges than a marker.
_LEAST_SHARPNESS = 0.15


@dataclass(frozen=True, eq=False)
class _Candidates:
    radius: Floats
    height: Floats
    significance: Floats
    view: Ints
    column: Ints
    round: Mask


@dataclass(frozen=True, eq=False)
class Sizes:
    """Kinds of shadow, and for each the lone shadows (view, column) that it was learnt from, if no disk fits them."""

    shapes: Shapes
    misfits: list[tuple[Ints, Ints] | None]


def learn_sizes(sample: Sinogram, hint: float | None = None, blur: float = USUAL_BLUR_PX) -> Sizes | None:
    """The kinds of shadow that recur across a sample's views, or None."""
    found = _lone_shadows(sample, blur)
    radius, height, members = _recurring(found, max(_LEAST_SHARE * sample.views, 2))
    sharpness = height / np.sqrt(radius) * near_hint(radius, hint)
    keep = np.flatnonzero(sharpness > _LEAST_SHARPNESS * sharpness.max(initial=0))
    own = [members[kind] for kind in keep]
    misfits = [None if found.round[m].mean() > 0.5 else (found.view[m], found.column[m]) for m in own]
    return Sizes(Shapes(radius, height, blur).select(keep), misfits) if len(keep) else None


def count_round_shadows(sinogram: Sinogram, others: float) -> float:
    """How much of a sample of the views lone round shadows explain, in χ². Other shapes count by the share `others`."""
    found = _lone_shadows(sinogram.select(spread_indices(sinogram.views, SAMPLE_VIEWS)))
    return float(np.sum((found.significance**2 - _SIGNIFICANT**2) * np.where(found.round, 1, others)))


def lone_shadows(sinogram: Sinogram) -> tuple[Centres, Ints]:
    """The round shadows in some views, whether they recur or not, and those views."""
    views = spread_indices(sinogram.views, SAMPLE_VIEWS)
    found = _lone_shadows(sinogram.select(views))
    return Centres(len(views), found.view, found.column.astype(float), radius_px=found.radius), views


def _lone_shadows(sample: Sinogram, blur: float = USUAL_BLUR_PX) -> _Candidates:
    """Fit a disk on a sloping line at every place and radius, and keep the fits that explain their window."""
    largest = np.clip(sample.columns / 7, 2 * _SMALLEST_RADIUS_PX, max(64, sample.columns / 40))
    radii = np.exp(np.arange(np.log(_SMALLEST_RADIUS_PX), np.log(largest * _RADIUS_RATIO), np.log(_RADIUS_RATIO)))
    windows = _Windows(sample)
    halves = (1.4 * radii + 3 * blur + 2).astype(int)
    place = np.arange(2 * halves[-1] + 1) - halves[:, None]
    within = place <= halves[:, None]
    templates = disk_profile(radii, blur)(place * 1.0, np.arange(len(radii))[:, None]) * within
    templates -= within * templates.sum(axis=1, keepdims=True) / (2 * halves[:, None] + 1)
    energy = np.sum(templates**2, axis=1)
    size = fft.next_fast_len(sample.columns, real=True)
    spectrum, filters = fft.rfft(sample.values, size), fft.rfft((templates / energy[:, None]).astype(np.float32), size)
    quality, height = np.zeros((2, len(radii), *sample.values.shape), dtype=np.float32)
    texture = np.zeros(len(radii))
    for index, half in enumerate(halves[2 * halves + 1 < sample.columns].tolist()):
        fitted = fft.irfft(spectrum * filters[index], size)[:, 2 * half : sample.columns]
        height[index, :, half:-half], texture[index] = fitted, quantile(np.abs(fitted[::4]), 0.4) / 0.524
        # The views lie end to end, and a window that spans two has no height.
        own, end = height[index].ravel()[half:-half], sample.values.size
        varied, noise = windows.sums(slice(end - 2 * half), slice(2 * half + 1, None), slice(half, -half), half)
        explained = own * own * np.float32(energy[index])
        whole = np.maximum(varied.astype(np.float32), explained) + noise.astype(np.float32)
        np.divide(np.copysign(explained, own), whole, out=quality[index].ravel()[half:-half])

    best = quality.max(axis=0)
    view, column = np.nonzero((best == ndimage.maximum_filter1d(best, 5, axis=1)) & (best > 0))
    which = quality[:, view, column].argmax(axis=0)
    middle, reach, peak = view * sample.columns + column, halves[which], height[which, view, column]
    varied, noise = windows.sums(middle - reach, middle + reach + 1, middle, reach)
    count, explained = 2 * reach + 1, peak**2 * energy[which]
    significance = np.sqrt(explained * count / noise)
    left = np.maximum(varied - explained, 0) - noise * (1 + 2 * np.sqrt(2 / count))
    misfit = left / np.maximum(explained, 1e-6 * noise)
    good = (misfit < np.where(peak > _SALIENT * texture[which], _SALIENT_MISFIT, _MISFIT)) & (
        significance > _SIGNIFICANT
    )
    # The smallest radius stands for single pixels, and the largest for everything larger.
    keep = np.flatnonzero(good & (which > 0) & (which < len(radii) - 1))
    keep = keep[_strongest(view[keep], column[keep], radii[which[keep]], best[view[keep], column[keep]])]
    which, view, column = which[keep], view[keep], column[keep]
    radius = radii[which] * _RADIUS_RATIO ** peak_offset(*(quality[which + step, view, column] for step in (-1, 0, 1)))
    return _Candidates(radius, peak[keep], significance[keep], view, column, misfit[keep] < _MISFIT / 2)


class _Windows:
    """Running sums over a sample's views, laid end to end."""

    def __init__(self, sample: Sinogram) -> None:
        values, trusted = sample.values.astype(float).ravel(), sample.weight > 0
        variance = 1 / np.where(trusted, sample.weight, median(sample.weight) + 1e-30).ravel()
        self._least_variance = variance.min()
        self._column = np.tile(np.arange(sample.columns, dtype=float), sample.views)
        self._running = np.zeros((4, values.size + 1))
        np.cumsum([values, values * self._column, values**2, variance], axis=1, out=self._running[:, 1:])

    def sums(
        self, first: Ints | slice, end: Ints | slice, middle: Ints | slice, half: Ints | int
    ) -> tuple[Floats, Floats]:
        """For each window: the sum of squares about its best line, and the sum of its variances."""
        total, moment, energy, noise = self._running[:, end] - self._running[:, first]
        count = 2 * half + 1
        moment -= total * self._column[middle]
        moment *= moment * (3 / (count * half * (half + 1)))
        total *= total * (1 / count)
        energy -= total
        energy -= moment
        # After an opaque pixel's huge variance, rounding leaves nothing of the others in the running sum.
        return energy, np.maximum(noise, self._least_variance)


def _strongest(view: Ints, column: Ints, radius: Floats, quality: Floats) -> Mask:
    """The fits that beat every other nearby."""
    keep = strongest(column[:, None] * 1.0, radius, quality, view)
    # Clustering compares all pairs.
    chosen = np.flatnonzero(keep)
    keep[chosen[np.argsort(-quality[chosen])[_MOST_CANDIDATES:]]] = False
    return keep


def _recurring(candidates: _Candidates, least: float) -> tuple[Floats, Floats, list[Ints]]:
    """The radii and heights round which at least `least` candidates gather, densest first, and those candidates."""
    features = np.log(np.column_stack([candidates.radius, candidates.height]).astype(float))
    # Noise scatters a radius and a height by about the inverse of the significance.
    tolerance = np.hypot([0.07, 0.15], 1.2 / candidates.significance[:, None])
    kinds: list[Floats] = []
    groups, left = list[Ints](), np.ones(len(features), dtype=bool)
    # Row j holds the candidates that have j near them.
    pairs = zip(features.T.astype(np.float32, order="C"), tolerance.T.astype(np.float32), strict=True)
    radii, heights = (((own[:, None] - own) / room[:, None]) ** 2 for own, room in pairs)
    near = radii + heights < 1
    count = near.sum(axis=0)
    while len(kinds) < _MOST_KINDS and (count * left).max(initial=0) >= least:
        members = near[:, (count * left).argmax()] & left
        kinds.append(np.median(features[members], axis=0))
        groups.append(np.flatnonzero(members))
        taken = left & (members | (np.sum(((features - kinds[-1]) / tolerance) ** 2, axis=1) <= 3))
        count -= near[taken].sum(axis=0)
        left &= ~taken
    radius, height = np.exp(np.reshape(kinds, (-1, 2))).T
    return radius, height, groups
