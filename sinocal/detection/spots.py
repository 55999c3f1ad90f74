"""Round spots in one frame of a stack, found in a binned copy, and the patches round them."""

from dataclasses import dataclass

import numpy as np

from sinocal.model import Exposure, Stored
from sinocal.support.arrays import Floats, binned, peak_offset, robust_std

# Binned so that a ball's radius is this many pixels, a 3 × 3 binomial filter nearly matches it.
BINNED_RADIUS = 1.4
_RING = 2
_LEAST_EVENNESS = 0.45
# A patch is binned down to about this radius, which costs no precision.
_PATCH_RADIUS = 5
_NEIGHBOURS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


@dataclass(frozen=True, eq=False)
class Spots:
    """Centres as (n, 2) in (column, row), and how far each stands above its surroundings."""

    centre: Floats
    contrast: Floats


class SpotFinder:
    """Finds the spots of about one radius."""

    def __init__(self, exposure: Exposure, radius: float) -> None:
        self.factor = max(round(radius / BINNED_RADIUS), 1)
        self._exposure = exposure

    def smooth(self, stored: Stored) -> Floats:
        """The binned attenuation under the filter, times 16, with a margin of `_RING` + 1 pixels."""
        image = self._exposure.coarse(stored, self.factor)
        untrusted = np.flatnonzero(np.isnan(image))
        if len(untrusted):
            flat = image.reshape(-1)
            around = flat.take(untrusted[:, None] + [-2, -1, 1, 2, -image.shape[1], image.shape[1]], mode="clip")
            flat[untrusted] = (np.fmax.reduce(around, axis=1) + np.fmin.reduce(around, axis=1)) / 2
        image = np.pad(image, _RING + 2, mode="reflect" if min(image.shape) > 1 else "edge")
        for _ in range(2):
            image = image[1:] + image[:-1]
            image = image[:, 1:] + image[:, :-1]
        return image

    @staticmethod
    def clutter(smooth: Floats) -> float:
        """The standard deviation of the contrast where there is no spot."""
        step = max(len(smooth) // 48, 1)
        rows = [smooth[_RING + down : len(smooth) - _RING + down : step] for down in (-_RING, 0, _RING)]
        block = sum(
            row[:, _RING + right : row.shape[1] - _RING + right] for row in rows for right in (-_RING, 0, _RING)
        )
        contrast = (9 * rows[1][:, _RING:-_RING] - block) / 8
        return robust_std(contrast[np.isfinite(contrast)]) / 16

    def find(self, smooth: Floats, sign: float, least: float, most: int) -> Spots:
        """The peaks `least` above their surroundings that fall off in every direction, as no edge or rod does."""
        margin, width = _RING + 1, smooth.shape[1]
        flat = smooth.reshape(-1)
        sides = flat[: -2 * _RING] + flat[2 * _RING :]
        sides *= -0.5
        sides += flat[_RING:-_RING]
        place = np.flatnonzero(sides > 10 * least if sign > 0 else sides < -10 * least) + _RING
        row, column = np.divmod(place, width)
        place = place[(row >= margin) & (row < len(smooth) - margin) & (column >= margin) & (column < width - margin)]
        steps = _NEIGHBOURS @ [width, 1]
        here = sign * flat[place, None]
        before, after = sign * flat[place[:, None] - steps], sign * flat[place[:, None] + steps]
        peak = ((here > before) & (here >= after)).all(axis=1)
        place, here, before, after = place[peak], here[peak], before[peak, :2], after[peak, :2]
        ring = sign * (flat[place[:, None] - _RING * steps] + flat[place[:, None] + _RING * steps]) / 2
        contrast = (here[:, 0] - ring.mean(axis=1)) / 16
        contrast[(here[:, 0] - ring.max(axis=1)) / 16 < _LEAST_EVENNESS * contrast] = 0
        keep = np.argsort(-contrast)[: min(most, int(np.sum(contrast > least)))]
        offset = peak_offset(before, here, after)
        cell = np.column_stack(np.divmod(place, width)[::-1]) - margin + offset
        return Spots(((cell + 0.5) * self.factor - 0.5)[keep], contrast[keep])


@dataclass(frozen=True, eq=False)
class Patches:
    """Square patches of attenuation (n, side, side), NaN where untrusted or where another ball lies.

    They are binned by `factor`. `middle` is the (column, row) of each patch's middle in the frame, and
    `start` its spot's place from there, in binned pixels.
    """

    values: Floats
    middle: Floats
    start: Floats
    factor: int

    @classmethod
    def joined(cls, parts: list["Patches"]) -> "Patches":
        """All the patches of one size together."""
        values, middle, start = (np.concatenate([vars(p)[k] for p in parts]) for k in ("values", "middle", "start"))
        return cls(values, middle, start, parts[0].factor)


def cut_patches(stored: Stored, exposure: Exposure, centre: Floats, radius: float, others: Floats) -> Patches:
    """The patches round `centre`. `others` are all balls of the frame, as rows of (column, row, radius)."""
    factor = max(int(radius / _PATCH_RADIUS), 1)
    side = 2 * int(1.5 * radius / factor + 3) + 1
    steps = np.arange(side * factor)
    first = np.round(centre - (len(steps) - 1) / 2).astype(int)
    column, row = first[:, :1] + steps, first[:, 1:] + steps
    near_column, near_row = np.clip(column, 0, stored.shape[1] - 1), np.clip(row, 0, stored.shape[0] - 1)
    values = exposure.attenuation(stored, (near_row[:, :, None], near_column[:, None]))
    values[(row != near_row)[:, :, None] | (column != near_column)[:, None]] = np.nan
    distance = np.linalg.norm(centre[:, None] - others[:, :2], axis=2)
    for patch, other in np.argwhere((distance > 0.7 * radius) & (distance < len(steps) + others[:, 2])):
        u, w, size = others[other]
        values[patch, (row[patch, :, None] - w) ** 2 + (column[patch] - u) ** 2 < (1.15 * size + 1) ** 2] = np.nan
    if factor > 1:
        coarse = binned(values.reshape(-1, len(steps)), factor) if len(values) else values
        values = coarse.reshape(len(values), side, side)
    middle = first + (len(steps) - 1) / 2
    return Patches(values, middle, (centre - middle) / factor, factor)
