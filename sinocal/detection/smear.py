"""A detector that smears each line to one side. Markers' shadows have no side of their own, so they show it."""

from dataclasses import replace

import numpy as np

from sinocal.detection.least_squares import solve_step
from sinocal.detection.noise import OPAQUE, Sinogram
from sinocal.detection.picture import By, Picture, Shadows, improve_shapes
from sinocal.support.arrays import Floats
from sinocal.support.chance import significant_stds

# A shorter smear passes for a part of the blur.
_SHORTEST_PX = 1.0
_STEPS = 8


def with_smear(sample: Sinogram, shadows: Shadows) -> Shadows:
    """These shadows as disks under a smear, if they lean to one side and that explains them better."""
    length = max(float(np.median(shadows.shapes.radius)), 3.0)
    # Higher values are no logarithms of light that a smear has passed on.
    if shadows.shapes.height.max() > OPAQUE:
        return shadows
    picture, sides = Picture(sample, shadows, length / 2), [_guess(shadows, side * length / 2) for side in (1, -1)]
    lean = _misfit(picture, sides[1]) - _misfit(picture, sides[0])
    if abs(lean.mean()) * np.sqrt(len(lean) - 1) <= significant_stds() * lean.std():
        return shadows
    smeared = sides[int(lean.mean() < 0)]
    for _ in range(_STEPS):
        smeared = improve_shapes(picture := Picture(sample, smeared, length), smeared, adapt=1)
    better = _misfit(picture, smeared).sum() < _misfit(picture, shadows).sum()
    return smeared if better and abs(smeared.shapes.tail) > _SHORTEST_PX else shadows


def _guess(shadows: Shadows, tail: float) -> Shadows:
    """Disks that look much the same under this smear, which lowers, widens and moves a shadow."""
    shapes = shadows.shapes
    shapes = replace(shapes, radius=0.9 * shapes.radius, height=1.3 * shapes.height, detail=(), tail=tail)
    return replace(shadows, shapes=shapes, column=shadows.column - 0.7 * tail)


def _misfit(picture: Picture, shadows: Shadows) -> Floats:
    """Each view's χ², once its shadows have slid to their best places."""
    residual, derivatives = picture.compare(shadows, By.COLUMN)
    unexplained = picture.background.unexplained(residual)
    score = derivatives.along(unexplained)
    step = solve_step(picture.background.products(derivatives), score, 1)[0]
    return np.sum(residual * unexplained, axis=1) - np.sum(score * step, axis=1)
