"""Where views are mirror images of each other: about which column, under which perspective, and how far apart."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sinocal.beams.cone import Cone
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import steady_beam
from sinocal.markerless.parabola import Departure
from sinocal.markerless.start import opposite_views
from sinocal.model.hypothesis import ARC, SHADING
from sinocal.support.arrays import Floats, peak_offset

# The views, rows and columns that are searched: of a sinogram and of a stack.
_SIZE = ((720, 1, 192), (120, 12, 96))
_ARC_SIZE = ((96, 1, 64), (96, 4, 48))
# Perspectives in one over the width, up to a fan of 60°.
_PERSPECTIVES = np.linspace(-1.2, 1.2, 21)
_TILTS = np.radians(np.linspace(-5, 5, 11))
_LEAST_OVERLAP, _ZONES = 0.04, 7
# The logarithms of the gain from one edge of the detector to the other.
_SHADINGS = np.linspace(-5, 5, 101)
# Another perspective must match this much better than the stated one.
_STATED = 1.2
# What stays put may be the detector's, so it counts only this much.
_STATIC = 0.3
# Views that are half a turn apart differ by at most this much more than twice what neighbours do.
_UNLIKE = 0.1
# Their correlation leads any other by this much, if they lie within this share of the scan.
_LEAD, _MANY = 0.1, 0.6
# In shares of the scan: the fewest views that can show a match, and the least difference that the search resolves.
_LEAST_SHARE, _RESOLVED = 0.15, 0.03


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The views' slopes along their rows, at equal `step`s of angle and at the places `u` and `w`."""

    values: Floats
    u: Floats
    w: Floats
    step: float

    @classmethod
    def of(cls, frames: Frames, angle: Floats, size: tuple[int, int, int], static: float) -> "_Slopes":
        half_turn = max(round(np.pi * (min(len(angle), size[0]) - 1) / np.ptp(angle)), 1)
        place = np.interp(np.arange(angle[0], angle[-1] + 1e-9, np.pi / half_turn), angle, np.arange(len(angle)))
        small = frames.binned(*size[1:])
        values = ndimage.gaussian_filter1d(small.values, 1.0, order=1, mode="nearest")
        values = values - (1 - static) * values.mean(axis=0)
        values -= values.mean(axis=2, keepdims=True)
        # A view that shows something else must not outshine the rest.
        power = np.mean(values**2, axis=(1, 2), keepdims=True) + 1e-30
        values /= np.sqrt(np.maximum(power, 3 * np.median(power)))
        return cls(_at_views(values, place[:, None])[0], small.u, small.w, np.pi / half_turn)

    def rebinned(self, perspective: float, step: float) -> tuple[Floats, Floats]:
        """Sorted by the rays' directions, if the views are `step` apart; and which rays were measured."""
        return _at_views(self.values, np.arange(len(self.values))[:, None] - np.arctan(perspective * self.u) / step)

    def column(self, doubled: Floats, best: int) -> float:
        """The place of a peak in a table over twice the column."""
        inner = int(np.clip(best, 1, len(doubled) - 2))
        return float(np.interp((inner + peak_offset(*doubled[inner - 1 : inner + 2])) / 2, range(len(self.u)), self.u))


def _at_views(values: Floats, place: Floats) -> tuple[Floats, Floats]:
    """Interpolated at the views `place` (n, columns or 1), and 0 outside; and where they are inside."""
    inside = ((place > -0.5) & (place < len(values) - 0.5)).astype(np.float32)[:, None]
    place = np.clip(place, 0, len(values) - 1.001)[:, None]
    before, share = place.astype(np.intp), (place % 1).astype(np.float32)
    low, high = (np.take_along_axis(values, before + side, axis=0) for side in (0, 1))
    return (low + share * (high - low)) * inside, inside


