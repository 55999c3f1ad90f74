"""The compiled loops of the background. Pictures are (views, pixels), and the last argument is filled.

A `factor` (views, 3, pixels) holds L·diag(d)·Lᵀ = W + DᵀQ⁻¹D: each pixel's 1/d, and the two entries below it in L.
"""

import numpy as np

from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.compiled import compiled

# Keeps the matrix definite where the weights are lost in the rounding of the stiffness.
_ROUNDING = 1e-13
# A bend must be somewhat more than the noise can explain before the background gives way to it.
_RELUCTANCE = 0.7


@compiled
def factorise(weight: Floats, joined: Mask, roughness: Floats, ridge: float, factor: Floats) -> None:
    """A pixel without weight gets the `ridge`."""
    views, pixels = weight.shape
    for view in range(views):
        before = here = off_diagonal = on_diagonal = on_next_diagonal = 0.0
        for i in range(pixels):
            after = joined[view, i + 1] / roughness[view, i + 1] if i + 1 < pixels else 0.0
            own = weight[view, i] if weight[view, i] > 0 else ridge
            inverse = 1 / (own + (1 + _ROUNDING) * (before + 4 * here + after) - on_diagonal)
            below = -2 * (here + after) - off_diagonal
            first, second = below * inverse, after * inverse
            factor[view, 0, i], factor[view, 1, i], factor[view, 2, i] = inverse, first, second
            on_diagonal, off_diagonal = on_next_diagonal + below * first, below * second
            before, here, on_next_diagonal = here, after, after * second


@compiled
def solve(factor: Floats, weight: Floats, residual: Floats, curve: Floats) -> None:
    """The most likely background. The factor and weights of one view serve for any number."""
    views, pixels = residual.shape
    for view in range(views):
        own = view % len(factor)
        carried = carried_next = 0.0
        for i in range(pixels):
            value = weight[own, i] * residual[view, i] - carried
            carried, carried_next = carried_next + factor[own, 1, i] * value, factor[own, 2, i] * value
            curve[view, i] = value * factor[own, 0, i]
        after = beyond = 0.0
        for back in range(pixels):
            at = np.uint64(pixels - 1 - back)
            after, beyond = curve[view, at] - factor[own, 2, at] * beyond - factor[own, 1, at] * after, after
            curve[view, at] = after


@compiled
def products(
    factor: Floats, weight: Floats, values: Floats, bounds: Ints, start: Ints, work: Floats, ends: Ints, out: Floats
) -> None:
    """The inner products (views, n, n) of `Signals`. `work` (2, n, pixels) and `ends` (n,) are scratch space."""
    (views, slots), pixels = start.shape, weight.shape[1]
    for view in range(views):
        for one in range(len(ends)):
            row, slot = one // slots, one % slots
            i, shift = start[view, slot], bounds[slot] - start[view, slot]
            carried = carried_next = 0.0
            # A signal reaches on through L as far as the pixels are joined.
            while i + shift < bounds[slot + 1] or (i < pixels and (carried != 0 or carried_next != 0)):
                at = np.uint64(i)
                signal = values[row, view, np.uint64(i + shift)] if i + shift < bounds[slot + 1] else 0.0
                value = weight[view, at] * signal - carried
                carried, carried_next = carried_next + factor[view, 1, at] * value, factor[view, 2, at] * value
                work[0, one, at], work[1, one, at] = signal, value
                i += 1
            ends[one] = i
            for other in range(one + 1):
                total = 0.0
                for i in range(max(start[view, slot], start[view, other % slots]), min(ends[one], ends[other])):
                    at = np.uint64(i)
                    total += work[0, one, at] * work[0, other, at] * weight[view, at]
                    total -= work[1, one, at] * work[1, other, at] * factor[view, 0, at]
                out[view, one, other] = out[view, other, one] = total


@compiled
def along(values: Floats, bounds: Ints, start: Ints, picture: Floats, out: Floats) -> None:
    """The plain products (views, n) of `Signals` with a picture."""
    views, slots = start.shape
    for view in range(views):
        for one in range(out.shape[1]):
            slot, total = one % slots, 0.0
            shift = start[view, slot] - bounds[slot]
            for i in range(bounds[slot], bounds[slot + 1]):
                total += values[one // slots, view, np.uint64(i)] * picture[view, np.uint64(i + shift)]
            out[view, one] = total


@compiled
def adapt(
    weight: Floats, joined: Mask, roughness: Floats, curve: Floats, span: int, least: Floats, work: Floats, out: Floats
) -> None:
    """MacKay's update, as in `Background.adapted`. `work` (4, pixels + span) is scratch space, and `span` is odd."""
    views, pixels = weight.shape
    for view in range(views):
        for i in range(pixels):
            before, after = np.uint64(max(i - 1, 0)), np.uint64(min(i + 1, pixels - 1))
            bend = curve[view, before] - 2 * curve[view, i] + curve[view, after]
            freedom = min(0.37 * np.sqrt(np.sqrt(np.float32(roughness[view, i] * weight[view, i]))), 1.0)
            work[0, i], work[1, i] = freedom * joined[view, i], bend * bend * joined[view, i]
        # Running sums, with the ends mirrored.
        spent = bent = work[2, 0] = work[3, 0] = 0.0
        for i in range(pixels + span - 1):
            place = max(i - span // 2, span // 2 - i - 1)
            at = np.uint64(max(min(place, 2 * pixels - 1 - place), 0))
            spent, bent = spent + work[0, at], bent + work[1, at]
            work[2, i + 1], work[3, i + 1] = spent, bent
        for i in range(pixels):
            spent, bent = work[2, np.uint64(i + span)] - work[2, i], work[3, np.uint64(i + span)] - work[3, i]
            out[view, i] = max(_RELUCTANCE * bent / max(spent, 1e-3 * span), least[view])
