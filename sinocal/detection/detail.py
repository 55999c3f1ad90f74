"""What a scan's shadows show beyond a blurred disk: fringes, a saturated middle, an oval section."""

from dataclasses import replace

import numpy as np
import scipy

from sinocal.detection.least_squares import solve_step, weighted_step
from sinocal.detection.picture import By, Picture, Shadows
from sinocal.detection.shapes import DETAIL_REACH_PX
from sinocal.model.shadow import crowded, reach
from sinocal.support.arrays import Floats, Ints, robust_std

_KNOT_PX = 0.5
_LEAST_SHADOWS = 8
# A detail counts once it is this many times what chance leaves, and this share of the shadow's own sharpness.
# A fainter one gains less than it costs, since shadows with a detail are not trusted where they overlap.
_SIGNIFICANT = 4.0
_NOTABLE = 0.01
# The same for an oval, in χ² and as a relative change of the width.
_OVAL_SIGNIFICANT = 40.0
_OVAL_NOTABLE = 0.015
_MOST_OVAL = 0.6


def improve_detail(picture: Picture, shadows: Shadows, family: Ints | None = None) -> Shadows:
    """Add the mean of what the lone shadows leave unexplained to their shape. Kinds of one `family` share a detail."""
    shapes = shadows.shapes
    family = np.arange(len(shapes)) if family is None else family
    detail, profile = list(shapes.detail or [None] * len(shapes)), shapes.profile
    alone = np.isfinite(shadows.column) & ~crowded(shadows.column, shadows.radius + 1.5)
    leftovers = picture.leftovers(shadows)
    for name in np.unique(family):
        kinds, members = np.flatnonzero(family == name), alone & (family[shadows.kind] == name)
        if members.sum() < _LEAST_SHADOWS:
            continue
        radius, height = float(shapes.radius[kinds].mean()), shapes.height[shadows.kind] * shadows.gain
        count = int((reach(radius, shapes.blur) + DETAIL_REACH_PX) / _KNOT_PX)
        knots, samples = np.arange(-count, count + 1) * _KNOT_PX / radius, []
        for slot, (column, left, weight) in enumerate(leftovers):
            at = (members[:, slot], slot, None)
            place = (column[at[0]] - shadows.column[at]) / shadows.radius[at]
            samples.append(np.reshape([place, left[at[0]] / height[at], weight[at[0]] * height[at] ** 2], (3, -1)))
        step, variance = binned_mean(knots, *np.hstack(samples))
        value, slope = profile.with_slope(knots * shapes.radius[kinds[0]], int(kinds[0]))
        even, odd, known = (step + step[::-1]) / 2, (step - step[::-1]) / 2, detail[kinds[0]]
        # A move of the whole shadow is no part of its shape.
        odd -= slope * np.sum(odd * slope / variance) / np.sum(slope**2 / variance)
        before = np.zeros(len(knots)) if known is None else np.nan_to_num(known(knots, extrapolate=False))
        parts = ((even, known is not None), (odd, bool(np.abs(before - before[::-1]).max() > 1e-6)))
        wanted = [part for part, begun in parts if begun or _telling(part, variance, value)]
        if wanted:
            fade = np.minimum((count - np.abs(np.arange(-count, count + 1))) * _KNOT_PX / 2, 1)
            for kind in kinds:
                detail[kind] = scipy.interpolate.CubicSpline(knots, before + fade * sum(wanted))
    return replace(shadows, shapes=replace(shapes, detail=tuple(detail)))


def binned_mean(knots: Floats, place: Floats, values: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The weighted mean of the values near each knot, and its variance. Each value is shared between two knots."""
    index = (place - knots[0]) / (knots[1] - knots[0])
    inside = (index >= 0) & (index < len(knots) - 1)
    whole, fraction = np.divmod(index[inside], 1)
    near, values = np.append(whole, whole + 1).astype(int), np.tile(values[inside], 2)
    weight = np.tile(weight[inside], 2) * np.append(1 - fraction, fraction)
    plain = weight
    # A neighbour that nobody knew of must not become part of the shape.
    for _ in range(2):
        used, total = weight, np.bincount(near, weight, len(knots)) + 1e-9
        mean = np.bincount(near, weight * values, len(knots)) / total
        off = np.sqrt(plain) * (values - mean[near])
        weight = plain / (1 + (off / (4 * robust_std(off) + 1e-9)) ** 2)
    scatter = np.bincount(near, (used * (values - mean[near])) ** 2, len(knots)) / total**2
    return mean, np.maximum(scatter, 0.5 / total)


def _telling(part: Floats, variance: Floats, shadow: Floats) -> bool:
    near = np.abs(np.gradient(shadow)) + shadow > 0.02
    # What changes from one knot to the next is finer than a pixel, and so is noise.
    smooth = np.convolve(part, [0.25, 0.5, 0.25], mode="valid")
    notable = np.sum(np.diff(smooth) ** 2) > _NOTABLE * np.sum(np.diff(shadow) ** 2)
    return bool(notable and np.mean(2 * part[near] ** 2 / variance[near]) > _SIGNIFICANT)


def improve_ovals(picture: Picture, shadows: Shadows, angle: Floats) -> tuple[complex, ...]:
    """One step towards each marker's oval, from how its width follows the angle. Slot j holds the kind j."""
    count = len(shadows.shapes)
    information, score = picture.normal_equations(shadows, By.COLUMN, By.STRETCH, By.GAIN)
    # Each shadow may slide, and keeps its mass as it widens.
    keep = np.kron([[1, 0], [0, 1], [0, -1]], np.eye(count))
    steps, covariance = solve_step(keep.T @ information @ keep, score @ keep, np.repeat([1.0, 10.0], count))
    widening, variance = steps[:, count:], np.diagonal(covariance, 0, 1, 2)[:, count:]
    waves, ovals = np.column_stack([np.cos(2 * angle), -np.sin(2 * angle), np.ones(len(angle))]), []
    # Markers are cut from one wire, so one that is oval speaks for the others.
    suspect = any(shadows.shapes.oval)
    for marker, known in enumerate(shadows.shapes.oval or (0j,) * count):
        seen, weight = widening[:, marker], 1 / variance[:, marker]
        fitted = weighted_step(waves.T, seen, weight, 10)[0]
        left, step = weight @ (seen - waves @ fitted) ** 2 + 1e-30, 2 * complex(*fitted[:2])
        gained = (weight @ (seen - np.average(seen, weights=weight)) ** 2 - left) * len(angle) / left
        oval = known + step if suspect or (gained > _OVAL_SIGNIFICANT and abs(step) > 2 * _OVAL_NOTABLE) else 0j
        ovals.append(oval * min(_MOST_OVAL / (abs(oval) + 1e-30), 1))
    return tuple(ovals)
