"""Each view's status."""

import numpy as np

from sinocal.beams.beam import Pose, Uncertainty
from sinocal.fitting.fit import Fit, shadows_needed
from sinocal.fitting.search import LOOSELY_HELD, information_share
from sinocal.model import Freedom
from sinocal.model.status import AMBIGUOUS, BLANK, MISFIT, MISSING, MOVED, OK, OVERLAP
from sinocal.selection.score import contradictions, failure_rate, off_course, view_scores
from sinocal.support.arrays import Floats, Mask, Words
from sinocal.support.chance import too_many

# A view whose shadows fix its angle or source this many times less well than usual, and not even to this share of a
# turn or of the sources' range, is not fixed by them.
_UNFIXED_RATIO, _UNFIXED_SHARE = 20, 1 / 72


def view_status(fit: Fit, abscissa: Floats) -> Words:
    """A view is ok if it fits in one way only, scores above chance, and few enough of its shadows contradict it."""
    observed, found, detections = fit.observed, fit.observed.found, fit.observed.start.detections
    status = np.where(observed.used, OK, np.where(found.offered < shadows_needed(fit.beam), MISSING, MISFIT))
    status = np.where(observed.tried, status, MISSING).astype(object)
    contradicting = contradictions(fit)
    tested = contradicting + found.good.sum(axis=1)
    status[observed.used & too_many(contradicting, tested, failure_rate(fit))] = MISFIT
    unsure = _astray(fit, abscissa) | (view_scores(fit, abscissa) <= 0)
    status[observed.torn | ((status == OK) & unsure)] = AMBIGUOUS
    status[observed.hidden] = MOVED
    status[detections.view[detections.crowded]], status[detections.view[detections.blank]] = OVERLAP, BLANK
    return status


def _astray(fit: Fit, abscissa: Floats) -> Mask:
    """A layout nearly fits in other poses too: a regular one anywhere, and any where overlaps alone hold the angle.

    So a view that the others do not vouch for needs all its shadows. To leave their course it needs some clear ones.
    """
    found, used = fit.observed.found, fit.observed.used
    failing, strays = (count > np.median(count[used]) for count in (contradictions(fit), found.strays))
    loose = (information_share(fit.beam, found.clearance >= 1) < LOOSELY_HELD) & fit.beam.finds(Freedom.STEPPED)
    leaves, ordered = off_course(fit, abscissa)
    # Outliers in a table are no sign of another pose, since all were compared. On a plane, none nearly fits.
    unvouched = not ordered and found.due.any() and fit.beam.DIMENSIONS == 1
    return np.asarray(leaves & (failing | strays | loose) | unvouched & (failing | loose & strays))


def without_unfixed(status: Words, fit: Fit, uncertainty: Uncertainty) -> Words:
    """With the few views flagged whose own shadows say next to nothing of their angle or source."""
    std, ok = np.sqrt(uncertainty.own[:, Pose.STEPPED]), status == OK
    span = 2 * np.pi if fit.beam.TURNS else np.ptp(fit.beam.pose[ok, Pose.STEPPED])
    return np.where(ok & (std > max(_UNFIXED_RATIO * np.median(std[ok]), _UNFIXED_SHARE * span)), AMBIGUOUS, status)
