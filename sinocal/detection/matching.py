"""Matched filters: how much a shadow of each kind, at each column, would explain of each view."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sinocal.detection.background import Background
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import Shadows
from sinocal.detection.shapes import Shapes
from sinocal.support.arrays import Floats, Ints, peak_offset, spread_indices

_MOST_SHADOWS = 40
_PIECE = 24
# Power within this factor of the noise's counts as white.
_WHITE = 2.5


@dataclass(frozen=True, eq=False)
class Matches:
    """Inner products of shadows with the views and with each other, once the background is filtered out.

    `match` is (kinds, views, columns). `overlap` is (kinds, kinds, lags), with lag 0 in the middle.
    A set of shadows explains Σ match − ½·ΣΣ overlap, unless they do not add up: each is then `hiding` the others'
    edges within this radius.
    """

    match: Floats
    overlap: Floats
    hiding: Floats | None = None

    @property
    def energy(self) -> Floats:
        """Each kind's product with itself."""
        return np.diagonal(self.overlap[..., self.overlap.shape[2] // 2])

    def overlap_at(self, first: Ints, second: Ints, lag: Floats) -> Floats:
        """The product of two kinds whose centres lie `lag` pixels apart."""
        last = self.overlap.shape[2] - 1
        place = np.clip(lag + last // 2, 0, last - 1)
        whole = place.astype(np.intp)
        index = whole + (first * len(self.overlap) + second) * (last + 1)
        below, above = self.overlap.take(index), self.overlap.take(index + 1)
        return below + (place - whole) * (above - below)

    def less(self, shadows: Shadows) -> "Matches":
        """The matches of the views once these shadows are taken out of them."""
        left = Matches(self.match.copy(), self.overlap)
        for column, kind in zip(shadows.column.T, shadows.kind.T, strict=True):
            views = np.flatnonzero(np.isfinite(column))
            left.add(views, column[views], kind[views], -1)
        return left

    def add(self, views: Ints, column: Floats, kind: Ints, sign: int) -> None:
        """Add one shadow to each of `views`, or subtract it, in place."""
        half, last = self.overlap.shape[2] // 2, self.match.shape[2] - 1
        whole = np.floor(column).astype(int)
        fraction = (column - whole).astype(np.float32)[:, None]
        # Columns beyond the detector repeat its last one, so they all write the same value there.
        near = whole[:, None] + np.arange(1 - half, half + 1)
        rows = self.overlap[:, kind]
        change = rows[..., 1:] + fraction * (rows[..., :-1] - rows[..., 1:])
        if len(cut := np.flatnonzero((near[:, 0] < 0) | (near[:, -1] > last))):
            near[cut] = near[cut].clip(0, last)
            inside = (near[cut] - whole[cut, None] + half - 1).clip(0, 2 * half - 1)
            change[:, cut] = change[:, cut[:, None], inside]
        places = views[:, None] * (last + 1) + near
        for match, values in zip(self.match.reshape(len(change), -1), sign * change, strict=True):
            match[places] = match.take(places) + values


def match_shapes(sinogram: Sinogram, shapes: Shapes, length: float) -> Matches:
    """Filter out what is smoother than `length` pixels, whiten the texture, and correlate with each kind."""
    half = 2 * shapes.reach(shapes.radius.max()) + int(6 * length)
    size = fft.next_fast_len(max(sinogram.columns + half, 2 * half + 2), real=True)
    lags = fft.fftfreq(size, 1 / size)
    kinds = np.arange(len(shapes))[:, None]
    templates = fft.rfft(shapes.height[:, None] * shapes.profile(lags[None], kinds))
    bending = (2 * length * np.sin(np.pi * fft.rfftfreq(size))) ** 4
    detail = _detail(sinogram.values, length)
    colour = _whitening(detail, length, fft.rfftfreq(size))
    overlap = fft.irfft(templates[:, None].conj() * templates * colour * bending / (1 + bending), size)
    overlap = np.roll(overlap, half, axis=2)[..., : 2 * half + 1]
    overlap[..., :2] = overlap[..., -2:] = 0
    spectrum = fft.rfft(detail, size) * colour.astype(np.float32)
    match = [fft.irfft(spectrum * row.conj().astype(np.complex64), size)[:, : sinogram.columns] for row in templates]
    hiding = sinogram.opaque or any(shapes.detail)
    return Matches(np.stack(match), overlap.astype(np.float32), shapes.radius if hiding else None)


def _detail(values: Floats, length: float) -> Floats:
    """The views less their background, whose free ends keep the detector's edges from ringing."""
    joined = np.pad(np.ones((1, values.shape[1] - 2), dtype=bool), ((0, 0), (1, 1)))
    background = Background(np.ones(joined.shape), joined, np.full(joined.shape, length**-4.0))
    return (values - background.fit(values)).astype(np.float32)


def _whitening(detail: Floats, length: float, frequency: Floats) -> Floats:
    """The weight of each frequency: 1, or less where the object's texture has far more power than the noise.

    The spectrum is that of the quieter pieces of the views, which hold no marker.
    """
    lines = detail[spread_indices(len(detail), 24), : detail.shape[1] // _PIECE * _PIECE]
    if lines.size < 60 * _PIECE:
        return np.ones(len(frequency))
    power = np.abs(fft.rfft(lines.reshape(-1, _PIECE) * np.hanning(_PIECE + 2)[1:-1])) ** 2
    bins = fft.rfftfreq(_PIECE)[1:-1]
    bending = (2 * length * np.sin(np.pi * bins)) ** 4
    power = np.quantile(power[:, 1:-1], 0.25, axis=0) * (1 + bending) / bending + 1e-30
    excess = power / power[len(bins) // 2 :].min()
    return 1 / np.exp(np.interp(frequency, bins, np.log(np.clip(excess / _WHITE, 1, 100))))


def pursue(matches: Matches, shapes: Shapes, most: int = _MOST_SHADOWS, revise: bool = True) -> Shadows:
    """Take the shadow that explains most, subtract it, and go on while one explains anything."""
    left = Matches(matches.match.copy(), matches.overlap)
    views = left.match.shape[1]
    columns: list[Floats] = []
    kinds: list[Ints] = []
    active: Ints = np.arange(views)
    # Clutter fills a few views with false shadows, and the others should not wait for them.
    while len(active) > 0.03 * views and len(columns) < most:
        columns.append(np.full(views, np.nan))
        kinds.append(np.zeros(views, dtype=int))
        active = _take_best(left, active, columns[-1], kinds[-1])
    # An early pick may have covered two shadows; with its neighbours known, each is chosen anew.
    for column, kind in 2 * revise * list(zip(columns, kinds, strict=True)):
        held = np.flatnonzero(np.isfinite(column))
        left.add(held, column[held], kind[held], +1)
        column[held] = np.nan
        _take_best(left, held, column, kind)
    found, kind = np.transpose(columns), np.transpose(kinds)
    order = np.argsort(np.isnan(found), axis=1, kind="stable")[:, : np.isfinite(found).sum(axis=1).max()]
    return Shadows.at(shapes, np.take_along_axis(found, order, 1), np.take_along_axis(kind, order, 1))


def _take_best(left: Matches, views: Ints, column: Floats, kind: Ints) -> Ints:
    """Enter each view's best shadow in `column` and `kind`, subtract it, and give the views that had one."""
    rows = np.arange(len(views))
    inner = left.match[:, views, 1:-1]
    peak = inner.argmax(axis=2)
    gain = np.take_along_axis(inner, peak[..., None], axis=2)[..., 0] - left.energy[:, None] / 2
    best = gain.argmax(axis=0)
    worthwhile = gain[best, rows] > 0
    views, best, peak = views[worthwhile], best[worthwhile], peak[best, rows][worthwhile] + 1
    column[views] = peak + peak_offset(*(left.match[best, views, peak + step] for step in (-1, 0, 1)))
    kind[views] = best
    left.add(views, column[views], best, -1)
    return views
