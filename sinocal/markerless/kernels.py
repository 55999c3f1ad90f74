"""Compiled loops that resample views. Importing this module loads numba."""

import numpy as np

from sinocal.support.arrays import Floats
from sinocal.support.compiled import compiled


@compiled
def _spline_taps(fraction: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """The cubic B-spline at the four pixels around a place."""
    one, sixth = np.float32(1), np.float32(1 / 6)
    rest = one - fraction
    first = sixth * rest * rest * rest
    last = sixth * fraction * fraction * fraction
    second = np.float32(2 / 3) - fraction * fraction + np.float32(3) * last
    return first, second, one - first - second - last, last


@compiled
def warp(values: Floats, weights: Floats, homographies: Floats, new_values: Floats, new_weights: Floats) -> None:
    """Fill each new pixel from the place to which its view's homography takes its (column, row, 1).

    The B-spline is not prefiltered. It blurs slightly, but by the same amount at every sub-pixel shift, so noise
    favours none of them. Beyond the detector its edge continues, with weight 0.
    """
    views, rows, columns = values.shape
    for view in range(views):
        matrix, image, weight = homographies[view], values[view], weights[view]
        for row in range(new_values.shape[1]):
            for column in range(new_values.shape[2]):
                scale = 1 / (matrix[2, 0] * column + matrix[2, 1] * row + matrix[2, 2])
                x = (matrix[0, 0] * column + matrix[0, 1] * row + matrix[0, 2]) * scale
                y = (matrix[1, 0] * column + matrix[1, 1] * row + matrix[1, 2]) * scale
                margin = min(x, columns - 1 - x)
                if rows > 1:
                    margin = min(margin, y, rows - 1 - y)
                x = min(max(x, 0.0), columns - 1.0)
                y = min(max(y, 0.0), rows - 1.0)
                left, top = int(x), int(y)
                a, b, c, d = _spline_taps(np.float32(x - left))
                before, right, after = max(left - 1, 0), min(left + 1, columns - 1), min(left + 2, columns - 1)
                total = np.float32(0)
                for offset, tap in enumerate(_spline_taps(np.float32(y - top))):
                    k = min(max(top + offset - 1, 0), rows - 1)
                    total += tap * (
                        a * image[k, before] + b * image[k, left] + c * image[k, right] + d * image[k, after]
                    )
                below = min(top + 1, rows - 1)
                least = min(weight[top, left], weight[top, right], weight[below, left], weight[below, right])
                new_values[view, row, column] = total
                new_weights[view, row, column] = least * min(max(margin, 0.0), 1.0)


@compiled
def between_views(values: Floats, place: Floats, result: Floats) -> None:
    """Fill `result` (n, rows, columns) from the fractional views `place` (n, columns). The ends are extrapolated."""
    views, rows, columns = values.shape
    for line in range(len(place)):
        before = np.minimum(np.maximum(place[line], 0.0), views - 2.0).astype(np.int64)
        share = (place[line] - before).astype(np.float32)
        for row in range(rows):
            for column in range(columns):
                low = values[before[column], row, column]
                result[line, row, column] = low + share[column] * (values[before[column] + 1, row, column] - low)
