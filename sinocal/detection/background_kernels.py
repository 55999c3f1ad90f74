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
            i = np.uint64(pixels - 1 - back)
            after, beyond = curve[view, i] - factor[own, 2, i] * beyond - factor[own, 1, i] * after, after
            curve[view, i] = after


@compiled
def products(
    factor: Floats, weight: Floats, values: Floats, bounds: Ints, start: Ints, work: Floats, ends: Ints, out: Floats
) -> None:
    """The inner products (views, n, n) of `Signals`. `work` (2, n, pixels) and `ends` (n,) are scratch space."""
    (views, slots), pixels = start.shape, weight.shape[1]
    for view in range(views):
        for one in range(len(ends)):
            slot = one % slots
            signal, begin = values[one // slots, view, bounds[slot] : bounds[slot + 1]], start[view, slot]
            carried = carried_next = 0.0
            i = begin
            # A signal reaches on through L as far as the pixels are joined.
            while i < begin + len(signal) or (i < pixels and (carried != 0 or carried_next != 0)):
                at = np.uint64(i)
                value = (weight[view, at] * signal[np.uint64(i - begin)] if i < begin + len(signal) else 0.0) - carried
                carried, carried_next = carried_next + factor[view, 1, at] * value, factor[view, 2, at] * value
                work[0, one, at], work[1, one, at] = value, value * factor[view, 0, at]
                i += 1
            ends[one] = i
            for other in range(one + 1):
                beside = other % slots
                low, total = max(begin, start[view, beside]), 0.0
                for i in range(low, min(ends[one], ends[other])):
                    total -= work[0, one, np.uint64(i)] * work[1, other, np.uint64(i)]
                shift = bounds[beside] - start[view, beside]
                for i in range(low, min(begin + len(signal), bounds[beside + 1] - shift)):
                    weighted = weight[view, np.uint64(i)] * signal[np.uint64(i - begin)]
                    total += weighted * values[other // slots, view, np.uint64(i + shift)]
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
    """MacKay's update, as in `Background.adapted`. `work` (2, pixels + span) is scratch space, and `span` is odd."""
    (views, pixels), half = weight.shape, span // 2
    spent, bent = work[0, half + 1 :], work[1, half + 1 :]
    for view in range(views):
        for i in range(pixels):
            ratio = np.float32(roughness[view, i] * weight[view, i])
            spent[i] = min(0.37 * np.sqrt(np.sqrt(ratio)), 1.0) * joined[view, i]
        bent[0] = bent[pixels - 1] = 0.0
        for i in range(pixels - 2):
            bend = curve[view, i] - 2 * curve[view, i + 1] + curve[view, i + 2]
            bent[i + 1] = bend * bend * joined[view, i + 1]
        # The ends are mirrored.
        for part in range(2):
            work[part, 0] = 0.0
            for i in range(half):
                work[part, half - i] = work[part, half + 1 + i]
                work[part, half + 1 + pixels + i] = work[part, half + pixels - i]
        all_spent = all_bent = 0.0
        for i in range(pixels + span):
            all_spent, all_bent = all_spent + work[0, i], all_bent + work[1, i]
            work[0, i], work[1, i] = all_spent, all_bent
        spent_up_to, bent_up_to = work[0, span:], work[1, span:]
        for i in range(pixels):
            freedom = max(spent_up_to[i] - work[0, i], 1e-3 * span)
            out[view, i] = max(_RELUCTANCE * (bent_up_to[i] - work[1, i]) / freedom, least[view])
