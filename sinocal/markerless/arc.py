"""The arc of a scan that came without angles.

It is the custom to scan a whole number of half turns, and to close the last or to stop one step short. So an arc that
the data cannot tell from such a one is taken to be that.
"""

import numpy as np

from sinocal.markerless.mirror_search import NEARLY_HALF_A_TURN, Match
from sinocal.markerless.moves import Move
from sinocal.markerless.parameters import Parameter, Prior
from sinocal.markerless.solver import Fit
from sinocal.model import Cause, NoFitError
from sinocal.support.chance import significant_stds

# Below this arc, few views have an opposite one to vouch for it.
_LITTLE_OVERLAP = np.radians(200)
# The mirror search's score that two unrelated ends do not reach, such as those of a sinogram on its side.
_BEYOND_ACCIDENT = 0.5
# As shares of the arc: the largest error of one that counts as found, on a steady stage and on one that moves; and how
# far the fit may lead it from the mirror search's. A fit's prior alone leaves 2.2%.
_FOUND, _FOUND_IN_MOTION, _LED_AWAY = 0.01, 0.004, 0.05
# In widths of the detector: the errors that equal steps of the right arc may leave, and their misfit where few views
# have an opposite one.
_MOST_ERROR, _MOST_MISFIT = 0.006, 0.002


def settled_arc(fit: Fit, prior: Prior, match: Match, stretch: float, steps: int) -> float:
    """Over all `steps`, from the fit's `stretch` of a full turn. Raises unless the data leave no doubt of it.

    Free shifts can bring views of nearly any arc into line, so a stage that moves takes more evidence.
    """
    arc, width = stretch * full_turn(steps), prior.views.width
    std = 2 * float(np.sqrt(fit.own[:, Move.TURN].max()))
    doubts = [
        arc < NEARLY_HALF_A_TURN,
        std > (_FOUND if prior.steady else _FOUND_IN_MOTION) * arc,
        abs(stretch / match.stretch - 1) > _LED_AWAY,
        np.hypot(np.sqrt(np.median(fit.across)), fit.held_px) > _MOST_ERROR * width,
        arc < _LITTLE_OVERLAP and fit.held_px > _MOST_MISFIT * width,
        arc < _LITTLE_OVERLAP and not (prior.steady or match.is_close),
        arc < _LITTLE_OVERLAP and match.score < _BEYOND_ACCIDENT,
    ]
    if any(doubts):
        raise NoFitError(Cause.NO_ARC)
    return (Parameter.ARC in fit.free and customary_arc(arc, std, steps, least_odds=1)) or arc


def full_turn(steps: int) -> float:
    """The arc of one that stops a step short. Unknown angles are taken to span it, until the arc is found."""
    return 2 * np.pi * steps / (steps + 1)


def customary_arc(arc: float, std: float, steps: int, least_odds: float) -> float | None:
    """The one of so many `steps` that agrees with a measured arc, and has these log odds against the other."""
    closed = np.pi * round(arc / np.pi)
    (off, nearer), (further_off, _) = sorted(
        (abs(customary - arc) / std, customary) for customary in (closed, closed * steps / (steps + 1))
    )

    return nearer if off < significant_stds() and (further_off**2 - off**2) / 2 > least_odds else None
