"""Each view's status."""

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.fit import Findings, Solution
from sinocal.fitting.guide import FAR_ANGLE, guide_from
from sinocal.model import Freedom, Options
from sinocal.model.status import MISFIT, MISSING, OK
from sinocal.support.arrays import Mask, Words, robust_std
from sinocal.support.errors import CalibrationError
from sinocal.verdict.rigidity import NOT_RIGID


def view_status(found: Findings, set_aside: Words) -> Words:
    """Enough shadows must confirm a view, and more for each that contradicts it."""
    needed, good, bad = shadows_needed(found.beam), found.good.sum(axis=1), found.failing.sum(axis=1)
    status = np.where(found.beam.fixes_view(found.good), OK, MISSING).astype(object)
    status[(good < needed + 2 * bad - (bad > 0)) | ((good == needed) & (found.offered > needed + 1))] = MISFIT
    status[found.offered < needed] = MISSING
    status = np.where(set_aside == "", status, set_aside)
    if np.sum(status == OK) < 3:
        raise CalibrationError(NOT_RIGID)
    return status


def shadows_needed(beam: Beam) -> int:
    """A view needs a number to spare as a check, unless its angle is given."""
    return -(-(beam.pose_size + beam.searched) // beam.DIMENSIONS)


def unconfirmed_jumps(solution: Solution, found: Findings, options: Options) -> Mask:
    """The views that leave the others' course on the word of too few shadows."""
    beam, ok = solution.beam, solution.ok
    if len(beam.points) < 3:
        return _shift_jumps(beam, ok, 0.5 * float(np.nan_to_num(solution.markers.radius, nan=5.0).max()))
    guide = guide_from(beam, ok, options.abscissa(len(ok))) if beam.finds(Freedom.ANGLE) else None
    if guide is None:
        return np.zeros(len(ok), dtype=bool)
    clear = np.sum(found.good & (found.clearance >= 0.5), axis=1)
    jumps = np.abs(beam.apart(beam.pose[:, 0], guide.expected)) > np.maximum(3 * guide.spread, FAR_ANGLE)
    return ok & jumps & ((clear <= shadows_needed(beam)) | found.failing.any(axis=1))


def _shift_jumps(beam: Beam, ok: Mask, radius: float) -> Mask:
    """The views whose shift lies far outside all others'. With one or two markers, that is something else's shadow."""
    angle, shift = beam.pose[:, 0], beam.pose[:, 1]
    waves, near = np.column_stack([np.ones(len(ok)), np.cos(angle), np.sin(angle)]), ok
    for width in (2, 3, 3, 4.5):
        off = shift - waves @ np.linalg.lstsq(waves[near], shift[near])[0]
        near = ok & (np.abs(off) <= width * robust_std(off[ok]) + radius)
    return ok & ~near
