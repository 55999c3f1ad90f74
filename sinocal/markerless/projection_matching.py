"""Projection matching: the views are compared with the projections of their own reconstruction.

It serves any beam, since it needs only the views' matrices (Odstrčil and others, Optics Express 27, 2019). The volume
is eliminated (variable projection; Golub and Pereyra, 1973), which leaves the cost

    ½·‖R·y‖²,    where R·y is what a volume cannot explain of the views y.

A volume absorbs most of a slow mode, so each of those is passed through R. The fast ones share one figure, which a
random probe measures.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.lattice import Lattice
from sinocal.markerless.moves import Move, angles_of, flows, moved, per_pixel, second_derivatives, step_of
from sinocal.markerless.parameters import Modes, Parameter, basis_of, in_modes, move_indices, moves_of
from sinocal.markerless.sandwich import Linearisation, least_squares_step, scatter
from sinocal.markerless.views import Views
from sinocal.markerless.volume import Filter, Steps, Volume, share_seen, with_less_static
from sinocal.markerless.weights import cauchy_weights, faded, weighted_mean
from sinocal.support.arrays import Floats, Mask

# The cells across the detector at first, and at most: for a sinogram and for a stack.
_FIRST_CELLS, _MOST_CELLS = (32, 24), (110, 56)
# The least pixels of the views in a cell, and the cells over which weights fade in.
_OVERSAMPLING, _FADE = 2.2, 2.5
_SOLVER_STEPS = 10
# The modes of each motion that count as slow. A sinogram affords twice as many.
_SLOW = {Parameter.SHIFT: 9, Parameter.VERTICAL_SHIFT: 4}
_SLOW_OF_OTHERS = 1
_BLOCKS = 8
# A move of the rays also changes how much a volume can absorb, and so does any slow move of a truncated object.
# That biases the gradient by so many of its errors.
_BIAS = 2
# The usual depth of the object's points, in widths of the detector.
_DEPTH = 0.2


def _prepared(views: Views, beam: Cone, cell: tuple[float, float]) -> Views:
    """Binned as far as the lattice allows, and with each ray's length counted square to the detector."""
    down = max(int(cell[0] / views.row_height / _OVERSAMPLING), 1)
    factor = max(int(cell[1] / views.pixel / _OVERSAMPLING), 1)
    small = views.binned(-(-len(views.w) // down), -(-len(views.u) // factor))
    pose = beam.pose.T[..., None, None].astype(np.float32)
    perspective, slant, rise = pose[Pose.RAYS] + np.array([*beam.rays().values()], np.float32)[:, None, None, None]
    across = slant + perspective * small.u.astype(np.float32)
    along = rise + perspective * small.w[:, None].astype(np.float32)
    # The projector spreads a point's whole mass over its shadow, however enlarged that is.
    enlarged = np.exp((1 + views.is_stack) * pose[Pose.LOG_MAGNIFICATION])
    return replace(small, values=small.values / np.sqrt(1 + across**2 + along**2) / enlarged)


def _robust_weights(views: Views, misfit: Floats, cell: tuple[float, float]) -> Floats:
    """Cauchy's weights for a misfit of the views, as the lattice resolves it."""
    rows, columns = cell[0] / views.row_height * views.is_stack, cell[1] / views.pixel
    slopes = np.gradient(misfit, axis=2)
    slopes = ndimage.gaussian_filter(
        (slopes - weighted_mean(slopes, views.weights)) * views.weights, (0, rows / 2, columns / 2), truncate=3
    )
    power = ndimage.gaussian_filter(with_less_static(slopes) ** 2, (0, rows, columns), truncate=2)
    fade = [round(min(_FADE * size, count / 4)) for size, count in zip((rows, columns), misfit.shape[1:], strict=True)]
    return cauchy_weights(power, faded(views.weights, *fade))


@dataclass(frozen=True, eq=False)
class _Curvature:
    """The Hessians for a list of modes, and what the volume leaves of the `slow` ones' changes."""

    normal: Floats
    hessian: Floats
    slow: Mask
    left: Floats


class ProjectionMatching:
    """With so many `cells` across the detector. The volume may take this much `work`, in points times views."""

    name = "projection matching"

    def __init__(
        self, views: Views, beam: Cone, work: float, cells: float | None = None, known: Lattice | None = None
    ) -> None:
        self.given, self.work = views, work
        self.cells = cells or min(_FIRST_CELLS[views.is_stack], len(views.u) / 2)
        self._is_first = known is None
        lattice = Lattice.around(views, beam, self.cells, work / len(beam.pose), known)
        self.views = small = _prepared(views, beam, lattice.cell)
        self.reach = 0.5 * lattice.cell[1]
        seen = share_seen(lattice, small, beam)
        misfit, noise = small.values, 0.0
        # The lattice learns where the object is, and the weights what it cannot explain.
        for rounds_left in reversed(range(3 if known is None else 2)):
            filter = Filter(
                small, _robust_weights(small, misfit, lattice.cell), lattice.cell, float(np.ptp(angles_of(beam)))
            )
            self.volume = Volume.of(lattice, seen, filter, beam, noise)
            self.data = self._coefficients(small.values)
            if not rounds_left:
                break
            values, residual, _ = self.volume.solve(self.data, _SOLVER_STEPS)
            misfit = small.values - self.volume.projections(values)
            noise = float(np.sum(residual**2) / (np.sum(self.data**2) + 1e-30))
            lattice = lattice.following(self.volume.squares(values), seen)
        self.lattice, self._seen = lattice, seen
        self._curvatures: dict[int, _Curvature] = {}

    def _coefficients(self, images: Floats) -> Floats:
        return with_less_static(self.volume.filter.coefficients(images[..., None]))

    @property
    def _finer_cells(self) -> float:
        spare = self.work / (len(self.volume.scale) * len(self.data))
        cells = self.cells * min(spare ** (1 / (2 + self.views.is_stack)), 2)
        return float(min(cells, _MOST_CELLS[self.views.is_stack], len(self.given.u) / _OVERSAMPLING))

    @property
    def can_be_finer(self) -> bool:
        """The first level is never the last: its weights and lattice were learnt under the initial estimate."""
        return self._is_first or self._finer_cells > 1.25 * self.cells

    def finer(self, beam: Cone) -> Self:
        """The next level."""
        values = self.volume.under(beam).solve(self.data, _SOLVER_STEPS)[0]
        known = self.lattice.following(self.volume.squares(values), self._seen)
        return type(self)(self.given, beam, self.work, max(self._finer_cells, self.cells), known)

    def linearised(self, beam: Cone, modes: list[Modes]) -> Linearisation | None:
        volume, moves = self.volume.under(beam), moves_of(modes)
        values, residual, steps = volume.solve(self.data, _SOLVER_STEPS)
        correction, pull, _ = volume.solve(residual, steps)
        pull = with_less_static(pull)
        in_plane = flows(self.views.values, self.views, moves, beam)
        images = (in_plane[move] if move in in_plane else self._change(values, beam, move) for move in moves)
        changes = np.concatenate([volume.filter.coefficients(image[..., None]) for image in images], axis=2)
        basis, index = basis_of(modes), move_indices(modes)
        if len(index) not in self._curvatures:
            pulls = flows(volume.filter.images(pull)[..., 0], self.views, moves, beam)
            second = second_derivatives(len(basis), in_plane, pulls, moves)
            self._curvatures[len(index)] = _curvature(volume, steps, modes, changes, second)
        curvature = self._curvatures[len(index)]
        # Each cosine's part in the gradient. A slow mode's is taken after R, since most of it cancels in the sum.
        by_cosine = np.zeros((residual.shape[1], len(index)))
        for place in range(len(moves)):
            by_cosine[:, index == place] = (changes[..., place] * pull[..., 0]).T @ basis[:, index == place]
        gradient = by_cosine.sum(axis=0)
        # A move of the rays also changes what the volume makes of the residual.
        for place, move in enumerate(moves):
            if move not in in_plane:
                by_view = np.sum(self._coefficients(self._change(correction, beam, move)) * residual, axis=(1, 2))
                gradient[index == place] += by_view @ basis[:, index == place]
        left = curvature.left
        step = least_squares_step(
            curvature.normal[np.ix_(curvature.slow, curvature.slow)], np.einsum("vks,vk->s", left, residual[..., 0])
        )
        by_cosine[:, curvature.slow] = np.einsum("vks,vk->ks", left, residual[..., 0] + left @ step.astype(np.float32))
        information = np.einsum("vkm,vkm->km", changes, changes).astype(float)[:, index]
        information[:, curvature.slow] = np.einsum("vks,vks->ks", curvature.left, curvature.left)
        rows, columns = np.indices((len(volume.filter.rows), len(volume.filter.columns))).reshape(2, -1)
        variance = float(np.mean(residual**2)) + 1e-30
        scatters = []
        for order in (columns, rows)[: 1 + self.views.is_stack]:
            blocks = np.eye(_BLOCKS)[order * _BLOCKS // (order.max() + 1)].T
            scatters.append(scatter(blocks @ by_cosine / variance, blocks @ information))
        biased = curvature.slow & (~np.isin(moves, [*in_plane])[index] | (self.views.shadow is None))
        scatters.append(
            np.diag(_BIAS * np.sqrt(np.diag(curvature.normal) / variance + np.sum(scatters[0] ** 2, axis=0)))[biased]
        )
        return Linearisation(gradient / variance, curvature.normal / variance, curvature.hessian / variance, scatters)

    def _change(self, values: Floats, beam: Cone, move: Move) -> Floats:
        """The derivative of the views less the projections, by a move that leaves the detector's plane."""
        amount = per_pixel(self.views.width)[move] * self.views.pixel / 2
        ends = [moved(beam, step_of(move, np.full(len(beam.pose), side * amount))) for side in (-1, 1)]
        before, after = (self.volume.under(end).projections(values) for end in ends)
        return (before - after) / np.float32(2 * amount)


def _curvature(volume: Volume, steps: Steps, modes: list[Modes], changes: Floats, second: Floats) -> _Curvature:
    """From the `changes` (views, cosines, moves) of the coefficients, and the views' `second` derivatives."""
    basis, index, moves = basis_of(modes), move_indices(modes), moves_of(modes)
    is_stack = volume.filter.views.is_stack
    counts = [_SLOW.get(group.parameter, _SLOW_OF_OTHERS) * (2 - is_stack) for group in modes]
    slow = np.concatenate([np.arange(len(group.now)) < count for group, count in zip(modes, counts, strict=True)])
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(changes), 1, 1))
    shifts = [moves.index(move) for move in (Move.ACROSS, Move.ALONG) if move in moves] or [0]
    channels = np.concatenate(
        [changes[..., index[slow]] * basis[:, None, slow].astype(np.float32), changes[..., shifts] * signs], axis=2
    )
    left = volume.solve(with_less_static(channels), steps)[1]
    left, probed = left[..., : slow.sum()], left[..., slow.sum() :]
    by_view = (changes.swapaxes(1, 2) @ changes).astype(float)
    raw = by_view[:, shifts, shifts].sum(axis=0) + 1e-30
    kept = np.einsum("vks,vks->s", probed, probed) / raw
    # Other moves fare as a shift across the axis does.
    gain = np.sqrt(np.where(np.array(moves) == Move.ALONG, kept[-1], kept[0]))
    normal = in_modes(modes, by_view * np.outer(gain, gain), basis) * np.outer(~slow, ~slow)
    flat = left.reshape(-1, slow.sum()).astype(float)
    normal[np.ix_(slow, slow)] = flat.T @ flat
    hessian = normal + in_modes(modes, second, basis) * (slow[:, None] == slow)
    if Move.ELEVATION in moves:
        # It shifts each point along the axis by its depth, so it shows no more than such a shift does. The rest of its
        # derivative is the volume's own roughness.
        place = moves.index(Move.ELEVATION)
        felt = max(raw[-1] + second[:, shifts[-1], shifts[-1]].sum() / kept[-1], 0)
        real = min(felt * (_DEPTH * volume.filter.views.width) ** 2 / by_view[:, place, place].sum(), 1)
        gain = np.where(index == place, np.sqrt(real), 1)
        hessian *= np.outer(gain, gain)
    return _Curvature(normal, hessian, slow, left)


def prediction_error(views: Views, beam: Cone, cells: float) -> float:
    """How badly a volume of so many `cells` predicts every third view from the others: 1 less their correlation.

    Its own views would not do: the more of the volume a wrong geometry spreads them over, the more it explains.
    """
    cells = min(cells, len(views.u) / 2)
    unused = np.arange(len(beam.pose)) % 3 == 1
    lattice = Lattice.around(views, beam, cells, 3e6 / len(unused), None)
    small = _prepared(views, beam, lattice.cell)
    weights = _robust_weights(small, small.values, lattice.cell)
    arc = float(np.ptp(angles_of(beam)))
    used, other = (Filter(small.select(part), weights[part], lattice.cell, arc) for part in (~unused, unused))
    own = beam.with_pose(beam.pose[~unused])
    seen = share_seen(lattice, used.views, own)
    data, expected = (with_less_static(part.coefficients(part.views.values[..., None])) for part in (used, other))
    for _ in range(2):
        volume = Volume.of(lattice, seen, used, own, 0.1)
        values = volume.solve(data, _SOLVER_STEPS)[0]
        lattice = lattice.following(volume.squares(values), seen)
    predicted = replace(volume, filter=other).under(beam.with_pose(beam.pose[unused])).forward(values)
    return 1 - float(np.vdot(expected, predicted) / (np.linalg.norm(expected) * np.linalg.norm(predicted) + 1e-30))
