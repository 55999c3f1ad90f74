"""Array type names, and the small statistics that every stage needs."""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Words = NDArray[np.object_]

_MEDIAN_DEVIATION_TO_STD = 1.4826
_FEW_IMAGES = 10


def robust_std(deviations: Floats) -> float:
    """The standard deviation of zero-mean values, from their median size, so that outliers do not count."""
    return _MEDIAN_DEVIATION_TO_STD * median(np.abs(deviations)) if deviations.size else 0.0


def median(values: Floats) -> float:
    """As NumPy's, whose partition at several ranks at once takes several times as long."""
    parted = np.partition(values, values.size // 2, axis=None)
    lower, upper = parted[: (values.size + 1) // 2].max(), parted[values.size // 2]
    return np.nan if np.isnan(parted[values.size // 2 :].max()) else (float(lower) + float(upper)) / 2


def known_median(values: Floats) -> Floats:
    """Along the first axis, without the NaNs. It is NaN where nothing is known."""
    ordered, count = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0, keepdims=True)
    return (np.take_along_axis(ordered, (count - 1) // 2, 0)[0] + np.take_along_axis(ordered, count // 2, 0)[0]) / 2


def quantile(values: Floats, share: float) -> float:
    """The nearest of the values, which for a few thousand costs far less than NumPy's interpolation."""
    rank = round(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def sorted_quantile(ordered: Floats, share: float) -> Floats:
    """NumPy's interpolated quantile of values that are sorted along their last axis. Sorting first is quicker."""
    rank, part = divmod(share * (ordered.shape[-1] - 1), 1)
    below, above = ordered[..., int(rank)], ordered[..., int(rank) + (part > 0)]
    return below + part * (above - below)


def breadth(points: ArrayLike) -> int:
    """In how many dimensions the points spread by more than a fiftieth of their length: 1 for a line, 2 for a plane."""
    sizes = np.linalg.svd(np.asarray(points) - np.mean(np.asarray(points), axis=0), compute_uv=False)
    return int(np.sum(sizes > 0.02 * sizes[0]))


def wrapped(angles: Floats) -> Floats:
    """Angles in radians, brought into [−π, π)."""
    return angles - 2 * np.pi * np.floor(angles / (2 * np.pi) + 0.5)


def monotonic(values: Floats) -> bool:
    """Whether they rise throughout, or fall throughout."""
    return bool(abs(np.sign(np.diff(values)).sum()) == len(values) - 1)


def spread_indices(count: int, at_most: int) -> Ints:
    """Up to `at_most` evenly spread indices into `count` items."""
    return np.unique(np.linspace(0, count - 1, min(count, at_most)).round().astype(int))


def peak_offset(before: Floats, here: Floats, after: Floats) -> Floats:
    """Where the parabola through three equally spaced values peaks, in steps from the middle one."""
    return np.clip(0.5 * (after - before) / np.maximum(2 * here - before - after, 1e-30), -0.5, 0.5)


def tukey(size: int, share: float) -> Floats:
    """Tukey's window, whose two tapers take this share. SciPy's comes with an import of half a second."""
    place = np.linspace(0, 1, size) if size > 1 else np.full(size, 0.5)
    return np.sin(np.pi / 2 * np.minimum(2 * np.minimum(place, 1 - place) / share, 1)) ** 2


def binned(image: NDArray[Any], factor: int) -> Floats:
    """The float32 mean of each block of `factor` × `factor` pixels. A remainder at the far edges is left out."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    blocks = image[: rows * factor].reshape(rows, factor, -1)
    # Whole rows are added first, and as integers where they fit: both run at the speed of memory.
    small = image.dtype.kind in "iub" and image.itemsize <= 2
    with np.errstate(all="ignore"):
        lines = blocks.sum(axis=1, dtype=np.int32 if small else np.float32).astype(np.float32)
        weights = np.full(factor, 1 / factor**2, dtype=np.float32)
        return (lines[:, : columns * factor].reshape(-1, factor) @ weights).reshape(rows, columns)


def window_sums(padded: NDArray[Any], sizes: tuple[int, int]) -> NDArray[Any]:
    """Over every window of these rows and columns that fits in the images. Of a mask, whether any is set.

    Adding whole images, of twice the reach each time, is many times quicker than SciPy's filters.
    """
    for size in sizes:
        run, reach, parts, count = padded, 1, [], padded.shape[-2] - size + 1
        while reach <= size:
            parts += [run[..., size % reach :, :][..., :count, :]] * bool(size & reach)
            run = run[..., reach:, :] + run[..., :-reach, :] if 2 * reach <= size else run
            reach *= 2
        padded = reduce(np.add, parts).swapaxes(-1, -2)
    return padded


def sorted_images(images: Floats) -> list[Floats]:
    """Sorted along the first axis. For a few, exchanging whole images is far quicker than sorting each pixel."""
    if len(images) > _FEW_IMAGES:
        return list(np.sort(images, axis=0))
    ordered = list(images)
    for low, high in combinations(range(len(ordered)), 2):
        ordered[low], ordered[high] = np.minimum(ordered[low], ordered[high]), np.maximum(ordered[low], ordered[high])
    return ordered


def median_image(images: Floats) -> Floats:
    """Along the first axis."""
    ordered = sorted_images(images)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def filled(rows: Floats) -> Floats:
    """A copy in which each row's NaNs are interpolated from its other pixels. A row with none stays NaN."""
    trusted = np.isfinite(rows)
    values = rows.copy()
    columns = np.arange(rows.shape[1])
    for row in np.flatnonzero(trusted.any(axis=1) & ~trusted.all(axis=1)):
        good = trusted[row]
        values[row, ~good] = np.interp(columns[~good], columns[good], values[row, good])
    return values


def whole(view: Floats) -> Floats:
    """The view with its untrusted pixels interpolated. A blank view stays NaN."""
    values = filled(view)
    return filled(values.T).T if np.isnan(values[:, 0]).any() else values


def equal_steps(values: Floats, known: Mask) -> Floats:
    """The equal steps nearest to the `known` values or, if those come in no order, steps across their range."""
    index = np.arange(len(values))
    steps = np.polyval(np.polyfit(index[known], values[known], min(1, int(known.sum()) - 1)), index)
    ordered = np.std((values - steps)[known]) <= 0.5 * np.std(values[known])
    return steps if ordered else np.linspace(values[known].min(), values[known].max(), len(values))


def listed(indices: Ints, at_most: int = 12) -> str:
    """Rising whole numbers as text, with runs joined: "3, 7–9"."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1) if len(indices) else []
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]}–{run[-1]}" for run in runs]
    return ", ".join(parts[:at_most]) + (", …" if len(parts) > at_most else "")
