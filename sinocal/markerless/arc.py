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
_LEAST_SCORE = 0.5
# The arc's largest relative standard deviation, on a steady stage and on one that moves. Its prior alone leaves 2.2%.
_MOST_STD, _MOST_STD_IN_MOTION = 0.01, 0.004
# The fit and the mirror search may differ on the arc by this share.
_MOST_DISAGREEMENT = 0.05
# In widths of the detector: the errors that equal steps of the right arc may leave, and their misfit where few views
# have an opposite one.
_MOST_ERROR, _MOST_MISFIT = 0.006, 0.002


def settled_arc(fit: Fit, prior: Prior, match: Match, stretch: float, steps: int) -> float:
    """The arc over all `steps`, which the fit found as `stretch` times a full turn. Raises if it is in doubt.

    Free shifts can bring views of nearly any arc into line, so a stage that moves takes more evidence.
    """
    arc, width = stretch * full_turn(steps), prior.views.width
    std = 2 * float(np.sqrt(fit.own[:, Move.TURN].max()))
    has_little_overlap = arc < _LITTLE_OVERLAP
    doubts = [
        arc < NEARLY_HALF_A_TURN,
        std > (_MOST_STD if prior.steady else _MOST_STD_IN_MOTION) * arc,
        abs(stretch / match.stretch - 1) > _MOST_DISAGREEMENT,
        np.hypot(fit.across_px, fit.held_px) > _MOST_ERROR * width,
        has_little_overlap and fit.held_px > _MOST_MISFIT * width,
        has_little_overlap and not (prior.steady or match.is_close),
        has_little_overlap and match.score < _LEAST_SCORE,
    ]
    if any(doubts):
        raise NoFitError(Cause.NO_ARC)
    if Parameter.ARC not in fit.free:
        return arc
    return customary_arc(arc, std, steps, least_odds=1) or arc


def full_turn(steps: int) -> float:
    """The arc of a full turn that stops one step short. It stands for unknown angles until the arc is found."""
    return 2 * np.pi * steps / (steps + 1)


def customary_arc(arc: float, std: float, steps: int, least_odds: float) -> float | None:
    """Whole half turns, closed or one step short, if that agrees with a measured arc.

    The nearer of the two must have these log odds against the other.
    """
    closed = np.pi * round(arc / np.pi)
    (off, nearer), (further_off, _) = sorted(
        (abs(customary - arc) / std, customary) for customary in (closed, closed * steps / (steps + 1))
    )
    return nearer if off < significant_stds() and (further_off**2 - off**2) / 2 > least_odds else None
