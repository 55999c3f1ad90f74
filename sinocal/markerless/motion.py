"""The prior of a motion: white jitter plus a drift, which is an Ornstein–Uhlenbeck process.

The two sizes are weighed by their marginal likelihood (empirical Bayes; Efron and Morris, J. Am. Stat. Assoc. 68,
1973). So motion that the data do not confirm is shrunk away, and what they cannot show stays uncertain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from sinocal.support.arrays import Floats
from sinocal.support.chance import significant_stds

# A drift lasts about this long.
_DRIFT_ANGLE = np.radians(60)
# The pairs of jitter and drift that are weighed against each other, in pixels of the views.
_SIZES = np.reshape(np.meshgrid(np.geomspace(0.01, 20, 14), np.geomspace(0.04, 20, 8)), (2, -1)).T
# The data show slow modes only in certain sums, so this many are weighed together.
_TOGETHER = 24
# The sandwich errs on the wide side, which would pass for evidence against a motion. That counts only this much.
_AGAINST = 0.25
# In pixels of the views: a mode with this much noise is seen by so few residuals that one outlier could make it up.
_HARDLY_SEEN = 3


@dataclass(frozen=True, eq=False)
class Motion:
    """Each mode's likely variance; the `sizes` of jitter and drift, in units; and the log odds that there is any."""

    variances: Floats
    sizes: Floats
    odds: float


def drift_modes(progress: Floats, others: list[Floats]) -> tuple[Floats, Floats]:
    """Orthonormal modes (views, n) beside the `others`, slow ones first, and their variances in a drift of 1."""
    taken = linalg.orth(np.transpose([other / np.linalg.norm(other) for other in others]), 1e-3)
    drift = np.exp(-np.abs(progress[:, None] - progress) / _DRIFT_ANGLE) + 1e-6 * np.eye(len(progress))
    drift -= taken @ (taken.T @ drift)
    drift -= (drift @ taken) @ taken.T
    variances, basis = np.linalg.eigh(drift)
    kept = slice(None, taken.shape[1] - 1, -1)
    return basis[:, kept], variances[kept]


def likely_motion(
    information: Floats, score: Floats, now: Floats, drift: Floats, unit: float, like: Floats | None
) -> Motion:
    """From the likelihood about the modes' amounts `now`, and their variances in a `drift` of 1.

    The sizes are expected to be below a `unit`, or else `like` another motion's.
    """
    variances = unit**2 * (_SIZES[:, :1] ** 2 + _SIZES[:, 1:] ** 2 * drift)
    own = np.maximum(np.diag(information), 1e-100)
    slow, fast = slice(_TOGETHER), slice(_TOGETHER, None)
    std = np.sqrt(variances[:, slow])
    precision = np.eye(std.shape[1]) + std[:, :, None] * information[slow, slow] * std[:, None]
    pull = std * (score[slow] + information[slow, slow] @ now[slow])
    chi2 = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1) - np.linalg.slogdet(precision)[1]
    apparent = now + score / own
    signal = variances[:, fast] * own[fast]
    chi2 += np.sum(apparent[fast] ** 2 * own[fast] * signal / (1 + signal) - np.log1p(signal), axis=1)
    if like is None:
        log_prior = -np.log1p(_SIZES)
    else:
        excess = np.log(_SIZES / like)
        log_prior = -np.log1p(excess**2) - np.maximum(excess, 0)
    log_odds = np.where(chi2 < 0, _AGAINST, 1) * chi2 / 2 + special.log_softmax(log_prior.sum(axis=1))
    shares = special.softmax(log_odds)
    likely = (shares @ np.sqrt(variances)) ** 2
    # The prior has heavy tails: a fast mode that stands out from it is left as large as it is.
    stands_out = apparent**2 > significant_stds() ** 2 * (likely + 1 / own)
    stands_out[slow] = False
    stands_out &= own * (_HARDLY_SEEN * unit) ** 2 > 1
    return Motion(np.where(stands_out, apparent**2, likely), shares @ _SIZES, float(special.logsumexp(log_odds)))
