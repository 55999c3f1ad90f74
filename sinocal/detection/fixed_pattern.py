"""What stays put is not the sample: dust, the pixels' gains and the beam's profile.

Each view is taken as the pattern, plus a smooth background of its own, plus shadows that cover few of its pixels.
A marker that never leaves a pixel cannot be told from dust, and is taken out with it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from sinocal.model import Exposure, Scan
from sinocal.support.arrays import Floats, Mask, robust_std, spread_indices, whole
from sinocal.support.progress import stage

FALSE_ALARMS = 1e-3

_SAMPLE_PIXELS = 2**24
_MOST_FRAMES, _MOST_LINES = 48, 400
# With fewer views than the first, nothing can be said to stay; large frames get no more than the second.
_LEAST_VIEWS, _FEWEST_FRAMES = 5, 9
# What is smoother than this may differ from view to view.
_BACKGROUND_PX = 15
# A pixel must be free of shadows in this share of the views.
_CLEAR_SHARE = 0.2
_SHADOW_STDS = 3.0
_ROUNDS = 4


@stage("Looking for dust and uneven gains")
def without_fixed_pattern(scan: Scan) -> Scan | None:
    """The scan less what all its views share, or None if no single view would show that above its noise."""
    sample = _sample(scan)
    if len(sample) < _LEAST_VIEWS:
        return None
    pattern, scatter, count = _shared(sample)
    # Mirrored oddly, a slope has no kink at the detector's edge.
    padded = np.pad(pattern, _BACKGROUND_PX, "reflect", reflect_type="odd")
    sharp = (padded - _smooth(padded))[_BACKGROUND_PX:-_BACKGROUND_PX, _BACKGROUND_PX:-_BACKGROUND_PX]
    if not _matters(sharp, scatter):
        return None
    pattern -= sharp - _denoised(sharp, scatter**2 / count)
    pattern -= np.median(pattern)
    notes = (*scan.notes, "A pattern that all views share, such as dust or the pixels' gains, was taken out.")
    if scan.rows > 1 and scan.exposure.beam is not None:
        return replace(scan, exposure=replace(scan.exposure, beam=scan.exposure.beam * np.exp(-pattern)), notes=notes)
    sinogram = scan.sinogram() - pattern if scan.rows == 1 else None
    return replace(
        scan, stored=lambda view: scan.view(view) - pattern, exposure=Exposure(), notes=notes, _sinogram=sinogram
    )


def _sample(scan: Scan) -> Floats:
    """Some views that are not blank, as (views, rows, columns), each about a level of 0."""
    most = _MOST_LINES if scan.rows == 1 else _MOST_FRAMES
    views = spread_indices(scan.views, int(np.clip(_SAMPLE_PIXELS // (scan.rows * scan.columns), _FEWEST_FRAMES, most)))
    sample, count = np.empty((len(views), scan.rows, scan.columns), dtype=np.float32), 0
    for view in views:
        values = whole(scan.view(int(view)))
        if np.ptp(values) > 0:
            sample[count] = values - values.mean()
            count += 1
    return sample[:count]


def _smooth(images: Floats, size: int = _BACKGROUND_PX) -> Floats:
    """The mean of a box round each pixel."""
    return ndimage.uniform_filter(images, size, axes=(-2, -1) if images.shape[-2] > 1 else (-1,))


def _shared(sample: Floats) -> tuple[Floats, Floats, Floats]:
    """The pattern, the views' scatter about it, and in how many views each pixel is clear of shadows."""
    pattern = np.median(sample, axis=0)
    clear: Mask = np.ones(sample.shape, dtype=bool)
    detail = np.empty_like(sample)
    for step in range(_ROUNDS):
        for view, values in enumerate(sample):
            left, weight = values - pattern, clear[view] + np.float32(1e-3)
            detail[view] = left - _smooth(_smooth(left * weight)) / _smooth(_smooth(weight))
        local = _smooth(detail, 3)
        some = local.ravel()[:: local.size // 100_000 | 1]
        local *= np.sign(np.sum(some.astype(float) ** 3)) or 1
        # Shadows all point one way, so a low quantile sees past one that lingers. Not at first, though:
        # until the backgrounds leave the shadows out, each lies in a hollow.
        share, noise = 0.5 if step == 0 else _CLEAR_SHARE, robust_std(some)
        rank = int(share * len(sample))
        local -= np.partition(local, rank, axis=0)[rank] - float(special.ndtri(share) * noise)
        clear = local <= _SHADOW_STDS * noise
        used = clear & (local >= -_SHADOW_STDS * noise)
        count = np.maximum(used.sum(axis=0, dtype=np.float32), 1)
        change = np.sum(detail, axis=0, where=used) / count
        pattern += change
    detail -= change
    scatter = 1.4826 * np.median(np.abs(detail, out=detail), axis=0, overwrite_input=True)
    # A scan without noise has no scatter to measure the pattern by.
    return pattern, np.maximum(_smooth(scatter, 3), 1e-3 * np.ptp(pattern) + 1e-9), count


def _matters(sharp: Floats, scatter: Floats) -> bool:
    """Whether one view's noise would rarely give a speck as strong as the pattern's strongest, or as much grain."""
    size, ratio = sharp.size, sharp / scatter
    speck = np.abs(_smooth(ratio, 3)).max() * (3 if len(sharp) > 1 else np.sqrt(3))
    grain = np.diff(ratio.mean(axis=0) * np.sqrt(len(sharp)), 2) / np.sqrt(6)
    rough = len(grain) * robust_std(grain) ** 2 > special.chdtri(max(len(grain), 1), FALSE_ALARMS)
    return bool(speck > -special.ndtri(FALSE_ALARMS / (2 * size)) or rough)


def _denoised(sharp: Floats, variance: Floats) -> Floats:
    """A local Wiener filter (Lee, 1980). What whole columns or rows share is known far better, and is kept."""
    lines = np.zeros_like(sharp)
    if len(sharp) > 1:
        lines += np.median(sharp, axis=0)
        lines += np.median(sharp - lines, axis=1, keepdims=True)
    rest = sharp - lines
    return lines + rest * (1 - 1 / np.maximum(_smooth(rest**2 / variance, 5), 1))
