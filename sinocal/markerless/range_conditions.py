"""The Helgason–Ludwig conditions: in a parallel beam, a view's moment of order k has no harmonic beyond k in the angle,

    ∫ p(α, u)·uᵏ du = Σ aₘ·cos(m·α) + bₘ·sin(m·α),    m = k, k − 2, … ≥ 0

(Helgason, 1965; Ludwig, 1966). The residuals are the moments' higher harmonics. An object with air on both sides has
Legendre moments, for which this is exact. A truncated one has tapered cosines, for which it nearly holds. Either way
each harmonic counts by the inverse of the power that is found around it (Whittle's likelihood), so what is no line
integral counts little. A perspective or a pitch enters to first order.

Moments are (views, row orders, orders).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise, product

import numpy as np
from scipy import linalg, ndimage

from sinocal.beams.cone import Cone
from sinocal.markerless.moves import (
    Move,
    angles_of,
    centre_of,
    derivative,
    flows,
    second_derivatives,
    shifts_of,
    steady_beam,
    upright,
)
from sinocal.markerless.parameters import (
    Modes,
    Parameter,
    basis_of,
    in_modes,
    modes_with,
    move_indices,
    moves_of,
    to_step,
)
from sinocal.markerless.sandwich import Linearisation, least_squares_step, scatter
from sinocal.markerless.views import Views
from sinocal.markerless.whole_object import centre_and_shifts
from sinocal.model import RangeCondition
from sinocal.support.arrays import Floats, Ints

_MOST_ROWS, _MOST_COLUMNS_OF_A_STACK = 48, 192
# The most orders of a sinogram and of a stack, and the most row orders.
_MOST_ORDERS, _MOST_ROW_ORDERS = (96, 48), 20
# Bands of orders widen by this ratio.
_BAND_RATIO = 1.5
# No scan is consistent to less than this share of a moment's size.
_FLOOR = 1e-4
# A tapered cosine's moment reaches so many harmonics beyond its order.
_SLACK = 2
# By how much a move raises the order of a moment: a derivative across the axis lowers it, and a factor u raises it.
_RAISED = {Move.ACROSS: -1, Move.ALONG: 0, Move.ROLL: 1, Move.ZOOM: 0, Move.SHADING: 1}
# Keeps the harmonics of a short arc from cancelling each other.
_RIDGE = 1e-4
# A mode that the conditions cannot see has only rounding errors, of this share of its move's information.
_ROUNDING = 1e-6
# Truncated views seem more consistent if they follow their strongest feature. That biases so many of the slowest
# shifts in each half turn, by so many of their errors.
_SLOWEST, _BIAS = 6, 10


class Harmonics:
    """For views at these angles: orthonormal bases of the even and the odd harmonics, from the lowest up."""

    def __init__(self, angle: Floats) -> None:
        self.angle = angle
        index = np.arange(len(angle))
        self.numbers = np.array([index + index % 2, index - index % 2 + 1])
        self.bases = [linalg.qr(np.cos(self._phases(parity)))[0].astype(np.float32) for parity in (0, 1)]

    def _phases(self, parity: int) -> Floats:
        """Of the cosine and the sine of each harmonic in turn."""
        numbers = self.numbers[parity]
        return np.asarray(np.outer(self.angle, numbers) - (numbers > np.arange(len(numbers))) * np.pi / 2)

    def spectrum(self, moments: Floats) -> Floats:
        """(harmonics, row orders, orders)."""
        spectrum = np.empty_like(moments)
        for parity in (0, 1):
            spectrum[..., parity::2] = np.tensordot(self.bases[parity], moments[..., parity::2], (0, 0))
        return spectrum

    def allowed_part(self, moments: Floats, raised: int, denoised: bool) -> Floats:
        """Only the harmonics that are allowed once the orders are `raised` by so much."""
        part, orders = np.empty_like(moments), np.arange(moments.shape[2]) + raised
        for parity, basis in enumerate(self.bases):
            own = orders % 2 == parity
            allowed = self.numbers[parity][:, None, None] <= orders[own]
            spectrum = np.tensordot(basis, moments[..., own], (0, 0))
            part[..., own] = np.tensordot(basis, allowed * (_wiener(spectrum) if denoised else spectrum), 1)
        return part

    def by_angle(self, moments: Floats, raised: int = 0) -> Floats:
        """The derivative by the angle of moments whose orders are `raised` by so much.

        Differences would flatten what moves fast, and their noise would pass for information. So the allowed harmonics
        are Wiener-filtered, and differentiated exactly.
        """
        change = np.empty_like(moments)
        orders = np.arange(moments.shape[2]) + raised
        for parity, numbers in enumerate(self.numbers):
            own = orders % 2 == parity
            count = int(np.sum(numbers <= orders[-1]))
            allowed = (orders[own] >= numbers[:count, None])[:, None]
            filtered = allowed * _wiener(np.tensordot(self.bases[parity], moments[..., own], (0, 0)))[:count]
            phases = self._phases(parity)[:, :count]
            waves = np.array([np.cos(phases), -numbers[:count] * np.sin(phases)])
            root = np.linalg.cholesky(waves[0].T @ waves[0] + _RIDGE * len(phases) * np.eye(count))
            basis, slopes = waves @ np.linalg.inv(root).T
            amounts = np.tensordot(basis.T @ self.bases[parity][:, :count], filtered, 1) * allowed
            change[..., own] = np.tensordot(slopes, amounts, 1)
        return change

    def band_weights(self, spectrum: Floats, is_exact: bool) -> list[tuple[slice, Ints, Floats]]:
        """For each band of row orders and of orders of one parity, a weight for each harmonic."""
        views, row_orders, count = spectrum.shape
        orders, index = np.arange(count), np.arange(views)
        forbidden = orders < self.numbers[orders % 2].T
        near = (np.abs(np.log((index[:, None] + 6) / (index + 6))) < 0.2).astype(np.float32)

        def pooled(values: Floats) -> Floats:
            """Shifts can explain any one order away, so its neighbours have a say in how well it holds."""
            return np.asarray(near @ ndimage.uniform_filter1d(values, 5, mode="constant"))

        bands, counted = [], np.maximum(pooled(forbidden.astype(np.float32)), 0.1)
        for rows in (slice(*ends) for ends in pairwise(_edges(row_orders, 2.0))):
            power = np.mean(spectrum[:, rows] ** 2, axis=1)
            local = np.abs(pooled(power * forbidden)) / counted + _FLOOR**2 * power.mean(axis=0) + 1e-30
            if is_exact:
                # A slow shift raises the power of the very harmonics that show it, and must not silence them.
                local = np.sqrt(local * np.minimum(local, np.median(local[views // 4 :], axis=0)))
            for (low, high), parity in product(pairwise(_edges(count, _BAND_RATIO)), (0, 1)):
                band = orders[low:high][orders[low:high] % 2 == parity]
                if not len(band):
                    continue
                # A shift keeps an order's whole power, so only what is weaker than the mean tells.
                weight = 1 / local[:, band].mean(axis=1) - 1 / (power[:, band].mean() + 1e-30)
                weight = np.maximum(weight, 0) * forbidden[:, band[-1]]
                if weight.any():
                    bands.append((rows, band, weight))
        return bands


@dataclass(frozen=True, eq=False)
class _Basis:
    """The functions of the `rows` and of the `columns` against which upright views are integrated."""

    rows: Floats
    columns: Floats

    def moments(self, images: Floats) -> Floats:
        return np.asarray((self.rows.T @ images) @ self.columns)

    def images(self, moments: Floats) -> Floats:
        """The adjoint."""
        return np.asarray(self.rows @ (moments @ self.columns.T))


@dataclass(frozen=True, eq=False)
class _Band:
    """Its moments' `changes` (moves, views, moments), its cost's `metric` (views, views), and their `pull`.

    In the gradient, the `instruments` stand for the changes.
    """

    changes: Floats
    instruments: Floats
    metric: Floats
    pull: Floats

    def gradient(self, step: Floats | None = None) -> Floats:
        """(moves, views): as it is, or after a step (views, moves)."""
        pull = self.pull
        if step is not None:
            pull = pull + self.metric @ np.einsum("mvc,vm->vc", self.changes, step.astype(np.float32))
        return np.asarray(np.einsum("mvc,vc->mv", self.instruments, pull), dtype=float)

    def information(self) -> Floats:
        """On each move, summed over the views."""
        return np.asarray(np.einsum("mvc,mvc->mv", self.changes, self.changes) @ np.diag(self.metric), dtype=float)


def _normal(bands: list[_Band], modes: list[Modes]) -> Floats:
    """Gauss–Newton's matrix over the modes."""
    by_views = {}
    for first, second in combinations_with_replacement(range(len(bands[0].changes)), 2):
        total = np.zeros_like(bands[0].metric)
        for band in bands:
            total += band.metric * (band.changes[first] @ band.changes[second].T.copy())
        by_views[first, second], by_views[second, first] = total, total.T
    groups = [(moves_of(modes).index(group.move), group.basis) for group in modes]
    return np.block([[left.T @ by_views[first, second] @ right for second, right in groups] for first, left in groups])


