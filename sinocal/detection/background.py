"""The object's background as a smooth curve whose stiffness adapts to it.

The background b is a random curve whose second differences have the variance `roughness`. Integrating b
out of the likelihood leaves the quadratic form rᵀ(W − W(W + DᵀQ⁻¹D)⁻¹W)r in the residual r, where W holds
the pixels' weights, D takes second differences and Q is the roughness. The matrix is banded, so all views
are solved in one call.
"""

import numpy as np
from scipy import ndimage
from scipy.linalg import lapack

from sinocal.support.arrays import Floats, Mask

# Keeps the matrix definite where a whole stretch of pixels is untrusted.
_RIDGE = 1e-5
# And where the weights are lost in the rounding of the stiffness, so that the Cholesky factor always exists.
_ROUNDING = 1e-13
# A bend must be somewhat more than the noise can explain before the background gives way to it.
_RELUCTANCE = 0.7


class Background:
    """`weight` and `roughness` are (views, pixels); `joined` marks pixels that adjoin both neighbours."""

    def __init__(self, weight: Floats, joined: Mask, roughness: Floats) -> None:
        self.weight, self.joined, self.roughness = weight, joined, roughness
        stiffness = np.pad((joined / roughness).ravel(), 1)
        before, here, after = stiffness[:-2], stiffness[1:-1], stiffness[2:]
        bands = np.empty((3, weight.size), order="F")
        bands[0] = np.where(weight > 0, weight, _RIDGE * weight.max() or 1.0).ravel()
        bands[0] += (1 + _ROUNDING) * (before + 4 * here + after)
        bands[1] = -2 * (here + after)
        bands[2] = after
        self._factor, _ = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)

    def _forward(self, weighted: Floats) -> Floats:
        flat = weighted.reshape(-1, self.weight.size).T
        return lapack.dtbtrs(self._factor, flat, uplo="L")[0].T.reshape(weighted.shape)

    def fit(self, residual: Floats) -> Floats:
        """The most likely background of `residual`. The background of one view serves for any number."""
        flat = (self.weight * residual).reshape(-1, self.weight.size).T
        return lapack.dpbtrs(self._factor, flat, lower=1, overwrite_b=1)[0].T.reshape(residual.shape)

    def products(self, signals: Floats) -> Floats:
        """The inner products of `signals` (signals, views, pixels), as (views, signals, signals)."""
        weighted = signals * self.weight
        smooth = self._forward(weighted).transpose(1, 0, 2)
        return weighted.transpose(1, 0, 2) @ signals.transpose(1, 2, 0) - smooth @ smooth.transpose(0, 2, 1)

    def surprise(self, residual: Floats) -> Floats:
        """−2·log of each view's likelihood, up to a constant, with the background integrated out."""
        misfit = np.sum(self.weight * residual * (residual - self.fit(residual)), axis=1)
        volume = 2 * np.log(self._factor[0]).reshape(residual.shape) + self.joined * np.log(self.roughness)
        return misfit + np.sum(volume - np.log(np.where(self.weight > 0, self.weight, 1)), axis=1)

    def adapted(self, curve: Floats, span: int, least: Floats) -> "Background":
        """One step towards the most likely roughness within `span` pixels, given the fitted `curve`.

        This is MacKay's update: the squared bends over the degrees of freedom that the curve spent on them.
        """
        bend = np.zeros(curve.shape, dtype=np.float32)
        bend[:, 1:-1] = np.diff(curve, 2, axis=1)
        ratio = (self.roughness * self.weight).astype(np.float32)
        freedom = np.minimum(0.37 * np.sqrt(np.sqrt(ratio)), 1)
        spent = ndimage.uniform_filter1d(freedom * self.joined, span, axis=1)
        bent = ndimage.uniform_filter1d(bend * bend * self.joined, span, axis=1)
        roughness = np.maximum(_RELUCTANCE * bent / np.maximum(spent, 1e-3), least)
        return Background(self.weight, self.joined, roughness)


def roughness_for(weight: Floats, length: float) -> Floats:
    """The roughness at which the background follows features longer than about `length` pixels."""
    typical = np.maximum(weight.mean(axis=1, keepdims=True, dtype=float), 1e-6 * weight.max() + 1e-30)
    return np.broadcast_to(1 / (typical * length**4), weight.shape)
