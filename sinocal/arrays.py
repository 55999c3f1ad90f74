"""Array type names, and the small statistics that every stage needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Words = NDArray[np.object_]

_MEDIAN_DEVIATION_TO_STD = 1.4826


def robust_std(deviations: Floats) -> float:
    """The standard deviation of zero-mean values, from their median size, so that outliers do not count."""
    return _MEDIAN_DEVIATION_TO_STD * float(np.median(np.abs(deviations))) if deviations.size else 0.0


def wrapped(angles: Floats) -> Floats:
    """Angles in radians, brought into [−π, π)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def spread_indices(count: int, at_most: int) -> Ints:
    """Up to `at_most` evenly spread indices into `count` items."""
    return np.unique(np.linspace(0, count - 1, min(count, at_most)).round().astype(int))


def peak_offset(before: Floats, here: Floats, after: Floats) -> Floats:
    """Where the parabola through three equally spaced values peaks, in steps from the middle one."""
    return np.clip(0.5 * (after - before) / np.maximum(2 * here - before - after, 1e-30), -0.5, 0.5)
