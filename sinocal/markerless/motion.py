"""How a sample may move from view to view: modes from slow to fast, and their likely sizes."""

import numpy as np
from scipy import linalg

from sinocal.beams.vectors import unit
from sinocal.support.arrays import Floats

# A drift lasts about this long.
DRIFT_ANGLE = np.radians(60)
# Modes that differ by less than this share are one.
_ALIKE = 1e-3
# The shares of a drift's variance that may be rough.
_ROUGH = np.array([[1.0], [0.1], [0.01]])
# The jitters and drifts that are weighed against each other, in pixels of the frames.
_JITTERS, _DRIFTS = (part.reshape(-1, 1) for part in np.meshgrid(np.geomspace(0.02, 30, 25), np.geomspace(0.1, 30, 20)))


def drift_modes(angle: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Orthonormal modes (views, n), slow ones first, and each one's variance in a drift of 1.

    They leave out the mean and the `others` (views, m), which need not be independent.
    """
    unseen = linalg.orth(unit(np.vstack([np.ones(len(angle)), others.T])).T, _ALIKE)
    rest = np.eye(len(angle)) - unseen @ unseen.T
    lasting = np.exp(-np.abs(angle[:, None] - angle) / DRIFT_ANGLE) + 1e-6 * np.eye(len(angle))
    variance, modes = np.linalg.eigh(rest @ lasting @ rest)
    return modes[:, : unseen.shape[1] - 1 : -1], variance[: unseen.shape[1] - 1 : -1]


def likely_joint_variances(amounts: Floats, noise: Floats, drift: Floats, unit: float, information: Floats) -> Floats:
    """As `likely_variances`, given the `information` (n, n) on the first modes together. The drift may be smooth too.

    Opposite views hide some slow moves, which no single mode shows. A drift that is otherwise smooth has few of those.
    """
    slow, fast = slice(len(information)), slice(len(information), None)
    shapes = drift * (_ROUGH + (1 - _ROUGH) * drift / drift[0])
    variances = unit**2 * (_JITTERS**2 + _DRIFTS**2 * shapes[:, None]).reshape(-1, len(drift))
    total, root = variances[:, fast] + noise[fast], np.sqrt(variances[:, slow])
    sure, pull = (
        np.eye(len(information)) + root[..., None] * information * root[:, None],
        root * (information @ amounts[slow]),
    )
    odds = np.sum(pull * np.linalg.solve(sure, pull[..., None])[..., 0], axis=1) - np.linalg.slogdet(sure)[1]
    odds -= np.sum(amounts[fast] ** 2 / total + np.log(total), axis=1)
    share = np.exp((odds - odds.max()) / 2)
    return np.asarray(np.maximum((share @ np.sqrt(variances) / share.sum()) ** 2, amounts**2 - 4 * noise))


def likely_variances(amounts: Floats, noise: Floats, drift: Floats, unit: float) -> Floats:
    """Of modes that seem this large, with this much `noise`: jitter and drift, each averaged over what it may be.

    What the data cannot show therefore stays uncertain, and a mode that stands out is left as large as it is.
    """
    variances = unit**2 * (_JITTERS**2 + _DRIFTS**2 * drift)
    odds = -np.sum(amounts**2 / (variances + noise) + np.log(variances + noise), axis=1) / 2
    share = np.exp(odds - odds.max())
    return np.asarray(np.maximum((share @ np.sqrt(variances) / share.sum()) ** 2, amounts**2 - 4 * noise))
