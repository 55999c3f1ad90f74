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


def customary_arcs(arc: float, std: float, steps: int) -> list[float]:
    """Those of so many `steps` that agree with a measured one, the nearer first."""
    import os
    if os.environ.get("DBG"): print("ARC", np.degrees([arc, std]), steps)
    closed = np.pi * round(arc / np.pi)
    both = sorted([closed, closed * steps / (steps + 1)], key=lambda customary: abs(customary - arc))
    return [customary for customary in both if abs(customary - arc) < significant_stds() * std]


def settled_arc(arc: float, std: float, steps: int) -> float:
    """From the one that was fitted. Raises unless the data fix it, at about half a turn or more."""
    if std > _FOUND * arc or arc < NEARLY_HALF_A_TURN:
        raise NoFitError(Cause.NO_ARC)
    return [*customary_arcs(arc, std, steps), arc][0]
