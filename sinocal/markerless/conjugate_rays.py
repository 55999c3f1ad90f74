"""Conjugate rays: a circular scan measures some rays twice, from opposite sides.

On a virtual detector through the axis, with u across it and w along it, and in the direction φ = α + arctan(u/D),

    p(φ, u, w) − p(φ + π, −u, w) = 2·ε·∫ ∂²p/∂φ∂w du.

The right side follows from John's equation (Duke Math. J. 4, 1938). It vanishes with the rays' elevation ε, in the
source's plane, and so places that plane. The residual is taken on the slopes along u. Each row and band of frequencies
counts by how coherent its two sides are (Knapp and Carter, IEEE Trans. ASSP 24, 1976).

Arrays are (directions, rows, columns).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from sinocal.beams.cone import Cone
from sinocal.markerless.moves import Move, angles_of, centre_of, derivative, flows, shifts_of, upright
from sinocal.markerless.parameters import Modes, basis_of, in_modes, modes_with, move_indices, moves_of, spans
from sinocal.markerless.sandwich import Linearisation, least_squares_step, scatter
from sinocal.markerless.views import Views
from sinocal.markerless.weights import cauchy_weights, faded, weighted_mean
from sinocal.support.arrays import Floats, Ints

# In steps from view to view: how far the ends of a scan are extrapolated, and the widest gap that is interpolated.
_BEYOND_THE_END, _WIDEST_GAP = 1.1, 3.5
_MOST_ROWS = 48
# The columns are cut into so many strips, and the rows into so many blocks.
_STRIPS, _ROW_BLOCKS = 16, 8
# The share of the pixels' band that is used. The rest is mostly aliased.
_BAND = 0.7
# Conjugate rays feel these moves by their views' difference, and the others by their sum.
_DIFFERING = (Move.ALONG, Move.ZOOM, Move.TURN)


def overlap(angle: Floats, fan: float = 0.0) -> float:
    """The range of directions that is measured twice, by a fan of this half angle. It is 0 where the ends just meet."""
    excess = float(np.ptp(angle) + fan - np.pi)
    step = float(np.ptp(angle)) / (len(angle) - 1)
    return max(excess, 0.0) if excess > -2 * _BEYOND_THE_END * step else -np.inf


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The `mean` of each ray's slope and its conjugate's, `half` their difference, and their `weights`.

    `places` (2, directions, columns) are the two rays' fractional views. The directions lie a `step` apart.
    `rolled` is what a roll adds to the half difference, and that derivative's own noise.
    """

    mean: Floats
    half: Floats
    rolled: tuple[Floats, Floats]
    weights: Floats
    places: Floats
    step: float
    grid: Views


