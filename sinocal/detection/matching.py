"""Matched filters: how much a shadow of each kind, at each column, would explain of each view."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sinocal.detection.background import Background
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import Shadows
from sinocal.detection.shapes import Shapes
from sinocal.support.arrays import Floats, sorted_quantile, spread_indices

_MOST_SHADOWS = 40
_PIECE = 24
_TAPER = np.hanning(_PIECE + 2)[1:-1]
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
        return np.diagonal(self.overlap[..., self.overlap.shape[2] // 2]).copy()

    def less(self, shadows: Shadows) -> "Matches":
        """The matches of the views once these shadows are taken out of them."""
        from sinocal.detection.shadow_kernels import subtract

        match, kinds = self.match.copy(), np.where(np.isfinite(shadows.column), shadows.kind, -1)
        for column, kind in zip(shadows.column.T.copy(), kinds.T.copy(), strict=True):
            subtract(match, self.overlap, column, kind, 1.0)
        return Matches(match, self.overlap)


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
    return Matches(np.stack(match), overlap.astype(np.float32, order="C"), shapes.radius if hiding else None)


def _detail(values: Floats, length: float) -> Floats:
    """The views less their background, whose free ends keep the detector's edges from ringing."""
    joined = np.ones((1, values.shape[1]), dtype=bool)
    joined[0, 0] = joined[0, -1] = False
    background = Background(np.ones(joined.shape), joined, np.full(joined.shape, length**-4.0))
    return np.subtract(values, background.fit(values), out=np.empty(values.shape, np.float32))


def _whitening(detail: Floats, length: float, frequency: Floats) -> Floats:
    """The weight of each frequency: 1, or less where the object's texture has far more power than the noise.

    The spectrum is that of the quieter pieces of the views, which hold no marker.
    """
    lines = detail[spread_indices(len(detail), 24), : detail.shape[1] // _PIECE * _PIECE]
    if lines.size < 60 * _PIECE:
        return np.ones(len(frequency))
    spectra = fft.rfft(lines.reshape(-1, _PIECE) * _TAPER)[:, 1:-1].T
    bins = fft.rfftfreq(_PIECE)[1:-1]
    bending = (2 * length * np.sin(np.pi * bins)) ** 4
    power = sorted_quantile(np.sort(np.abs(spectra, order="C")) ** 2, 0.25) * (1 + bending) / bending + 1e-30
    excess = power / power[len(bins) // 2 :].min()
    return 1 / np.exp(np.interp(frequency, bins, np.log(np.clip(excess / _WHITE, 1, 100))))


def pursue(matches: Matches, shapes: Shapes, most: int = _MOST_SHADOWS, revise: bool = True) -> Shadows:
    """Take the shadow that explains most, subtract it, and go on while one explains anything."""
    from sinocal.detection.shadow_kernels import find_best, subtract

    left, overlap, energy, views = matches.match.copy(), matches.overlap, matches.energy, matches.match.shape[1]
    columns, kinds = np.zeros((most, views)), np.zeros((most + 1, views), dtype=int)
    count = 0
    # Clutter fills a few views with false shadows, and the others should not wait for them.
    while np.count_nonzero(kinds[count] >= 0) > 0.03 * views and count < most:
        find_best(left, energy, columns[count], kinds[count])
        subtract(left, overlap, columns[count], kinds[count], 1.0)
        kinds[count + 1] = kinds[count]
        count += 1
    # An early pick may have covered two shadows; with its neighbours known, each is chosen anew.
    for slot in 2 * revise * list(range(count)):
        subtract(left, overlap, columns[slot], kinds[slot], -1.0)
        find_best(left, energy, columns[slot], kinds[slot])
        subtract(left, overlap, columns[slot], kinds[slot], 1.0)
    found, kind = np.where(kinds[:count] < 0, np.nan, columns[:count]).T, np.maximum(kinds[:count], 0).T
    order = np.argsort(np.isnan(found), axis=1, kind="stable")[:, : np.isfinite(found).sum(axis=1).max()]
    return Shadows.at(shapes, np.take_along_axis(found, order, 1), np.take_along_axis(kind, order, 1))
