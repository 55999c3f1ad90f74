"""Pixels and views that cannot be trusted: dead columns, zingers, and a beam that dropped out."""

import numpy as np

from sinocal.support.arrays import Floats, Ints, Mask, filled, listed, median, robust_std, spread_indices

# To lose more than this share of the pixels hints at wrong flats, darks or values. Less is any detector's lot.
LARGE_SHARE = 0.05
_SAMPLE_VIEWS = 48
_WIDEST_DEAD_RUN = 8
# In standard deviations of one pixel's noise.
_STRIPE = 4.0
_ZINGER = 7.0
# A view that gets under a twentieth of the usual beam has lost it.
_DROPOUT = np.log(20)


def mask_defects(attenuation: Floats) -> tuple[str, ...]:
    """Set a sinogram's defects to NaN in place. Gives warnings only if they cost a large share of it."""
    before = ~np.isnan(attenuation)
    found = mask_and_describe(attenuation)
    return found if is_large_loss(attenuation, before) else ()


def is_large_loss(attenuation: Floats, wanted: Mask) -> bool:
    """Whether many of a sinogram's `wanted` pixels are NaN. Blank views do not count, since they are flagged."""
    return bool(lost_pixels(attenuation, wanted) > LARGE_SHARE * wanted.sum())


def lost_pixels(attenuation: Floats, wanted: Mask) -> int:
    """How many of the `wanted` pixels are NaN, in the views that are not blank."""
    lost = np.isnan(attenuation)
    return int(np.count_nonzero((lost & wanted)[~lost.all(axis=1)]))


def mask_and_describe(attenuation: Floats, stuck: Mask | None = None, *, few_counts: bool = False) -> tuple[str, ...]:
    """Set a sinogram's blank views, bad columns and zingers to NaN in place, and describe the last two.

    `stuck` columns never change. With `few_counts`, a pixel that gets no photon is no defect.
    """
    blank = _blank_views(attenuation)
    attenuation[blank] = np.nan
    if blank.all() or attenuation.shape[1] < 16:
        return ()
    found = []
    lit = np.flatnonzero(~blank)
    some = attenuation[lit[spread_indices(len(lit), _SAMPLE_VIEWS)]]
    sample = filled(some)
    # What was interpolated has no noise.
    bends = np.diff(sample, 2, axis=1)[~np.isnan(some[:, 1:-1])]
    noise = robust_std(bends[bends != 0]) / np.sqrt(6)
    dead = _stripes(sample, noise) | _narrow_runs(stuck, attenuation.shape[1])
    if dead.any():
        attenuation[:, dead] = np.nan
        found.append(f"Dead or hot columns were masked: {listed(np.flatnonzero(dead))}.")
    view, column = _zingers(attenuation, noise, median(sample), few_counts)
    if len(view):
        attenuation[view, column] = np.nan
        found.append(f"Zingers (single pixels far from their neighbours) were masked: {len(view)} in all.")
    return tuple(found)


def _blank_views(attenuation: Floats) -> Mask:
    sample = np.sort(attenuation[:, spread_indices(attenuation.shape[1], 257)], axis=1)
    trusted = np.isfinite(sample).sum(axis=1)
    level = sample[np.arange(len(sample)), trusted // 2]
    blank = (trusted <= 0.5 * np.median(trusted)) | (trusted < 2)
    blank |= np.fmax.reduce(attenuation, axis=1) == np.fmin.reduce(attenuation, axis=1)
    if blank.all():
        return np.asarray(blank)
    return blank | lost_the_beam(level, level[~blank])


def lost_the_beam(level: Floats, usual_levels: Floats) -> Mask:
    """Which views' median attenuation lies far above the usual ones, and far beyond their scatter."""
    usual = np.median(usual_levels)
    return np.asarray(level - usual > max(_DROPOUT, 6 * robust_std(usual_levels - usual)))


def _narrow_runs(stuck: Mask | None, columns: int) -> Mask:
    """Wide runs of constant columns are padding or empty space, not defects."""
    narrow = np.zeros(columns, dtype=bool)
    if stuck is not None:
        edges = np.flatnonzero(np.diff(stuck, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            narrow[first:end] = end - first <= _WIDEST_DEAD_RUN
    return narrow


def _stripes(sample: Floats, noise: float) -> Mask:
    """Single columns that stand out from both neighbours in most views."""
    padded = np.pad(sample, ((0, 0), (2, 2)), mode="reflect")
    excess, flanks = _spikes(*(padded[:, k : k + sample.shape[1]] for k in range(5)))
    height = np.abs(np.median(excess, axis=0))
    return np.asarray((height > _STRIPE * noise) & (height > np.median(flanks, axis=0)))


def _spikes(far_left: Floats, left: Floats, here: Floats, right: Floats, far_right: Floats) -> tuple[Floats, Floats]:
    """How far a pixel lies beyond both neighbours, and how steep their own flanks are.

    The smallest marker's flanks are steeper than its tip, and a spike has no flanks.
    """
    excess = here - np.clip(here, np.minimum(left, right), np.maximum(left, right))
    return excess, np.abs(left - far_left) + np.abs(right - far_right)


def _zingers(attenuation: Floats, noise: float, level: float, only_bright: bool) -> tuple[Ints, Ints]:
    steep = np.abs(np.diff(attenuation[:, 1:-1], axis=1)) > _ZINGER * noise
    view, column = np.nonzero(steep[:, 1:] & steep[:, :-1])
    excess, flanks = _spikes(*(attenuation[view, column + k] for k in range(5)))
    # In a deep shadow few photons arrive, and the noise is larger.
    depth = np.clip((attenuation[view, column + 1] + attenuation[view, column + 3]) / 2 - level, 0, 6)
    spike = (np.abs(excess) > _ZINGER * noise * np.exp(depth / 2)) & ~(np.abs(excess) < 1.5 * flanks)
    if only_bright:
        spike &= excess < 0
    return view[spike], column[spike] + 2
