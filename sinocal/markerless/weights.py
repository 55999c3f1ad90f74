"""Which pixels are line integrals, and how much each may count.

A weight is 0 for a masked or dead area, for padding, for a seam and for an opaque bar. Every estimator compares the
views' slopes along their rows, so these areas are mended by setting their slopes to 0 (Pérez, Gangnet and Blake,
"Poisson image editing", 2003, in one dimension). Cauchy's weights then lower whatever stands out from the usual size.

Images are (views, rows, columns).
"""

import numpy as np
from scipy import ndimage

from sinocal.support.arrays import Floats, Mask, quantile, robust_std, spread_indices, whole

# Gaps that are narrower than this many pixels are interpolated, and keep their weight.
_NARROW = 4
# A real outline rises as a square root, whose first step is at most three times its third. A seam is far more abrupt,
# and has no such tail over so many pixels.
_ABRUPT, _TAIL = 6, 8
# In standard deviations of the noise.
_SPOT = 6
# Air lies this share of the values' range above their least, at most.
_AIR = 0.05
# This share of the pixels is taken to be sound, and sets the usual size.
_SOUND = 0.75
# Cauchy's weight is halved at this many times the usual power.
_CAUCHY = 3
# What lies this many times a usual view's range above a view's least value is opaque.
_OPAQUE = 2.5


def mended(values: Floats) -> tuple[Floats, Floats]:
    """The views without holes, spots and steps, and their weights."""
    unusable = np.isnan(values)
    if unusable.any():
        values = _interpolated(values)
        hole = np.ones((1, min(_NARROW, values.shape[1]), _NARROW), dtype=bool)
        unusable = ndimage.binary_opening(unusable, hole)
    unusable |= _padding(values)
    if values.shape[1] > 1:
        unusable |= _padding(values.swapaxes(1, 2)).swapaxes(1, 2)
        values = _without_spots(values)
    unusable |= _seams(values)
    weights = (~unusable).astype(np.float32)
    if unusable.any():
        values = _without_steps(values, weights)
    return values, weights


def _interpolated(values: Floats) -> Floats:
    """Without NaNs. A view that has nothing else becomes 0."""
    holed = np.flatnonzero(np.isnan(values).any(axis=(1, 2)))
    values = values.copy()
    for view in holed:
        values[view] = np.nan_to_num(whole(values[view]))
    return values


def _padding(values: Floats) -> Mask:
    """Runs of one value at either end of the rows, unless they are air that was measured without noise."""
    padded = np.zeros(values.shape, dtype=bool)
    for side in (np.s_[...], np.s_[..., ::-1]):
        lines = values[side]
        has_run = (lines[..., :_NARROW] == lines[..., :1]).all(axis=2)
        lines = lines[has_run]
        run = np.logical_and.accumulate(lines == lines[:, :1], axis=1)
        ends = run.sum(axis=1)
        inner = np.flatnonzero(ends < lines.shape[1] - _NARROW)
        # By chance, a few lines of a noisy image begin with equal values.
        if len(inner) < max(has_run.size / 8, 1):
            continue
        last, second, fourth = (lines[inner, ends[inner] + offset] for offset in (-1, 1, 3))
        is_abrupt = np.median(np.abs(second - last)) > _ABRUPT * np.median(np.abs(fourth - second))
        low, high = quantile(values, 0.01), quantile(values, 0.99)
        if is_abrupt or np.median(last) > low + _AIR * (high - low):
            padded[side][has_run] |= run
    return ndimage.binary_dilation(padded, np.ones((1, 1, 3), dtype=bool)) if padded.any() else padded


def _without_spots(values: Floats) -> Floats:
    """Spots of one or two pixels are clipped to the range of the pixels around them."""
    padded = np.pad(values, ((0, 0), (2, 2), (2, 2)), mode="reflect")
    above, below, left, right = padded[:, :-4, 2:-2], padded[:, 4:, 2:-2], padded[:, 2:-2, :-4], padded[:, 2:-2, 4:]
    low = np.minimum(np.minimum(above, below), np.minimum(left, right))
    high = np.maximum(np.maximum(above, below), np.maximum(left, right))
    noise = robust_std(np.diff(values[:, ::4], 2, axis=2)) / 6**0.5
    clipped = np.clip(values, low, high)
    return np.where(np.abs(values - clipped) > _SPOT * noise + (high - low), clipped, values)


