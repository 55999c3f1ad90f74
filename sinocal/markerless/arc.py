"""The arc of a scan that came without angles.

It is the custom to scan a whole number of half turns, and to close the last or to stop one step short. So an arc that
the data cannot tell from such a one is taken to be that.
"""

import numpy as np

from sinocal.markerless.mirror_search import NEARLY_HALF_A_TURN
from sinocal.model import Cause, NoFitError
from sinocal.support.chance import significant_stds

# An arc that is known less well than this share has not been found. A fit's prior alone leaves 2.2%.
_FOUND = 0.01


def customary_arc(arc: float, std: float, steps: int, least_odds: float) -> float | None:
    """The one of so many `steps` that agrees with a measured arc, and has these log odds against the other."""
    closed = np.pi * round(arc / np.pi)
    (off, nearer), (further_off, _) = sorted(
        (abs(customary - arc) / std, customary) for customary in (closed, closed * steps / (steps + 1))
    )

    return nearer if off < significant_stds() and (further_off**2 - off**2) / 2 > least_odds else None


def settled_arc(arc: float, std: float, steps: int) -> float:
    """From the one that was fitted. Raises unless the data fix it, at about half a turn or more."""
    if std > _FOUND * arc or arc < NEARLY_HALF_A_TURN:
        raise NoFitError(Cause.NO_ARC)
    return customary_arc(arc, std, steps, least_odds=1) or arc
