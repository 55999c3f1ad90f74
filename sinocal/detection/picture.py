"""Shadows laid over the pixels near them: the likelihood that every image fit climbs."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sinocal.detection.background import Background, Signals, roughness_for
from sinocal.detection.least_squares import solve_step
from sinocal.detection.noise import Sinogram
from sinocal.detection.shapes import TAIL_REACH, Shapes
from sinocal.model.shadow import SAMPLES_PER_PIXEL, reach, recorded, smeared
from sinocal.support.arrays import Floats, Ints

_LEAST_MARGIN_PX = 7
# Beyond this length a stiffer background gains nothing, and the banded solve loses precision.
_LONGEST_BACKGROUND_PX = 50
_SMALL_STEP = 0.01
# Shadows interfere this far beyond their radius, by about this share of their detail's peak.
_FRINGE_PX, _INTERFERENCE = 2.0, 0.5
# The centre, stretch and peak that stand for an empty slot.
_ABSENT = np.array([[0.0], [1.0], [0.0]])


@dataclass(frozen=True, eq=False)
class Shadows:
    """The shadows in each view, as (views, slots). An empty slot has a NaN column.

    A shadow has the shape of its `kind`, widened by `stretch` and heightened by `gain`.
    """

    shapes: Shapes
    column: Floats
    kind: Ints
    stretch: Floats
    gain: Floats

    @classmethod
    def at(cls, shapes: Shapes, column: Floats, kind: Ints) -> "Shadows":
        """Shadows of exactly their kinds' shapes."""
        ones = np.ones(column.shape)
        return cls(shapes, column, np.broadcast_to(kind, column.shape), ones, ones)

    @property
    def radius(self) -> Floats:
        return self.shapes.radius[self.kind] * self.stretch

    def select(self, views: Ints) -> "Shadows":
        """The given views only."""
        return Shadows(self.shapes, self.column[views], self.kind[views], self.stretch[views], self.gain[views])


class By(Enum):
    """What a shadow is differentiated by. Sizes are differentiated by their logarithm."""

    COLUMN = auto()
    GAIN = auto()
    STRETCH = auto()
    RADIUS = auto()
    BLUR_VARIANCE = auto()
    TAIL = auto()


