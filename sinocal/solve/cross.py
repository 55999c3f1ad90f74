"""The cross rig: sort the sightings into its two lines, and solve the views that show all of both."""

from itertools import combinations

import numpy as np
from scipy import special

from sinocal.arrays import Floats, Ints, Mask, robust_std
from sinocal.errors import CalibrationError
from sinocal.solve.models import Parallel
from sinocal.solve.parallel_moments import layout_and_shifts, moment, oriented, pooled_angles
from sinocal.solve.sightings import Sightings
from sinocal.solve.start import Start
from sinocal.status import AMBIGUOUS, MISFIT, MISSING, OK

_LEAST_PER_LINE = 3
# What a workshop gets wrong: the lines' angle, and a marker's distance from its line over the line's length.
_MOST_SKEW = np.radians(5)
_MOST_STRAY = 0.04

NOTHING_TURNS = (
    "Nothing turns: the markers keep their places against each other in all views, so the data hold no angles. "
    "Check that the stage moved, or give --angles with --fix-angles to find the shifts only."
)
_NO_LINES = (
    "The markers do not form a cross: that needs two sizes (in a centres file, two groups) of three or more "
    "markers each, all seen in at least three views. Use --rig free for other layouts."
)
_NOT_STRAIGHT = "The two groups of markers do not lie on two perpendicular lines. Check the groups, or use --rig free."


class SingularCrossError(CalibrationError):
    """The markers form a cross, but the closed form has no answer for it."""


def start_cross(sightings: Sightings) -> Start:
    """The pooled closed form, on the views in which both lines are complete and keep their proportions."""
    slots = _lines(sightings)
    complete = np.flatnonzero((np.hstack(slots) >= 0).all(axis=1))
    h, v = (sightings.tracks(slot).place[complete, :, 0] for slot in slots)
    strays = [_strays(line) for line in (h, v)]
    noise = max(robust_std(np.hstack(strays)) * np.sqrt(3), 1e-7)
    if noise > _MOST_STRAY * np.median(np.ptp(np.hstack([h, v]), axis=1)):
        raise CalibrationError(_NOT_STRAIGHT)
    keep = np.abs(np.hstack(strays)).max(axis=1) < 4 * noise + 0.05
    _require_turn(h[keep], v[keep], noise)
    # A false shadow can keep a line's proportions, but hardly the condition of order 2 as well.
    keep &= _keeps_second_order(h, v, keep, noise)
    _require_turn(h[keep], v[keep], noise)
    views, h, v = complete[keep], h[keep], v[keep]
    angle = pooled_angles(h, v)
    points, shift = layout_and_shifts(h, v, angle)
    model = Parallel(np.zeros((len(sightings.place), 2)), points)
    model.pose[views] = np.column_stack([angle, shift])
    status = np.full(len(model.pose), MISSING, dtype=object)
    status[complete] = MISFIT
    status[views] = OK
    for line, share, name in ((h, np.cos(angle), "first"), (v, np.sin(angle), "second")):
        status[views[_sign_in_doubt(line, share, noise, name)]] = AMBIGUOUS
    slot = np.full((len(model.pose), len(points)), -1)
    signs = (np.cos(angle), np.sin(angle))
    slot[views] = np.hstack([np.where(s[:, None] < 0, x[views, ::-1], x[views]) for x, s in zip(slots, signs, strict=True)])
    slot[status != OK] = -1
    return Start(model, slot, np.repeat([0, 1], [h.shape[1], v.shape[1]]), "cross", status)


def is_cross(points: Floats, group: Ints) -> bool:
    """Whether the two groups lie on two perpendicular lines, as nearly as a workshop makes them."""
    directions = []
    for line in (points[group == 0], points[group == 1]):
        if len(line) < _LEAST_PER_LINE:
            return False
        along, across = np.linalg.svd(line - line.mean(axis=0))[2]
        if np.ptp(line @ across) > 2 * _MOST_STRAY * np.ptp(line @ along):
            return False
        directions.append(along)
    return bool(abs(directions[0] @ directions[1]) < np.sin(_MOST_SKEW))


def _lines(sightings: Sightings) -> list[Ints]:
    """For the two kinds that are most often complete together, their slots from left to right."""
    lines = []
    kinds, counts = np.unique(sightings.kind[sightings.seen & (sightings.kind >= 0)], return_counts=True)
    for kind in np.sort(kinds[np.argsort(-counts)[:4]]):
        member = sightings.seen & (sightings.kind == kind)
        frequency = np.bincount(member.sum(axis=1))
        # Shadows merge or leave the field far more often than false ones appear.
        count = int(np.flatnonzero(frequency >= 0.4 * frequency.max())[-1])
        if count >= _LEAST_PER_LINE:
            slots = np.argsort(~member, axis=1, kind="stable")[:, :count]
            lines.append(np.where((member.sum(axis=1) == count)[:, None], slots, -1))
    together = {(i, j): np.sum((lines[i][:, 0] >= 0) & (lines[j][:, 0] >= 0)) for i, j in combinations(range(len(lines)), 2)}
    if max(together.values(), default=0) < 2:
        raise CalibrationError(_NO_LINES)
    return [lines[index] for index in max(together, key=together.__getitem__)]


def _strays(line: Floats) -> Floats:
    """How far each shadow lies from where the line's usual proportions put it."""
    shadows, length = oriented(line, moment(line, 3)), np.sqrt(moment(line, 2))[:, None]
    long = length[:, 0] >= np.median(length)
    return shadows - length * np.median(shadows[long] / np.maximum(length[long], 1e-30), axis=0)


def _require_turn(h: Floats, v: Floats, noise: float) -> None:
    if len(h) < 2:
        raise CalibrationError(_NO_LINES)
    if max(np.sqrt(moment(line, 2)).std() for line in (h, v)) < 3 * noise:
        raise SingularCrossError(NOTHING_TURNS)


def _keeps_second_order(h: Floats, v: Floats, keep: Mask, noise: float) -> Mask:
    second = np.column_stack([moment(h, 2), moment(v, 2)])
    reciprocals = np.linalg.lstsq(second[keep], np.ones(keep.sum()))[0]
    excess = second @ reciprocals - 1
    usual = robust_std(excess[keep])
    if usual > 2 * _MOST_SKEW:
        raise CalibrationError(_NOT_STRAIGHT)
    return np.asarray(np.abs(excess) < 4 * usual + (8 * noise + 0.1) * np.sqrt(np.abs(reciprocals).max()))


def _sign_in_doubt(line: Floats, share: Floats, noise: float, name: str) -> Mask:
    """The views in which the third moment's sign could be the noise's, and the other sign is far away."""
    shadows = oriented(line, share)
    pattern = np.abs(share) @ shadows / (share @ share)
    lopsided = np.linalg.norm(pattern + pattern[::-1]) / 2
    certainty = np.abs(share) * lopsided / noise
    if lopsided < 4 * noise + 1e-4 * np.linalg.norm(pattern):
        raise SingularCrossError(
            f"The markers of the {name} line are symmetric about their mean, so their third moment vanishes and an "
            "angle cannot be told from its mirror image. Space them unevenly."
        )
    flip = 2 * np.abs(share) * np.linalg.norm(pattern)
    return np.asarray((special.expit(-2 * certainty**2) > 1e-4) & (flip > 4 * noise) & (2 * np.abs(share) > 0.02))
