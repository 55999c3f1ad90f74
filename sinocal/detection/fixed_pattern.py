"""What stays put is not the sample: dust, the pixels' gains and the beam's profile.

Each view is taken as the pattern, plus a smooth background of its own, plus shadows that cover few of its pixels.
A marker that never leaves a pixel cannot be told from dust, and is taken out with it.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sinocal.model import Exposure, Scan, Stored
from sinocal.model.scan import included
from sinocal.support.arrays import (
    Floats,
    Mask,
    median_image,
    robust_std,
    sorted_images,
    spread_indices,
    whole,
    window_sums,
)
from sinocal.support.progress import tracked
from sinocal.support.strips import by_strips, strips
from sinocal.support.threads import streamed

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
# Beyond this, a row has next to no say in the pattern of another.
_REACH_PX = 2 * _BACKGROUND_PX


def without_fixed_pattern(scan: Scan) -> Scan | None:
    """The scan less what all its views share, or None if no single view would show that above its noise."""
    sample = _sample(scan)
    if len(sample) < _LEAST_VIEWS:
        return None
    pattern, scatter, count = np.empty((3, scan.rows, scan.columns), np.float32)

    def learn(rows: slice) -> None:
        first = max(rows.start - _REACH_PX, 0)
        part = slice(first, rows.stop + _REACH_PX)
        views = np.array(
            [np.nan_to_num(whole(scan.exposure.attenuation(frame, part)) - level) for frame, level in sample]
        )
        for image, values in zip((pattern, scatter, count), _shared(views), strict=True):
            image[rows] = values[rows.start - first : rows.stop - first]

    parts = strips(pattern.shape, 6 * _REACH_PX)
    for _ in tracked(streamed(learn, parts, 2 * pattern.size), "Looking for dust and uneven gains", len(parts)):
        pass
    del sample[:]
    sharp = by_strips(_sharp, pattern, margin=_BACKGROUND_PX)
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


def _sample(scan: Scan) -> list[tuple[Stored, float]]:
    """Some views that are not blank, as they are stored, each with its mean attenuation."""
    most, sample = _MOST_LINES if scan.rows == 1 else _MOST_FRAMES, []
    count = int(np.clip(_SAMPLE_PIXELS // (scan.rows * scan.columns), _FEWEST_FRAMES, most))
    views = included(scan)
    for frame in map(scan.stored, views[spread_indices(len(views), count)].tolist()):
        values = whole(scan.exposure.attenuation(frame))
        if np.ptp(values) > 0:
            sample.append((frame, float(values.mean())))
    return sample


def _sharp(pattern: Floats) -> Floats:
    # Mirrored oddly, a slope has no kink at the detector's edge.
    padded = np.pad(pattern, _BACKGROUND_PX, "reflect", reflect_type="odd")
    return (padded - _smooth(padded))[_BACKGROUND_PX:-_BACKGROUND_PX, _BACKGROUND_PX:-_BACKGROUND_PX]


def _smooth(images: Floats, size: int = _BACKGROUND_PX) -> Floats:
    """The mean of a box round each pixel."""
    box = size if images.shape[-2] > 1 else 1, size
    edges = [(0, 0)] * (images.ndim - 2) + [(side // 2, side // 2) for side in box]
    return np.asarray(window_sums(np.pad(images, edges, "symmetric"), box) / (box[0] * size))


def _shared(sample: Floats) -> tuple[Floats, Floats, Floats]:
    """The pattern, the views' scatter about it, and in how many views each pixel is clear of shadows."""
    pattern = median_image(sample)
    clear: Mask = np.ones(sample.shape, dtype=bool)
    detail, local = np.empty((2, *sample.shape), np.float32)
    for step in range(_ROUNDS):
        for view, values in enumerate(sample):
            left, weight = values - pattern, clear[view] + np.float32(1e-3)
            detail[view] = left - _smooth(_smooth(left * weight)) / _smooth(_smooth(weight))
            local[view] = _smooth(detail[view], 3)
        some = local.ravel()[:: local.size // 100_000 | 1]
        local *= np.sign(np.square(some, dtype=float) @ some) or 1
        # Shadows all point one way, so a low quantile sees past one that lingers. Not at first, though:
        # until the backgrounds leave the shadows out, each lies in a hollow.
        share, noise = 0.5 if step == 0 else _CLEAR_SHARE, robust_std(some)
        rank = int(share * len(sample))
        local -= sorted_images(local)[rank] - float(special.ndtri(share) * noise)
        clear = local <= _SHADOW_STDS * noise
        used = clear & (local >= -_SHADOW_STDS * noise)
        count = np.maximum(used.sum(axis=0, dtype=np.float32), 1)
        change = np.sum(detail * used, axis=0) / count
        pattern += change
    detail -= change
    scatter = 1.4826 * median_image(np.abs(detail, out=detail))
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