class Picture:
    """The pixels round some shadows, gathered side by side as (views, pixels), and their background.

    The windows stay where they were put, so the shadows may move by a few pixels only.
    """

    def __init__(self, sinogram: Sinogram, shadows: Shadows, length: float, views: Ints | None = None) -> None:
        """`length` is the scale, in pixels, of the finest background that is expected at first.

        `views` says which of the sinogram's views the shadows are in; by default, all in turn.
        """
        present = np.isfinite(shadows.column)
        # A shadow wider than the detector shows no edge, and its window must not grow with it.
        self.largest_radius = sinogram.columns / 2
        widest = np.fmin(np.where(present, np.abs(shadows.radius), 1.0).max(axis=0), self.largest_radius)
        margin = _LEAST_MARGIN_PX + 4 * any(shadows.shapes.detail)
        blur, lag = shadows.shapes.blur, int(TAIL_REACH * shadows.shapes.tail / 2)
        halves = np.array([reach(r, blur) + max(margin, int(r / 2)) + abs(lag) for r in widest])
        outside = sinogram.columns + 2 * halves
        centre = np.clip(np.where(present, shadows.column + lag, outside), -2 * halves, outside)
        first = centre.round().astype(int) - halves
        self._first, self._lengths = first, 2 * halves + 1
        column, offset = _gather(first, self._lengths)
        self._bounds, self._start = np.append(0, np.cumsum(self._lengths)), np.ascontiguousarray(first - offset)
        inside = (column >= 0) & (column < sinogram.columns)
        view = np.arange(len(column)) if views is None else views
        pixels = view[:, None] * sinogram.columns + np.clip(column, 0, sinogram.columns - 1)
        self.values, self._opaque = sinogram.values.take(pixels).astype(float), sinogram.opaque
        weight = (sinogram.weight.take(pixels) * inside).astype(float)
        joined = np.zeros(column.shape, dtype=bool)
        joined[:, 1:-1] = (column[:, 2:] - column[:, :-2] == 2) & inside[:, 2:] & inside[:, :-2]
        smallest = float(shadows.shapes.radius.min())
        self._span = 2 * int(max(smallest, 5)) + 1
        longest = min(max(3 * smallest, 15), _LONGEST_BACKGROUND_PX)
        roughness = roughness_for(weight, length)
        self._least_roughness = roughness[:, 0] * (length / longest) ** 4
        self._plain = self.background = Background(weight, joined, roughness)

    def _each_pixel(self, of_slots: NDArray[Any]) -> NDArray[Any]:
        """Values (…, slots), repeated along their windows."""
        return np.repeat(of_slots, self._lengths, axis=-1)

    @cached_property
    def _columns(self) -> Ints:
        """The detector's column of each pixel of the windows."""
        return self._each_pixel(self._first - self._bounds[:-1]) + np.arange(self._bounds[-1])

    @cached_property
    def _places(self) -> Ints:
        """The same pixels' places in the flattened picture."""
        return self._each_pixel(self._start - self._bounds[:-1]) + np.arange(self.values.size).reshape(
            self.values.shape
        )

    def expect(self, shadows: Shadows) -> None:
        """Start the background afresh, and trust pixels less where these shadows overlap but do not add up.

        What a shadow shows beyond a disk arises after the attenuations have added, so an overlap can change all of it.
        """
        plain, shapes = self._plain, shadows.shapes
        self.background = plain
        if not any(shapes.detail):
            return
        size = shapes.height * [0 if curve is None else np.abs(curve(curve.x)).max() for curve in shapes.detail]
        near = np.abs(self._columns - self._each_pixel(shadows.column)) < self._each_pixel(shadows.radius + _FRINGE_PX)
        places, each = self._places[near], self._each_pixel((_INTERFERENCE * size[shadows.kind]) ** 2)[near]
        count, variance = (np.bincount(places, part, self.values.size) for part in (None, each))
        weight = plain.weight / (1 + plain.weight * (variance * (count > 1)).reshape(plain.weight.shape))
        self.background = Background(weight, plain.joined, plain.roughness)

    def compare(self, shadows: Shadows, *by: By) -> tuple[Floats, Signals]:
        """The picture less the shadows, and their derivatives: a row for each of `by`."""
        shapes = shadows.shapes
        model, rates = self._laid(shadows, by)
        if self._opaque or By.RADIUS in by or By.BLUR_VARIANCE in by:
            own = rates[by.index(By.GAIN)] if By.GAIN in by else self._laid(shadows, (By.GAIN,))[1][0]
        for row, what in enumerate(by):
            if what in (By.RADIUS, By.BLUR_VARIANCE):
                changed = replace(shadows, shapes=_varied(shapes, what))
                rates[row] = (self._laid(changed, (By.GAIN,))[1][0] - own) / _SMALL_STEP
        if self._opaque:
            # Where no light passes one marker, another behind it changes nothing.
            highest, peak = np.zeros(model.shape), np.maximum.reduceat(own, self._bounds[:-1], axis=1)
            np.maximum.at(highest.ravel(), self._places.ravel(), self._each_pixel(peak).ravel())
            rates *= (model <= 1.01 * highest).take(self._places)
            np.minimum(model, highest, out=model)
        if shapes.tail:
            return self._smeared(model, rates, shapes.tail, by)
        return np.subtract(self.values, model, out=model), Signals(rates, self._bounds, self._start)

    def _laid(self, shadows: Shadows, by: tuple[By, ...]) -> tuple[Floats, Floats]:
        """The sum of the shadows, and those of their derivatives that are by column, gain or stretch."""
        from sinocal.detection.shadow_kernels import lay

        peak = shadows.shapes.height[shadows.kind] * shadows.gain
        placed = np.array([shadows.column - self._first, shadows.stretch, peak], order="C")
        placed[:, ~np.isfinite(placed).all(axis=0) | (placed[1] == 0)] = _ABSENT
        rows = np.array([by.index(what) if what in by else -1 for what in (By.COLUMN, By.GAIN, By.STRETCH)])
        total, rates = np.zeros(self.values.shape), np.empty((len(by), *self.values.shape))
        if By.TAIL in by:
            rates[by.index(By.TAIL)] = 0
        kind = np.array(shadows.kind, int, order="C")
        lay(shadows.shapes.sharp.table, SAMPLES_PER_PIXEL, kind, placed, self._bounds, self._start, rows, total, rates)
        return total, rates

    def _smeared(self, sharp: Floats, rates: Floats, tail: float, by: tuple[By, ...]) -> tuple[Floats, Signals]:
        """A smear carries each shadow beyond its window, so its derivatives span the whole picture."""
        (views, pixels), slots = sharp.shape, len(self._lengths)
        model, whole = recorded(sharp, tail), np.zeros((len(by), views, slots, pixels))
        places = self._places + pixels * (np.arange(views)[:, None] * (slots - 1) + self._each_pixel(np.arange(slots)))
        whole.reshape(len(by), views * slots * pixels)[:, places] = rates * np.exp(-sharp).take(self._places)
        whole = np.ascontiguousarray(smeared(whole, tail))
        whole *= np.exp(model)[:, None]
        if By.TAIL in by:
            whole[by.index(By.TAIL)] = (recorded(sharp, tail + _SMALL_STEP) - model)[:, None] / (_SMALL_STEP * slots)
        bounds, start = pixels * np.arange(slots + 1), np.zeros((views, slots), int)
        return self.values - model, Signals(whole.reshape(len(by), views, slots * pixels), bounds, start)

    def normal_equations(self, shadows: Shadows, *by: By, adapt: int = 0) -> tuple[Floats, Floats]:
        """Each view's information (views, n, n) and score (views, n) for the n = len(by)·slots parameters.

        The background's stiffness first takes `adapt` steps towards what the residual shows.
        """
        residual, derivatives = self.compare(shadows, *by)
        self._adapt(residual, adapt)
        return self.background.products(derivatives), self._score(residual, derivatives)

    def score(self, shadows: Shadows, *by: By, adapt: int = 0) -> Floats:
        """The score alone, which costs far less than the information."""
        residual, derivatives = self.compare(shadows, *by)
        self._adapt(residual, adapt)
        return self._score(residual, derivatives)

    def surprise(self, shadows: Shadows, adapt: int = 0) -> Floats:
        """−2·log of each view's likelihood, up to a constant."""
        residual = self.compare(shadows)[0]
        self._adapt(residual, adapt)
        return self.background.surprise(residual)

    def misfit(self, shadows: Shadows) -> tuple[Floats, Floats]:
        """Each view's χ² under the background as it is, and the scores of the shadows' columns."""
        residual, derivatives = self.compare(shadows, By.COLUMN)
        unexplained = self.background.unexplained(residual)
        return np.einsum("vp,vp->v", residual, unexplained), derivatives.along(unexplained)

    def leftovers(self, shadows: Shadows) -> list[tuple[Floats, Floats, Floats]]:
        """For each slot: its pixels' columns, what neither shadows nor background explain there, and their weights."""
        residual = self.compare(shadows)[0]
        residual, weight = (residual - self.background.fit(residual)).ravel(), self.background.weight.ravel()
        parts = self._columns * 1.0, residual[self._places], weight[self._places]
        return list(zip(*(np.split(part, self._bounds[1:-1], axis=1) for part in parts), strict=True))

    def _adapt(self, residual: Floats, steps: int) -> None:
        for _ in range(steps):
            curve = self.background.fit(residual)
            self.background = self.background.adapted(curve, self._span, self._least_roughness)

    def _score(self, residual: Floats, derivatives: Signals) -> Floats:
        return derivatives.along(self.background.unexplained(residual))


