"""The shapes of a sinogram's shadows: blurred disks, and what the scan shows beyond those."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from sinocal.model.shadow import Profile, disk_profile, reach
from sinocal.support.arrays import Floats, Ints

# How far beyond a disk's own reach a fringe is followed.
DETAIL_REACH_PX = 6
# The same for a smear, in its own lengths.
TAIL_REACH = 4


@dataclass(frozen=True, eq=False)
class Shapes:
    """Kinds of shadow: a radius in pixels and a peak attenuation for each, and the blur they share.

    Where a disk does not fit, a kind's `detail` is added to it: a curve of the distance in radii, in heights.
    A section that is not round has an `oval`, whose product with exp(2iα) is the relative change of its squared width.
    The detector may then smear the light of all shadows together, by `tail` pixels to the right.
    """

    radius: Floats
    height: Floats
    blur: float
    detail: "tuple[scipy.interpolate.CubicSpline | None, ...]" = ()
    oval: tuple[complex, ...] = ()
    tail: float = 0.0

    def __len__(self) -> int:
        return len(self.radius)

    def select(self, keep: Ints) -> "Shapes":
        """The given kinds only."""
        detail, oval = (
            tuple(self.detail[k] for k in keep if self.detail),
            tuple(self.oval[k] for k in keep if self.oval),
        )
        return Shapes(self.radius[keep], self.height[keep], self.blur, detail, oval, self.tail)

    @property
    def mean_radius(self) -> Floats:
        """Kinds of one mass and nearly one size are an oval seen from several sides, and share their mean radius."""
        mass, size = np.log(self.radius * np.abs(self.height)), np.log(self.radius)
        apart = np.abs(size[:, None] - size)
        near = (np.abs(mass[:, None] - mass) <= np.minimum(0.12, 0.6 * apart)) & (apart < 0.31)
        family = np.linalg.matrix_power(near, len(self))
        return np.where(family.sum(axis=1) > 1, np.exp(family @ size / family.sum(axis=1)), self.radius)

    def reach(self, radius: float) -> int:
        """How many pixels from its centre a shadow of this radius still shows."""
        return reach(radius, self.blur) + int(TAIL_REACH * abs(self.tail)) + DETAIL_REACH_PX * any(self.detail)

    @cached_property
    def profile(self) -> Profile:
        """Each kind's shadow at unit height, where it stands alone."""
        return self.sharp.with_tail(self.height, self.tail) if self.tail else self.sharp

    @cached_property
    def sharp(self) -> Profile:
        """The same before any smear."""
        profile = disk_profile(self.radius, self.blur, self.reach(self.radius.max()))
        for row, radius, curve in zip(profile.table, self.radius, self.detail, strict=False):
            if curve is not None:
                row[2:-2] += np.nan_to_num(curve(profile.distances[2:-2] / radius, extrapolate=False))
        return profile

    def reframed(self, old: Floats, new: Floats) -> "Shapes":
        """With the same widths in the same views, whose angles are now counted from elsewhere or the other way."""
        same, mirrored = (np.exp(2j * (sign * old - new)).mean() for sign in (1, -1))
        oval = np.array(self.oval) * same if abs(same) > abs(mirrored) else np.conj(self.oval) * mirrored
        return replace(self, oval=tuple(oval))

    def widths(self, angle: Floats) -> Floats:
        """Each kind's width at these angles over its mean width, as (angles, kinds). Its height falls in proportion."""
        oval = np.array(self.oval or np.zeros(len(self)))
        return np.sqrt(1 + np.real(np.exp(2j * angle)[:, None] * oval))
