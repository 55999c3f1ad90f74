"""Slow shifts, from the slice's sharpness.

Shifts that change slowly with the angle leave a truncated scan nearly consistent. They do spoil the evenness of the
object's parts, and so the sum of the logarithms of a slice's gradients is least where they are right.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinocal.markerless.conditions import Window
from sinocal.markerless.frames import Frames
from sinocal.support.arrays import Floats, Ints
from sinocal.support.ramp import OVERSAMPLING, ramp_filtered, shares

_SLICE_PIXELS = 104
_MOST_MODES, _VIEWS_PER_MODE = 20, 6
_MOST_SLABS = 3
# In half widths.
_FARTHEST_CENTRE, _STRIDE = 0.25, 0.003
_MOST_STEPS = 14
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

    best, stride = np.zeros(count), _STRIDE * window.width
    if not centred:
        starts = np.outer(np.linspace(-1, 1, 25) * _FARTHEST_CENTRE * window.width, modes.mean(axis=0))
        best = min(starts, key=lambda amounts: sum(part.roughness(modes @ amounts) for part in slices))
    # Short steps only: a slice that is blurred beyond recognition is smooth too.
    for _ in range(_MOST_STEPS):
        curvatures, pulls = zip(*(part.slopes(modes, best) for part in slices), strict=True)
        (values, vectors), blocks = np.linalg.eigh(sum(curvatures)), np.vstack(pulls)
        step = -vectors @ (
            blocks.sum(axis=0) @ vectors / np.maximum(np.abs(values), 0.2 * np.median(np.abs(values)) + 1e-30)
        )
        length = float(np.linalg.norm(step))
        best = best + step * stride / max(length, stride)
        if length < 0.4 * stride:
            break
    else:
        return np.zeros((len(angle), len(angle))), np.zeros(len(angle))
    felt = vectors * np.maximum(values, 0) @ vectors.T / np.sqrt(np.sum(blocks**2, axis=0) + 1e-30)
    information = modes @ felt @ felt.T @ modes.T / len(angle) ** 2
    return information, information @ modes @ best


@dataclass(frozen=True, eq=False)
class _Slice:
    """Each view's filtered line, differentiated one to three times, and where each pixel's ray meets it."""

    lines: list[Floats]
    place: Floats
    start: Ints
    samples_per_px: float
    direction: Floats
    weight: Floats
    block: Ints

    def _at(self, shift: Floats) -> tuple[Ints, Floats, Floats]:
        """The samples that each pixel takes, its gradient, and 1 + the square of that."""
        index = (self.place + (shift * self.samples_per_px).astype(np.float32)[:, None]).astype(np.int32) + self.start
        gradient = self.direction @ self.lines[0].take(index, mode="clip")
        return index, gradient, 1 + np.sum(gradient**2, axis=0)

    def roughness(self, shift: Floats) -> float:
        return float(self.weight @ np.log(self._at(shift)[2], dtype=float))

    def slopes(self, modes: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """The roughness' curvature by the modes, and each block's slope."""
        index, gradient, size = self._at(modes @ amounts)
        change = (self.direction[:, None] * modes.T).astype(np.float32) @ self.lines[1].take(index, mode="clip")
        share, lengthwise = 2 * self.weight / size, np.sum(change * gradient[:, None], axis=0)
        own = np.sum(self.lines[2].take(index, mode="clip") @ (share * gradient).T * self.direction.T, axis=1)
        curvature = np.sum(change * share @ change.swapaxes(1, 2), axis=0) + modes.T * own @ modes
        curvature -= lengthwise * (2 * share / size) @ lengthwise.T
        return curvature, np.array([np.bincount(self.block, slope) for slope in lengthwise * share], float).T


def _slice_of(sinogram: Floats, u: Floats, angle: Floats, half_width: float) -> _Slice:
    step = float(u[1] - u[0])
    pixel = max(2 * half_width / _SLICE_PIXELS, step)
    stride = max(int(pixel / step / 1.5), 1)
    smooth = ndimage.gaussian_filter1d(sinogram, 0.7 * pixel / step, mode="nearest")[:, ::stride]
    filtered, middle = ramp_filtered(smooth * shares(angle, np.pi)[:, None])
    rate = OVERSAMPLING / (step * stride)
    axis, reach = middle - float(np.mean(u[::stride])) * rate, int(1.1 * half_width * rate)
    lines = [filtered[:, int(axis) - reach : int(axis) + reach]]
    for _ in range(3):
        lines.append(np.gradient(lines[-1], 1 / rate, axis=1).astype(np.float32))
    grid = np.arange(-half_width, half_width, pixel)
    points = np.reshape(np.meshgrid(grid, grid), (2, -1))
    weight = np.minimum((1 - np.hypot(*points) / half_width - 0.05) / 0.12, 1)
    points, weight = points[:, weight > 0], weight[weight > 0] / 100
    direction = np.array([np.cos(angle), np.sin(angle)], dtype=np.float32)
    place = direction.T @ (points * rate).astype(np.float32) + np.float32(reach + axis % 1 + 0.5)
    start = np.arange(len(angle), dtype=np.int32)[:, None] * lines[0].shape[1]
    usual = np.median(np.hypot(*direction @ lines[1].take(place.astype(np.int32) + start))) + 1e-30
    block = np.array([1, _BLOCKS]) @ ((points / half_width + 1) * _BLOCKS / 2).astype(int)
    scaled = [line / np.float32(_SOFTNESS * usual) for line in lines[1:]]
    return _Slice(scaled, place, start, rate, direction, weight.astype(np.float32), block)
