"""The one forward model: where a point's shadow falls. Angles are in radians here.

Per-view arguments have shape (views,) or are scalars; `points` has shape (points, 2) or (points, 3);
results have shape (views, points). All lengths of one call share one unit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sinocal.arrays import Floats


@dataclass(frozen=True)
class Detector:
    """A detector's size in pixels, and the size of a pixel in the rig's unit."""

    columns: int
    rows: int = 1
    pixel_size: float = 1.0

    @property
    def middle_column(self) -> float:
        """The column at which u = 0."""
        return (self.columns - 1) / 2

    @property
    def middle_row(self) -> float:
        """The row at which w = 0."""
        return (self.rows - 1) / 2


def _per_view(values: ArrayLike) -> Floats:
    return np.atleast_1d(np.asarray(values, dtype=float))[..., None]


def project_parallel(points: Floats, angle: ArrayLike, shift: ArrayLike = 0.0) -> Floats:
    """u = x1·cos α + x2·sin α + s."""
    alpha = _per_view(angle)
    return points[:, 0] * np.cos(alpha) + points[:, 1] * np.sin(alpha) + _per_view(shift)


def project_fan(points: Floats, distance: float, source: ArrayLike, shift: ArrayLike = 0.0) -> Floats:
    """u = (x2·D − x1·λ)/(D − x1) + s, with the detector on x1 = 0 and the source at (D, λ)."""
    x1, x2 = points[:, 0], points[:, 1]
    return (x2 * distance - x1 * _per_view(source)) / (distance - x1) + _per_view(shift)


def fan_stretch(points: Floats, distance: float, source: ArrayLike, slant: float = 0.0) -> Floats:
    """A small disk's shadow over its true size: its magnification, widened where the ray is oblique.

    A shear of the frame hides a common slope of all rays, which `slant` gives back.
    """
    depth = distance - points[:, 0]
    return distance / depth * np.hypot(1.0, (points[:, 1] - _per_view(source)) / depth + slant)


def project_parallel_3d(
    points: Floats,
    angle: ArrayLike,
    shift: ArrayLike = 0.0,
    vertical_shift: ArrayLike = 0.0,
    *,
    tilt: ArrayLike = 0.0,
    pitch: float = 0.0,
    magnification: ArrayLike = 1.0,
) -> tuple[Floats, Floats]:
    """(u, w) for an axis turned by `tilt` in the detector's plane and by `pitch` out of it."""
    across = project_parallel(points, angle)
    depth = project_parallel(points, np.asarray(angle) + np.pi / 2)
    along = points[:, 2] * np.cos(pitch) + depth * np.sin(pitch)
    tau, scale = _per_view(tilt), _per_view(magnification)
    u = scale * (across * np.cos(tau) + along * np.sin(tau)) + _per_view(shift)
    w = scale * (along * np.cos(tau) - across * np.sin(tau)) + _per_view(vertical_shift)
    return u, w
