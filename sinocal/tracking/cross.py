"""The cross rig: sort the detections into its two lines, and solve the views that show all of both."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from sinocal.beams.parallel import Parallel
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, NoFitError
from sinocal.moments.parallel import (
    LEAST_PER_LINE,
    MOST_SKEW,
    MOST_STRAY,
    layout_and_shifts,
    moment,
    oriented,
    pooled_angles,
)
from sinocal.support.arrays import Floats, Ints, Mask, robust_std, sorted_quantile, spread_indices
from sinocal.support.chance import FALSE_ALARMS

_MOST_PER_LINE = 20
_PATTERNS = 16
_STRAY_STDS = 5.0


def start_cross(detections: Detections) -> Start:
    """The pooled closed form, on the views in which both lines are complete and keep their proportions."""
    first, second = _lines(detections)
    slots, noise = (first.slots, second.slots), max(first.noise, second.noise)
    complete = np.flatnonzero((np.hstack(slots) >= 0).all(axis=1))
    h, v = (detections.tracks(slot).place[complete, :, 0] for slot in slots)
    if noise > MOST_STRAY * 2 * detections.spread:
        raise NoFitError(Cause.NO_CROSS)
    keep = np.maximum(first.stray, second.stray)[complete] < _STRAY_STDS * noise + 0.05
    _require_turn(h[keep], v[keep], noise)
    # A false shadow can keep a line's proportions, but hardly the condition of order 2 as well.
    keep &= _keeps_second_order(h, v, keep, noise)
    _require_turn(h[keep], v[keep], noise)
    views, h, v = complete[keep], h[keep], v[keep]
    angle = pooled_angles(h, v)
    points, shift = layout_and_shifts(h, v, angle)
    beam = Parallel(np.zeros((len(detections.place), 2)), points)
    beam.pose[views] = np.column_stack([angle, shift])
    torn = np.zeros(len(beam.pose), dtype=bool)
    for line, share, name in ((h, np.cos(angle), "first"), (v, np.sin(angle), "second")):
        torn[views] |= _sign_uncertain(line, share, noise, name)
    slot = np.full((len(beam.pose), len(points)), -1)
    signs = (np.cos(angle), np.sin(angle))
    slot[views] = np.hstack(
        [np.where(s[:, None] < 0, x[views, ::-1], x[views]) for x, s in zip(slots, signs, strict=True)]
    )
    slot[torn] = -1
    return Start(beam, detections, slot, np.repeat([0, 1], [h.shape[1], v.shape[1]]), "cross", torn)


@dataclass(frozen=True, eq=False)
class _Line:
    """A line's slots in each view, from left to right or −1, and how far they stray from its proportions."""

    slots: Ints
    stray: Floats
    noise: float


def _lines(detections: Detections) -> list[_Line]:
    """The two kinds that are most often complete together."""
    lines = []
    kinds, counts = np.unique(detections.kind[detections.seen & (detections.kind >= 0)], return_counts=True)
    for kind in np.sort(kinds[np.argsort(-counts)[:4]]):
        member = detections.seen & (detections.kind == kind)
        usual, most = np.quantile(member.sum(axis=1), [0.25, 0.85], method="higher")
        tried = [
            _line(detections, member, n) for n in range(max(usual - 2, LEAST_PER_LINE), min(most, _MOST_PER_LINE) + 1)
        ]
        if tried:
            # Part of a line keeps its proportions too, so the longest one that often does is taken.
            limit = _STRAY_STDS * min(line.noise for line in tried) + 0.02 * detections.spread
            straight = np.array([np.sum(line.stray < limit) for line in tried])
            lines.append(tried[np.flatnonzero(straight >= 0.3 * straight.max())[-1]])
    together = {
        pair: np.sum(np.logical_and(*(lines[i].stray < _STRAY_STDS * lines[i].noise + 0.05 for i in pair)))
        for pair in combinations(range(len(lines)), 2)
    }
    if max(together.values(), default=0) < 2:
        raise NoFitError(Cause.NO_LINES)
    return [lines[index] for index in max(together, key=together.__getitem__)]


def _line(detections: Detections, member: Mask, count: int) -> _Line:
    """Take each view's `count` most precise members: the object's own features pass for markers only just."""
    enough = member.sum(axis=1) >= count
    slots = np.sort(np.argsort(np.where(member, detections.std, np.inf), axis=1, kind="stable")[:, :count], axis=1)
    line = detections.tracks(slots).place[enough, :, 0]
    shadows, length = oriented(line, moment(line, 3)), np.sqrt(moment(line, 2))[:, None]
    long = np.flatnonzero(length[:, 0] >= np.median(length))
    patterns = (shadows / np.maximum(length, 1e-30))[long]

    def strays(patterns: Floats) -> Floats:
        # Where noise decides the third moment's sign, the other direction fits better.
        both = np.array([patterns, -patterns[:, ::-1]])[..., None]
        return np.linalg.norm(shadows.T.copy() - length.T * both, axis=2).min(axis=0)

    tried = strays(patterns[spread_indices(len(long), _PATTERNS)])
    typical = sorted_quantile(np.sort(tried[:, long]), 0.4)
    agreeing = tried[typical.argmin(), long] <= 6 * typical.min()
    stray = strays(np.median(patterns[agreeing], axis=0, keepdims=True))[0]
    whole = np.full(len(member), np.inf)
    whole[enough] = stray
    usual = stray[stray <= 10 * sorted_quantile(np.sort(stray), 0.4)]
    noise = robust_std(usual) if count == LEAST_PER_LINE else float(np.median(usual)) / np.sqrt(count - 2.65)
    return _Line(np.where(enough[:, None], slots, -1), whole, max(noise, 1e-7))


def _require_turn(h: Floats, v: Floats, noise: float) -> None:
    if len(h) < 2:
        raise NoFitError(Cause.NO_LINES)
    if max(np.sqrt(moment(line, 2)).std() for line in (h, v)) < 3 * noise:
        raise NoFitError(Cause.NOTHING_TURNS)


def _keeps_second_order(h: Floats, v: Floats, keep: Mask, noise: float) -> Mask:
    second = np.column_stack([moment(h, 2), moment(v, 2)])
    reciprocals = np.linalg.lstsq(second[keep], np.ones(keep.sum()))[0]
    excess = second @ reciprocals - 1
    usual = robust_std(excess[keep])
    if usual > 2 * MOST_SKEW:
        raise NoFitError(Cause.NO_CROSS)
    return np.asarray(np.abs(excess) < 4 * usual + (8 * noise + 0.1) * np.sqrt(np.abs(reciprocals).max()))


def _sign_uncertain(line: Floats, share: Floats, noise: float, name: str) -> Mask:
    """The views in which the third moment's sign could be the noise's, and the other sign is far away."""
    shadows = oriented(line, share)
    pattern = np.abs(share) @ shadows / (share @ share)
    lopsided = np.linalg.norm(pattern + pattern[::-1]) / 2
    certainty = np.abs(share) * lopsided / noise
    if lopsided < 4 * noise + 1e-4 * np.linalg.norm(pattern):
        raise NoFitError(Cause.SYMMETRIC_LINE, name)
    flip = 2 * np.abs(share) * np.linalg.norm(pattern)
    return np.asarray(
        (special.expit(-2 * certainty**2) > FALSE_ALARMS / 10) & (flip > 4 * noise) & (2 * np.abs(share) > 0.02)
    )
