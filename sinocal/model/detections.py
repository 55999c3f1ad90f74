"""Centres laid out by view, before it is known which marker cast each."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sinocal.model.centres import UNASSIGNED, Centres
from sinocal.model.detector import Detector
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.errors import InputError

MOST_PER_VIEW = 2000
# Radii this close, as a logarithm, are one size.
_SAME_SIZE = 0.08


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each marker's centre in each view (views, markers, D), NaN where it is unseen, and its `std`."""

    place: Floats
    std: Floats

    @property
    def seen(self) -> Mask:
        return np.isfinite(self.place[..., 0])

    def only(self, keep: Mask) -> "Tracks":
        """Without the centres that `keep`, which broadcasts to (views, markers), leaves out."""
        return Tracks(np.where(keep[..., None], self.place, np.nan), self.std)


@dataclass(frozen=True, eq=False)
class Detections:
    """Arrays of (views, slots); `place` has a last axis of D and is NaN in an empty slot.

    `kind` is a given group, if `grouped`, or else a class of size. `entry` is the index into the centres. `radius`,
    `height` and `mass` are NaN where unknown, and `std` has no scale unless it was `stated`. Per view, `view` is its
    index in the scan, and it may be `blank`, or too `crowded` for a closed form.
    """

    place: Floats
    std: Floats
    radius: Floats
    kind: Ints
    marker: Ints
    entry: Ints
    height: Floats
    mass: Floats
    view: Ints
    blank: Mask
    crowded: Mask
    half_size: Floats
    grouped: bool
    stated: bool

    @property
    def seen(self) -> Mask:
        return np.isfinite(self.place[..., 0])

    @property
    def usable(self) -> Mask:
        return ~(self.blank | self.crowded)

    @property
    def named(self) -> bool:
        """Whether most detections come with their marker's identity."""
        return bool(np.sum(self.seen & (self.marker != UNASSIGNED)) > self.seen.sum() / 2)

    @property
    def dimensions(self) -> int:
        return int(self.place.shape[2])

    @property
    def spread(self) -> float:
        """The RMS distance of a view's centres from their mean, in a view where that is large."""
        count = np.maximum(self.seen.sum(axis=1), 1)
        centred = self.place - (np.nansum(self.place, axis=1) / count[:, None])[:, None]
        return float(np.sqrt(np.quantile(np.nansum(centred**2, axis=(1, 2)) / count, 0.75)))

    @cached_property
    def size(self) -> float:
        """A usual marker's radius in pixels; where none is known, that of a marker in proportion to the rest."""
        known = self.radius[np.isfinite(self.radius) & self.seen]
        return float(np.median(known)) if known.size else max(0.02 * self.spread, 2.0)

    def select(self, views: Ints | slice) -> "Detections":
        """The given views only."""
        *per_view, half_size, grouped, stated = (getattr(self, item.name) for item in fields(self))
        return Detections(*[*(part[views] for part in per_view), half_size, grouped, stated])

    def same_as(self, other: "Detections") -> bool:
        """Whether nine in ten of either's shadows are the other's too, to a quarter of a radius."""
        if self.dimensions != other.dimensions or not np.array_equal(self.view, other.view):
            return False
        views = spread_indices(len(self.view), 32)
        near = np.linalg.norm(self.place[views, :, None] - other.place[views, None], axis=3) < self.size / 4
        return bool(near.any(axis=2).sum() > 0.9 * max(self.seen[views].sum(), other.seen[views].sum()))

    def only(self, keep: Mask) -> "Detections":
        """With the other slots emptied."""
        return replace(self, place=np.where(keep[..., None], self.place, np.nan))

    def tracks(self, slot: Ints) -> Tracks:
        """The tracks in which marker j takes `slot[view, j]`, or nothing where that is −1."""
        rows = np.arange(len(slot))[:, None]
        return Tracks(self.place[rows, slot], self.std[rows, slot]).only(slot >= 0)

    def usual(self, values: Floats | Ints, slot: Ints) -> Floats:
        """For each marker, the median of its detections' `values`."""
        picked = np.take_along_axis(values, slot, axis=1).astype(float)
        known = (slot >= 0) & np.isfinite(picked)
        ordered = np.sort(np.where(known, picked, np.nan), axis=0)
        return np.asarray(ordered[(known.sum(axis=0) - 1) // 2, np.arange(slot.shape[1])])

    def kinds(self, slot: Ints) -> Ints:
        """Each marker's usual kind, or −1."""
        return np.nan_to_num(self.usual(self.kind, slot), nan=-1).astype(int)

    def labelled_slots(self) -> Ints:
        """The slots by the given identities. An identity that a view holds twice counts as unseen there."""
        view, slot = np.nonzero(self.seen & (self.marker != UNASSIGNED))
        names, marker = np.unique(self.marker[view, slot], return_inverse=True)
        if len(names) > MOST_PER_VIEW:
            raise InputError(
                f"The centres name {len(names)} markers, above the limit of {MOST_PER_VIEW}. Keep the best."
            )
        slots, count = np.full((len(self.place), len(names)), -1), np.zeros((len(self.place), len(names)))
        slots[view, marker] = slot
        np.add.at(count, (view, marker), 1)
        return np.where(count == 1, slots, -1)


def lay_out(
    centres: Centres, detector: Detector, height: Floats | None = None, mass: Floats | None = None
) -> Detections:
    """Each view's centres from left to right, measured from the detector's middle."""
    order = np.lexsort((centres.column, centres.view))
    view = centres.view[order]
    slot = np.arange(len(view)) - np.searchsorted(view, view)
    shape = (centres.views, int(slot.max(initial=0)) + 1)
    if shape[1] > MOST_PER_VIEW:
        raise InputError(f"One view has {shape[1]} centres, above the limit of {MOST_PER_VIEW}. Keep the best markers.")
    entry = np.full(shape, -1)
    entry[view, slot] = order

    def spread(values: Floats | Ints | None, empty: float) -> Floats:
        return np.full(shape, empty) if values is None else np.append(values, empty)[entry]

    coordinates = [spread(centres.column - detector.middle_column, np.nan)]
    if centres.row is not None:
        coordinates.append(spread(centres.row - detector.middle_row, np.nan))
    std = spread(centres.std_px, np.nan)
    usual = float(np.median(std[std > 0])) if (std > 0).any() else 1.0
    radius = spread(centres.radius_px, np.nan)
    radius[~(radius > 0)] = np.nan
    kind = _size_classes(radius) if centres.group is None else spread(centres.group, UNASSIGNED).astype(int)
    return Detections(
        place=np.stack(coordinates, axis=2),
        # No stated error is trusted to be far below the usual one.
        std=np.where(std > 0, np.maximum(std, usual / 2), usual),
        radius=radius,
        kind=kind,
        marker=spread(centres.marker, UNASSIGNED).astype(int),
        entry=entry,
        height=spread(height, np.nan),
        mass=spread(mass, np.nan),
        view=np.arange(centres.views),
        blank=np.zeros(centres.views, dtype=bool),
        crowded=np.zeros(centres.views, dtype=bool),
        grouped=centres.group is not None,
        stated=centres.std_px is not None,
        half_size=detector.half_size[: len(coordinates)],
    )


def _size_classes(radius: Floats) -> Ints:
    """Number the sizes round which the radii gather, from the smallest up."""
    known = np.isfinite(radius)
    logs = np.log(radius[known])
    sizes: list[float] = []
    left = np.sort(logs)
    while len(left) > 0.08 * len(logs):
        near = np.searchsorted(left, left + _SAME_SIZE) - np.searchsorted(left, left - _SAME_SIZE)
        if sizes and near.max() < 0.08 * len(logs):
            break
        sizes.append(float(np.median(left[np.abs(left - left[near.argmax()]) <= _SAME_SIZE])))
        left = left[np.abs(left - sizes[-1]) > 1.5 * _SAME_SIZE]
    kind = np.full(radius.shape, UNASSIGNED)
    if sizes:
        kind[known] = np.abs(logs[:, None] - np.sort(sizes)).argmin(axis=1)
    return kind
