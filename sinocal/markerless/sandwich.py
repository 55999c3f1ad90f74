"""The sandwich covariance: how far a residual model can be trusted.

A model gives the gradient g of its cost, the Hessian H, and g's parts from separate blocks of the data. Their scatter
S measures g's error, whatever causes it: noise, scattered radiation, or detail that is no line integral. The model
then counts with

    information = H·S⁻¹·H,    score = −H·S⁻¹·g

(White, Econometrica 50, 1982). So it moves the geometry only as far as its blocks agree. Where they do not, the prior
and the other models stand.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, ndimage

from sinocal.beams.cone import Cone
from sinocal.markerless.moves import Move
from sinocal.markerless.parameters import Modes, basis_of, modes_with, spans
from sinocal.support.arrays import Floats, Mask

# Blocks share some of their errors, so the gradient's variance is this many times what their scatter shows.
SHARED = 2
# In pixels of the views: any view may be inconsistent by this much, in a way that any mode can feign.
_MISFIT = 0.02
# Noise and truncation alone can give a mode this share of its Gauss–Newton curvature.
_CHANCE_CURVATURE = 0.2
# The scatter of a motion's mode is pooled over so many of its neighbours.
_POOLED = 7
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Of half the sum of squares, over all modes, with residuals of variance 1.

    `normal` is Gauss–Newton's JᵀJ, and `hessian` the true one if that differs. Each of the `scatters` (blocks, modes)
    is from one way to cut the data into blocks, or holds known biases. The largest counts.
    """

    gradient: Floats
    normal: Floats
    hessian: Floats | None
    scatters: list[Floats]

    def of(self, kept: Mask) -> "Linearisation":
        """Over these modes alone."""
        square = np.ix_(kept, kept)
        hessian = None if self.hessian is None else self.hessian[square]
        return Linearisation(
            self.gradient[kept], self.normal[square], hessian, [part[:, kept] for part in self.scatters]
        )


class ResidualModel(Protocol):
    """`name` completes "from …". A linearisation holds for steps of up to `reach` px."""

    name: str
    reach: float

    def linearised(self, beam: Cone, modes: list[Modes]) -> Linearisation | None:
        """None if this beam leaves it no residuals."""


def _equilibrated(normal: Floats) -> tuple[Floats, Floats]:
    """With a unit diagonal and a ridge, and the scale that leads back."""
    scale = np.sqrt(np.maximum(np.diag(normal), 0)) + 1e-150
    return normal / np.outer(scale, scale) + _RIDGE * np.eye(len(scale)), scale


def least_squares_step(normal: Floats, gradient: Floats) -> Floats:
    """The step that Gauss–Newton would take with no prior. Blocks are compared by what it leaves."""
    matrix, scale = _equilibrated(normal)
    return np.asarray(-np.linalg.solve(matrix, gradient / scale) / scale)


def scatter(gradients: Floats, information: Floats) -> Floats:
    """From the blocks' gradients and their information, both (blocks, modes).

    The squares of the result sum to the variance of the whole gradient. A fit hides some of it, the more so the fewer
    blocks count.
    """
    share = information / (information.sum(axis=0) + 1e-300)
    freedom = np.maximum(1 - np.sum(share**2, axis=0), 0.1)
    return np.asarray((gradients - share * gradients.sum(axis=0)) / np.sqrt(freedom))


def sandwich(found: Linearisation, modes: list[Modes], pixel: float) -> tuple[Floats, Floats]:
    """The information and the score. S is taken as diagonal, once Cholesky's method has made the modes independent."""
    matrix, scale = _equilibrated(found.normal)
    root = linalg.cholesky(matrix, lower=True) * scale[:, None]

    def whitened(columns: Floats) -> Floats:
        return np.asarray(linalg.solve_triangular(root, columns, lower=True, check_finite=False))

    variance = np.ones(len(scale))
    for blocks in found.scatters:
        own = np.sum(whitened(blocks.T) ** 2, axis=1)
        for span in spans(modes):
            own[span] = ndimage.uniform_filter1d(own[span], _POOLED, mode="mirror")
        variance = np.maximum(variance, own)
    per_view = np.diag(found.normal) / np.sum(basis_of(modes) ** 2, axis=0)
    variance = SHARED * variance + (_MISFIT * pixel) ** 2 * per_view[modes_with(modes, Move.ACROSS)].max(initial=0)
    gradient = whitened(found.gradient)
    if found.hessian is not None:
        shares, directions = np.linalg.eigh(whitened(whitened(found.hessian).T))
        shares = np.clip(shares, 0, 1.5)
        real = shares**2 / (shares**2 + _CHANCE_CURVATURE**2)
        gradient = directions @ (real * (gradient @ directions))
        root = root @ (directions * shares * real) @ directions.T
    return (root / variance) @ root.T, -(root / variance) @ gradient
