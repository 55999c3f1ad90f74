"""Whether the markers are peaks in some lines of stored values, as in attenuation, or dips, as in intensity."""

import numpy as np

from sinocal.detection.noise import weigh
from sinocal.detection.sizes import LEAST_COLUMNS, count_round_shadows
from sinocal.model import LARGEST_ATTENUATION
from sinocal.model.scan import LARGEST_VALUE
from sinocal.support.arrays import Floats, filled, median, robust_std

_WIDTHS_PX = (2, 4, 8, 16, 32, 64)


def markers_are_peaks(lines: Floats) -> bool:
    """Two quick signs decide where they agree. Where they do not, the reading with more round shadows wins."""
    lines = lines[np.isfinite(lines).any(axis=1)]
    if lines.shape[1] < LEAST_COLUMNS or not len(lines):
        return True
    lines = lines / max(float(np.nanmax(np.abs(lines))) / LARGEST_VALUE, 1)
    values = filled(lines.astype(float))
    # A median of five drops zingers and bad columns, which may point either way.
    values = _median_of_five(*(values[:, k : values.shape[1] - 4 + k] for k in range(5)))
    # An object attenuates most in its middle, but so does nothing at all under a beam that is brightest there.
    left, *middle, right = (part.mean() for part in np.array_split(values, 4, axis=1))
    narrow_peaks = _narrow_features(values) >= 0
    # Large values are mostly counts, so they are never taken for attenuation on the quick signs alone.
    counts = median(values) > LARGEST_ATTENUATION
    if narrow_peaks == (sum(middle) >= left + right) and not (narrow_peaks and counts):
        return narrow_peaks
    as_peaks = count_round_shadows(weigh(lines), 0.0 if counts else 0.3)
    as_dips = count_round_shadows(weigh(-np.log(np.maximum(lines, values.min())) if values.min() > 0 else -lines), 0.3)
    return narrow_peaks if as_peaks == as_dips else as_peaks > as_dips * (2 if counts else 1)


def _median_of_five(a: Floats, b: Floats, c: Floats, d: Floats, e: Floats) -> Floats:
    """Neither the least nor the greatest of the first four can be it."""
    one, other = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(one, other), np.maximum(one, other))


def _narrow_features(values: Floats) -> float:
    """Positive if places rise above both their sides more than they fall below. Gaps between large markers mislead."""
    sums = np.cumsum(values, axis=1)
    verdict = 0.0
    for width in _WIDTHS_PX:
        gap = 3 * width // 2
        if 2 * gap + width < values.shape[1] / 2:
            means = (sums[:, width:] - sums[:, :-width]) / width
            left, right = means[:, gap:-gap] - means[:, : -2 * gap], means[:, gap:-gap] - means[:, 2 * gap :]
            beyond = np.maximum(np.minimum(left, right), 0) + np.minimum(np.maximum(left, right), 0)
            usual = robust_std(left + right) + 0.01 * np.abs(beyond).max() + 1e-30
            verdict += float(np.mean(beyond * (beyond / usual) ** 2) / usual) / width
    return verdict