class ConjugateRays:
    """For views in the order of their angles."""

    name = "conjugate rays"

    def __init__(self, views: Views) -> None:
        self.views = views
        self.reach = 0.01 * views.width

    def _pairs(self, beam: Cone) -> _Pairs | None:
        from sinocal.markerless.kernels import between_views

        reach = self.views.width / 2 - abs(centre_of(beam))
        if reach < 4 * self.views.pixel:
            return None
        # A sample that moves across the beam is seen from a slightly other side.
        angle = angles_of(beam) + beam.slant + beam.perspective * shifts_of(beam)[:, 0]
        angle = np.maximum.accumulate(angle)
        step = float(np.ptp(angle)) / (len(angle) - 1)
        # Rows that were binned before they are turned would see each slanted edge as a staircase.
        fine = upright(self.views, beam, reach)
        grid = _with_fewer_rows(fine)
        fan = np.arctan(beam.perspective * grid.u)
        count = int((np.ptp(angle) - np.pi + 2 * np.abs(fan).max()) / step / 2 + _BEYOND_THE_END)
        direction = (angle[0] + angle[-1] - np.pi) / 2 + step * np.arange(-count, count + 1)[:, None]
        stage = np.array([direction - fan, direction + np.pi + fan])
        beyond = (stage - np.clip(stage, angle[0], angle[-1])) / step
        places = np.interp(stage, angle, np.arange(len(angle))) + beyond
        gaps = np.diff(angle)[np.clip(places, 0, len(angle) - 2).astype(int)]
        # Extrapolated rays count little beside measured ones.
        trust = (np.abs(beyond) < _BEYOND_THE_END) * (gaps < _WIDEST_GAP * step) / (1 + 4 * np.abs(beyond))
        measured = trust.prod(axis=0)
        kept = measured.any(axis=1)
        if not kept.any():
            return None
        places, measured = places[:, kept], measured[kept] / measured.max()

        def sides(images: Floats, places: Floats) -> tuple[Floats, Floats]:
            first, second = np.empty((2, len(measured), *images.shape[1:]), np.float32)
            between_views(images, np.ascontiguousarray(places[0]), first)
            between_views(images, np.ascontiguousarray(places[1, :, ::-1]), second)
            return first, second[..., ::-1]

        first, second = sides(grid.values, places)
        weights = np.minimum(*sides(grid.weights, np.clip(places, 0, len(angle) - 1)))
        weights = faded(weights, 2, 3) * measured[:, None].astype(np.float32)
        mean, half = (derivative(part, 2, 2 * grid.pixel) for part in (first + second, first - second))
        half -= weighted_mean(half, weights)
        power = ndimage.uniform_filter(half**2, (3, 1, 9), mode="nearest")
        rolled = 0 * mean, 0 * mean
        if fine.is_stack:
            # A round outline does not feel a roll, but its two terms cancel only where the rows are still fine.
            flow = replace(fine, values=flows(fine.values, fine, [Move.ROLL])[Move.ROLL])
            first, second = sides(_with_fewer_rows(flow).values, places)
            rolled = derivative(first - second, 2, 2 * grid.pixel), derivative(first + second, 2, 2 * grid.pixel)
        return _Pairs(mean, half, rolled, cauchy_weights(power, weights), places, step, grid)

    def linearised(self, beam: Cone, modes: list[Modes]) -> Linearisation | None:
        pairs = self._pairs(beam)
        if pairs is None:
            return None
        moves = moves_of(modes)
        residual, changes = _whitened(pairs, beam, moves)
        products, middles = _cell_products([*changes, residual])
        grams, pulls = products[..., :-1], products[..., -1]
        design, index = _design(modes, pairs.places[..., middles]), move_indices(modes)
        flat = design.reshape(-1, len(index))
        normal = in_modes(modes, grams.sum(axis=2).reshape(len(flat), len(moves), len(moves)), flat)
        gradient = np.sum(flat * pulls.sum(axis=2).reshape(len(flat), -1)[:, index], axis=0)
        steps = design @ (least_squares_step(normal, gradient)[:, None] * np.eye(len(moves))[index])
        left = pulls + np.einsum("dsbmn,dsn->dsbm", grams, steps)
        parts = [
            left[..., index[span.start]].transpose(1, 2, 0) @ design[..., span].swapaxes(0, 1) for span in spans(modes)
        ]
        by_block, information = np.concatenate(parts, axis=2), np.einsum("dsbmm->sbm", grams)[..., index]
        scatters = [scatter(by_block.sum(axis=axis), information.sum(axis=axis)) for axis in (0, 1)]
        if Move.ELEVATION in moves and beam.perspective:
            # The rows on both sides of the source's plane place it. Towards the detector's edge, it seems too near.
            row = min(abs(beam.rise / beam.perspective) / (self.views.height / 2), 1)
            scatters.append(normal[modes_with(modes, Move.ELEVATION)] * beam.rise * row**4)
        return Linearisation(gradient, normal, None, scatters)


def _with_fewer_rows(views: Views) -> Views:
    """Smoothed too, or their derivative along the axis would be aliased."""
    small = views.binned(_MOST_ROWS, len(views.u))
    if small is views:
        return views
    return replace(small, values=ndimage.gaussian_filter1d(small.values, 0.6, axis=1, mode="nearest"))


