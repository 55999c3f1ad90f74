"""The Gauss–Newton step that every fit of shadows takes, for many small problems at once."""

import numpy as np

from sinocal.model.shadow import Profile
from sinocal.support.arrays import Floats

# In standard deviations of a fit's residuals: a zinger or an edge beyond this loses its pull.
_OUTLIER = 4.0
# Rounding can leave the information of coinciding shadows indefinite, by about this share of its diagonal.
_ROUNDING = 1e-10


def solve_step(information: Floats, score: Floats, damping: Floats | float) -> tuple[Floats, Floats]:
    """The step (…, n) and its covariance (…, n, n). `damping` is the inverse variance of a prior on each step."""
    own = np.diagonal(information, axis1=-2, axis2=-1).astype(float)
    ridge = damping + _ROUNDING * np.abs(own) - np.minimum(own, 0)
    covariance = np.linalg.inv(information + ridge[..., None] * np.eye(own.shape[-1]))
    return (covariance @ score[..., None])[..., 0], covariance


def weighted_step(design: Floats, residual: Floats, weight: Floats, damping: float) -> tuple[Floats, Floats]:
    """The same from derivatives (…, n, pixels), and residuals and weights (…, pixels)."""
    weighted = design * weight[..., None, :]
    return solve_step(weighted @ design.swapaxes(-1, -2), (weighted @ residual[..., None])[..., 0], damping)


def inlier_weight(residual: Floats, variance: Floats) -> Floats:
    """1 for the residuals (fits, pixels) that each fit's variance explains, falling to 0 for outliers."""
    ratio = residual**2 / (_OUTLIER**2 * variance[:, None]).astype(residual.dtype)
    return 1 / (1 + np.minimum(ratio, 1e3) ** 2)


def round_design(profile: Profile, across: Floats, down: Floats, stretch: Floats) -> list[Floats]:
    """A round shadow at these offsets from its centre, and its derivatives by column, row and log stretch."""
    distance = np.sqrt(across * across + down * down) + np.float32(1e-6)
    value, slope = profile.with_slope(distance / stretch)
    pull = -slope / (distance * stretch)
    return [value, pull * across, pull * down, pull * distance**2]
