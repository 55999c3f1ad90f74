"""A round shadow of any profile in whitened frames: where it lies, with its neighbours fitted too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from sinocal.detection.least_squares import inlier_weight, round_design, weighted_step
from sinocal.detection.peaks import peaks, strongest
from sinocal.detection.whiten import Whitener
from sinocal.model.shadow import Profile
from sinocal.support.arrays import Floats, Ints, Mask, peak_offset

_STRETCHES = (0.78, 0.88, 1.0, 1.13, 1.28)
_MOST_SPOTS = 150
# In gain, column, row and log stretch.
_LONGEST_STEP = np.array([1, 1, 1, 0.08])
# A shadow's height, relative to the template's, at which it is picked, and between which it is kept.
_LEAST_PICK = 0.55
_GAINS = (0.6, 1.55)
# In standard deviations: a step after which the next is not worth taking.
_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Matched:
    """Shadows in one binned frame: the centre (column, row) and its std, and each one's size and height as shares."""

    centre: Floats
    stretch: Floats
    gain: Floats
    std: Floats

    def select(self, keep: Mask | Ints) -> "Matched":
        return Matched(*(values[keep] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Template:
    """A ball's shadow after whitening. `radius` is in binned pixels, and `height` is its attenuation before."""

    whitener: Whitener
    profile: Profile
    radius: float
    height: float

    @property
    def half(self) -> int:
        """How far the profile is followed."""
        return int(1.5 * self.radius + 5)

    @cached_property
    def _filters(self) -> tuple[tuple[int, ...], Floats, Floats]:
        """The padded frame's shape, and for each stretch the spectrum of unit norm and the template's norm."""
        shape = tuple(fft.next_fast_len(size + self.half, real=True) for size in self.whitener.gain.shape)
        steps = np.arange(-self.half, self.half + 1)
        shadows = self.profile(np.hypot(steps[:, None], steps) / np.reshape(_STRETCHES, (-1, 1, 1)))
        norm = np.linalg.norm(shadows, axis=(1, 2))
        # A shadow is even, so its spectrum is a sum of a few cosines along each side.
        down, across = (
            np.cos(2 * np.pi * np.outer(np.arange(size), steps) / size).astype(np.float32) for size in shape
        )
        return shape, down @ (shadows / norm[:, None, None]).astype(np.float32) @ across[: shape[1] // 2 + 1].T, norm

    @cached_property
    def _disk(self) -> Ints:
        """The (column, row) of the pixels that the profile reaches, from its middle."""
        steps = np.arange(-self.half, self.half + 1)
        return np.array(np.meshgrid(steps, steps))[:, np.hypot(steps[:, None], steps) <= self.half + 0.5].copy()

    def match(self, image: Floats) -> tuple[Floats, Ints]:
        """The best correlation with any stretch of the template, in standard deviations of the texture; and which."""
        shape, filters, _ = self._filters
        spectrum = fft.rfft2(image, shape)
        best, which = np.full(image.shape, -np.inf, np.float32), np.zeros(image.shape, np.uint8)
        for size, one in enumerate(filters):
            lines = fft.ifft(spectrum * one, axis=0, overwrite_x=True)[: len(image)]
            match = fft.irfft(lines, shape[1])[:, : image.shape[1]]
            np.maximum(which, (match > best) * np.uint8(size), out=which)
            np.maximum(best, match, out=best)
        return best, which

    @property
    def norm(self) -> float:
        return float(self._filters[2][len(_STRETCHES) // 2])

    def find(self, image: Floats) -> Matched:
        """All shadows that have about the template's height."""
        best, which = self.match(image)
        row, column = peaks(best, _LEAST_PICK * self.norm, _MOST_SPOTS)
        size, here = which[row, column], best[row, column]
        across = column + peak_offset(best[row, column - 1], here, best[row, column + 1])
        down = row + peak_offset(best[row - 1, column], here, best[row + 1, column])
        spots = Matched(np.column_stack([across, down]), np.take(_STRETCHES, size), here / self.norm, 0 * here)
        # Where neighbours' edges meet, a ghost shows until they are fitted.
        spots = self.fit(image, spots.select(strongest(spots.centre, 0.6 * self.radius, spots.gain)), 3)
        apart = strongest(spots.centre, 0.4 * self.radius, spots.gain)
        spots = self.fit(image, spots.select((spots.gain > 0.8 * _GAINS[0]) & apart), 3)
        return spots.select((spots.gain > _GAINS[0]) & (spots.gain < _GAINS[1]))

    def compare(self, image: Floats, spots: Matched) -> tuple[Floats, Floats, Floats]:
        """For each shadow's pixels: their place from its centre (2, …), what no shadow explains, and their weight."""
        column, row = pixel = spots.centre.T.round().astype(int, order="C")[..., None] + self._disk[:, None]
        # Near an edge, a shadow meets its own mirror image.
        inside = (np.minimum(row, column) >= 1) & (row < len(image) - 1) & (column < image.shape[1] - 1)
        index, place = np.where(inside, row * image.shape[1] + column, 0), pixel - spots.centre.T[..., None]
        distance = np.sqrt(place[0] ** 2 + place[1] ** 2) / spots.stretch[:, None]
        shadows = spots.gain[:, None] * self.profile(distance) * inside
        return place, image.take(index) - np.bincount(index.ravel(), shadows.ravel()).take(index), inside * 1.0

    def fit(self, image: Floats, spots: Matched, steps: int) -> Matched:
        """Gauss–Newton steps for each shadow in turn, on what the others leave."""
        for _ in range(steps if len(spots.gain) else 0):
            place, left, weight = self.compare(image, spots)
            design = np.stack(round_design(self.profile, place[0], place[1], spots.stretch[:, None]), axis=1)
            design[:, 1:] *= spots.gain[:, None, None]
            variance = np.sum(weight * left**2, axis=1) / np.maximum(weight.sum(axis=1) - 4, 1) + 1e-9
            step, covariance = weighted_step(design, left, weight * inlier_weight(left, variance), 1e-4 * self.norm**2)
            step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            spots = Matched(
                spots.centre + step[:, 1:3],
                np.clip(spots.stretch * np.exp(step[:, 3]), 0.68, 1.42),
                np.maximum(spots.gain + step[:, 0], 0.05),
                np.sqrt(variance * (covariance[:, 1, 1] + covariance[:, 2, 2]) / 2),
            )
            if (np.sum(step**2 / np.diagonal(covariance, 0, 1, 2), axis=1) < _SETTLED**2 * variance).all():
                break
        return spots
