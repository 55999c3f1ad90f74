"""The object's background as a smooth curve whose stiffness adapts to it.

The background b is a random curve whose second differences have the variance `roughness`. Integrating b
out of the likelihood leaves the quadratic form rᵀ(W − W(W + DᵀQ⁻¹D)⁻¹W)r in the residual r, where W holds
the pixels' weights, D takes second differences and Q is the roughness. The matrix is banded.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from sinocal.support.arrays import Floats, Ints, Mask

# Keeps the matrix definite where a whole stretch of pixels is untrusted.
_RIDGE = 1e-5


def _kernels() -> ModuleType:
    from sinocal.detection import background_kernels

    return background_kernels


@dataclass(frozen=True, eq=False)
class Signals:
    """Pictures that are 0 outside a window. There is one for each row and slot, in that order.

    `values` (rows, views, …) holds slot j's window from `bounds[j]` to `bounds[j + 1]`. In the picture, the window
    begins at the pixel `start` (views, slots).
    """

    values: Floats
    bounds: Ints
    start: Ints

    def __len__(self) -> int:
        return len(self.values) * self.start.shape[1]

    def along(self, picture: Floats) -> Floats:
        """Their plain products with a picture, as (views, signals)."""
        out = np.empty((len(picture), len(self)))
        _kernels().along(self.values, self.bounds, self.start, picture, out)
        return out


class Background:
    """`weight` and `roughness` are (views, pixels); `joined` marks pixels that adjoin both neighbours."""

    def __init__(self, weight: Floats, joined: Mask, roughness: Floats) -> None:
        self.weight, self.joined, self.roughness = weight, joined, roughness
        self._factor = np.empty((len(weight), 3, weight.shape[1]))
        _kernels().factorise(weight, joined, roughness, float(_RIDGE * weight.max() or 1.0), self._factor)

    def fit(self, residual: Floats) -> Floats:
        """The most likely background of `residual`. The background of one view serves for any number."""
        curve = np.empty(residual.shape)
        _kernels().solve(self._factor, self.weight, np.ascontiguousarray(residual, float), curve)
        return curve

    def unexplained(self, residual: Floats) -> Floats:
        """The residual less its background, times the weights."""
        left = self.fit(residual)
        np.subtract(residual, left, out=left)
        left *= self.weight
        return left

    def products(self, signals: Signals) -> Floats:
        """Their inner products, as (views, signals, signals)."""
        (views, pixels), count = self.weight.shape, len(signals)
        work, ends, out = np.empty((2, count, pixels)), np.empty(count, int), np.empty((views, count, count))
        _kernels().products(self._factor, self.weight, signals.values, signals.bounds, signals.start, work, ends, out)
        return out

    def surprise(self, residual: Floats) -> Floats:
        """−2·log of each view's likelihood, up to a constant, with the background integrated out."""
        weight = np.where(self.weight > 0, self.weight, 1)
        volume = np.where(self.joined, self.roughness, 1) / (self._factor[:, 0] * weight)
        return np.einsum("vp,vp->v", residual, self.unexplained(residual)) + np.log(volume).sum(axis=1)

    def adapted(self, curve: Floats, span: int, least: Floats) -> "Background":
        """One step towards the most likely roughness within `span` pixels, given the fitted `curve`.

        This is MacKay's update: the squared bends over the degrees of freedom that the curve spent on them.
        Each view keeps its `least` roughness.
        """
        work, roughness = np.empty((4, curve.shape[1] + span)), np.empty(curve.shape)
        _kernels().adapt(self.weight, self.joined, self.roughness, curve, span, least, work, roughness)
        return Background(self.weight, self.joined, roughness)


def roughness_for(weight: Floats, length: float) -> Floats:
    """The roughness at which the background follows features longer than about `length` pixels."""
    typical = np.maximum(weight.mean(axis=1, keepdims=True, dtype=float), 1e-6 * weight.max() + 1e-30)
    return np.repeat(1 / (typical * length**4), weight.shape[1], axis=1)
