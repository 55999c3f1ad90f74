"""A first guess: which way the axis runs, and where it is."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from sinocal.markerless.frames import Frames
from sinocal.support.arrays import Floats, Ints, peak_offset, spread_indices, tukey, wrapped

# Views this far from opposite no longer look like each other's mirror image.
_WIDEST_GAP = np.radians(6)
_LEAST_OVERLAP = 0.04
_MOST_PAIRS = 24
# Another mirror line may be at most this sure, against the best.
_RIVAL = 0.7
# Of the slopes that are matched. The coarser one serves a low dose.
_SCALES = (1, 3)
# Jumps that vary by less than this, in pixels of the small copies, are within the reach of the low orders.
_JUMP_PIXELS = 10
# The share of their pattern that views must have in common to be matched.
_ALIKE = 0.6
# What air on both sides counts for, against the sums' changes.
_AIR = 6.0


def lies_on_its_side(frames: Frames) -> bool:
    """Sums at right angles to the axis are the same in every view. Their spectra show that, wherever they lie."""

    def change(profiles: Floats) -> tuple[float, float]:
        """How much the spectra change, and how much noise would."""
        slopes = np.diff(profiles, axis=1)
        slopes -= slopes.mean(axis=1, keepdims=True)
        size = np.abs(fft.rfft(slopes * tukey(slopes.shape[1], 0.3), norm="ortho"))[:, 1:]
        gain, slow = np.sin(np.pi * np.arange(1, size.shape[1] + 1) / slopes.shape[1]) ** 2, max(size.shape[1] // 3, 3)
        varying = size.var(axis=0)
        return varying[:slow].sum(), np.median(varying[slow:] / gain[slow:]) * gain[:slow].sum()

    (across, _), (along, noise) = (change(frames.values.sum(axis=axis)) for axis in (1, 2))
    # A sample is held along its axis, and so mostly has its air to the sides.
    turned = replace(frames, values=frames.values.swapaxes(1, 2), u=frames.w, w=frames.u)
    air = int(turned.levelled().fits) - int(frames.levelled().fits)
    return bool(along * _AIR**air > 2 * max(across, noise))


def opposite_views(angle: Floats) -> tuple[Ints, Ints]:
    """The pairs that come nearest to half a turn apart, if any come near."""
    gaps = np.abs(wrapped(angle[:, None] - angle - np.pi))
    gap = gaps.min(axis=1)
    first = np.flatnonzero(gap <= min(gap.min() + 0.6 * np.ptp(angle) / len(angle), _WIDEST_GAP))
    first = first[spread_indices(len(first), _MOST_PAIRS)]
    return first, gaps.argmin(axis=1)[first]


def first_shifts(frames: Frames, angle: Floats) -> tuple[float | None, Floats]:
    """The axis' place if anything shows it, and each view's own shift from there as far as its centre of mass does."""
    if not frames.fits:
        return _mirror_line(frames, *opposite_views(angle)), 0 * angle
    lines = frames.values.mean(axis=1, dtype=float)
    middle = np.clip(lines @ frames.u / (lines.sum(axis=1) + 1e-30), frames.u[0], frames.u[-1])
    design = np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])
    fitted = np.linalg.lstsq(design, middle)[0]
    return float(np.clip(fitted[0], frames.u[0], frames.u[-1])), middle - design @ fitted


def first_lifts(frames: Frames) -> Floats:
    """Each view's shift along the axis, where the rows hold the whole object: their sums are then alike in all."""
    views, rows, _ = frames.values.shape
    if not frames.fits:
        return np.zeros(views)
    slopes = ndimage.gaussian_filter1d(frames.values.mean(axis=2, dtype=float), 1, order=1, mode="nearest")
    spectra, lags = fft.rfft(slopes * tukey(rows, 0.2), 2 * rows), np.arange(-rows // 4, rows // 4 + 1)
    template, sureness = spectra[views // 2], 0.0
    for _ in range(2):
        match = fft.irfft(spectra * template.conj())
        best = lags[match[:, lags].argmax(axis=1)]
        lift = best + peak_offset(*(match[np.arange(views), best + side] for side in (-1, 0, 1)))
        template = np.mean(spectra * np.exp(2j * np.pi * np.outer(lift, fft.rfftfreq(2 * rows))), axis=0)
        sureness = np.sum(np.abs(template) ** 2) / (np.sum(np.abs(spectra) ** 2) / views + 1e-30)
    return np.asarray((lift - lift.mean()) * (frames.w[1] - frames.w[0]) * (sureness > _ALIKE))


def jumps(frames: Frames, angle: Floats) -> Floats:
    """Shifts (2, views) across and along the axis from matching each view to the next, if they are large.

    The object's own motion and the sum's errors are both slow, and are taken out together.
    """
    views, rows, columns = frames.values.shape
    detail = frames.values - ndimage.uniform_filter(frames.values, (1, max(rows // 4, 1), columns // 4))
    taper = np.outer(tukey(rows, 0.3), tukey(columns, 0.3)).astype(np.float32)
    spectra = fft.rfft2(detail * taper)
    match = fft.irfft2(spectra[1:] * spectra[:-1].conj(), (rows, columns)).reshape(views - 1, -1)
    peak, alike = match.argmax(axis=1), match.max(axis=1) / (np.sum((detail[1:] * taper) ** 2, axis=(1, 2)) + 1e-30)
    size = np.array([[columns], [rows]])
    steps = (np.array([peak % columns, peak // columns]) + size // 2) % size - size // 2
    if np.std(np.diff(steps), axis=1).max() < _JUMP_PIXELS or np.median(alike) < _ALIKE:
        return np.zeros((2, views))
    pixel = np.ptp(frames.u) / (columns - 1), np.ptp(frames.w) / max(rows - 1, 1)
    shifts = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1).T * pixel
    slow = np.column_stack([np.ones(views), np.cos(angle), np.sin(angle), angle])
    return np.asarray(shifts - slow @ np.linalg.lstsq(slow, shifts)[0]).T


def _mirror_line(frames: Frames, first: Ints, second: Ints) -> float | None:
    """The one column about which opposite views are most surely mirror images, however little they then overlap."""
    if not len(first):
        return None
    columns, blur = len(frames.u), max(len(frames.w) / 16, 1e-3)
    ones, sureness = np.ones(columns), np.zeros(2 * columns - 1)
    overlap = np.convolve(ones, ones)
    for scale in _SCALES:
        one, other = (
            ndimage.gaussian_filter(frames.values[views], (0, blur, scale * max(columns / 300, 1)), order=(0, 0, 1))
            .reshape(-1, columns)
            .astype(float)
            for views in (first, second)
        )
        match = -fft.irfft(np.sum(fft.rfft(one, 2 * columns) * fft.rfft(other, 2 * columns), axis=0))[:-1]
        energy = np.convolve(np.sum(one**2 + other**2, axis=0) / 2, ones)
        correlation = np.clip(match / (energy + 1e-3 * energy.max() + 1e-30), -0.999, 0.999)
        sureness += np.arctanh(correlation) * np.sqrt(overlap / scale)
    sureness *= overlap >= max(_LEAST_OVERLAP * columns, 6)
    best = int(sureness.argmax())
    # Only the two ends of half a turn are opposite, and noise can match them about another column.
    stretch = ndimage.label(sureness > 0)[0]
    if len(first) < _MOST_PAIRS / 2 and sureness[stretch != stretch[best]].max(initial=0) > _RIVAL * sureness[best]:
        return None
    return float(np.interp(best / 2, np.arange(columns), frames.u))
