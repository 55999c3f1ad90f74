"""The gap between the two ends of half a turn, which gives the arc of a scan that came without angles.

Mirrored about the axis, the last views lead up to the first ones. Two views that lie t apart differ by a mean square
D(t), the structure function, which the views at either end show. Across a gap g,

    M(k, l) = D(|g + k + l|) + c,

for the views that lie k after the first and l before the last. The constant c is whatever is not mirrored, such as the
detector's own pattern. A wrong centre or a moving stage would shift whole views, so their shifts are taken out.
The error of g comes from a jackknife over strips of columns.
"""

from dataclasses import replace

import numpy as np

from sinocal.markerless.moves import steady_beam, upright, with_shifts
from sinocal.markerless.neighbours import register
from sinocal.markerless.views import Views
from sinocal.markerless.weights import faded
from sinocal.support.arrays import Floats, peak_offset

# The gaps that are tried, the tilts of the axis, and how far from the ends views are compared across the gap.
_GAPS, _TILTS, _REACH = np.radians(np.linspace(-7, 14, 421)), np.radians(np.linspace(-4, 4, 17)), np.radians(2)
_STRIPS = 8


def gap_between_the_ends(views: Views, angle: Floats, centre: float) -> tuple[float, float]:
    """Half a turn less the arc, and its standard deviation. Both are in the unit of `angle`, which spans about that."""
    step = float(np.ptp(angle)) / (len(angle) - 1)
    reach = max(_REACH, 2.5 * step)
    count = min(int((reach + _GAPS[-1]) / step) + 2, len(angle) // 2)
    ends = np.r_[:count, -1 : -count - 1 : -1]
    # Detail of this size lasts for a few steps.
    size = max(step * views.width / views.pixel / 4, 1.5)
    mismatch = _mismatches(_joined(views.select(ends), centre, size), size)
    from_the_end = np.abs(angle[ends] - np.repeat(angle[[0, -1]], count))
    gap, *others = (_best_gap(mismatch.sum(axis=0) - strip, from_the_end, reach) for strip in (0, *mismatch))
    if gap in _GAPS[[0, -1]]:
        return gap, np.inf
    return gap, float(np.std(others) * np.sqrt(len(others) - 1))


def _joined(ends: Views, centre: float, size: float) -> Views:
    """The first half upright about the axis, and the second half mirrored. All are registered to the first view."""
    count, reach = len(ends.values) // 2, ends.width / 2 - abs(centre)

    def placed(views: Views, tilt: float, shifts: Floats) -> Views:
        half = len(views.values) // 2
        both = upright(views, with_shifts(steady_beam(np.zeros(2 * half), centre, tilt), shifts), reach)
        for part in (both.values, both.weights):
            part[half:] = part[half:, :, ::-1].copy()
        return both

    def registered(tilt: float) -> tuple[float, Floats]:
        pair = placed(ends.select(np.array([0, count])), tilt, np.zeros(2))
        pair = replace(pair, values=pair.slopes(size))
        found = register(pair.select(slice(1)), pair.select(slice(1, 2)), pair.pixel)
        return float(found.correlations[0]), found.steps[0]

    tilt = 0.0
    if ends.is_stack:
        correlations = np.array([registered(tilt)[0] for tilt in _TILTS])
        best = int(np.clip(correlations.argmax(), 1, len(_TILTS) - 2))
        tilt = float(_TILTS[best] + peak_offset(*correlations[best - 1 : best + 2]) * (_TILTS[1] - _TILTS[0]))
    across, along = registered(tilt)[1] / 2
    joined = placed(ends, tilt, np.repeat([[-across, -along], [-across, along]], count, axis=0))
    detail = replace(joined, values=joined.slopes(size))
    steps = register(detail.select(slice(-1)), detail.select(slice(1, None)), detail.pixel).steps
    paths = [np.cumsum(np.vstack([np.zeros(2), part]), axis=0) for part in (steps[: count - 1], steps[count:])]
    return upright(joined, with_shifts(steady_beam(np.zeros(2 * count)), np.vstack(paths)), reach)


def _mismatches(views: Views, size: float) -> Floats:
    """(strips, views, views): the sums of the squared differences between their slopes, where all were measured."""
    weights = faded(views.weights.min(axis=0, keepdims=True), 2, int(2 * size) + 1)
    slopes = replace(views, weights=np.broadcast_to(weights, views.values.shape)).slopes(size)
    strips = (strip.reshape(len(slopes), -1).astype(float) for strip in np.array_split(slopes, _STRIPS, axis=2))
    products = np.array([strip @ strip.T for strip in strips])
    powers = np.einsum("svv->sv", products)
    return np.asarray(powers[:, :, None] + powers[:, None] - 2 * products)


def _best_gap(mismatch: Floats, from_the_end: Floats, reach: float) -> float:
    first, second = np.triu_indices(len(mismatch), 1)
    near, far, values = from_the_end[first], from_the_end[second], mismatch[first, second] + 1e-30
    crosses = (first < len(mismatch) // 2) & (second >= len(mismatch) // 2)
    own, across = ~crosses & (near < reach), crosses & (near + far < reach)
    lags, index = np.unique(np.round(far - near, 6)[own], return_inverse=True)
    structure = np.bincount(index, values[own]) / np.bincount(index)
    # Towards no lag at all, it falls along a parabola to what noise leaves.
    noise = max(structure[0] - (structure[1] - structure[0]) * lags[0] ** 2 / (lags[1] ** 2 - lags[0] ** 2), 0)
    apart = _GAPS[:, None] + (near + far)[across]
    excess = values[across] - np.interp(apart**2, np.append(0, lags**2), np.append(noise, structure))
    weights = values[across] ** -2.0
    unmirrored = np.maximum(excess @ weights / weights.sum(), 0)
    return float(_GAPS[np.argmin((excess - unmirrored[:, None]) ** 2 @ weights)])
