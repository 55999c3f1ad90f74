"""Slow shifts, from the slice's sharpness.

Shifts that change slowly with the angle leave a truncated scan nearly consistent. They do spoil the evenness of the
object's parts, and so the sum of the logarithms of a slice's gradients is least where they are right.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sinocal.beams.parallel import Parallel
from sinocal.markerless.conditions import Window
from sinocal.markerless.frames import Frames
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats, Ints
from sinocal.support.ramp import ramp_filtered, shares

_SLICE_PIXELS, _OVERSAMPLING = 104, 4
_MOST_MODES, _VIEWS_PER_MODE = 20, 6
_MOST_SLABS = 3
# In half widths.
_STRIDE = 0.003
# The centres that are tried across the detector, those over which a dip extends, and how deep another may be.
_CENTRES, _DIP, _RIVAL = 61, 6, 0.8
# The centre's error, as a share of the dip's breadth.
_BROAD = 0.15
_MOST_STEPS, _STEPS_PER_CURVATURE = 14, 5
# The slice's parts along a side, whose disagreement gives the error.
_BLOCKS = 7
# In usual gradients: smaller ones count as noise.
_SOFTNESS = 0.5


def sharpest(upright: Frames, angle: Floats, window: Window, centred: bool) -> tuple[Floats, Floats]:
    """The information (views, views) on further shifts across the axis, and their score.

    Unless the views are `centred` already, the centre is searched for first.
    """
    count = int(np.clip(len(angle) // _VIEWS_PER_MODE, 3, _MOST_MODES))
    # A view moved one way gives the slice that its opposite gives when moved the other way.
    half_turns, within = np.divmod(angle - angle[0], np.pi + 1e-6)
    waves = np.cos(np.outer(within / within.max(), np.arange(count)) * np.pi) * (-1) ** half_turns[:, None]
    modes = np.linalg.qr(np.column_stack([np.cos(angle), np.sin(angle), waves]))[0][:, 2:] * len(angle) ** 0.5
    heights = np.linspace(-window.height, window.height, _MOST_SLABS + 2)[1:-1]
    rows = np.unique(np.abs(upright.w[:, None] - heights).argmin(axis=0))
    slabs = ndimage.uniform_filter1d(upright.values, 3, axis=1)[:, rows].swapaxes(0, 1)
    slices = [_slice_of(slab, upright.u, angle, window.width) for slab in slabs]

    best, stride, breadth = np.zeros(count), _STRIDE * window.width, 0.0
    if not centred:
        starts = np.outer(np.linspace(-1, 1, _CENTRES) * window.width, modes.mean(axis=0))
        roughness = np.array([sum(part.roughness(modes @ amounts) for part in slices) for amounts in starts])
        # Far from the centre a slice grows smooth again, so it is a narrow dip that counts, and only a lone one.
        dip = ndimage.gaussian_filter1d(roughness, _DIP, mode="nearest") - roughness
        dip[: _DIP // 2] = dip[-_DIP // 2 :] = 0
        best, apart = starts[dip.argmax()], np.abs(np.arange(_CENTRES) - dip.argmax()) > 1.5 * _DIP
        if dip[apart].max() > _RIVAL * dip.max():
            return np.zeros((len(angle), len(angle))), np.zeros(len(angle))
        breadth = max(np.sum(dip[~apart] > dip.max() / 2) - 2, 0) * 2 * window.width / _CENTRES
    # Short steps only: a slice that is blurred beyond recognition is smooth too.
    for turn in range(_MOST_STEPS):
        if turn % _STEPS_PER_CURVATURE == 0:
            values, vectors, blocks = _curvature(slices, modes, best)
        slope = sum(part.slope(modes @ best) for part in slices) @ modes
        step = -vectors @ (slope @ vectors / np.maximum(np.abs(values), 0.2 * np.median(np.abs(values)) + 1e-30))
        length = float(np.linalg.norm(step))
        best = best + step * stride / max(length, stride)
        if length < 0.4 * stride:
            break
    else:
        return np.zeros((len(angle), len(angle))), np.zeros(len(angle))
    if turn % _STEPS_PER_CURVATURE > 1:
        values, vectors, blocks = _curvature(slices, modes, best)
    felt = vectors * np.maximum(values, 0) @ vectors.T / np.sqrt(np.sum(blocks**2, axis=0) + 1e-30)
    information = modes @ felt @ felt.T @ modes.T / len(angle) ** 2
    # A smooth object has a broad dip, and its lowest point need not be the centre.
    with_centre = information.sum(axis=1) * _BROAD * breadth
    information -= np.outer(with_centre, with_centre) / (1 + with_centre.sum() * _BROAD * breadth)
    return information, information @ modes @ best


@dataclass(frozen=True, eq=False)
class _Slice:
    """Each view's filtered line, differentiated one to three times, as (views, 1, samples, x1 and x2).

    `first` and `step` give the samples' places, and each of the `points` has a `weight` and a `block`.
    """

    lines: list[Floats]
    first: float
    step: float
    angle: Floats
    points: Floats
    weight: Floats
    block: Ints

    def at(self, shift: Floats) -> tuple[Projector, Floats, Floats]:
        """The projector, each point's gradient, and 1 + the square of that."""
        matrices = Parallel(np.column_stack([self.angle, shift]), self.points).matrices()
        projector = Projector.of(matrices, self.points, self.lines[0].shape[1:3], (0, self.first), (1, self.step))
        gradient = projector.back(self.lines[0])
        return projector, gradient, 1 + np.sum(gradient**2, axis=1)

    def roughness(self, shift: Floats) -> float:
        return float(self.weight @ np.log(self.at(shift)[2], dtype=float))

    def slope(self, shift: Floats) -> Floats:
        """Of the roughness, by each view's shift."""
        projector, gradient, size = self.at(shift)
        pull = projector.forward(2 * (self.weight / size)[:, None] * gradient)
        return np.asarray(np.sum(pull * self.lines[1], axis=(1, 2, 3), dtype=float))

    def curvature(self, modes: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """The roughness' curvature by the modes, and each block's slope."""
        projector, gradient, size = self.at(modes @ amounts)
        by_mode = self.lines[1][..., None] * modes[:, None, None, None].astype(np.float32)
        change = projector.back(by_mode.reshape(*by_mode.shape[:3], -1)).reshape(len(size), 2, -1).swapaxes(0, 1)
        share, lengthwise = 2 * self.weight / size, np.sum(change * gradient.T[..., None], axis=0).T
        own = np.sum(projector.forward(share[:, None] * gradient) * self.lines[2], axis=(1, 2, 3))
        curvature = np.sum(change.swapaxes(1, 2) * share @ change, axis=0) + modes.T * own @ modes
        curvature -= lengthwise * (2 * share / size) @ lengthwise.T
        return curvature, np.array([np.bincount(self.block, slope) for slope in lengthwise * share], float).T


def _curvature(slices: list[_Slice], modes: Floats, amounts: Floats) -> tuple[Floats, Floats, Floats]:
    """Its eigenvalues and eigenvectors, and all blocks' slopes."""
    curvatures, pulls = zip(*(part.curvature(modes, amounts) for part in slices), strict=True)
    values, vectors = np.linalg.eigh(sum(curvatures))
    return values, vectors, np.vstack(pulls)


def _slice_of(sinogram: Floats, u: Floats, angle: Floats, half_width: float) -> _Slice:
    step = float(u[1] - u[0])
    pixel = max(2 * half_width / _SLICE_PIXELS, step)
    stride = max(int(pixel / step / 1.5), 1)
    smooth = ndimage.gaussian_filter1d(sinogram, 0.7 * pixel / step, mode="nearest")[:, ::stride]
    filtered, middle = ramp_filtered(smooth * shares(angle, np.pi)[:, None], _OVERSAMPLING)
    rate = _OVERSAMPLING / (step * stride)
    axis, reach = middle - float(np.mean(u[::stride])) * rate, int(1.1 * half_width * rate)
    first = max(int(axis) - reach, 0)
    lines = [filtered[:, first : int(axis) + reach]]
    for _ in range(3):
        lines.append(np.gradient(lines[-1], 1 / rate, axis=1).astype(np.float32))
    grid = np.arange(-half_width, half_width, pixel)
    points = np.reshape(np.meshgrid(grid, grid), (2, -1)).T
    weight = np.minimum((1 - np.hypot(*points.T) / half_width - 0.05) / 0.12, 1)
    points, weight = points[weight > 0], (weight[weight > 0] / 100).astype(np.float32)
    direction = np.column_stack([np.cos(angle), np.sin(angle)]).astype(np.float32)[:, None, None]
    block = ((points / half_width + 1) * _BLOCKS / 2).astype(int) @ np.array([1, _BLOCKS])
    slopes = [line[:, None, :, None] * direction for line in lines[1:]]
    part = _Slice(slopes, (first - axis) / rate, 1 / rate, angle, points, weight, block)
    usual = np.median(np.hypot(*part.at(0 * angle)[1].T)) + 1e-30
    return replace(part, lines=[line / np.float32(_SOFTNESS * usual) for line in slopes])
