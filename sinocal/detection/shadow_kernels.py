"""The compiled loops that lay shadows over a picture, and take them out of a matched filter's output."""

import numpy as np

from sinocal.support.arrays import Floats, Ints
from sinocal.support.compiled import compiled


@compiled
def lay(
    table: Floats,
    samples: int,
    kind: Ints,
    shadows: Floats,
    bounds: Ints,
    start: Ints,
    rows: Ints,
    total: Floats,
    rates: Floats,
) -> None:
    """Add shadows to the picture `total`, from a profile's `table` with that many `samples` in a pixel.

    `shadows` (3, views, slots) holds each one's centre within its window, its stretch and its peak. Their derivatives by
    column, gain and stretch go to these three `rows` of `rates`, as `Signals`; or nowhere, for a row of −1.
    """
    (views, slots), size = start.shape, table.shape[1]
    by_column, by_gain, by_stretch = rows[0], rows[1], rows[2]
    for view in range(views):
        for slot in range(slots):
            centre, peak = shadows[0, view, slot], shadows[2, view, slot]
            scale, own = samples / shadows[1, view, slot], np.uint64(kind[view, slot])
            begin, bound = start[view, slot], bounds[slot]
            for i in range(bounds[slot + 1] - bound):
                place = min(max((i - centre) * scale + size // 2, 0.0), size - 2.0)
                whole, at = int(place), np.uint64(bound + i)
                below = table[own, np.uint64(whole)]
                rise = table[own, np.uint64(whole + 1)] - below
                value, pull = peak * (below + (place - whole) * rise), -peak * scale * rise
                total[view, np.uint64(begin + i)] += value
                if by_column >= 0:
                    rates[by_column, view, at] = pull
                if by_gain >= 0:
                    rates[by_gain, view, at] = value
                if by_stretch >= 0:
                    rates[by_stretch, view, at] = pull * (i - centre)


@compiled
def add_shadow(match: Floats, overlap: Floats, view: int, column: float, kind: int, sign: float) -> None:
    """Add one shadow to a view's matches, or subtract it."""
    half, whole = overlap.shape[2] // 2, int(np.floor(column))
    low, high = max(whole + 1 - half, 0), min(whole + half + 1, match.shape[2])
    before, after = np.float32(sign * (column - whole)), np.float32(sign * (1 - column + whole))
    for other in range(len(match)):
        line, lags = match[other, view, low:], overlap[other, kind, low - whole + half - 1 :]
        for i in range(high - low):
            line[i] += before * lags[i] + after * lags[i + 1]


@compiled
def subtract(match: Floats, overlap: Floats, view: Ints, column: Floats, kind: Ints, sign: float) -> None:
    """Take these shadows out of the matches, or with a `sign` of −1 put them back."""
    for i in range(len(view)):
        add_shadow(match, overlap, view[i], column[i], kind[i], -sign)


@compiled
def take_best(match: Floats, overlap: Floats, views: Ints, column: Floats, kind: Ints) -> None:
    """Enter each view's best shadow in `column` and `kind` and subtract it, if one explains anything."""
    for view in views:
        best, peak, most = 0, 0, np.float32(0)
        for own in range(len(match)):
            line, needed = match[own, view, 1:-1], overlap[own, own, overlap.shape[2] // 2] / np.float32(2)
            highest = most + needed
            for i in range(len(line)):
                if line[i] > highest:
                    best, peak, highest, most = own, i + 1, line[i], line[i] - needed
        if peak:
            before, here, after = match[best, view, peak - 1], match[best, view, peak], match[best, view, peak + 1]
            offset = 0.5 * (after - before) / max(2 * here - before - after, 1e-30)
            column[view], kind[view] = peak + min(max(offset, -0.5), 0.5), best
            add_shadow(match, overlap, view, column[view], kind[view], -1.0)
