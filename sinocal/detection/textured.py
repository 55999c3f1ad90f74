"""Balls in a stack that is grainy, has fringes or is crowded: their shadow is learnt from whitened frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, special

from sinocal.detection.ball_fit import BLUR_PX
from sinocal.detection.balls import in_all_views
from sinocal.detection.detail import binned_mean
from sinocal.detection.peaks import peaks
from sinocal.detection.template import Matched, Template
from sinocal.detection.whiten import Whitener, image_of
from sinocal.model import Centres, Exposure, Scan, Stored
from sinocal.model.shadow import clearance, near_hint, radial_profile
from sinocal.support.arrays import Floats, Mask, robust_std, spread_indices
from sinocal.support.progress import tracked
from sinocal.support.threads import in_threads, streamed

# Frames are binned until a ball's radius is under twice this.
_BINNED_RADIUS = 4.0
_LEAST_RADIUS_PX = 2.0
_RADII_PER_OCTAVE = 5
# In standard deviations of the texture.
_SIGNIFICANT = 5.0
_LEADERS = 3
_ROUNDS, _LASTING = 6, 0.72
_KNOT_PX = 0.5
# Binned frames of this size are quick to search at every radius. Of large ones, a sample holds no more than the second.
_QUICK_PIXELS, _SAMPLE_PIXELS = 2**20, 2**24
_CLUTTER_PIXELS = 2**15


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


def small_radius(pixels: float) -> float:
    """Frames of so many pixels take long to search for balls under this radius. It is 0 if none takes long."""
    factor = 2 ** np.ceil(np.log2(pixels / _QUICK_PIXELS) / 2)
    return float(_BINNED_RADIUS * factor * (factor > 1))


def learn_template(
    frames: list[Stored], exposure: Exposure, radius: float | None = None, *, small: bool = False
) -> Template | None:
    """The shadow that is most likely the markers', if any stands out. `radius` is a hint, in pixels.

    Without one, it is either `small` or not, as `small_radius` has it.
    """
    largest, bound = min(frames[0].shape) / 5, 0.0 if radius else small_radius(frames[0].size)
    radii = _LEAST_RADIUS_PX * 2 ** np.arange(0, np.log2(max(largest / _LEAST_RADIUS_PX, 1)), 1 / _RADII_PER_OCTAVE)
    radii = radii[near_hint(radii, radius) & (small | (radii > 0.999 * bound))]
    factors, ladder = 2 ** np.log2(radii / _BINNED_RADIUS).clip(0).astype(int), list[list[_Guess]]()
    for factor in tracked(np.unique(factors).tolist(), "Learning the markers' shadow", len(set(factors))):
        some = spread_indices(len(frames), max(_SAMPLE_PIXELS * factor**2 // frames[0].size, 1))
        whitener = Whitener([frames[index] for index in some], exposure, factor)
        sizes = (radii[factors == factor] / factor).tolist()
        ladder += streamed(partial(_guesses, whitener), sizes, 2 * whitener.gain.size)
    best = []
    for guesses in zip(*ladder, strict=True):
        merit = np.pad([guess.merit for guess in guesses], 1)
        best += [guesses[index] for index in np.flatnonzero(merit[1:-1] >= np.maximum(merit[:-2], merit[2:]))]
    best = [guess for guess in best if guess.significance > _SIGNIFICANT]
    best.sort(key=lambda guess: -guess.merit)
    likely = [guess for guess in best[:3] if guess.significance > 0.5 * best[0].significance]
    return next(filter(None, (_learnt(guess) for guess in likely if guess.radius_px < bound or not small)), None)


def _ball_spectrum(whitener: Whitener, radius: float) -> Floats:
    """Of a whitened ball of unit height."""
    (k, step), width = np.linspace(0, 4.5, 400, retstep=True), np.hypot(BLUR_PX / whitener.factor, 12**-0.5)
    k[0] = 1e-3
    curve = 2 * np.pi * radius * special.spherical_jn(1, k * radius) / k * np.exp(-0.5 * (k * width) ** 2)
    return whitener.of_round(curve, float(step))


def _guesses(whitener: Whitener, radius: float) -> list[_Guess]:
    """For dark balls, and for bright ones."""
    ball = _ball_spectrum(whitener, radius)
    ball /= np.mean(ball**2)
    heights = image_of(whitener.samples * ball)
    sparse = max(int(np.sqrt(ball.size / _CLUTTER_PIXELS)), 3)
    clutter, guesses = robust_std(heights[:, ::sparse, ::sparse]) + 1e-9, []
    for sign in (1, -1):
        leading = [np.append(h[peaks(h, 2 * clutter, _LEADERS)], np.zeros(_LEADERS))[:_LEADERS] for h in heights]
        height = float(np.median(np.mean(leading, axis=1)))
        guesses.append(_Guess(whitener, radius, sign * height, height / clutter))
        np.negative(heights, out=heights)
    return guesses


def _learnt(guess: _Guess) -> Template | None:
    """From a ball's shadow to the mean of those that match it best, and on to the mean of all that match that."""
    whitener, images = guess.whitener, image_of(guess.whitener.samples.copy())
    ball = guess.height * _ball_spectrum(whitener, guess.radius)
    template = Template(whitener, radial_profile(np.zeros_like, 1), guess.radius, guess.height)
    knots, found = np.arange(0, template.half + _KNOT_PX, _KNOT_PX), []
    for match in image_of(whitener.samples * ball):
        row, column = peaks(match, 0.0, _LEADERS)
        strong = match[row, column] > 0.6 * match[row, column].max(initial=0)
        found.append(Matched(np.column_stack([column, row])[strong] * 1.0, *np.ones((3, strong.sum()))))
    for step in range(_ROUNDS):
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
        curve = partial(_spline, values, _KNOT_PX * stretch)
        template = replace(template, profile=radial_profile(curve, knots[-1] * stretch), height=template.height * gain)
        template = replace(template, radius=float(template.radius * stretch))
        # The strongest bumps of a texture fall back into it, since ever fainter ones join them.
        if step > 2 and template.height / guess.height < _LASTING * (1 if step == _ROUNDS - 1 else 0.9):
            return None
        if step < 2:
            found = [template.fit(image, spots, 2) for image, spots in zip(images, found, strict=True)]
        else:
            found = in_threads(template.find, list(images), 2 * whitener.gain.size)
    # The rim of a large ball passes for a chain of small ones.
    gaps = [clearance(p.centre[None], (template.radius + 1) * p.stretch)[0] for p in found if len(p.gain)]
    return template if template.norm > _SIGNIFICANT and 2 * len(gaps) > len(found) and not _chained(gaps) else None


def _spline(values: Floats, step: float, distance: Floats) -> Floats:
    """The even cubic spline through values that lie a `step` apart."""
    return np.asarray(ndimage.map_coordinates(values, [distance / step], mode="mirror"))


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
    return in_all_views(scan, in_frames, factor, 2 * template.whitener.gain.size)