def _sureness(match: Floats, energy: Floats, count: Floats) -> Floats:
    """Fisher's z of a correlation."""
    correlation = np.clip(match / (energy + 1e-4 * energy.max() + 1e-30), -0.999, 0.999)
    return np.asarray(np.arctanh(correlation) * np.sqrt(np.maximum(count, 0)))


def mirror_lines(frames: Frames, angle: Floats, cone: bool, nominal: float | None) -> list[Cone]:
    """For each zone of the detector, the steady beam about it whose opposite rays are most alike. The best is first."""
    slopes = _Slopes.of(frames, angle, _SIZE[frames.stack], _STATIC)
    half_turn, columns = round(np.pi / slopes.step), len(slopes.u)
    doubled, pixel = np.arange(2 * columns), slopes.u[1] - slopes.u[0]
    tilts = frames.lean + _TILTS if frames.stack else np.zeros(1)
    places = np.clip(doubled + np.rint(2 * np.outer(np.tan(tilts), slopes.w) / pixel)[..., None], 0, doubled[-1])
    wide = np.minimum(doubled + 1, 2 * columns - 1 - doubled) >= max(_LEAST_OVERLAP * columns, 6)
    best = dict.fromkeys(range(_ZONES), (0.0, steady_beam(angle, tilt=frames.lean)))
    stated = [nominal, -nominal] if nominal and nominal * frames.width < 2 * _PERSPECTIVES[-1] else []
    for perspective in [*stated, *_PERSPECTIVES / frames.width] if cone else [0.0]:
        reach = int(abs(perspective) * frames.width / 2 / slopes.step) + 1
        padded = _Slopes(np.pad(slopes.values, ((reach, reach), (0, 0), (0, 0))), slopes.u, slopes.w, slopes.step)
        values = padded.rebinned(perspective, slopes.step)[0]
        inside = (values != 0).any(axis=1, keepdims=True).astype(np.float32)
        if len(values) <= half_turn:
            continue
        plain, squares, seen = (fft.rfft(part, 2 * columns) for part in (values, values**2, inside))

        def paired(one: Floats, other: Floats) -> Floats:
            return np.asarray(fft.irfft(np.sum(one[:-half_turn] * other[half_turn:], axis=0)))

        tables = -paired(plain, plain), (paired(squares, seen) + paired(seen, squares)) / 2
        match, energy = (np.take_along_axis(table[None], places.astype(int), axis=2).sum(axis=1) for table in tables)
        # A wider fan has more pairs in a short scan, which is no merit.
        count = paired(seen, seen)
        sureness = (
            _sureness(match, energy, count / (count.max() + 1)) * wide * (_STATED if perspective in stated else 1)
        )
        # Few rows hardly show a tilt, and then the least is taken.
        sureness *= np.cos(3 * (tilts[:, None] - frames.lean))
        for zone, (surest, _) in best.items():
            own = sureness * (doubled * _ZONES // len(doubled) == zone)
            tilt, column = np.unravel_index(own.argmax(), own.shape)
            if own[tilt, column] > surest:
                centre = slopes.column(sureness[tilt], int(column)) * float(np.cos(tilts[tilt]))
                best[zone] = own[tilt, column], steady_beam(angle, centre, float(tilts[tilt]), float(perspective))
    return [beam for _, beam in sorted(best.values(), key=lambda pair: -pair[0])]


def other_arc(frames: Frames, angle: Floats, cone: bool) -> Departure | None:
    """Mirror images that lie further apart, or nearer, than the angles say. Its size is the error per half turn."""
    slopes = _Slopes.of(frames, angle, _ARC_SIZE[frames.stack], 0.0)
    views, _, columns = slopes.values.shape
    shape, half_turn = (2 * views, 2 * columns), np.pi / slopes.step
    correlation, sureness = np.zeros((2, views, 2 * columns))
    for perspective in _PERSPECTIVES[4:-4:2] / frames.width if cone else [0.0]:
        values, inside = slopes.rebinned(perspective, 2 * np.pi / views)
        inside = np.broadcast_to(inside[:, 0], (views, columns))
        plain = fft.rfft(values, 2 * columns)
        squares, seen = (fft.rfft(part, 2 * columns) for part in (np.sum(values**2, axis=1), inside))

        def paired(one: Floats, other: Floats) -> Floats:
            product = fft.fft(one.conj(), shape[0], axis=0).conj() * fft.fft(other, shape[0], axis=0)
            return np.asarray(fft.irfft(fft.ifft(product.reshape(shape[0], -1, columns + 1).sum(axis=1), axis=0)))[
                :views
            ]

        match, energy = -paired(plain, plain), (paired(squares, seen) + paired(seen, squares)) / 2
        count = paired(seen, seen)
        own = _sureness(match, energy, count) * (count > _LEAST_SHARE * views * columns / 2)
        better = own > sureness
        sureness[better], correlation[better] = own[better], (match / (energy + 1e-30))[better]
    by_lag = np.take_along_axis(correlation, sureness.argmax(axis=1)[:, None], axis=1)[:, 0]
    first = int(_LEAST_SHARE * views)
    lag = first + int(by_lag[first:].argmax())
    neighbours = np.sum(slopes.values[1:] * slopes.values[:-1]) / (np.sum(slopes.values[1:] ** 2) + 1e-30)
    near = np.abs(np.arange(views) % (2 * half_turn) - half_turn) <= _RESOLVED * views + 1
    # A symmetric object has further mirror images, but then the stated ones too, or each view is its own.
    # A plain object has them at any distance.
    aside = np.abs(np.abs(np.arange(views) - lag) - _LEAST_SHARE * views / 2) < 1
    rival = by_lag[near | aside | (np.arange(views) < 2)].max()
    # Few pairs match by chance more easily than many.
    lead = _LEAD if lag < _MANY * views else 2 * (1 - by_lag[lag]) + _LEAD / 2
    peaked = lag + 1 < views and by_lag[lag + 1] > 0 and by_lag[lag - 1] <= by_lag[lag]
    if not peaked or by_lag[lag] < max(2 * neighbours - 1 - _UNLIKE, 0.5) or by_lag[lag] < rival + lead:
        return None
    ratio = half_turn / (lag + float(peak_offset(*by_lag[lag - 1 : lag + 2])))
    turned = min(abs(ratio - 1) * float(np.std(angle)), 1)
    return Departure(ARC, 0.2 * frames.width * turned, float(sureness[lag].max() ** 2 / 2), np.pi * (ratio - 1))


def dimmed_side(frames: Frames, angle: Floats) -> Departure | None:
    """Opposite views that are mirror images only once a gain across the detector is undone. Each pair may shift."""
    first, second = opposite_views(angle)
    if not len(first) or not frames.fits:
        return None
    small = frames.cleaned().binned(4, 192)
    lines = (
        small.values[np.array([first, second])]
        * np.exp(-np.outer(_SHADINGS, small.u / frames.width))[:, None, None, None]
    )
    slopes = ndimage.gaussian_filter1d(lines, len(small.u) / 64, order=1, mode="nearest")
    slopes /= np.sqrt(np.sum(slopes**2, axis=(3, 4), keepdims=True)) + 1e-30
    spectra = fft.rfft(slopes, 4 * len(small.u))
    mismatch = 1 + fft.irfft(np.prod(spectra, axis=1).sum(axis=2), 16 * len(small.u)).min(axis=2).mean(axis=1) * 4
    plain, best = mismatch[len(_SHADINGS) // 2], int(mismatch.argmin())
    if plain < 3 * mismatch[best] + 0.01:
        return None
    shift = abs(_SHADINGS[best]) / frames.width * (frames.width / 5) ** 2
    return Departure(
        SHADING, shift, float(16 * np.log(plain / max(mismatch[best], 1e-6))), _SHADINGS[best] / frames.width
    )
