"""The one false-alarm level, and the tests that follow from it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sinocal.support.arrays import Mask

# How often chance alone may pass a test: for a scan, a hypothesis, a marker, a view or a shadow.
FALSE_ALARMS = 1e-3
# The same level as a difference of scores, which are natural logarithms of odds, and of χ².
DECISIVE = -float(np.log(FALSE_ALARMS))
DECISIVE_CHI2 = 2 * DECISIVE


def significant_stds(tests: float = 1) -> float:
    """The standard deviations, either way, that none of so many normal values should reach."""
    return float(-special.ndtri(FALSE_ALARMS / 2 / max(tests, 1)))


def too_many(count: ArrayLike, trials: ArrayLike, rate: ArrayLike, tests: float = 1) -> Mask:
    """Whether so many events are beyond chance, in trials that each give one at this rate."""
    tail = special.bdtrc(np.asarray(count) - 1, np.asarray(trials), np.clip(rate, 0, 1))
    return np.asarray(tail * tests < FALSE_ALARMS)


def variance_exceeds(ratio: float, freedoms: float, reference_freedoms: float) -> bool:
    """Fisher's test: whether one variance is that many times another beyond chance."""
    return bool(special.fdtrc(freedoms, reference_freedoms, ratio) < FALSE_ALARMS)
