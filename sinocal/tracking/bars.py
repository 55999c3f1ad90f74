"""The fan rig: group the detections into bars by their proportions and cross-ratios, then solve."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sinocal.beams.line_fan import LineFan
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, NoFitError, Rig
from sinocal.moments.fan import fan_estimate
from sinocal.support.arrays import Floats, Ints, Mask, robust_std, spread_indices

# A tilt of some degrees bends a bar's proportions, and varies its magnification, by up to these shares.
_PERSPECTIVE = 0.02
_MAGNIFICATION_SPREAD = 0.05
_LEAST_MAGNIFICATION = 0.97
_SLACK_STDS = 4.0
# Centres that miss a bar's proportions by more than this share of its length belong to another bar.
_MOST_NOISE = 0.02
_SAMPLE_VIEWS = 200
_MOST_DETECTIONS = 60
# A tilt can make a bar that is symmetric to this share of its length look as if it lay the other way round.
_NEARLY_SYMMETRIC = 0.05


@dataclass(frozen=True, eq=False)
class _Matches:
    """Sets of detections that could be one bar: each set's view, slots, magnification (as a logarithm) and misfit."""

    view: Ints
    slots: Ints
    magnification: Floats
    misfit: Floats


@dataclass(frozen=True, eq=False)
class _Placement:
    """One way to see a bar: its offsets in the direction of the detector, its magnification's logarithm, and
    how many pixels a shadow may stray.
    """

    offsets: Floats
    magnification: float
    spread: float
    slack: float


def start_fan(detections: Detections, rig: Rig) -> Start:
    """The pooled closed form, on the views that show every bar in full. Given groups are bars."""
    if detections.place.shape[1] > _MOST_DETECTIONS:
        raise NoFitError(Cause.WRONG_BARS, "its bars, among so many centres")
    known = [np.array(bar) / rig.pixel_size for bar in rig.bars]
    own = [
        detections.only(detections.kind == index) if detections.grouped else detections for index in range(len(known))
    ]
    slack = max(0.2 * detections.size, _SLACK_STDS * _noise(own, known))
    sample = spread_indices(len(detections.place), _SAMPLE_VIEWS)
    placements = _best_placements([part.select(sample) for part in own], known, slack)
    slots, unique = zip(*(_pick(part, placement) for part, placement in zip(own, placements, strict=True)), strict=True)
    slot = np.hstack(slots)
    torn = _complete(slot) & ~np.all(unique, axis=0)
    ok = _complete(slot) & ~torn
    if ok.sum() < 2:
        raise NoFitError(Cause.WRONG_BARS, "all its bars in the same views")
    shadows = [detections.tracks(part).place[ok, :, 0] for part in slots]
    offsets = [placement.offsets - placement.offsets.mean() for placement in placements]
    distance = (rig.distance or np.nan) / rig.pixel_size
    estimate = fan_estimate(shadows, offsets, distance)
    pose = np.zeros((len(slot), 2))
    pose[ok] = np.column_stack([estimate.source, estimate.shift])
    bar = np.repeat(np.arange(len(known)), [len(part) for part in known])
    bars = np.column_stack([estimate.depth, estimate.place, np.zeros(len(known))])
    beam = LineFan(pose, np.zeros((len(bar), 2)), distance, bar, np.concatenate(offsets), bars).on_bars()
    beam = beam.sized(np.where(ok[:, None], np.take_along_axis(detections.radius, slot, axis=1), np.nan))
    first = (rig.first_source or 0.0) / rig.pixel_size
    return Start(replace(beam, first_source=first), detections, np.where(ok[:, None], slot, -1), bar, "bars", torn)


def with_bars_turned(start: Start) -> Start:
    """With each nearly symmetric bar the way round in which least squares leaves less."""
    beam = start.beam
    assert isinstance(beam, LineFan)
    for bar in range(len(beam.bars)):
        member, offset = beam.bar == bar, beam.offset.copy()
        offset[member] = -offset[member][::-1]
        if 1e-6 < np.abs(offset - beam.offset).max() / np.ptp(offset[member]) < _NEARLY_SYMMETRIC:
            turned = beam.on_bars(offset=offset)
            now, other = (replace(start, beam=either).adjusted(20) for either in (beam, turned))
            beam = turned if replace(other, noise=now.noise).cost() < now.cost() else beam
    return replace(start, beam=beam)


def _noise(own: list[Detections], known: list[Floats]) -> float:
    """The scatter of the views that hold just a bar's centres. A wrong rig file is off alike in all, and adds none."""
    scatter = []
    for part, offsets in zip(own, known, strict=True):
        u = np.sort(part.place[part.seen.sum(axis=1) == len(offsets), :, 0], axis=1)[:, : len(offsets)]
        if len(u) >= 5 and len(offsets) > 2:
            pattern = np.linalg.qr(np.column_stack([np.ones(len(offsets)), np.median(u - u[:, :1], axis=0)]))[0]
            scatter.append(robust_std(u - u @ pattern @ pattern.T) / np.sqrt(1 - 2 / len(offsets)))
    return float(min(max(scatter, default=0.0), _MOST_NOISE * min(map(np.ptp, known))))


def _complete(slot: Ints) -> Mask:
    ordered = np.sort(slot, axis=1)
    return (ordered[:, 0] >= 0) & (np.diff(ordered, axis=1) > 0).all(axis=1)


