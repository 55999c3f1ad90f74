"""The points of a coarse volume, and where the object is expected among them.

The expected power at each point is a Gaussian prior on the volume. It is learnt from the last reconstruction, as in
iteratively reweighted least squares (Gorodnitsky and Rao, IEEE Trans. Signal Process. 45, 1997). That is how a flat
section, or an object with air around it, constrains slow shifts.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.moves import centre_of
from sinocal.markerless.views import Views
from sinocal.support.arrays import Floats, Mask

_LEAST_LAYERS, _MOST_LAYERS = 10, 40
# An object that overfills the detector is modelled to this many times the field's radius, and this share of the way
# to the source.
_REACH, _TO_THE_SOURCE = 2.0, 0.7
# The object's power is smoothed over this share of its own extent, and at least so many cells.
_SMOOTHING, _LEAST_SMOOTHING = 0.3, 0.6
# Points with less than this share of the usual power are left out.
_EMPTY = 0.03


@dataclass(frozen=True, eq=False)
class Lattice:
    """The places along x3, x2 and x1, and the `power` that the object is expected to have at each point."""

    axes: tuple[Floats, Floats, Floats]
    power: Floats

    @classmethod
    def around(cls, views: Views, beam: Cone, cells: float, most_points: float, known: "Lattice | None") -> Self:
        """With so many `cells` across the detector, over all that the views may see."""
        cell = views.width / cells
        radius = (views.width / 2 + abs(centre_of(beam))) * (1 if views.shadow else _REACH)
        radius = min(radius, _TO_THE_SOURCE / (abs(beam.perspective) + 1e-12))
        plane = cell * np.arange(-int(radius / cell), int(radius / cell) + 1)
        heights = np.zeros(1)
        if views.is_stack:
            lift, *leans = np.abs(beam.pose[:, [Pose.VERTICAL_SHIFT, Pose.ROTATION, Pose.NOD, Pose.RISE]]).max(axis=0)
            lean = min(abs(beam.pitch + beam.rise) + abs(beam.tilt) + sum(leans), np.pi / 2)
            reach = lift + views.height / 2 * (1 + radius * abs(beam.perspective)) + radius * np.sin(lean)
            area = np.pi * radius**2 if known is None else known.filled.any(axis=0).sum() * known.cell[1] ** 2
            layers = np.clip(1.5 * most_points / (area / cell**2 + 1), _LEAST_LAYERS, _MOST_LAYERS)
            layer = np.clip(cell, views.height / layers, 2 * views.height / _LEAST_LAYERS)
            heights = layer * np.arange(-int(reach / layer) - 1, int(reach / layer) + 2)
        axes = heights, plane, plane
        power = np.ones([len(axis) for axis in axes], np.float32) if known is None else known._power_at(axes)
        return cls(axes, power * (np.hypot(plane, plane[:, None]) < radius))

    def _power_at(self, axes: tuple[Floats, Floats, Floats]) -> Floats:
        power = self.power
        for index, (new, old) in enumerate(zip(axes, self.axes, strict=True)):
            shares = np.array([np.interp(new, old, row) for row in np.eye(len(old))], np.float32)
            power = np.moveaxis(np.tensordot(shares, power, (0, index)), 0, index)
        return power

    @property
    def cell(self) -> tuple[float, float]:
        """Along the axis and across it."""
        x3, _, x1 = self.axes
        return float(x3[1] - x3[0]) if len(x3) > 1 else 1.0, float(x1[1] - x1[0])

    @property
    def filled(self) -> Mask:
        return np.asarray(self.power > _EMPTY * np.sum(self.power**2) / (self.power.sum() + 1e-30))

    def points(self, which: Mask) -> Floats:
        """(points, 3), as x1, x2 and x3. The layers are staggered, or rays that run along them would stand out."""
        layer, row, column = np.nonzero(which)
        x3, x2, x1 = self.axes
        stagger = (0.7549 * row + 0.5698 * column) % 1 - 0.5 if len(x3) > 1 else 0
        return np.column_stack([x1[column], x2[row], x3[layer] + stagger * self.cell[0]])

    def following(self, squares: Floats, seen: Floats) -> Self:
        """With the power that the object has shown, where it was `seen`. The smoothing has the object's shape."""
        index = np.nonzero(squares)
        if not len(index[0]):
            return self
        spread = _SMOOTHING**2 * np.cov(index, aweights=squares[index], ddof=0) + _LEAST_SMOOTHING**2 * np.eye(3)
        shape = [fft.next_fast_len(size + size // 3, real=True) for size in squares.shape]
        waves = np.meshgrid(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]), indexing="ij", sparse=True)
        exponent = sum(spread[i, j] * waves[i] * waves[j] for i, j in np.ndindex(3, 3))
        kernel = np.exp(-2 * np.pi**2 * exponent, dtype=np.float32)
        inside = tuple(map(slice, squares.shape))
        shown, cover = (np.abs(fft.irfftn(fft.rfftn(part, shape) * kernel, shape)[inside]) for part in (squares, seen))
        power = shown / (cover + 0.02) * (self.power > 0)
        return replace(self, power=power / power.max() + 1e-4 * (self.power > 0))
