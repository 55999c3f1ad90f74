"""The kinds of shadow that could be markers: those that stand out from the texture, each in its own shape."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from sinocal.detection.detail import improve_detail
from sinocal.detection.least_squares import solve_step
from sinocal.detection.matching import Matches, match_shapes, pursue
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import By, Picture, Shadows
from sinocal.detection.shapes import Shapes
from sinocal.detection.sizes import learn_sizes
from sinocal.support.arrays import Floats, Ints, Mask, quantile, spread_indices

# In standard deviations of the texture round a shadow.
_LEAST_CONTRAST = 3.2
# Two learnt shapes that correlate this well, at heights within this ratio, are one.
_SAME_SHAPE, _SAME_HEIGHT = 0.87, 1.3


def candidate_shapes(sample: Sinogram, hint: float | None, blur: float) -> Shapes | None:
    """From the smallest up, or None if nothing recurs that the object's texture would not give too."""
    sizes = learn_sizes(sample, hint, blur)
    if sizes is None:
        return None
    # A disk matches a shadow of another shape poorly, so those get a second look in their own.
    least = np.where([members is None for members in sizes.misfits], _LEAST_CONTRAST, 0.7 * _LEAST_CONTRAST)
    keep = np.flatnonzero(standing_out(sample, sizes.shapes, least))
    detail = tuple(_own_shape(sample, sizes.shapes.select(np.array([k])), sizes.misfits[k]).detail[0] for k in keep)
    shapes = replace(sizes.shapes.select(keep), detail=detail)
    if any(detail):
        # What is neither a disk nor has a shape of its own is a piece of the others' overlaps.
        shaped = [curve is not None or sizes.misfits[k] is None for k, curve in zip(keep, detail, strict=True)]
        shapes = _distinct(sample, shapes.select(np.flatnonzero(shaped)))
    if len(shapes) and (least[keep] < _LEAST_CONTRAST).any():
        shapes = shapes.select(np.flatnonzero(standing_out(sample, shapes)))
    return shapes.select(np.argsort(shapes.radius)) if len(shapes) else None


def standing_out(sample: Sinogram, shapes: Shapes, least: Floats | float = _LEAST_CONTRAST) -> Mask:
    """Which kinds stand out from their surroundings, under the background's length that suits each best.

    Markers are no texture. So the kinds that stand out are taken out of the views, and the others are judged again.
    """
    sample = sample.select(spread_indices(sample.views, 16))
    lengths = np.geomspace(1.5, max(shapes.radius.max(), 3), 4)
    matches_at = cache(partial(match_shapes, sample, shapes))
    picks_at = cache(lambda length: pursue(matches_at(length), shapes))
    real = np.zeros(len(shapes), dtype=bool)
    while True:
        known = real.copy()
        for length in lengths:
            matches = matches_at(length)
            if known.any():
                picks = picks_at(length)
                matches = matches.less(replace(picks, column=np.where(known[picks.kind], picks.column, np.nan)))
            real |= _contrast(matches, shapes) >= least
            if real.all():
                return real
        if (real == known).all():
            return real


def _contrast(matches: Matches, shapes: Shapes) -> Floats:
    """Each kind's match with itself, in standard deviations of its match with what lies round its shadows."""
    contrast = np.zeros(len(shapes))
    for kind, (match, energy, radius) in enumerate(zip(matches.match, matches.energy, shapes.radius, strict=True)):
        # The air beside an object is no measure of its texture.
        near = ndimage.maximum_filter1d(match, int(8 * radius + 40), axis=1) > 0.7 * energy
        if near.any():
            contrast[kind] = energy * 0.524 / quantile(np.abs(match[near]), 0.4)
    return contrast


def _own_shape(sample: Sinogram, shape: Shapes, members: tuple[Ints, Ints] | None) -> Shapes:
    """One kind with the detail that its lone shadows have in common, if they have any."""
    shape = replace(shape, detail=(None,))
    if members is None:
        return shape
    view, column = members
    shadows = Shadows.at(shape, column[:, None] * 1.0, np.zeros(1, dtype=int))
    picture = Picture(sample, shadows, max(1.2 * float(shape.radius[0]), 5), view)
    for step in range(6):
        information, score = picture.normal_equations(shadows, By.COLUMN)
        shadows = replace(shadows, column=shadows.column + np.clip(solve_step(information, score, 1)[0], -0.5, 0.5))
        if step:
            shadows = improve_detail(picture, shadows)
            if not any(shadows.shapes.detail):
                break
    return shadows.shapes


def _distinct(sample: Sinogram, shapes: Shapes) -> Shapes:
    """A shape far from a disk's gathers at several radii. The most common one, which comes first, stands for it."""
    overlap = match_shapes(sample.select(np.arange(1)), shapes, 0.6 * float(np.median(shapes.radius))).overlap.max(
        axis=2
    )
    size = np.sqrt(np.diag(overlap))
    same = (overlap > _SAME_SHAPE * np.outer(size, size)) & (
        np.abs(np.log(size[:, None] / size)) < np.log(_SAME_HEIGHT)
    )
    return shapes.select(np.flatnonzero(~np.triu(same, 1).any(axis=0)))
