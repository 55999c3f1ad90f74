"""A round shadow of any profile in whitened frames: where it lies, with its neighbours fitted too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from sinocal.detection.whiten import Whitener
from sinocal.model.shadow import Profile
from sinocal.support.arrays import Floats, Ints, Mask, peak_offset

_STRETCHES = (0.78, 0.88, 1.0, 1.13, 1.28)
_MOST_SPOTS = 150
# A shadow's height, relative to the stencil's, at which it is picked, and between which it is kept.
_LEAST_PICK = 0.55
_GAINS = (0.6, 1.55)


@dataclass(frozen=True, eq=False)
class Prints:
    """Shadows in one binned frame: the centre (column, row) and its std, and each one's size and height as shares."""

    centre: Floats
    stretch: Floats
    gain: Floats
    std: Floats

    def select(self, keep: Mask | Ints) -> "Prints":
        return Prints(*(values[keep] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Stencil:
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
        """The padded frame's shape, and for each stretch the spectrum of unit norm and the stencil's norm."""
        shape = tuple(fft.next_fast_len(size + self.half, real=True) for size in self.whitener.gain.shape)
        steps = np.arange(-self.half, self.half + 1)
        images = np.zeros((len(_STRETCHES), *shape), dtype=np.float32)
        distance = np.hypot(steps[:, None], steps) / np.reshape(_STRETCHES, (-1, 1, 1))
        images[:, steps[:, None], steps] = self.profile(distance)
        norm = np.linalg.norm(images, axis=(1, 2))
        return shape, fft.rfft2(images).real / norm[:, None, None], norm

    def match(self, image: Floats) -> Floats:
        """The correlation with each stretch of the stencil, in standard deviations of the texture."""
        shape, filters, _ = self._filters
        return fft.irfft2(fft.rfft2(image, shape) * filters, shape)[:, : len(image), : image.shape[1]]

    @property
    def norm(self) -> float:
        return float(self._filters[2][len(_STRETCHES) // 2])

    def find(self, image: Floats) -> Prints:
        """All shadows that have about the stencil's height."""
        match = self.match(image)
        best = match.max(axis=0)
        row, column = peaks(best, _LEAST_PICK * self.norm, _MOST_SPOTS)
        size, here = match[:, row, column].argmax(axis=0), best[row, column]
        across = column + peak_offset(best[row, column - 1], here, best[row, column + 1])
        down = row + peak_offset(best[row - 1, column], here, best[row + 1, column])
        prints = Prints(np.column_stack([across, down]), np.take(_STRETCHES, size), here / self.norm, 0 * here)
        # Where neighbours' edges meet, a ghost shows until they are fitted.
        prints = self.fit(image, prints.select(_apart(prints, 0.6 * self.radius)), 3)
        prints = self.fit(image, prints.select((prints.gain > 0.8 * _GAINS[0]) & _apart(prints, 0.4 * self.radius)), 3)
        return prints.select((prints.gain > _GAINS[0]) & (prints.gain < _GAINS[1]))

    def compare(self, image: Floats, prints: Prints) -> tuple[Floats, Floats, Floats]:
        """For each shadow's pixels: their place from its centre (2, …), what no shadow explains, and their weight."""
        steps = np.arange(-self.half, self.half + 1)
        offsets = np.array(np.meshgrid(steps, steps))[:, np.hypot(steps[:, None], steps) <= self.half + 0.5]
        column, row = pixel = prints.centre.T.round().astype(int)[..., None] + offsets[:, None]
        # Near an edge, a shadow meets its own mirror image.
        inside = (np.minimum(row, column) >= 1) & (row < len(image) - 1) & (column < image.shape[1] - 1)
        index, place = np.where(inside, row * image.shape[1] + column, 0), pixel - prints.centre.T[..., None]
        shadows = prints.gain[:, None] * self.profile(np.hypot(*place) / prints.stretch[:, None]) * inside
        return place, image.take(index) - np.bincount(index.ravel(), shadows.ravel()).take(index), inside * 1.0

    def fit(self, image: Floats, prints: Prints, steps: int) -> Prints:
        """Gauss–Newton steps for each shadow in turn, on what the others leave."""
        for _ in range(steps if len(prints.gain) else 0):
            place, left, weight = self.compare(image, prints)
            distance, stretch = np.hypot(*place) + 1e-6, prints.stretch[:, None]
            value, slope = self.profile.with_slope(distance / stretch)
            pull = -prints.gain[:, None] * slope / stretch
            design = np.stack([*(pull * place / distance), pull * distance, value], axis=1)
            variance = np.sum(weight * left**2, axis=1) / np.maximum(weight.sum(axis=1) - 4, 1) + 1e-9
            # A zinger, or a strong edge of the object, loses its pull.
            weight = weight / (1 + (left**2 / (16 * variance[:, None])) ** 2)
            weighted = design * weight[:, None]
            covariance = np.linalg.inv(weighted @ design.swapaxes(1, 2) + 1e-4 * self.norm**2 * np.eye(4))
            step = np.clip((covariance @ weighted @ left[..., None])[..., 0], [-1, -1, -0.08, -1], [1, 1, 0.08, 1])
            prints = replace(
                prints,
                centre=prints.centre + step[:, :2],
                stretch=np.clip(prints.stretch * np.exp(step[:, 2]), 0.68, 1.42),
                gain=np.maximum(prints.gain + step[:, 3], 0.05),
                std=np.sqrt(variance * (covariance[:, 0, 0] + covariance[:, 1, 1]) / 2),
            )
        return prints


def peaks(image: Floats, least: float, most: int) -> tuple[Ints, Ints]:
    """The rows and columns of the highest local maxima above `least`, highest first, and none on the edge."""
    row, column = np.nonzero(image[1:-1, 1:-1] > least)
    place = (row + 1) * image.shape[1] + column + 1
    around = (np.arange(-1, 2)[:, None] * image.shape[1] + np.arange(-1, 2)).ravel()
    flat = np.ravel(image)
    place = place[flat[place] >= flat[place[:, None] + around].max(axis=1)]
    return np.divmod(place[np.argsort(-flat[place])[:most]], image.shape[1])


def _apart(prints: Prints, least: float) -> Mask:
    """Which shadows have no stronger one this near."""
    near = np.linalg.norm(prints.centre[:, None] - prints.centre, axis=2) < least
    return np.asarray(~(near & (prints.gain[:, None] < prints.gain)).any(axis=1))
