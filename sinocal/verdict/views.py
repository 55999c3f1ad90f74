"""Each view's status."""

import numpy as np

from sinocal.beams.beam import Pose, Uncertainty
from sinocal.fitting.fit import Fit, shadows_needed
from sinocal.fitting.search import LOOSELY_HELD, information_share
from sinocal.model import Freedom
from sinocal.model.status import AMBIGUOUS, BLANK, MISFIT, MISSING, MOVED, OK, OVERLAP
from sinocal.selection.score import contradictions, failure_rate, off_course, view_scores
from sinocal.support.arrays import Floats, Words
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
    # A regular layout nearly fits in other places too, and overlaps at other angles. So a view may leave its course
    # only with all its shadows, and with some that stand clear.
    against = contradicting + found.strays
    loose = information_share(fit.beam, found.clearance >= 1) < LOOSELY_HELD
    astray = off_course(fit, abscissa) & (
        (against > np.median(against[observed.used])) | loose & fit.beam.finds(Freedom.STEPPED)
    )
    status[observed.torn | ((status == OK) & (astray | (view_scores(fit, abscissa) <= 0)))] = AMBIGUOUS
    status[observed.hidden] = MOVED
    status[detections.view[detections.crowded]], status[detections.view[detections.blank]] = OVERLAP, BLANK
    return status


def without_unfixed(status: Words, fit: Fit, uncertainty: Uncertainty) -> Words:
    """With the few views flagged whose own shadows say next to nothing of their angle or source."""
    std, ok = np.sqrt(uncertainty.own[:, Pose.STEPPED]), status == OK
    span = 2 * np.pi if fit.beam.TURNS else np.ptp(fit.beam.pose[ok, Pose.STEPPED])
    return np.where(ok & (std > max(_UNFIXED_RATIO * np.median(std[ok]), _UNFIXED_SHARE * span)), AMBIGUOUS, status)