def _seams(values: Floats) -> Mask:
    """Columns towards either side at which all rows of a view step at once, as where it was rolled."""
    lines = values.mean(axis=1)
    slopes = np.diff(lines, axis=1)
    slopes -= np.median(slopes, axis=1, keepdims=True)
    size = np.abs(slopes)
    tail = np.pad(np.ones(_TAIL), (0, _TAIL + 3))
    around = ndimage.maximum_filter(size, footprint=[tail + tail[::-1]], mode="mirror")
    rise = np.maximum(*(np.abs(ndimage.correlate1d(slopes, side, mode="constant")) for side in (tail, tail[::-1])))
    steps = (size > _ABRUPT * around) & (size > _ABRUPT / 2 * rise)
    steps[:, lines.shape[1] // 4 : -lines.shape[1] // 4] = False
    return (np.pad(steps, ((0, 0), (0, 1))) | np.pad(steps, ((0, 0), (1, 0))))[:, None]


def _without_steps(values: Floats, weights: Floats) -> Floats:
    """Level wherever a weight is 0, and with each row's weighted mean as it was."""
    slopes = np.diff(values, axis=2) * weights[..., 1:] * weights[..., :-1]
    level = np.cumsum(np.pad(slopes, ((0, 0), (0, 0), (1, 0))), axis=2)
    return level + weighted_mean(values - level, weights)


def without_fixed_seams(values: Floats, weights: Floats) -> None:
    """Take out, in place, the seams that noise hides in each view, but not in their mean."""
    seams = _seams(values.mean(axis=0, keepdims=True))
    if seams.any():
        weights *= ~seams
        values[...] = _without_steps(values, weights)


def without_opaque_sides(values: Floats, weights: Floats, usual_range: float) -> None:
    """Take out, in place, what reaches in from a side and is far denser than anything in a usual view: a grid bar."""
    lines = values[:, :: -(-values.shape[1] // 16)].reshape(len(values), -1)
    least = np.quantile(lines, 0.02, axis=1)
    for view in np.flatnonzero(lines.max(axis=1) > least + _OPAQUE * usual_range):
        dense = values[view] > least[view] + _OPAQUE * usual_range
        hidden = np.logical_and.accumulate(dense, axis=1) | np.logical_and.accumulate(dense[:, ::-1], axis=1)[:, ::-1]
        if hidden.any():
            # Its edge is soft.
            weights[view] *= ~ndimage.maximum_filter(hidden, 2 * (values.shape[2] // 40) + 3)
            values[view] = _without_steps(values[view][None], weights[view][None])[0]


def usual_range(values: Floats) -> float:
    """From the least to the greatest value in a view."""
    lines = values[spread_indices(len(values), 15), :: -(-values.shape[1] // 16)]
    return float(np.median(np.diff(np.quantile(lines, [0.005, 0.995], axis=(1, 2)), axis=0)))


def weighted_mean(values: Floats, weights: Floats) -> Floats:
    """Of each row, as a column."""
    sums = np.einsum("...c,...c->...", values, weights) / (weights.sum(axis=-1) + np.float32(1e-9))
    return np.asarray(sums[..., None])


def cauchy_weights(power: Floats, weights: Floats) -> Floats:
    """The weights, lowered where the local `power` of a residual is far above the usual one. They scale amplitudes."""
    sample = power.ravel()[::7][weights.ravel()[::7] > 0.5]
    if not sample.size:
        return weights
    # Where most of the field is air without noise, the quantile is 0.
    usual = max(quantile(sample, _SOUND), 0.05 * float(sample.mean()), 1e-30)
    return np.asarray(weights / np.sqrt(1 + power / np.float32(_CAUCHY * usual)))


def faded(weights: Floats, rows: int, columns: int) -> Floats:
    """The weights, rising from 0 over so many pixels from each edge of the detector and of a hole."""
    sizes = (1, 2 * rows + 1 if weights.shape[1] > 1 else 1, 2 * columns + 1)
    ramp = np.clip(2 * ndimage.uniform_filter(weights, sizes, mode="constant") - 1, 0, 1)
    return np.asarray(weights * ramp * ramp * (3 - 2 * ramp))
