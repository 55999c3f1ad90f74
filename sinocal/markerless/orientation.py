"""Whether the axis lies along the detector's rows.

As the sample turns, its detail flows across the axis, and its sums across the axis stay as they are.
"""

import numpy as np
from scipy import fft, ndimage

from sinocal.markerless.moves import derivative
from sinocal.markerless.neighbours import detail_of, register
from sinocal.markerless.views import Views, read_views
from sinocal.model import Scan
from sinocal.support.arrays import Floats, Ints, spread_indices, tukey

# It is judged from so many pairs of views, which lie about this far apart, binned to this size.
_PAIRS, _APART, _SIZE = 8, np.radians(3), 128
# Upright is the custom, so the evidence for the rows must be this many times that for the columns.
_CLEARLY = 1.7
# A beam that flickers changes the sums too, so their evidence is limited to this factor.
_MOST_BY_SUMS = 2.5


def lies_along_rows(scan: Scan, order: Ints, arc: float) -> bool:
    """From the views in this order, which span this arc."""
    apart = int(np.clip(_APART * len(order) / arc, 1, len(order) // 4))
    firsts = spread_indices(len(order) - apart, _PAIRS)
    factor = max(scan.rows, scan.columns) // _SIZE + 1
    most = -(-scan.rows // factor), -(-scan.columns // factor)
    views, _ = read_views(scan, order[np.column_stack([firsts, firsts + apart]).ravel()], 0, most)
    mean = views.values.mean(axis=0)
    views.values[...] -= mean - ndimage.median_filter(mean, 5, mode="nearest")
    values, weights = (np.ascontiguousarray(part.swapaxes(1, 2)) for part in (views.values, views.weights))
    transposed = Views(values, weights, views.w, views.u)
    by_sums = np.clip(_change_of_row_sums(views) / _change_of_row_sums(transposed), 1 / _MOST_BY_SUMS, _MOST_BY_SUMS)
    return bool(by_sums * _flow_along_rows(transposed) > _CLEARLY * _flow_along_rows(views))


def _change_of_row_sums(views: Views) -> float:
    """Their spectra show it, wherever the sample has jumped."""
    slopes: Floats = np.diff(views.values.sum(axis=2), axis=1)
    slopes -= slopes.mean(axis=1, keepdims=True)
    sizes = np.abs(fft.rfft(slopes * tukey(slopes.shape[1], 0.3), norm="ortho"))
    return float(sizes[:, 1 : sizes.shape[1] // 3].var(axis=0).sum()) + 1e-30


def _flow_along_rows(views: Views) -> float:
    """The share of the difference within registered pairs that local shifts along the rows explain."""
    detail = detail_of(views, _APART)
    first, second = detail.select(slice(0, None, 2)), detail.select(slice(1, None, 2))
    half = np.zeros((len(first.values), 3, 3))
    half[:, :2, 2] = register(first, second).steps / 2
    first, second = first.warped(np.eye(3) - half), second.warped(np.eye(3) + half)
    weights = first.weights * second.weights
    difference = (first.values - second.values) * weights
    slope = derivative(first.values + second.values, 2, 1.0) * weights
    shared, power = (ndimage.uniform_filter(slope * part, (1, 9, 9)) for part in (difference, slope))
    return float(np.sum(shared**2 / (np.abs(power) + 1e-3 * power.mean() + 1e-30)) / (np.sum(difference**2) + 1e-30))
