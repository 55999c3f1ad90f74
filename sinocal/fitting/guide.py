"""What a view's neighbours say of its pose."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.axis import sinusoids
from sinocal.beams.beam import Beam, Pose
from sinocal.model import Freedom
from sinocal.support.arrays import Floats, Ints, Mask, median, robust_std
from sinocal.support.chance import significant_stds

# An ok view may have a wide error bar, but no second likely angle this far from its own.
FAR_ANGLE = np.radians(0.8)
# A stage can jump, so even a certain guide yields to a few clear shadows.
_MOST_GUIDE_COST = 40.0
_LEAST_GUIDE_PX = 1.5
# Views follow a course if they keep to it within this share of the scan's range, or of half a turn.
_ON_COURSE = 0.03
# In views. The cost of finding an excursion grows with the square of this.
_LONGEST_EXCURSION = 15


@dataclass(frozen=True, eq=False)
class Guide:
    """What the neighbours say of each view's angle or source, and how far off that usually is."""

    expected: Floats
    spread: Floats

    def select(self, views: Ints) -> "Guide":
        """The given views only."""
        return Guide(self.expected[views], self.spread[views])

    def cost(self, beam: Beam, pose: Floats, views: Ints, may_jump: Mask | bool = True) -> Floats:
        """The χ² of poses (views, candidates, P). It is bounded for those that may have jumped."""
        off = beam.apart(pose[..., Pose.STEPPED], self.expected[views, None]) / self.spread[views, None]
        return np.minimum(off**2, np.where(may_jump, _MOST_GUIDE_COST, np.inf))


def guide_from(beam: Beam, solved: Mask, abscissa: Floats) -> Guide | None:
    """Interpolate the solved views along `abscissa`, if they are unknown and prove to follow it smoothly."""
    order = np.flatnonzero(solved)[np.argsort(abscissa[solved], kind="stable")]
    if not beam.finds(Freedom.STEPPED) or len(order) < 6 or np.ptp(abscissa[order]) == 0:
        return None
    x = abscissa[order]
    y = _unwrapped(beam, beam.pose[order, Pose.STEPPED])
    scatter = robust_std(np.append(np.interp(x[1:-1:2], x[::2], y[::2]) - y[1:-1:2], 0))
    extent = min(float(np.ptp(y)), np.pi if beam.TURNS else np.inf)
    if scatter > _ON_COURSE * extent:
        return None
    rate = median((y[3:] - y[:-3]) / np.maximum(x[3:] - x[:-3], 1e-30))
    # A stage that jumps stays there. A short run of views that leaves the course and comes back is in a wrong pose.
    lag = y - rate * x
    course = _medoids(beam, lag, int(np.clip(len(x) // 30, 2, _LONGEST_EXCURSION)))
    lag = np.where(np.abs(beam.apart(lag, course)) > _ON_COURSE * extent, course, lag)
    lag = _unwrapped(beam, _medoids(beam, lag, 2))
    after = np.clip(np.searchsorted(x, abscissa), 1, len(x) - 1)
    gap = np.minimum(np.abs(abscissa - x[after]), np.abs(abscissa - x[after - 1]))
    spread = 2 * scatter + 0.15 * np.abs(rate) * gap + _LEAST_GUIDE_PX / max(beam.leverage(), 1e-3)
    return Guide(np.interp(abscissa, x, lag) + rate * abscissa, spread)


def _medoids(beam: Beam, values: Floats, reach: int) -> Floats:
    """A running median that suits angles: the most central of the values within `reach` of each."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)
    remoteness = np.abs(beam.apart(windows[:, :, None], windows[:, None])).sum(axis=2)
    return windows[np.arange(len(values)), remoteness.argmin(axis=1)]


def jitter(beam: Beam, used: Mask) -> Floats:
    """The shifts less what a move of the origin would give, fitted to the views that lie nearest to that."""
    stepped, shift = beam.pose[:, Pose.STEPPED], beam.pose[:, Pose.shifts(beam.DIMENSIONS)]
    basis, near = sinusoids(stepped) if beam.TURNS else np.ones((len(used), 1)), used
    for _ in range(3):
        off = shift - basis @ np.linalg.lstsq(basis[near], shift[near])[0]
        distance = np.linalg.norm(off, axis=1)
        near = used & (distance <= 2 * robust_std(distance[used]))
    return off


def near_one_centre(beam: Beam, used: Mask, radius: float) -> Mask:
    """The views whose shifts are no outliers, as all must be on a steady stage."""
    distance = np.linalg.norm(jitter(beam, used), axis=1)
    return used & (distance <= significant_stds(len(used)) * robust_std(distance[used]) + radius / 4)


def _unwrapped(beam: Beam, values: Floats) -> Floats:
    return values[0] + np.append(0, np.cumsum(beam.apart(values[1:], values[:-1])))
