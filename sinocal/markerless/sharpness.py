"""Slow shifts of a truncated object, from the sharpness of its slices.

Shifts that change slowly with the angle leave a truncated scan nearly consistent. But real objects consist of even
parts with sharp edges, so the cost

    Σ log(1 + |∇f|²/ε²)

of a filtered back-projection f is least where the shifts are right (after Donath, Beckmann and Schreyer, J. Opt. Soc.
Am. A 23, 2006). It is the only evidence on the centre of a truncated object over a short arc.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinocal.beams.axis import sinusoids
from sinocal.beams.cone import Cone
from sinocal.beams.parallel import Parallel
from sinocal.markerless.moves import Move, angles_of, centre_of, derivative, upright
from sinocal.markerless.parameters import Modes, basis_of, modes_with
from sinocal.markerless.sandwich import Linearisation, scatter
from sinocal.markerless.views import Views
from sinocal.projection.projector import Projector
from sinocal.support.arrays import Floats
from sinocal.support.ramp import ramp_filtered, shares

_SLICE_PIXELS, _OVERSAMPLING = 104, 4
# The slices of a stack, and the modes of the shifts for each half turn.
_SLABS, _SLOW_MODES = 3, 15
# The slice is cut into so many blocks along each side.
_BLOCKS = 5
# ε, in usual gradients. Smaller ones count as noise.
_SOFTNESS = 0.5
# The cost is far from quadratic: at its best, it has only this share of Gauss–Newton's curvature.
_NORMAL = 0.3
# The centres that are tried, and those over which a dip extends.
_CENTRES, _DIP = 43, 6
# They reach to this share of the slice's radius. Further out, too little of the slice is measured.
_FURTHEST = 0.7
# The error comes from a bootstrap over the blocks. Beyond this share of that reach, no centre is found.
_RESAMPLINGS, _VAGUE = 200, 0.3


@dataclass(frozen=True, eq=False)
class _Slices:
    """The ramp-filtered `lines` (views, 1, samples, slabs), which begin at u = `first` and lie a `step` apart.

    The slices' pixels lie at `grid` along both sides, and count by their `weights` (pixels, pixels, 1).
    """

    lines: Floats
    first: float
    step: float
    angle: Floats
    grid: Floats
    weights: Floats

    @classmethod
    def of(cls, views: Views, beam: Cone) -> "_Slices":
        radius = views.width / 2 - abs(centre_of(beam))
        placed = upright(views, beam, radius)
        rows = np.unique(np.linspace(0, len(placed.w) - 1, _SLABS + 2)[1:-1].astype(int))
        pixel = max(2 * radius / _SLICE_PIXELS, placed.pixel)
        stride = max(int(pixel / placed.pixel / 1.5), 1)
        slabs = ndimage.gaussian_filter1d(placed.values[:, rows], 0.7 * pixel / placed.pixel, mode="nearest")[
            ..., ::stride
        ]
        slabs *= shares(angles_of(beam), np.pi)[:, None, None]
        lines, middle = ramp_filtered(slabs.reshape(-1, slabs.shape[2]), _OVERSAMPLING)
        step = placed.pixel * stride / _OVERSAMPLING
        axis, reach = middle - placed.u[::stride].mean() / step, int(1.1 * radius / step)
        start = int(axis) - reach
        lines = lines[:, start : start + 2 * reach].reshape(len(slabs), len(rows), 1, -1).transpose(0, 2, 3, 1)
        grid = np.arange(-radius, radius, pixel)
        weights = np.clip((0.95 - np.hypot(grid, grid[:, None]) / radius) / 0.12, 0, 1).astype(np.float32)
        return cls(lines, (start - axis) * step, step, angles_of(beam), grid, weights[..., None])

    def projector(self, shifts: Floats) -> Projector:
        points = np.reshape(np.meshgrid(self.grid, self.grid), (2, -1)).T
        matrices = Parallel(np.column_stack([self.angle, shifts]), points).matrices()
        return Projector.of(matrices, points, (1, self.lines.shape[2]), (0, self.first), (1, self.step))

    def gradients(self, projector: Projector, lines: Floats) -> Floats:
        """(2, pixels, pixels, channels), of the back-projection of these lines."""
        slices = projector.back(lines).reshape(len(self.grid), len(self.grid), -1)
        return np.array(np.gradient(slices, axis=(0, 1)))

    def by_block(self, images: Floats) -> Floats:
        """The sums (blocks, channels) of images (pixels, pixels, channels)."""
        starts = np.arange(_BLOCKS) * len(self.grid) // _BLOCKS
        sums = np.add.reduceat(np.add.reduceat(images, starts, axis=0, dtype=float), starts, axis=1)
        return np.asarray(sums.reshape(_BLOCKS**2, -1))

    def softness(self, gradients: Floats) -> Floats:
        """ε² for each slab."""
        squares = np.sum(gradients**2, axis=0)[self.weights[..., 0] > 0]
        return np.asarray(_SOFTNESS**2 * np.maximum(np.median(squares, axis=0), 0.01 * squares.mean(axis=0)) + 1e-30)


class Sharpness:
    """For a parallel beam. It bears only on the centre and the slowest shifts."""

    name = "the sharpness of slices"

    def __init__(self, views: Views) -> None:
        self.views = views.binned(32, len(views.u))
        self.reach = 0.003 * views.width

    def linearised(self, beam: Cone, modes: list[Modes]) -> Linearisation | None:
        if abs(centre_of(beam)) > 0.4 * self.views.width:
            return None
        count = _SLOW_MODES * np.clip(round(np.ptp(angles_of(beam)) / np.pi), 1, 2)
        slow = modes_with(modes, Move.ACROSS, count)
        basis = basis_of(modes)[:, slow].astype(np.float32)
        slices = _Slices.of(self.views, beam)
        projector = slices.projector(0 * slices.angle)
        gradients = slices.gradients(projector, slices.lines)
        size = slices.softness(gradients) + np.sum(gradients**2, axis=0)
        by_shift = derivative(slices.lines, 2, slices.step)
        changes = slices.gradients(
            projector, (by_shift[..., None] * basis[:, None, None, None]).reshape(*by_shift.shape[:3], -1)
        )
        changes = changes.reshape(*gradients.shape, -1)
        weight = slices.weights / size
        lengthwise = np.einsum("aijs,aijsm->ijsm", gradients, changes)
        flat = (changes * np.sqrt(weight)[..., None]).reshape(-1, slow.sum())
        normal = (flat.T @ flat).astype(float)
        flat = (lengthwise * np.sqrt(2 * weight / size)[..., None]).reshape(-1, slow.sum())
        pull = -sum(np.gradient(weight * gradients[axis], axis=axis) for axis in (0, 1))
        second = np.sum(
            projector.forward(np.reshape(pull, (-1, size.shape[2]))) * derivative(by_shift, 2, slices.step),
            axis=(1, 2, 3),
        )
        hessian = normal - flat.T @ flat + (basis.T * second) @ basis
        blocks = slices.by_block(np.einsum("ijs,ijsm->ijm", weight, lengthwise))
        information = slices.by_block(np.einsum("ijs,ijsm->ijm", weight, np.sum(changes**2, axis=0)))
        to_all = np.eye(len(slow))[slow]
        scatters: list[Floats] = [scatter(blocks, information) @ to_all]
        return Linearisation(
            blocks.sum(axis=0) @ to_all, _NORMAL * to_all.T @ normal @ to_all, to_all.T @ hessian @ to_all, scatters
        )


def sharpest_centre(views: Views, beam: Cone) -> tuple[float, float] | None:
    """The centre that gives the sharpest slices, and its error. None unless the slices' blocks agree on it."""
    slices = _Slices.of(views.binned(32, len(views.u)), beam)
    turning = sinusoids(slices.angle)[:, 1:]
    # Less the translation that is most like it, a centre leaves the object where it is.
    pattern = 1 - turning @ np.linalg.lstsq(turning, np.ones(len(turning)))[0]
    offsets, spacing = np.linspace(_FURTHEST * slices.grid[0], -_FURTHEST * slices.grid[0], _CENTRES, retstep=True)
    softness = slices.softness(slices.gradients(slices.projector(0 * pattern), slices.lines))

    def costs(offset: float) -> Floats:
        gradients = slices.gradients(slices.projector(offset * pattern), slices.lines)
        return slices.by_block(slices.weights * np.log1p(np.sum(gradients**2, axis=0) / softness)).sum(axis=1)

    # Far from the centre a slice grows smooth again, so it is a narrow dip that counts.
    by_block = np.array([costs(offset) for offset in offsets])
    dips = ndimage.gaussian_filter1d(by_block, _DIP, axis=0, mode="nearest") - by_block
    dips[: _DIP // 2] = dips[-_DIP // 2 :] = 0
    best = offsets[dips.sum(axis=1).argmax()]
    resampled = np.random.default_rng(0).exponential(size=(dips.shape[1], _RESAMPLINGS))
    std = float(
        np.hypot(np.quantile(np.abs(offsets[(dips @ resampled).argmax(axis=0)] - best), 0.9) / 1.64, spacing / 2)
    )
    return (centre_of(beam) + float(best), std) if std < _VAGUE * offsets[-1] else None
