"""Which sizes of marker a scan holds, learnt from the shadows that stand alone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sinocal.detection.noise import Sinogram
from sinocal.detection.peaks import strongest
from sinocal.detection.shapes import Shapes
from sinocal.model import Centres
from sinocal.model.shadow import disk_profile, near_hint
from sinocal.support.arrays import Floats, Ints, Mask, peak_offset, quantile, spread_indices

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
    values = sample.values.astype(float)
    variance = 1 / np.where(sample.weight > 0, sample.weight, np.median(sample.weight) + 1e-30)
    columns = np.arange(sample.columns)
    sums = np.cumsum(np.pad([values, values * columns, values**2, variance], ((0, 0), (0, 0), (1, 0))), axis=2)
    size = fft.next_fast_len(sample.columns, real=True)
    spectrum = fft.rfft(sample.values, size)
    profile = disk_profile(radii, blur)
    quality, height, significance, misfit = np.zeros((4, len(radii), *values.shape), dtype=np.float32)
    good = np.zeros(quality.shape, dtype=bool)
    for index, radius in enumerate(radii):
        half = int(1.4 * radius + 3 * blur + 2)
        count, place = 2 * half + 1, np.arange(-half, half + 1)
        if count >= sample.columns:
            continue
        template = profile(place.astype(float), index)
        template -= template.mean()
        match = fft.irfft(spectrum * fft.rfft(template.astype(np.float32), size), size)[:, 2 * half : len(columns)]
        total, moment, energy, noise = sums[..., count:] - sums[..., :-count]
        inner = (index, slice(None), slice(half, -half))
        explained = match * np.abs(match) / (template @ template)
        slope_energy = (moment - total * columns[half:-half]) ** 2 / (place @ place)
        left = np.maximum(energy - total**2 / count - slope_energy - np.abs(explained), 0)
        height[inner] = match / (template @ template)
        significance[inner] = explained * count / noise
        quality[inner] = explained / (np.abs(explained) + left + noise)
        texture = quantile(np.abs(height[inner][::4]), 0.4) / 0.524
        allowed = np.where(height[inner] > _SALIENT * texture, _SALIENT_MISFIT, _MISFIT)
        misfit[inner] = (left - noise * (1 + 2 * np.sqrt(2 / count))) / np.maximum(explained, 1e-6 * noise)
        good[inner] = misfit[inner] < allowed
    good &= significance > _SIGNIFICANT**2
    # The smallest radius stands for single pixels, and the largest for everything larger.
    good[0] = good[-1] = False
    peaks = _strongest(quality, good, radii)
    size_index, view, column = peaks
    fraction = peak_offset(*(quality[size_index + step, view, column] for step in (-1, 0, 1)))
    radius = radii[size_index] * _RADIUS_RATIO**fraction
    return _Candidates(radius, height[peaks], np.sqrt(significance[peaks]), view, column, misfit[peaks] < _MISFIT / 2)


def _strongest(quality: Floats, good: Mask, radii: Floats) -> tuple[Ints, Ints, Ints]:
    """(radius index, view, column) of the good fits that beat every other radius and place nearby."""
    index = quality.argmax(axis=0)
    best = np.take_along_axis(quality, index[None], axis=0)[0]
    local = (best == ndimage.maximum_filter1d(best, 5, axis=1)) & np.take_along_axis(good, index[None], axis=0)[0]
    view, column = np.nonzero(local)
    keep = strongest(column[:, None] * 1.0, radii[index[local]], best[local], view)
    # Clustering compares all pairs.
    chosen = np.flatnonzero(keep)
    keep[chosen[np.argsort(-best[local][chosen])[_MOST_CANDIDATES:]]] = False
    return index[local][keep], view[keep], column[keep]


def _recurring(candidates: _Candidates, least: float) -> tuple[Floats, Floats, list[Ints]]:
    """The radii and heights round which at least `least` candidates gather, densest first, and those candidates."""
    features = np.log(np.column_stack([candidates.radius, candidates.height]).astype(float))
    # Noise scatters a radius and a height by about the inverse of the significance.
    tolerance = np.hypot([0.07, 0.15], 1.2 / candidates.significance[:, None])
    kinds: list[Floats] = []
    groups, index = [], np.arange(len(features))
    while len(features) >= least and len(kinds) < _MOST_KINDS:
        near = np.sum(((features[:, None] - features) / tolerance) ** 2, axis=2) < 1
        members = near[near.sum(axis=1).argmax()]
        if members.sum() < least:
            break
        kinds.append(np.median(features[members], axis=0))
        groups.append(index[members])
        apart = np.sum(((features - kinds[-1]) / tolerance) ** 2, axis=1) > 3
        features, tolerance, index = (part[apart & ~members] for part in (features, tolerance, index))
    radius, height = np.exp(np.reshape(kinds, (-1, 2))).T
    return radius, height, groups
