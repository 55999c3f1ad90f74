"""A ball's blurred shadow on a curved background, fitted to many patches at once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sinocal.detection.least_squares import inlier_weight, round_design, weighted_step
from sinocal.detection.spots import Patches
from sinocal.model.shadow import ball_profile
from sinocal.support.arrays import Floats

BLUR_PX = 0.65

_profile = lru_cache(maxsize=64)(ball_profile)


@dataclass(frozen=True, eq=False)
class Balls:
    """Per patch, in the frame's pixels: the centre (column, row) and its std, the radius and the height.

    `roundness` is the share of the patch's detail that the ball explains.
    """

    centre: Floats
    std: Floats
    radius: Floats
    height: Floats
    roundness: Floats


def fit_balls(patches: Patches, radius: float, steps: int, blur: float = BLUR_PX, oval: float = 1.0) -> Balls:
    """Gauss–Newton from the spots' places and this radius. The shadows are `oval` times as wide as high."""
    count, side, _ = patches.values.shape
    size = radius / patches.factor
    profile = _profile(round(size, 2), blur / patches.factor)
    w, u = (axis.ravel() for axis in np.mgrid[:side, :side].astype(np.float32) - side // 2)
    # The corners add more of the object than they tell of the ball.
    disk = np.flatnonzero(np.hypot(u, w) <= side / 2)
    u, w, pixels = u[disk], w[disk], patches.values.reshape(count, -1)[:, disk]
    x, y, squeeze = u / side, w / side, np.array([oval**-0.5, oval**0.5], np.float32)
    u, w = u * squeeze[0], w * squeeze[1]
    background = np.array([x**0, x, y, x * x, x * y, y * y])
    trusted = np.isfinite(pixels)
    values = np.where(trusted, pixels, 0)
    values -= values.sum(axis=1, keepdims=True) / np.maximum(trusted.sum(axis=1, keepdims=True, dtype=np.float32), 1)
    weight = trusted.astype(np.float32)
    place, stretch = patches.start.astype(np.float32) * squeeze, np.ones((count, 1), dtype=np.float32)
    design = np.empty((count, 10, len(disk)), dtype=np.float32)
    design[:, 4:] = background
    for step in range(steps):
        design[:, 0], design[:, 1], design[:, 2], design[:, 3] = round_design(
            profile, u - place[:, :1], w - place[:, 1:], stretch
        )
        # The height is linear, and the steps in place and size come multiplied by it.
        fitted, covariance = weighted_step(design, values, weight, 1e-5)
        height = np.where(np.abs(fitted[:, 0]) > 1e-12, fitted[:, 0], 1e-12)
        place += np.clip(fitted[:, 1:3] / height[:, None], -size / 2, size / 2)
        stretch *= np.exp(np.clip(fitted[:, 3] / height, -0.25, 0.25))[:, None]
        stretch = np.clip(stretch, 0.4, 2)
        left = values - (fitted.astype(np.float32)[:, None] @ design)[:, 0]
        variance = np.sum(weight * left**2, axis=1) / np.maximum(weight.sum(axis=1) - 10, 1)
        variance = variance + (1e-3 * height) ** 2 + 1e-12
        if step < steps - 1:
            weight = trusted * inlier_weight(left, variance)
    explained = height**2 / np.abs(covariance[:, 0, 0])
    std = np.sqrt(variance * np.abs(covariance[:, 1, 1] + covariance[:, 2, 2]) / 2) / np.abs(height)
    roundness = explained / (explained + variance * np.maximum(weight.sum(axis=1), 1))
    centre = patches.middle + place / squeeze * patches.factor
    return Balls(centre, std * patches.factor, radius * stretch[:, 0], height, roundness)
