"""How much each ray counts in a slice, so that a line which is measured twice counts once.

The weights are smooth, as Parker's are for a short scan and Wang's for a detector that is set off to one side.
"""

import numpy as np
from scipy import ndimage

from sinocal.correct.facing import Facing
from sinocal.support.arrays import Floats, wrapped
from sinocal.support.ramp import shares

# Over this share of its width, or of its arc, a scan's weight fades in.
_FADE = 0.15
# In a parallel beam with the axis nearer the middle than this share of the width, opposite views see the same lines.
_SYMMETRIC = 0.02
# Beyond its edge a view is continued, which is far worse than a measurement and far better than no view at all.
_CONTINUED, _UNSEEN = 1e-4, 1e-15
_DIRECTIONS = 720
# Directions with less than this share of one pass lie outside the scan.
_UNCOVERED = 0.05
# As a cosine: a path that runs more nearly than this along the axis counts less.
_ROUND_THE_AXIS = 0.5


class Redundancy:
    """The detector usually reaches from `low` to `high` across the axis. The views cover an `arc` from its `start`."""

    def __init__(self, facing: Facing) -> None:
        self.facing, ok = facing, facing.calibration.ok
        self.low, self.high = np.median(facing.ends()[:, 0], axis=0).tolist()
        self.share, self.start, self.arc, self.by_ray = np.zeros(len(ok)), 0.0, 0.0, False
        if not facing.turns:
            self.share[ok] = shares(facing.slopes[ok, 0], np.inf)
            return
        around, share = np.sort(facing.angle[ok] % (2 * np.pi)), shares(facing.angle[ok], 2 * np.pi)
        gaps = np.diff(around, append=around[0] + 2 * np.pi)
        self.start = around[(gaps.argmax() + 1) % len(gaps)] - share.mean() / 2
        self.arc = np.inf if share.sum() > 0.97 * 2 * np.pi else 2 * np.pi - gaps.max() + share.mean()
        self.by_ray = facing.point_source or (facing.offset > _SYMMETRIC and self.arc > 1.5 * np.pi)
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
            weight = faded(inside, max(min(_FADE * (self.high - self.low), 2 * overlap), 1)) + _CONTINUED
        if np.isinf(self.arc):
            return weight
        along = (angle - self.start) % (2 * np.pi)
        return weight * (faded(np.minimum(along, self.arc - along), _FADE * self.arc) + _UNSEEN)


class Passes:
    """The same for a path that may pass a slice from one side many times, or never. A view `counts` by its sight of it.

    Each view's source looks `towards` the slice's middle, and moves by a `length` along its `tangent`.
    """

    def __init__(self, towards: Floats, tangent: Floats, length: Floats, sight: Floats, turns: bool) -> None:
        self.towards, self.tangent = (part[:, 0] + 1j * part[:, 1] for part in (towards, tangent))
        self.turns = turns
        if not turns:
            # A source on a ring measures all twice, and one on a line once.
            closed = np.linalg.norm(length @ tangent) < 0.5 * length.sum()
            self.counts = sight / (1 + closed)
            return
        around = np.abs((self.tangent / np.exp(1j * np.angle(self.towards))).imag)
        sight = sight * faded(around, _ROUND_THE_AXIS)
        sight, turn = sight / max(sight.max(), _UNSEEN), length * around / np.maximum(np.abs(self.towards), _UNSEEN)
        self.directions = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
        step, angle = self.directions[1], np.angle(self.towards)
        sums = np.bincount((angle / step).round().astype(int) % _DIRECTIONS, sight * turn / step, _DIRECTIONS)
        passes = ndimage.gaussian_filter1d(sums, max(np.quantile(turn, 0.75) / step, 4), mode="wrap")
        self.counts = sight / np.maximum(np.interp(angle, self.directions, passes, period=2 * np.pi), _UNCOVERED)
        covered = passes > _UNCOVERED
        self.covered = np.clip(2 * passes, 0, 1)
        if not covered.all():
            inside = ndimage.distance_transform_edt(np.tile(covered, 3))[_DIRECTIONS:-_DIRECTIONS]
            self.covered *= faded(inside, max(_FADE * covered.sum(), 1))

    def weights(self, index: int, aside: Floats) -> Floats:
        """For the rays of a view that pass so far from the slice's middle, along the tangent."""
        if not self.turns:
            return np.full(len(aside), self.counts[index])
        angle = np.angle(self.towards[index])
        fan = wrapped(np.angle(self.towards[index] + aside * self.tangent[index]) - angle)
        own, other = (
            np.interp(at, self.directions, self.covered, period=2 * np.pi) for at in (angle, angle + np.pi + 2 * fan)
        )
        return np.asarray(self.counts[index] * (own + _UNSEEN) / (own + _UNSEEN + other))


def faded(inside: Floats, width: float) -> Floats:
    """From 0 at an edge to 1 at this width inside it."""
    return np.sin(np.pi / 2 * np.clip(inside / width, 0, 1)) ** 2