def _cell_products(images: list[Floats]) -> tuple[Floats, Ints]:
    """Of all images but the last with all, as (directions, strips, row blocks, n − 1, n).

    Then come the strips' middle columns. A cell's rays come from nearly the same two views.
    """
    directions, rows, columns = images[0].shape
    strips, blocks = min(_STRIPS, columns // 2), min(_ROW_BLOCKS, rows)
    height, width = -(-rows // blocks), -(-columns // strips)
    padded = np.zeros((len(images), directions, blocks * height, strips * width), np.float32)
    first = (strips * width - columns) // 2
    for target, image in zip(padded, images, strict=True):
        target[:, :rows, first : first + columns] = image
    cells = padded.reshape(-1, directions, blocks, height, strips, width).transpose(1, 4, 2, 0, 3, 5)
    cells = cells.reshape(directions, strips, blocks, len(images), -1)
    middles = np.clip((np.arange(strips) + 0.5) * width - first, 0, columns - 1).astype(int)
    return (cells[..., :-1, :] @ cells.swapaxes(3, 4)).astype(float), middles


def _design(modes: list[Modes], places: Floats) -> Floats:
    """(directions, strips, modes): half the sum, or half the difference, of each mode in a pair's two views."""
    basis = basis_of(modes)
    before = np.clip(places, 0, len(basis) - 2).astype(int)
    first, second = basis[before] + (places - before)[..., None] * np.diff(basis, axis=0)[before]
    signs = np.where(np.isin(moves_of(modes), _DIFFERING), -1, 1)[move_indices(modes)]
    return np.asarray((first + signs * second) / 2)


def _whitened(pairs: _Pairs, beam: Cone, moves: list[Move]) -> tuple[Floats, list[Floats]]:
    """The residual with unit variance, and its derivatives by these moves."""
    grid, columns = pairs.grid, len(pairs.grid.u)
    size = fft.next_fast_len(columns, real=True)
    starts = _bands(int(_BAND * size))
    widths = np.diff(starts)
    line_weights = pairs.weights.mean(axis=2, keepdims=True)
    line_weights /= np.sqrt(np.sum(line_weights**2, axis=0)) + 1e-20

    def spectrum(images: Floats) -> Floats:
        weighted = pairs.weights * (images - weighted_mean(images, pairs.weights))
        return np.asarray(fft.dct(weighted, n=size, norm="ortho", overwrite_x=True)[..., : starts[-1]])

    def power(spectra: Floats) -> Floats:
        """(rows, bands), summed over the directions."""
        sums = np.add.reduceat(np.einsum("drk,drk->rk", spectra, spectra), starts[:-1], axis=1) / widths
        return np.asarray(ndimage.gaussian_filter1d(sums, 1.0, axis=0, mode="nearest"))

    def per_cosine(by_band: Floats) -> Floats:
        return np.repeat(by_band, widths, axis=1).astype(np.float32)

    def static_part(spectra: Floats) -> Floats:
        return np.asarray(np.einsum("dr,drk->rk", line_weights[..., 0], spectra)[None])

    # What all directions share may be the detector's. It is a random effect, and counts by its own residual.
    half = spectrum(pairs.half)
    static = power(static_part(half))
    moving = (power(half) - static) / max(len(half) - 1, 1)
    dropped = per_cosine(1 - np.sqrt(np.clip(moving / (static + 1e-30), 0, 1))) if len(half) > 3 else 0

    def with_less_static(spectra: Floats) -> Floats:
        return np.asarray(spectra - line_weights * (dropped * static_part(spectra)))

    half = with_less_static(half)
    lines = np.sum(np.mean(pairs.weights**2, axis=2), axis=0)[:, None]
    variance = power(half) / ndimage.gaussian_filter1d(lines + 1e-6, 1.0, axis=0, mode="nearest")
    whitening = 1 / np.sqrt(variance + 1e-3 * variance.mean() + 1e-30)
    # The ratio of two powers of noise, each from n samples, has a standard deviation of 2/√n. Two of those count.
    by_chance = 1 + 4 / np.sqrt(widths * np.maximum(lines, 1))

    def image(spectra: Floats, gain: Floats) -> Floats:
        return np.asarray(fft.idct(spectra * per_cosine(gain), n=size, norm="ortho", overwrite_x=True)[..., :columns])

    def coherent(of_mean: Floats, of_half: Floats) -> Floats:
        """Wiener's estimate of what both sides share. The half difference has the mean's noise, and nothing else."""
        signal, noise = (with_less_static(spectrum(part)) for part in (of_mean, of_half))
        return image(signal, whitening * np.clip(1 - by_chance * power(noise) / (power(signal) + 1e-30), 0, 1))

    both = pairs.mean, pairs.half
    u, w = grid.u.astype(np.float32), grid.w[:, None].astype(np.float32)
    perspective = np.float32(beam.perspective)
    elevation = np.float32(beam.rise) + perspective * w
    residual = image(half, whitening)
    by_u = coherent(*(derivative(part, 2, grid.pixel) for part in both))
    by_w = by_turn = john = np.zeros_like(by_u)
    if grid.is_stack:
        by_w = coherent(*(derivative(part, 1, grid.row_height) for part in both))
    if len(half) > 3:
        turning = [_by_direction(part, pairs) for part in both]
        by_turn = coherent(*turning)
        if grid.is_stack and (Move.ELEVATION in moves or beam.perspective):
            mixed = (derivative(part, 1, grid.row_height / grid.pixel) for part in turning)
            john = coherent(*(np.cumsum(part, axis=2) - part / 2 for part in mixed))
            residual -= elevation * john
    change = {
        Move.ACROSS: lambda: by_u,
        Move.ALONG: lambda: by_w,
        Move.ROLL: lambda: coherent(*pairs.rolled),
        Move.ZOOM: lambda: u * by_u + w * by_w,
        Move.TURN: lambda: -by_turn,
        Move.PERSPECTIVE: lambda: -u / (1 + (perspective * u) ** 2) * by_turn - w * john,
        Move.SHADING: lambda: u * coherent(*both),
        Move.ELEVATION: lambda: -john,
        Move.SLANT: lambda: u * (perspective * u * by_u + elevation * by_w),
    }
    return residual, [change[move]() for move in moves]


def _by_direction(images: Floats, pairs: _Pairs) -> Floats:
    """The central difference, where both sides were measured. A one-sided one would share the residual's noise."""
    measured = pairs.weights > 0
    change = np.zeros_like(images)
    change[1:-1] = (images[2:] - images[:-2]) * (measured[2:] & measured[:-2]) / np.float32(2 * pairs.step)
    return change


def _bands(count: int) -> Ints:
    """The edges of bands of cosines that widen with the frequency."""
    edges, least = [0], int(np.clip(count // 6, 2, 6))
    while edges[-1] + least < count:
        edges.append(max(edges[-1] + least, round(1.6 * edges[-1])))
    return np.array([*edges[: max(len(edges) - 1, 1)], count])