class RangeConditions:
    """For views in the order of their angles."""

    name = "the range conditions"

    def __init__(self, views: Views) -> None:
        self.shadow = views.shadow
        self.views = views.binned(_MOST_ROWS, _MOST_COLUMNS_OF_A_STACK) if views.is_stack else views
        self.reach = 0.03 * views.width
        self._harmonics: Harmonics | None = None

    def harmonics(self, beam: Cone) -> Harmonics:
        if self._harmonics is None or not np.array_equal(self._harmonics.angle, angles_of(beam)):
            self._harmonics = Harmonics(angles_of(beam))
        return self._harmonics

    def _upright(self, beam: Cone) -> tuple[Views, _Basis] | None:
        """The functions are blind to each row's level and ramp."""
        centre = centre_of(beam)
        grid = upright(self.views, beam, self.views.width / 2 + (abs(centre) if self.shadow else -abs(centre)))
        if len(grid.u) < 16:
            return None
        coverage = grid.weights.mean(axis=0)
        in_columns = coverage.max(axis=0)
        lines = np.column_stack([np.ones(len(grid.u)), grid.u / grid.width])
        if self.shadow:
            low, high = np.subtract(self.shadow, centre)
            inside = (grid.u >= low) & (grid.u <= high)
            half_width = np.abs(grid.u[inside]).max()
            background = ~inside * in_columns + 1e-6
        else:
            # A few views far from the rest must not shrink the window to nothing.
            measured = np.minimum(in_columns, in_columns[::-1]) > 0.9 * in_columns.max()
            half_width = np.abs(grid.u[measured]).max(initial=8 * grid.pixel)
            background = _tapered(grid.u / half_width, 1)[:, 0]
        orders = int(np.clip(0.7 * min(len(beam.pose), half_width / grid.pixel), 6, _MOST_ORDERS[grid.is_stack]))
        if self.shadow:
            columns = np.polynomial.legendre.legvander(np.clip(grid.u / half_width, -1, 1), orders - 1)
            columns *= np.sqrt(2 * np.arange(orders) + 1) * inside[:, None]
        else:
            columns = _tapered(grid.u / half_width, orders)
        weighted = lines * background[:, None]
        columns -= weighted @ np.linalg.solve(lines.T @ weighted, lines.T @ columns)
        rows: Floats = np.ones((1, 1))
        if grid.is_stack:
            in_rows = coverage[:, np.abs(grid.u) < half_width / 2].mean(axis=1)
            seen = grid.w[in_rows >= 0.95 * in_rows.max()]
            half_height = max(np.ptp(seen) / 2 + grid.row_height, 0.2 * grid.height)
            count = int(np.clip(half_height / grid.row_height, 3, _MOST_ROW_ORDERS))
            rows = _tapered((grid.w - (seen[0] + seen[-1]) / 2) / half_height, count)
        return grid, _Basis(rows.astype(np.float32), columns.astype(np.float32))

    def _moments(
        self, grid: Views, basis: _Basis, beam: Cone, moves: list[Move], in_plane: dict[Move, Floats]
    ) -> tuple[Floats, Floats]:
        """The moments, and their derivatives (moves, …) by these moves."""
        harmonics, moments = self.harmonics(beam), basis.moments(grid.values)
        by_move = {move: basis.moments(flow) for move, flow in in_plane.items()}
        if Move.TURN in moves:
            by_move[Move.TURN] = -harmonics.by_angle(moments)
        if Move.PERSPECTIVE in moves:
            # From a point source, the ray at u is a parallel beam's at an angle that differs in proportion to u.
            by_move[Move.PERSPECTIVE] = -harmonics.by_angle(basis.moments(grid.values * grid.u.astype(np.float32)), 1)
            moments = moments + np.float32(beam.perspective) * by_move[Move.PERSPECTIVE]
        if Move.ELEVATION in moves:
            # By John's equation.
            by_w = derivative(grid.values, 1, grid.row_height / grid.pixel)
            by_move[Move.ELEVATION] = -harmonics.by_angle(basis.moments(np.cumsum(by_w, axis=2) - by_w / 2), 1)
            moments = moments + np.float32(beam.rise) * by_move[Move.ELEVATION]
        changes = np.array([by_move.get(move, 0 * moments) for move in moves], dtype=np.float32)
        if self.shadow and grid.is_stack:
            # Scatter and beam hardening scale a view's mass, which must not pass for a shift along the axis.
            profile = moments[..., 0].mean(axis=0)
            blind = np.eye(len(profile), dtype=np.float32) - np.outer(profile, profile) / (profile @ profile + 1e-30)
            moments[..., 0] = moments[..., 0] @ blind
            changes[..., 0] = changes[..., 0] @ blind
        return moments, changes

    def linearised(self, beam: Cone, modes: list[Modes]) -> Linearisation | None:
        if (placed := self._upright(beam)) is None:
            return None
        grid, basis = placed
        harmonics, moves, views = self.harmonics(beam), moves_of(modes), len(beam.pose)
        in_plane = flows(grid.values, grid, moves)
        moments, changes = self._moments(grid, basis, beam, moves, in_plane)
        # The true changes obey the conditions too. For a whole object the rest is noise, which hides a weak signal.
        # For a truncated one, a move along the axis or a zoom would gain by taking what is inconsistent out of the
        # window. There the allowed part serves as an instrumental variable.
        instruments = changes.copy()
        for place, move in enumerate(moves):
            if self.shadow and move in _RAISED:
                changes[place] = harmonics.allowed_part(changes[place], _RAISED[move], denoised=True)
                instruments[place] = changes[place]
            elif move in (Move.ALONG, Move.ZOOM):
                instruments[place] = harmonics.allowed_part(changes[place], _SLACK, denoised=False)
        spectrum, pull, bands = harmonics.spectrum(moments), np.zeros_like(moments), []
        for rows, orders, weight in harmonics.band_weights(spectrum, self.shadow is not None):
            waves = harmonics.bases[orders[0] % 2]
            weighted = waves * weight.astype(np.float32)
            pull[:, rows, orders] = own = np.tensordot(weighted, spectrum[:, rows, orders], 1)
            bands.append(
                _Band(
                    changes[:, :, rows, orders].reshape(len(moves), views, -1),
                    instruments[:, :, rows, orders].reshape(len(moves), views, -1),
                    weighted @ waves.T,
                    own.reshape(views, -1),
                )
            )
        if not bands:
            return None
        patterns, index = basis_of(modes), move_indices(modes)
        gradient = np.sum(np.sum([band.gradient() for band in bands], axis=0)[index].T * patterns, axis=0)
        normal, information = _normal(bands, modes), np.array([band.information() for band in bands])[:, index]
        hessian = None
        if not self.shadow:
            second = second_derivatives(views, in_plane, flows(basis.images(pull), grid, moves), moves)
            hessian = normal + in_modes(modes, second, patterns)
        normal += np.diag(_ROUNDING * information.sum(axis=0) * np.mean(patterns**2, axis=0))
        step = to_step(modes, least_squares_step(normal, gradient))[:, moves]
        by_band = np.einsum("bpv,vp->bp", np.array([band.gradient(step) for band in bands])[:, index], patterns)
        scatters = [scatter(by_band, information)]
        if not self.shadow:
            slowest = modes_with(modes, Parameter.SHIFT, _SLOWEST * max(float(np.ptp(angles_of(beam))) / np.pi, 1))
            scatters.append(np.diag(_BIAS * np.sqrt(np.abs(np.diag(normal))))[slowest])
        return Linearisation(gradient, normal, hessian, scatters)

    def misfits(self, beam: Cone) -> tuple[RangeCondition, ...]:
        """With one centre, and with each view's shifts. Truncation breaks the low orders, and widens the rest."""
        if (placed := self._upright(beam)) is None:
            return ()
        grid, basis = placed
        harmonics = self.harmonics(beam)
        plain = upright(
            self.views,
            steady_beam(angles_of(beam), centre_and_shifts(shifts_of(beam)[:, 0], angles_of(beam))[0], beam.tilt),
            grid.u[-1] + grid.pixel / 2,
        )
        spectra = [harmonics.spectrum(basis.moments(part.values))[:, 0].astype(float) for part in (plain, grid)]
        views, orders = spectra[1].shape
        limits = {k: min(3 * k + 12, views // 2) for k in range(2, min(orders, 15), 4)}
        if self.shadow:
            limits = {k: k for k in range(4)}
        size = np.linalg.norm(spectra[1]) + 1e-30
        return tuple(
            RangeCondition(
                k, *(float(np.linalg.norm(part[harmonics.numbers[k % 2] > limit, k]) / size) for part in spectra)
            )
            for k, limit in limits.items()
        )


def _wiener(spectrum: Floats) -> Floats:
    """Wiener's estimate of a spectrum (harmonics, row orders, orders). The highest harmonics hold only noise."""
    noise = np.mean(spectrum[-len(spectrum) // 4 :] ** 2, axis=0)
    power = ndimage.uniform_filter(spectrum**2, (9, 1, 3))
    return np.asarray(spectrum * np.clip(1 - 2 * noise / (power + 1e-30), 0, 1))


def _tapered(x: Floats, count: int) -> Floats:
    """Cosines that fade out towards ±1. They are even and odd in turn, as polynomials are."""
    taper = np.cos(np.clip(x, -1, 1) * np.pi / 2) ** 2
    return np.asarray(np.cos(np.outer(x + 1, np.arange(count)) * np.pi / 2) * taper[:, None])


def _edges(count: int, ratio: float) -> list[int]:
    """Of bands that widen by this ratio."""
    edges = [0]
    while edges[-1] < count:
        edges.append(min(max(edges[-1] + 2, round(edges[-1] * ratio)), count))
    return edges
