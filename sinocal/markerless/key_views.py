"""The key views, which are held in memory and fitted together, and the other views, which pass through."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.markerless.blank_views import Thumbnails
from sinocal.markerless.moves import derivative, shifts_of, upright, with_shifts
from sinocal.markerless.neighbours import detail_of, register
from sinocal.markerless.views import LEAST_ROWS, Views, read_views
from sinocal.markerless.weights import cauchy_weights, usual_range, without_fixed_seams, without_opaque_sides
from sinocal.markerless.whole_object import shadow_of
from sinocal.model import Scan
from sinocal.model.status import BLANK, MISFIT, OK
from sinocal.support.arrays import Floats, Ints, Mask, Words, robust_std, spread_indices
from sinocal.support.chance import significant_stds
from sinocal.support.progress import tracked

# The most views, rows and columns that are held: of a sinogram, of a stack, and of a stack from a steady stage.
_SINOGRAM, _STACK, _STEADY_STACK = (256, 1, 640), (180, 96, 256), (150, 64, 448)
_STEPS_TO_FOLLOW, _BLOCKS = 3, 16
# Interpolating between key views blurs fast detail, and in some views much more than in others. So a view's shift
# counts against this many times the usual scatter, and its mismatch against the square of that.
_HEAVY_TAILS = 2


@dataclass(frozen=True, eq=False)
class KeyViews:
    """The scan's views at these `indices`, turned by so many `quarters`, and less the detector's `stripes`.

    `status` is that of all the scan's views, and None for those that were not read yet. Those are judged against the
    `usual` thumbnails and `contrast`.
    """

    scan: Scan
    views: Views
    indices: Ints
    status: Words
    quarters: int
    most: tuple[int, int, int]
    stripes: Floats
    contrast: float
    usual: Thumbnails

    @classmethod
    def read(cls, scan: Scan, order: Ints, quarters: int, steady: bool) -> Self:
        """Spread over the views in this order. Blank ones are left out."""
        most = _SINOGRAM if scan.rows < LEAST_ROWS else _STEADY_STACK if steady else _STACK
        indices = order[spread_indices(len(order), most[0])]
        views, thumbnails = read_views(scan, indices, quarters, most[1:])
        lit = thumbnails.lit_like(thumbnails)
        status = np.full(scan.views, None, dtype=object)
        status[indices] = np.where(lit, OK, BLANK)
        if lit.any() and not lit.all():
            views = views.select(lit)
        without_fixed_seams(views.values, views.weights)
        contrast = usual_range(views.values)
        without_opaque_sides(views.values, views.weights, contrast)
        stripes = views.stripes()
        views.values[...] -= stripes
        views = replace(views, shadow=shadow_of(views))
        return cls(scan, views, indices[lit], status, quarters, most, stripes, contrast, thumbnails)

    def without(self, misfits: Mask) -> Self:
        """Less those of the key views."""
        if not misfits.any():
            return self
        status = self.status.copy()
        status[self.indices[misfits]] = MISFIT
        views = self.views.select(~misfits)
        return replace(
            self, views=replace(views, shadow=shadow_of(views)), indices=self.indices[~misfits], status=status
        )

    def spread(self, values: Floats, progress: Floats) -> Floats:
        """For all views, from the key views' values (keys, n)."""
        each = np.column_stack([np.interp(progress, progress[self.indices], column) for column in values.T])
        each[self.indices] = values
        return each

    def follow(self, beam: Cone, progress: Floats, steady: bool) -> tuple[Words, Cone, Floats]:
        """The status of all views, their beam, and the variance that each adds to its neighbours'.

        Unless the stage is steady, every other view is registered to the interpolation of the key views beside it.
        """
        status, shifts, variance = self.status.copy(), np.zeros((len(progress), 2)), np.zeros((len(progress), 1))
        order = np.argsort(progress, kind="stable")
        others = order[[word is None for word in status[order]]]
        if not len(others):
            return status, beam, variance[:, 0]
        keys = None if steady else upright(self.views, beam.with_pose(beam.pose[self.indices]), self.views.width / 2)
        jitter = np.mean(np.diff(shifts_of(beam)[self.indices], 2, axis=0) ** 2, axis=0) / 4
        count = -(-len(others) // self.most[0])
        for first in tracked(range(count), "Checking the other views", count):
            batch = others[first::count]
            views, thumbnails = read_views(self.scan, batch, self.quarters, self.most[1:])
            status[batch] = np.where(thumbnails.lit_like(self.usual), OK, BLANK)
            batch, views = batch[status[batch] == OK], views.select(status[batch] == OK)
            if keys and len(batch):
                without_opaque_sides(views.values, views.weights, self.contrast)
                views.values[...] -= self.stripes
                expected = _between(
                    keys, np.interp(progress[batch], progress[self.indices], np.arange(len(self.indices)))
                )
                apart = float(np.ptp(progress)) / len(self.indices)
                shifts[batch], variance[batch, 0], unlike = _registered(
                    views, beam.with_pose(beam.pose[batch]), expected, apart, float(np.sqrt(jitter.sum()))
                )
                status[batch[unlike]] = MISFIT
        # Where the key views show no jitter, their neighbours know better, unless a view stands out.
        noise = np.maximum(variance, (_HEAVY_TAILS * robust_std(shifts[others, 0])) ** 2 - jitter[0])
        likely = np.maximum(jitter, shifts**2 - significant_stds(len(others)) ** 2 * noise)
        share = likely / (likely + variance + 1e-12)
        return status, with_shifts(beam, share * shifts), np.sum(share * variance, axis=1)


def _between(keys: Views, place: Floats) -> Views:
    """Interpolated at these fractional views."""
    before = np.minimum(place.astype(int), len(keys.values) - 2)
    share = (place - before).astype(np.float32)[:, None, None]
    values = (1 - share) * keys.values[before] + share * keys.values[before + 1]
    return replace(keys, values=values, weights=np.minimum(keys.weights[before], keys.weights[before + 1]))


def _registered(
    views: Views, beam: Cone, expected: Views, apart: float, jitter_px: float
) -> tuple[Floats, Floats, Mask]:
    """Each view's further shifts, their variance, and whether it is unlike the upright one that is `expected`."""
    found = register(detail_of(expected, apart), detail_of(upright(views, beam, views.width / 2), apart), jitter_px)
    shifts, target = found.steps, expected.slopes(1.0)
    by_shift = np.stack([derivative(target, 2, views.pixel), derivative(target, 1, views.row_height)], axis=1)
    for _ in range(_STEPS_TO_FOLLOW):
        own = upright(views, with_shifts(beam, shifts), views.width / 2)
        residual = target * own.weights - own.slopes(1.0) * expected.weights
        weights = cauchy_weights(residual**2, own.weights * expected.weights)
        design = (by_shift * weights[:, None]).reshape(len(shifts), 2, -1)
        normal = (design @ design.swapaxes(1, 2)).astype(float)
        inverse = np.linalg.inv(normal + (1e-4 * normal[:, :1, :1] + 1e-30) * np.eye(2))
        pulls = design * (residual * weights).reshape(len(shifts), 1, -1)
        by_block = inverse @ np.stack([block.sum(axis=2) for block in np.array_split(pulls, _BLOCKS, axis=2)], axis=2)
        shifts = shifts + by_block.sum(axis=2)
    usual = float(np.median(found.correlations))
    is_far_off = found.correlations < max(1 - _HEAVY_TAILS**2 * (1 - usual), usual / 2)
    return shifts, np.sum(by_block**2, axis=(1, 2)), found.unlike() & is_far_off