def _matches(detections: Detections, offsets: Floats, slack: float) -> _Matches:
    """Take every pair of detections as the bar's ends, and look for the markers between them."""
    u, share = detections.place[..., 0], (offsets - offsets[0]) / np.ptp(offsets)
    view, first, last = np.nonzero(u[:, None, :] - u[:, :, None] > _LEAST_MAGNIFICATION * np.ptp(offsets) - slack)
    span = u[view, last] - u[view, first]
    expected = u[view, first, None] + span[:, None] * share
    slots = np.column_stack(
        [np.nan_to_num(np.abs(u[view] - at[:, None]), nan=np.inf).argmin(axis=1) for at in expected.T]
    )
    slots[:, 0], slots[:, -1] = first, last
    error = u[view[:, None], slots] - expected
    # Perspective moves the inner shadows along this curve, which leaves every cross-ratio as it is.
    curve = 4 * share * (1 - share)
    bend = error @ curve / max(curve @ curve, 1e-30)
    misfit = np.sum((error - bend[:, None] * curve) ** 2, axis=1) / slack**2
    misfit += (bend / (slack + _PERSPECTIVE * span)) ** 2
    good = (misfit < 2) & _complete(slots)
    return _Matches(view[good], slots[good], np.log(span[good] / np.ptp(offsets)), misfit[good])


def _placements(detections: Detections, known: Floats, slack: float) -> list[_Placement]:
    """The directions and magnifications at which the bar recurs, best first."""
    found = []
    symmetric = np.allclose(np.diff(known), np.diff(known)[::-1], atol=1e-6 * np.ptp(known))
    for offsets in [known] if symmetric else [known, -known[::-1]]:
        matches = _matches(detections, offsets, slack)
        order = np.argsort(matches.magnification)
        values, quality = matches.magnification[order], np.exp(-2 * matches.misfit[order])
        for _ in range(3):
            if len(values) < 2:
                break
            sums = np.append(0, np.cumsum(quality))
            # Support at several widths, since only a tilted bar's magnification varies.
            support = sum(
                sums[np.searchsorted(values, values + width)] - sums[np.searchsorted(values, values - width)]
                for width in _MAGNIFICATION_SPREAD * np.array([0.04, 0.2, 0.6])
            )
            near = np.abs(values - values[np.argmax(support)]) < _MAGNIFICATION_SPREAD
            middle = float(np.median(values[near]))
            spread = np.clip(5 * np.median(np.abs(values[near] - middle)), 1.5 * slack / np.ptp(known), 0.1)
            found.append((float(np.max(support)), _Placement(offsets, middle, float(spread), slack)))
            apart = np.abs(values - middle) > spread
            values, quality = values[apart], quality[apart]
    found.sort(key=lambda item: -item[0])
    return [placement for support, placement in found[:4] if support > 0.3 * found[0][0]]


def _pick(detections: Detections, placement: _Placement) -> tuple[Ints, Mask]:
    """Each view's best slots for the bar, or −1, and whether no other set comes close."""
    matches = _matches(detections, placement.offsets, placement.slack)
    cost = matches.misfit + ((matches.magnification - placement.magnification) / placement.spread) ** 2
    order = np.lexsort((cost, matches.view))
    order = order[cost[order] < 2]
    view, cost = matches.view[order], cost[order]
    best = np.flatnonzero(np.diff(view, prepend=-1))
    slots, unique = (
        np.full((len(detections.place), len(placement.offsets)), -1),
        np.ones(len(detections.place), dtype=bool),
    )
    slots[view[best]] = matches.slots[order[best]]
    contested = (np.diff(view, append=-1) == 0) & (np.append(cost[1:], np.inf) < 4 * cost + 1e-9)
    unique[view[best]] = ~contested[best]
    return slots, unique


def _best_placements(own: list[Detections], known: list[Floats], slack: float) -> tuple[_Placement, ...]:
    """The placement of each bar with which most views show all bars on different detections."""
    choices = []
    for index, (part, offsets) in enumerate(zip(own, known, strict=True)):
        placements = _placements(part, offsets, slack)
        if not placements:
            raise NoFitError(Cause.WRONG_BARS, f"bar {index}")
        choices.append([(placement, _pick(part, placement)[0]) for placement in placements])
    ranked = []
    for choice in product(*choices):
        placements_now, slots = zip(*choice, strict=True)
        complete = _complete(np.hstack(slots))
        ranked.append((int(complete.sum()), _bend(own, placements_now, slots, complete), placements_now))
    most = max(count for count, _, _ in ranked)
    eligible = np.sum(own[0].seen.sum(axis=1) >= len(known[0]))
    if most < max(2, 0.05 * eligible):
        same_depth = len(known) == 2 and np.allclose(np.diff(known[0])[:1], np.diff(known[1])[:1]) and most == 0
        hint = "all its bars in the same views" + (", at different depths" if same_depth else "")
        raise NoFitError(Cause.WRONG_BARS, hint)
    close = sorted((item for item in ranked if item[0] >= 0.9 * most), key=lambda item: item[1])
    depths = [np.sort([placement.magnification for placement in item[2]]) for item in close]
    if any(
        abs(item[1] - close[0][1]) < 1e-6 and np.abs(d - depths[0]).max() > 0.02
        for item, d in zip(close, depths, strict=True)
    ):
        raise NoFitError(Cause.BARS_ALIKE)
    return close[0][2]


def _bend(own: list[Detections], placements: tuple[_Placement, ...], slots: tuple[Ints, ...], views: Mask) -> float:
    """How far the shadows usually are from the bars' plain proportions, in pixels."""
    total = 0.0
    for part, placement, slot in zip(own, placements, slots, strict=True):
        u = part.tracks(slot).place[views, :, 0]
        share = (placement.offsets - placement.offsets[0]) / np.ptp(placement.offsets)
        error = u - u[:, :1] - (u[:, -1:] - u[:, :1]) * share
        total += float(np.median(np.abs(error).sum(axis=1))) if len(u) else np.inf
    return total
