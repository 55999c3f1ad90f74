"""Balls in a stack that is grainy, has fringes or is crowded: their shadow is learnt from whitened frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import in_all_views
from sinocal.detection.detail import binned_mean
from sinocal.detection.peaks import peaks
from sinocal.detection.template import Matched, Template
from sinocal.detection.whiten import Whitener, image_of
from sinocal.model import Centres, Exposure, Scan, Stored
from sinocal.model.shadow import clearance, near_hint, radial_profile
from sinocal.support.arrays import Floats, Mask, robust_std

# Frames are binned until a ball's radius is under twice this.
_BINNED_RADIUS = 4.0
_LEAST_RADIUS_PX = 2.0
_RADII_PER_OCTAVE = 5
# In standard deviations of the texture.
_SIGNIFICANT = 5.0
_LEADERS = 3
_LASTING = 0.72
_KNOT_PX = 0.5


@dataclass(frozen=True, eq=False)
class _Guess:
    """A ball of this binned radius and height, and how far the best few in a frame stand out."""

    whitener: Whitener
    radius: float
    height: float
    significance: float

    @property
    def radius_px(self) -> float:
        return self.radius * self.whitener.factor

    @property
    def merit(self) -> float:
        """Markers are denser than the object's own grains, which may well be larger and as high."""
        return (self.significance - 3) / np.sqrt(self.radius_px) * (1 if self.height > 0 else 0.7)


def learn_template(frames: list[Stored], exposure: Exposure, radius: float | None = None) -> Template | None:
    """The shadow that is most likely the markers', if any stands out. `radius` is a hint, in pixels."""
    largest = min(frames[0].shape) / 5
    radii = _LEAST_RADIUS_PX * 2 ** np.arange(0, np.log2(max(largest / _LEAST_RADIUS_PX, 1)), 1 / _RADII_PER_OCTAVE)
    radii = radii[near_hint(radii, radius)]
    factors = 2 ** np.log2(radii / _BINNED_RADIUS).clip(0).astype(int)
    whiteners = {factor: Whitener(frames, exposure, factor) for factor in set(factors.tolist())}
    ladder = [_guesses(whiteners[factor], size / factor) for size, factor in zip(radii, factors, strict=True)]
    best = []
    for guesses in zip(*ladder, strict=True):
        merit = np.pad([guess.merit for guess in guesses], 1)
        best += [guesses[index] for index in np.flatnonzero(merit[1:-1] >= np.maximum(merit[:-2], merit[2:]))]
    best = [guess for guess in best if guess.significance > _SIGNIFICANT]
    best.sort(key=lambda guess: -guess.merit)
    likely = [guess for guess in best[:3] if guess.significance > 0.5 * best[0].significance]
    return next(filter(None, map(_learnt, likely)), None)


def _ball_spectrum(whitener: Whitener, radius: float) -> Floats:
    """Of a whitened ball of unit height."""
    k, width = np.linspace(1e-3, 4.5, 400), np.hypot(BLUR_PX / whitener.factor, 12**-0.5)
    curve = 2 * np.pi * radius * special.spherical_jn(1, k * radius) / k * np.exp(-0.5 * (k * width) ** 2)
    return np.interp(whitener.frequency, k, curve).astype(np.float32) * whitener.gain


def _guesses(whitener: Whitener, radius: float) -> list[_Guess]:
    """For dark balls, and for bright ones."""
    ball = _ball_spectrum(whitener, radius)
    heights = image_of(whitener.samples * ball) / np.mean(ball**2)
    clutter, guesses = robust_std(heights[:, ::3, ::3]) + 1e-9, []
    for sign in (1, -1):
        leading = [np.append(h[peaks(h, 2 * clutter, _LEADERS)], np.zeros(_LEADERS))[:_LEADERS] for h in sign * heights]
        height = float(np.median(np.mean(leading, axis=1)))
        guesses.append(_Guess(whitener, radius, sign * height, height / clutter))
    return guesses


def _learnt(guess: _Guess) -> Template | None:
    """From a ball's shadow to the mean of those that match it best, and on to the mean of all that match that."""
    whitener, images = guess.whitener, image_of(guess.whitener.samples)
    ball = guess.height * _ball_spectrum(whitener, guess.radius)
    template = Template(whitener, radial_profile(np.zeros_like, 1), guess.radius, guess.height)
    knots, found = np.arange(0, template.half + _KNOT_PX, _KNOT_PX), []
    for match in image_of(whitener.samples * ball):
        row, column = peaks(match, 0.0, _LEADERS)
        strong = match[row, column] > 0.6 * match[row, column].max(initial=0)
        found.append(Matched(np.column_stack([column, row])[strong] * 1.0, *np.ones((3, strong.sum()))))
    for step in range(6):
        if np.median([len(spots.gain) for spots in found]) < 1:
            return None
        samples = []
        for image, spots in zip(images, found, strict=True):
            place, left, weight = template.compare(image, spots)
            gain, distance = spots.gain[:, None], np.hypot(*place) / spots.stretch[:, None]
            samples.append(np.reshape([distance, left / gain, weight * gain**2], (3, -1)))
        values = template.profile(knots) + binned_mean(knots, *np.hstack(samples))[0]
        stretch, gain = (np.median(np.concatenate([vars(p)[key] for p in found])) for key in ("stretch", "gain"))
        values *= gain * np.clip((template.half - knots) / 2, 0, 1)
        curve = scipy.interpolate.CubicSpline(
            np.append(-knots[:0:-1], knots) * stretch, np.append(values[:0:-1], values)
        )
        template = replace(template, profile=radial_profile(curve, knots[-1] * stretch), height=template.height * gain)
        template = replace(template, radius=float(template.radius * stretch))
        pairs = zip(images, found, strict=True)
        found = [template.fit(image, spots, 2) if step < 2 else template.find(image) for image, spots in pairs]
    # The strongest bumps of a texture fall back into it, since ever fainter ones join them.
    distinct = template.height / guess.height > _LASTING and template.norm > _SIGNIFICANT
    # The rim of a large ball passes for a chain of small ones.
    gaps = [clearance(p.centre[None], (template.radius + 1) * p.stretch)[0] for p in found if len(p.gain)]
    return template if distinct and 2 * len(gaps) > len(found) and not _chained(gaps) else None


def _chained(gaps: list[Floats]) -> bool:
    touching = np.hstack(gaps) < 1
    return bool(touching.sum() > 12 * len(gaps) and touching.mean() > 0.5)


def find_by_template(scan: Scan, template: Template) -> tuple[Centres, Floats, Mask]:
    """Every view's balls, their heights, and which views are blank."""
    factor = template.whitener.factor

    def in_frames(frames: Iterator[Stored]) -> Floats:
        tables = []
        for view, spots in enumerate(map(template.find, map(template.whitener, frames))):
            centre, radius = (spots.centre + 0.5) * factor - 0.5, spots.stretch * template.radius * factor
            labels = np.tile([view, 0], (len(radius), 1))
            tables.append(np.column_stack([labels, centre, spots.std * factor, radius, spots.gain * template.height]))
        return np.concatenate(tables)

    # Whitening mirrors a frame at its edges, so a ball needs a binned pixel more room there.
    return in_all_views(scan, in_frames, factor)
