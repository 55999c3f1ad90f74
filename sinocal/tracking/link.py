"""Short tracks through neighbouring views, with no geometry: the seed from which a free layout grows."""

import numpy as np

from sinocal.model import Detections
from sinocal.support.arrays import Floats, Ints, Mask

_LONGEST_SEED = 61
# A seed is long enough once its markers have moved against each other by this share of their spread.
_ENOUGH_MOTION = 0.45
_MOST_MISSES = 4
_LEAST_SEEN = 0.6


def popular(offsets: Floats, cell: float, count: int) -> tuple[Ints, Floats]:
    """Vote among `offsets` (sets, n, D): the sets and places of the `count` fullest cells, on staggered grids."""
    sets, entries, dimensions = offsets.shape
    seen = np.isfinite(offsets[..., 0]).ravel().nonzero()[0]
    values, which = offsets.reshape(-1, dimensions).take(seen, axis=0), seen // entries
    halves = np.floor(values.T * (2 / cell)).clip(-(2**20), 2**20).astype(np.int32, order="C")
    span, grids = int(np.abs(halves).max(initial=0)) + 3, 2**dimensions
    # Short keys sort several times faster than long ones, and far faster than their order is found.
    keys = np.zeros((1, len(seen)), np.int32 if span**dimensions * sets * grids < 2**31 else np.int64)
    for axis in halves[::-1]:
        cells = np.array([axis, axis + 1]) >> 1
        keys = (keys * span + (cells + (cells < 0) * np.int32(span))[:, None]).reshape(-1, len(seen))
    keys *= sets * grids
    keys += (which * grids).astype(keys.dtype)
    keys += np.arange(grids, dtype=keys.dtype)[:, None]
    ordered = np.sort(keys, axis=None)
    edges = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]).nonzero()[0]
    votes = edges[1:] - edges[:-1]
    # So short an integer is sorted by its digits, in one pass.
    top = (-np.minimum(votes, 2**15)).astype(np.int16).argsort(kind="stable")[:count]
    key = ordered[edges[top]]
    return key // grids % sets, (keys[key % grids] == key[:, None]) @ values / votes[top, None]


def seed_tracks(detections: Detections, middle: int) -> Ints:
    """The slots (views, markers) of the detections of view `middle`, followed both ways while that is safe."""
    first = np.flatnonzero(detections.seen[middle])
    slot = np.full((len(detections.place), len(first)), -1)
    slot[middle] = first
    origin = detections.place[middle, first]
    spread = max(detections.spread, detections.size)
    velocity = None
    for direction in (1, -1):
        velocity = _follow(detections, slot, middle, direction, origin, spread, None if velocity is None else -velocity)
    views = (slot >= 0).any(axis=1)
    return slot[:, (slot[views] >= 0).mean(axis=0) >= _LEAST_SEEN]


def _follow(
    detections: Detections, slot: Ints, middle: int, direction: int, origin: Floats, spread: float, known: Floats | None
) -> Floats | None:
    """Fill `slot` from `middle` on in one direction. Returns the markers' first velocities, if there are any."""
    place, velocity = origin.copy(), np.zeros_like(origin) if known is None else known.copy()
    age, misses = np.full(len(origin), 0 if known is None else 2), np.zeros(len(origin), dtype=int)
    kind = detections.kind[middle, slot[middle]]
    # Until the velocities are known, only the markers' spacing limits how far one may move.
    wide = max(1.2 * spread / len(origin) ** (1 / origin.shape[1]) / origin.shape[1] ** 0.5, detections.size)
    gate, early = wide if known is None else wide / 2, None
    for step in range(1, _LONGEST_SEED // 2 + 1):
        view = middle + direction * step
        alive = misses <= _MOST_MISSES
        if not 0 <= view < len(slot) or alive.sum() < min(3, len(origin)):
            break
        place += velocity
        found, error = _match(np.where(alive[:, None], place, np.nan), kind, detections, view, gate)
        hit = found >= 0
        misses = np.where(hit, 0, misses + 1)
        if hit.sum() < min(3, len(origin)):
            continue
        slot[view] = found
        age += hit
        velocity += error * np.maximum(1 / np.maximum(age, 1), 0.3)[:, None]
        place += error
        if step > 1 or known is not None:
            usual = np.median(np.linalg.norm(error[hit], axis=1))
            gate = float(np.clip(6 * usual, max(0.7 * gate, 0.6 * detections.size), wide))
        early = velocity.copy() if age.max() <= 4 else early
        moved = (place - origin)[alive]
        if step >= 3 and np.linalg.norm(moved.std(axis=0)) > _ENOUGH_MOTION * spread / 2:
            break
    return early


def _match(place: Floats, kind: Ints, detections: Detections, view: int, gate: float) -> tuple[Ints, Floats]:
    """Each track's slot in the view, or −1, and its error once the view's shift is taken out."""
    offsets = detections.place[view] - place[:, None]
    if not np.isfinite(offsets).any():
        return np.full(len(place), -1), np.zeros_like(place)
    other_kind = 0.3 * (kind[:, None] != detections.kind[view])
    shifts = popular(offsets.reshape(1, -1, place.shape[1]), 1.5 * gate, 24)[1]
    for _ in range(3):
        error = offsets - shifts[:, None, None]
        distance = np.fmin(np.einsum("...d,...d", error, error) / gate**2 + other_kind, 1)
        found = distance.argmin(axis=2)
        hit: Mask = np.take_along_axis(distance.argmin(axis=1), found, axis=1) == np.arange(len(place))
        hit &= distance.min(axis=2) < 1
        error = np.where(hit[..., None], np.take_along_axis(error, found[..., None, None], axis=2)[:, :, 0], 0)
        shifts = shifts + error.sum(axis=1) / np.maximum(hit.sum(axis=1), 1)[:, None]
    # A lone marker fits any detection, so the smaller jump decides.
    jump = 1e-3 * np.linalg.norm(shifts, axis=1) / gate
    best = (np.where(hit, np.sqrt(distance.min(axis=2)), 1).sum(axis=1) + jump).argmin()
    return np.where(hit[best], found[best], -1), error[best]
