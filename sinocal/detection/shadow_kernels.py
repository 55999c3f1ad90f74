"""The compiled loops that lay shadows over a picture, and take them out of a matched filter's output.

Unsigned indices spare the test for negative ones, and slices would double the time that it takes to compile.
"""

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

    `shadows` (3, views, slots) holds each one's centre within its window, its stretch and its peak. Their derivatives
    by column, gain and stretch go to these three `rows` of `rates`, as `Signals`; or nowhere, for a row of −1.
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
def subtract(match: Floats, overlap: Floats, column: Floats, kind: Ints, sign: float) -> None:
    """Take a shadow out of each view's matches, or with a `sign` of −1 put it back. A `kind` of −1 is none."""
    half = overlap.shape[2] // 2
    for view in range(len(column)):
        if kind[view] < 0:
            continue
        whole, own = int(np.floor(column[view])), kind[view]
        before, after = np.float32(sign * (column[view] - whole)), np.float32(sign * (1 - column[view] + whole))
        for other in range(len(match)):
            for i in range(max(whole + 1 - half, 0), min(whole + half + 1, match.shape[2])):
                lag = i - whole + half
                change = before * overlap[other, own, np.uint64(lag - 1)] + after * overlap[other, own, np.uint64(lag)]
                match[other, view, np.uint64(i)] -= change


@compiled
def find_best(match: Floats, energy: Floats, column: Floats, kind: Ints) -> None:
    """Replace each view's shadow by the one that explains most, or by none. Views that have none are passed over."""
    for view in range(len(column)):
        if kind[view] < 0:
            continue
        best, peak, most = -1, 0, np.float32(0)
        for own in range(len(match)):
            needed = energy[own] / np.float32(2)
            highest = most + needed
            for i in range(1, match.shape[2] - 1):
                if match[own, view, np.uint64(i)] > highest:
                    best, peak, highest = own, i, match[own, view, np.uint64(i)]
                    most = highest - needed
        kind[view] = best
        if best >= 0:
            before, here, after = match[best, view, peak - 1], match[best, view, peak], match[best, view, peak + 1]
            offset = 0.5 * (after - before) / max(2 * here - before - after, 1e-30)
            column[view] = peak + min(max(offset, -0.5), 0.5)
