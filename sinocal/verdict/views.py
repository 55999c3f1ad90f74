"""Each view's status."""

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.fit import Findings, Solution
from sinocal.fitting.guide import FAR_ANGLE, guide_from
from sinocal.fitting.search import grip
from sinocal.model import Freedom, Options
from sinocal.model.status import MISFIT, MISSING, OK
from sinocal.support.arrays import Mask, Words, robust_std
from sinocal.verdict.rigidity import not_rigid

# The share of an angle's information below which the shadows that stand clear do not settle it.
_LOOSE_GRIP = 0.05
# A shadow with less than this share of its mass is gone, which tells against a view if that is this seldom so.
_GONE, _SELDOM = 0.35, 0.15


def view_status(found: Findings, set_aside: Words) -> Words:
    """Enough shadows must confirm a view, and more for each that contradicts it."""
    needed, good, bad = shadows_needed(found.beam), found.good.sum(axis=1), found.failing.sum(axis=1)
    status = np.where(found.beam.fixes_view(found.good), OK, MISSING).astype(object)
    status[(good < needed + 2 * bad - (bad > 0)) | ((good == needed) & (found.offered > needed + 1))] = MISFIT
    status[found.offered < needed] = MISSING
    status = np.where(set_aside == "", status, set_aside)
    if np.sum(status == OK) < 3:
        raise not_rigid("fewer than three views confirm the best layout")
    return status


def shadows_needed(beam: Beam) -> int:
    """A view needs a number to spare as a check, unless its angle is given."""
    return -(-(beam.pose_size + beam.searched) // beam.DIMENSIONS)


def unconfirmed_jumps(solution: Solution, found: Findings, options: Options) -> Mask:
    """The views that leave the others' course on the word of too few shadows."""
    beam, ok = solution.beam, solution.ok
    clear = np.sum(found.good & (found.clearance >= 0.5), axis=1)
    lacking = np.sum(found.due & ~found.present & (found.clearance >= 1), axis=1)
    few = (clear <= shadows_needed(beam) + (not beam.searched)) | found.failing.any(axis=1) | (lacking > 0)
    few |= found.strays > 0
    loose = grip(beam, found.clearance >= 1) < _LOOSE_GRIP if beam.DIMENSIONS == 1 and beam.searched else ~ok
    radius = 0.5 * float(np.nan_to_num(solution.markers.radius, nan=5.0).max())
    jumps = _shift_jumps(beam, ok, radius) if np.isfinite(beam.PERIOD) else np.zeros(len(ok), dtype=bool)
    guide = guide_from(beam, ok, options.abscissa(len(ok))) if beam.finds(Freedom.ANGLE) else None
    if guide is not None:
        jumps |= np.abs(beam.apart(beam.pose[:, 0], guide.expected)) > np.maximum(3 * guide.spread, FAR_ANGLE)
    else:
        # With no neighbours to go by, overlaps that alone fix the angle must all be as predicted.
        jumps |= loose & found.failing.any(axis=1)
    # One shadow among several that are missing could be anything.
    if beam.finds(Freedom.ANGLE):
        two_faced = _symmetric(beam, found)
        few, jumps = few | two_faced, jumps | (two_faced & (guide is None or np.median(guide.spread) > np.pi / 20))
    alone = (clear <= 1) & (lacking >= 2)
    # Shadows that are not quite as modelled can hold a view in a wrong pose, which only a missing one betrays.
    faded = found.visible & (found.clearance >= 1) & (found.mass < np.minimum(2 * _GONE, 1 - 8 * found.mass_std))
    gone = (faded | found.failing & (found.mass < _GONE) & (found.clearance > 0.4)) & (beam.DIMENSIONS == 1)
    alone |= (gone & (gone[ok].mean(axis=0) < _SELDOM)).any(axis=1)
    return ok & (((few | loose) & jumps) | alone | ((lacking + found.strays > 0) & (not found.additive)))


def unfixed_views(solution: Solution) -> Mask:
    """The few views whose own shadows say next to nothing of their angle."""
    std = np.sqrt(solution.uncertainty.own[:, 0])
    return solution.ok & (std > max(20 * np.median(std[solution.ok]), solution.beam.PERIOD / 72))


def _symmetric(beam: Beam, found: Findings) -> Mask:
    """The views on a line whose shadows are their own mirror image, as they are again half a turn on."""
    u = beam.project()[..., 0]
    order = np.argsort(u, axis=1)
    u, radius = np.take_along_axis(u, order, axis=1), found.radius[order]
    alike = (np.abs(radius - radius[:, ::-1]) < 0.1 * radius).all(axis=1) & (beam.DIMENSIONS == 1)
    return np.asarray(alike & (np.ptp(u + u[:, ::-1], axis=1) < 10 * found.noise_px))


def _shift_jumps(beam: Beam, ok: Mask, radius: float) -> Mask:
    """The views whose shift lies far outside all others'."""
    angle, shift = beam.pose[:, 0], beam.pose[:, 1 : 1 + beam.DIMENSIONS]
    waves, near = np.column_stack([np.ones(len(ok)), np.cos(angle), np.sin(angle)]), ok
    for width in (2, 3, 3, 4.5):
        off = np.linalg.norm(shift - waves @ np.linalg.lstsq(waves[near], shift[near])[0], axis=1)
        near = ok & (off <= width * robust_std(off[ok]) + radius)
    return ok & ~near
