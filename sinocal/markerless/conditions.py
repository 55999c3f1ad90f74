"""The range conditions of all orders, as evidence on the shifts.

A view's moment of order k, taken about the axis, varies with the angle only by harmonics up to k, and of k's parity.
A shift spills into the harmonics beyond. So does an object that overfills the detector, but less the further out
they lie, and so each counts by the power that is found there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import linalg, ndimage

from sinocal.markerless.frames import Frames
from sinocal.support.arrays import Floats, Ints

_MOST_ORDERS, _MOST_ROW_ORDERS = (96, 40), 24
# Orders within this ratio share their weights.
_BAND = 1.3
# No scan is consistent to less than this share of a moment's size.
_FLOOR = 1e-4
# What is fainter than this share of the object counts as air.
_AIR = 0.02
# Keeps the harmonics of a short arc from cancelling each other.
_RIDGE = 1e-4
# Of a standard normal variable.
_MEDIAN_SQUARE = 0.455


@dataclass(frozen=True, eq=False)
class Window:
    """The half width and half height, about the axis, of what all views show."""

    width: float
    height: float


def window_of(frames: Frames, across: Floats, along: Floats, tilt: float) -> Window:
    """A few views far from the rest must not shrink it to nothing."""
    half_u, half_w, slope = np.abs(frames.u).max(), np.abs(frames.w).max(), abs(np.tan(tilt))
    if frames.fits:
        lines = np.abs(ndimage.uniform_filter1d(frames.values.mean(axis=1), 5))
        covered = lines > max(_AIR * np.quantile(lines, 0.98), 3 * lines[:, [0, -1]].mean())
        reach = np.abs(frames.u - across[:, None])[covered].max(initial=0.1 * half_u)
        width = min(1.1 * reach + slope * half_w + 4 * (frames.u[1] - frames.u[0]), half_u + np.abs(across).max())
    else:
        width = max(half_u - np.quantile(np.abs(across), 0.98) - slope * half_w / 2, 0.03 * half_u)
    lift = np.abs(along - across * np.sin(tilt)).max() + slope * min(width, half_u) / 2
    return Window(float(width), float(max(half_w - lift, 0.4 * half_w)))


def moments_of(upright: Frames, window: Window, views: int) -> Floats:
    """(10, views, row orders, orders): the moments; their change with a move across, a move along and a tilt; the
    moments of u times the view; their curvature with the two moves and the tilt; their change with a zoom; and the
    change with a move along of the moments of the view's integral over u.
    """
    u, w, stack = upright.u, upright.w, len(upright.w) > 1
    orders = int(np.clip(min(0.7 * views, 0.7 * window.width / (u[1] - u[0])), 6, _MOST_ORDERS[stack]))
    if upright.fits:
        polynomials = np.polynomial.legendre.legvander(np.clip(u / window.width, -1, 1), orders - 1)
        columns = polynomials * np.sqrt(2 * np.arange(orders) + 1) * (np.abs(u) <= window.width)[:, None]
    else:
        columns = _tapered(u / window.width, orders)
    count = int(np.clip(window.height / (w[1] - w[0]), 3, _MOST_ROW_ORDERS)) if stack else 1
    rows = _tapered(w / window.height, count) if stack else np.ones((1, 1))
    left = np.hstack(_with_changes(rows, w)).T.astype(np.float32)
    right = np.hstack(
        [
            *_with_changes(columns, u),
            (columns / 2 + columns.sum(axis=0) / 2 - np.cumsum(columns, axis=0)) * (u[1] - u[0]),
        ]
    )
    right = right.astype(np.float32)
    products = left @ (upright.values.reshape(-1, len(u)) @ right).reshape(-1, len(w), 7 * orders)
    by = products.reshape(-1, 6, count, 7, orders).transpose(1, 3, 0, 2, 4)
    turning = by[5, 2] + by[2, 5] - 2 * by[4, 4] + by[0, 4] + by[4, 0]
    first = by[0, 0], by[0, 1], by[1, 0], by[3, 1] - by[1, 3], by[0, 3]
    moments = np.array([*first, by[0, 2], by[2, 0], turning, by[0, 4] + by[4, 0], by[1, 6]], dtype=float)
    if not upright.fits:
        # With no air in sight, a view's mean may be the flux's doing.
        level = np.outer(rows.sum(axis=0), columns.sum(axis=0))
        moments -= moments[..., :1, :1] * level / level[0, 0]
    return moments


def _with_changes(basis: Floats, place: Floats) -> list[Floats]:
    """The functions, their first and second change as the view moves under them, and products with the place."""
    first = -np.gradient(basis, place, axis=0) if len(place) > 1 else 0 * basis
    second, place = -np.gradient(first, place, axis=0) if len(place) > 1 else first, place[:, None]
    return [basis, first, second, place * basis, place * first, place**2 * basis]


def _tapered(x: Floats, count: int) -> Floats:
    """Cosines that fade out towards ±1. They are even and odd in turn, as polynomials are."""
    return np.cos(np.outer(x + 1, np.arange(count)) * np.pi / 2) * np.cos(np.clip(x, -1, 1) * np.pi / 2)[:, None] ** 2


@dataclass(frozen=True, eq=False)
class Evidence:
    """On each view's move across the axis, then on those along it, then on the tilt and any other common moves.

    `information` takes the moments as linear in the moves. That overstates it for slow ones, which carry a view's
    detail along without harm; `curvature` is what its diagonal lacks. `misfit` is each view's weighted squared
    residual. `own_score` (moves, 2, views) is on any further moves of single views, from the even and the odd orders,
    and `own_information` (moves, moves, 2, views) is theirs.
    """

    information: Floats
    curvature: Floats
    score: Floats
    misfit: Floats
    own_score: Floats
    own_information: Floats


class Conditions:
    """For views at these rising angles, in radians."""

    def __init__(self, angle: Floats) -> None:
        self.angle, index = angle, np.arange(len(angle))
        self._harmonic = [index + index % 2, index - index % 2 + 1]
        # The first columns span the first harmonics, however the angles lie.
        waves = (np.cos(np.outer(angle, n) - (n > index) * np.pi / 2) for n in self._harmonic)
        self._bases = [linalg.qr(wave)[0].astype(np.float32) for wave in waves]

    def evidence(
        self, moments: Floats, up_to: int, common: Sequence[Floats] = (), own: Sequence[Floats] = ()
    ) -> Evidence:
        """From the orders below `up_to`. `common` and `own` are the moments' changes with further moves."""
        views, moves, shared = len(self.angle), 1 + (moments.shape[2] > 1), 1 + len(common)
        moments, shifts = moments[..., :up_to], moves * views
        information, (score, curvature) = np.zeros((shifts + shared, shifts + shared)), np.zeros((2, shifts + shared))
        own_score, own_information = np.zeros((len(own), 2, views)), np.zeros((len(own), len(own), 2, views))
        spectrum, misfit, cells = self._spectrum(moments[0]), np.zeros(views), 0.0
        further = [change[..., :up_to] for change in (*common, *own)]
        changes = np.array([*moments[1 : 1 + moves], moments[3], *further, *moments[5:8]], dtype=np.float32)
        for rows, orders, weight in self._weights(spectrum):
            basis = self._bases[orders[0] % 2][:, weight > 0]
            root = np.sqrt(weight[weight > 0], dtype=np.float32)
            whitened = root[:, None] * spectrum[weight > 0, rows][..., orders].reshape(len(root), -1)
            pull, metric = (basis * root) @ whitened, (basis * root) @ (basis * root).T
            change = changes[:, :, rows][..., orders].reshape(len(changes), views, -1)
            pulls, each, all_views = np.sum(change * pull, axis=2), change[:moves], change[moves : moves + shared]
            beyond, flat = (basis * root).T @ all_views, each.reshape(shifts, -1)
            weighed, beyond = (basis * root) @ beyond, beyond.reshape(shared, -1)
            score -= np.append(pulls[:moves], pulls[moves : moves + shared].sum(axis=1))
            information[:shifts, :shifts] += (flat @ flat.T) * np.tile(metric, (moves, moves))
            information[shifts:, :shifts] += np.einsum("mvc,pvc->pmv", each, weighed).reshape(shared, -1)
            information[shifts:, shifts:] += beyond @ beyond.T
            curvature[: shifts + 1] += np.append(pulls[-3:][:moves], pulls[-1].sum())
            own_score[:, orders[0] % 2] -= pulls[moves + shared : -3]
            singles = change[moves + shared : -3]
            own_information[:, :, orders[0] % 2] += np.einsum("mvc,nvc->mnv", singles, singles) * np.diag(metric)
            misfit += np.sum((basis @ whitened) ** 2, axis=1)
            cells += whitened.size / views
        information[:shifts, shifts:] = information[shifts:, :shifts].T
        return Evidence(information, curvature, score, misfit / max(cells, 1e-9), own_score, own_information)

    def by_angle(self, moments: Floats, raised: int = 0) -> Floats:
        """The change with the angle of moments whose orders are `raised` by so much."""
        # Noise in this would pass for information, and hide most of what it is to show. So it is Wiener-filtered.
        spectrum, order = self._spectrum(moments, raised), np.arange(moments.shape[2]) + raised
        allowed = (order >= np.array(self._harmonic)[order % 2].T)[:, None]
        noise = np.median(spectrum[-len(spectrum) // 4 :] ** 2, axis=0) / _MEDIAN_SQUARE
        power = ndimage.uniform_filter(spectrum**2, (9, 1, 5), mode="reflect")
        spectrum *= allowed * np.clip(1 - 2 * noise / (power + 1e-30), 0, 1)
        moments, change = self._spectrum(spectrum, raised, back=True), np.empty_like(moments)
        for parity, harmonic in enumerate(self._harmonic):
            own, index = order % 2 == parity, np.flatnonzero(harmonic <= order[-1])
            phase = np.outer(self.angle, harmonic[index]) - (harmonic[index] > index) * np.pi / 2
            waves = np.array([np.cos(phase), -harmonic[index] * np.sin(phase)])
            # Differences would flatten what moves fast, and err at the arc's ends. So the harmonics are fitted.
            root = np.linalg.cholesky(waves[0].T @ waves[0] + _RIDGE * len(phase) * np.eye(len(index)))
            basis, slopes = waves @ np.linalg.inv(root).T
            amounts = np.tensordot(basis, moments[..., own], (0, 0)) * allowed[index][..., own]
            change[..., own] = np.tensordot(slopes, amounts, 1)
        return change

    def misfit(self, moments: Floats, order: int, harmonic: int) -> float:
        """The RMS of one order's moments beyond this harmonic."""
        left = self._spectrum(moments)[self._harmonic[order % 2] > harmonic, 0, order]
        return float(np.sqrt(np.sum(left**2) / len(moments)))

    def _spectrum(self, moments: Floats, raised: int = 0, back: bool = False) -> Floats:
        """The harmonics of moments whose orders are `raised` by so much, or the way `back`."""
        spectrum = np.empty_like(moments)
        for parity in (0, 1):
            spectrum[..., parity::2] = np.tensordot(
                self._bases[(parity + raised) % 2], moments[..., parity::2], (int(back), 0)
            )
        return spectrum

    def _weights(self, spectrum: Floats) -> list[tuple[slice, Ints, Floats]]:
        """For each band of row orders and orders, a weight per harmonic."""
        views, row_orders, count = spectrum.shape
        order, index, bands = np.arange(count), np.arange(views), []
        beyond = order < np.array(self._harmonic)[order % 2].T
        near = np.abs(np.log((index[:, None] + 6) / (index + 6))) < 0.2
        for rows in (slice(*ends) for ends in pairwise(_edges(row_orders, 2.0, 2))):
            power = np.mean(spectrum[:, rows] ** 2, axis=1)
            # Shifts can explain any one order away, so its neighbours have a say in how well it holds.
            pooled, counted = (
                near @ ndimage.convolve1d(x, np.ones(5), mode="constant") for x in (power * beyond, 1.0 * beyond)
            )
            local = pooled / np.maximum(counted, 1) + _FLOOR**2 * power.mean(axis=0) + 1e-30
            for (low, high), parity in product(pairwise(_edges(count, _BAND, 2)), (0, 1)):
                orders = order[low:high][order[low:high] % 2 == parity]
                if len(orders):
                    # A shift leaves an order's whole power as it is, so only what is weaker than the mean tells.
                    weight = 1 / local[:, orders].mean(axis=1) - 1 / (power[:, orders].mean() + 1e-30)
                    weight = np.maximum(weight, 0) * beyond[:, orders[-1]]
                    bands += [(rows, orders, weight)] * bool(weight.any())
        return bands


def _edges(count: int, ratio: float, least: int) -> list[int]:
    edges = [0]
    while edges[-1] < count:
        edges.append(min(max(edges[-1] + least, round(edges[-1] * ratio)), count))
    return edges
