"""Whether the narrow features of some lines are peaks, as markers are in attenuation, or dips."""

import numpy as np

from sinocal.arrays import Floats, filled, robust_std

_WIDTHS_PX = (2, 4, 8, 16, 32, 64)
# The gaps between large, crowded markers are as narrow as the markers, so a slight lead decides nothing.
_DECISIVE = 0.6


def has_peaks(lines: Floats) -> bool:
    """Compare how far places rise above both their sides with how far they fall below, at several widths."""
    values = filled(lines[np.isfinite(lines).any(axis=1)].astype(float))
    if values.shape[1] < 16 or not len(values):
        return True
    # A median of five drops zingers and bad columns, which may point either way.
    values = np.sort(np.lib.stride_tricks.sliding_window_view(values, 5, axis=1), axis=2)[..., 2]
    sums = np.cumsum(values, axis=1)
    verdict, total = 0.0, 1e-30
    for width in _WIDTHS_PX:
        gap = 3 * width // 2
        if 2 * gap + width < values.shape[1] / 2:
            means = (sums[:, width:] - sums[:, :-width]) / width
            left, right = means[:, gap:-gap] - means[:, : -2 * gap], means[:, gap:-gap] - means[:, 2 * gap :]
            beyond = np.maximum(np.minimum(left, right), 0) + np.minimum(np.maximum(left, right), 0)
            usual = robust_std(left + right) + 0.01 * np.abs(beyond).max() + 1e-30
            verdict += float(np.mean((beyond / usual) ** 3)) / width
            total += float(np.mean(np.abs(beyond / usual) ** 3)) / width
    if abs(verdict) > _DECISIVE * total:
        return verdict > 0
    # An object attenuates most in its middle.
    left, *middle, right = (part.mean() for part in np.array_split(values, 4, axis=1))
    dome = (sum(middle) - left - right) / (2 * values.std(axis=1).mean() + 1e-30)
    return bool(verdict / total + dome >= 0)
