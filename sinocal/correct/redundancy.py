"""How much each ray counts in a slice, so that a line which is measured twice counts once.

The weights are smooth, as Parker's are for a short scan and Wang's for a detector that is set off to one side.
"""

import numpy as np

from sinocal.correct.facing import Facing
from sinocal.support.arrays import Floats
from sinocal.support.ramp import shares

# Over this share of its width, or of its arc, a scan's weight fades in.
_FADE = 0.15
# In a parallel beam with the axis nearer the middle than this share of the width, opposite views see the same lines.
_SYMMETRIC = 0.02
# Beyond its edge a view is continued, which is far worse than a measurement and far better than no view at all.
_CONTINUED, _UNSEEN = 1e-4, 1e-15


class Redundancy:
    """The detector usually reaches from `low` to `high` across the axis. The views cover an `arc` from its `start`."""

    def __init__(self, facing: Facing) -> None:
        self.facing, ok = facing, facing.calibration.ok
        self.low, self.high = np.median(facing.ends()[:, 0], axis=0).tolist()
        self.offset = abs(self.low + self.high) / 2 / (self.high - self.low)
        self.share, self.start, self.arc, self.by_ray = np.zeros(len(ok)), 0.0, 0.0, False
        if not facing.turns:
            self.share[ok] = shares(facing.slopes[ok, 0], np.inf)
            return
        around, share = np.sort(facing.angle[ok] % (2 * np.pi)), shares(facing.angle[ok], 2 * np.pi)
        gaps = np.diff(around, append=around[0] + 2 * np.pi)
        self.start = around[(gaps.argmax() + 1) % len(gaps)] - share.mean() / 2
        self.arc = np.inf if share.sum() > 0.97 * 2 * np.pi else 2 * np.pi - gaps.max() + share.mean()
        self.by_ray = facing.point_source or (self.offset > _SYMMETRIC and self.arc > 1.5 * np.pi)
        self.share[ok] = share if self.by_ray else shares(facing.angle[ok], np.pi)

    def weights(self, view: int, u: Floats) -> Floats:
        """The angle that each ray of a view stands for."""
        if not self.by_ray:
            return np.full(len(u), self.share[view])
        angle, fan = self.facing.angle[view], np.arctan(self.facing.nearness[view] * u)
        own, other = self._covered(angle, u), self._covered(angle + np.pi + 2 * fan, -u)
        return self.share[view] * own / (own + other)

    def _covered(self, angle: Floats, u: Floats) -> Floats:
        """How far inside the scan a ray lies, from nearly 0 to 1."""
        overlap = min(-self.low, self.high)
        weight: Floats = np.ones(len(u))
        if abs(self.low + self.high) > 1:
            # Only the nearer edge fades: beyond the other one, no opposite view could take over.
            inside = overlap + u * np.sign(self.low + self.high)
            weight = _faded(inside, max(min(_FADE * (self.high - self.low), 2 * overlap), 1)) + _CONTINUED
        if np.isinf(self.arc):
            return weight
        along = (angle - self.start) % (2 * np.pi)
        return weight * (_faded(np.minimum(along, self.arc - along), _FADE * self.arc) + _UNSEEN)


def _faded(inside: Floats, width: float) -> Floats:
    return np.sin(np.pi / 2 * np.clip(inside / width, 0, 1)) ** 2
