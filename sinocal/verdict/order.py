"""Whether the views could be read in another way, where only their order says which is right."""

import numpy as np

from sinocal.fitting.fit import Findings, Solution
from sinocal.fitting.locate import DECISIVE
from sinocal.model import Freedom, Options
from sinocal.model.status import MISFIT
from sinocal.support.arrays import Floats, Mask
from sinocal.support.errors import CalibrationError

# Steps are compared over at least this turn, which a stage's wobble does not disturb.
_STRIDE = np.radians(2.5)
_STEADY_SHARE = 0.85
# Out of order, tracks may have been followed by luck, so nearly every shadow has to confirm them.
_CONFIRMING_SHARE = 0.8
_MOST_TWO_WAY = 0.2


def require_one_reading(solution: Solution, found: Findings, options: Options) -> None:
    """Refuse views in no order, unless their shadows leave no doubt of their angles."""
    ok = solution.ok
    if not solution.beam.finds(Freedom.ANGLE) or _in_order(solution, options):
        return
    due = found.due & ok[:, None] & (found.clearance >= 1)
    unconfirmed = (np.sum(found.good & due, axis=0) < _CONFIRMING_SHARE * due.sum(axis=0)).mean() > 0.1
    unconfirmed |= found.due.any() and np.sum(solution.status == MISFIT) > (1 - _CONFIRMING_SHARE) * found.tried.sum()
    # In a free layout, a marker that seems to have moved may be the one that shows the reading to be wrong.
    unconfirmed |= solution.layout == "free" and not solution.tracks.seen.any(axis=0).all()
    if unconfirmed or (solution.layout == "free" and _two_way(solution)[ok].mean() > _MOST_TWO_WAY):
        doubt = "the markers' identities are in doubt" if unconfirmed else "the markers look alike from two sides"
        raise CalibrationError(
            f"The views can be read in more than one way: they are not in order of angle, and {doubt}. "
            "Give the stage's --angles."
        )


def _in_order(solution: Solution, options: Options) -> bool:
    """Whether the angles advance steadily with the views, or follow the nominal ones."""
    ok = solution.ok
    abscissa = options.abscissa(len(ok))[ok]
    order = np.argsort(abscissa, kind="stable")
    x, angle = abscissa[order], np.unwrap(solution.beam.pose[ok, 0][order])
    lag = int(np.clip(np.ceil(_STRIDE * len(x) / max(np.ptp(angle), 1e-9)), 1, max(len(x) // 4, 1)))
    rate = (angle[lag:] - angle[:-lag]) / np.maximum(x[lag:] - x[:-lag], 1e-12)
    return bool(np.mean(rate * np.sign(np.median(rate)) > 0.3 * abs(np.median(rate))) >= _STEADY_SHARE)


def _two_way(solution: Solution) -> Mask:
    """The views whose mirror image about the markers' plane fits their shadows as well."""
    beam, tracks = solution.beam, solution.tracks
    along = np.linalg.svd(beam.points[:, :2] - beam.points[:, :2].mean(axis=0), full_matrices=False)[2][0]
    pose = beam.pose.copy()
    pose[:, 0] = 2 * np.arctan2(along[1], along[0]) - pose[:, 0]

    def cost(poses: Floats) -> Floats:
        residual, weight = np.nan_to_num(tracks.place - beam.with_pose(poses).project()), tracks.seen / tracks.std**2
        middle = np.sum(weight[..., None] * residual, axis=1) / np.maximum(weight.sum(axis=1), 1e-30)[:, None]
        return np.sum(weight[..., None] * (residual - middle[:, None]) ** 2, axis=(1, 2))

    far = np.abs(beam.apart(pose[:, 0], beam.pose[:, 0])) > 6 * solution.uncertainty.std[:, 0]
    return np.asarray(far & (cost(pose) < cost(beam.pose) + DECISIVE) & (tracks.seen.sum(axis=1) >= 3))