def _varied(shapes: Shapes, by: By) -> Shapes:
    """After a small step in the radii, or else in the blur."""
    if by is By.RADIUS:
        return replace(shapes, radius=shapes.radius * np.exp(_SMALL_STEP))
    return replace(shapes, blur=float(np.sqrt(shapes.blur**2 + _SMALL_STEP)))


def _gather(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Lay windows side by side, pushing those that overlap to the right so that no pixel comes twice.

    Returns the detector column of each gathered pixel, and for each window its column less its place.
    """
    order = np.argsort(first, axis=1)
    sorted_lengths = lengths[order]
    place = np.cumsum(sorted_lengths, axis=1) - sorted_lengths
    sorted_offset = np.maximum.accumulate(np.take_along_axis(first, order, axis=1) - place, axis=1)
    column = np.repeat(sorted_offset.ravel(), sorted_lengths.ravel()).reshape(len(first), -1)
    offset = np.empty_like(first)
    np.put_along_axis(offset, order, sorted_offset, axis=1)
    return column + np.arange(column.shape[1]), offset


def improve_shapes(picture: Picture, shadows: Shadows, *, adapt: int) -> Shadows:
    """One Gauss–Newton step in the kinds' heights, radii, blur and tail, which lets each shadow slide."""
    shapes, (views, slots) = shadows.shapes, shadows.column.shape
    kinds = len(shapes)
    # A learnt detail already holds whatever another blur would add.
    shared = () if any(shapes.detail) else (By.BLUR_VARIANCE, By.TAIL)[: 1 + bool(shapes.tail)]
    information, score = picture.normal_equations(shadows, By.COLUMN, By.GAIN, By.RADIUS, *shared, adapt=adapt)
    member = shadows.kind[..., None] == np.arange(kinds)
    spread = np.zeros((views, (2 + len(shared)) * slots, 2 * kinds + 2))
    spread[:, :slots, :kinds] = spread[:, slots : 2 * slots, kinds:-2] = member
    spread[:, 2 * slots :, -2:] = np.repeat(np.eye(len(shared), 2), slots, axis=0)
    # A prior of one pixel on each slide, for shadows that coincide or are absent.
    sliding = solve_step(information[:, :slots, :slots], score[:, :slots], 1)[1]
    coupling = information[:, :slots, slots:] @ spread
    gathered, carried = spread.transpose(0, 2, 1), coupling.transpose(0, 2, 1) @ sliding
    matrix = (gathered @ information[:, slots:, slots:] @ spread - carried @ coupling).sum(axis=0)
    vector = (gathered @ score[:, slots:, None] - carried @ score[:, :slots, None]).sum(axis=0)[:, 0]
    step = solve_step(matrix, vector, 1)[0]
    variance = np.clip(shapes.blur**2 + step[-2], shapes.blur**2 / 4, 4 * shapes.blur**2 + 0.5)
    improved = replace(
        shapes,
        radius=np.clip(shapes.radius * np.exp(np.clip(step[kinds:-2], -0.15, 0.15)), 0.75, picture.largest_radius),
        height=shapes.height * (1 + np.clip(step[:kinds], -0.6, 0.6)),
        blur=float(min(np.sqrt(variance), 2 * shapes.radius.max())),
        tail=shapes.tail + float(np.clip(step[-1], -abs(shapes.tail) / 3, abs(shapes.tail) / 3)),
    )
    slide = (sliding @ (score[:, :slots] - coupling @ step)[..., None])[..., 0]
    return replace(shadows, shapes=improved, column=shadows.column + np.clip(slide, -1, 1))
