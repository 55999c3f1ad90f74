"""Reprojection error: how far a wrong geometry makes the rays through a point miss their best common point.

It is what blurs a reconstruction, and it is blind to what only moves or scales the object.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.beams.rays import shadows
from sinocal.markerless.moves import Move, moved, per_pixel, step_of
from sinocal.markerless.views import Views
from sinocal.support.arrays import Floats

_POINTS = 16
# The points fill this radius, in widths of the detector, and this half height, in its heights.
_RADIUS, _HALF_HEIGHT = 0.4, 0.35


@dataclass(frozen=True, eq=False)
class Reprojection:
    """The derivatives of some points' shadows: `by_move` (views, points, 2, moves), `by_point` (…, 2, 3)."""

    by_move: Floats
    by_point: Floats

    @classmethod
    def of(cls, beam: Cone, views: Views) -> Self:
        index = np.arange(_POINTS) + 0.5
        # A spiral in steps of the golden angle fills a disk evenly.
        plane = _RADIUS * views.width * np.sqrt(index / _POINTS) * np.exp(2.4j * index)
        heights = _HALF_HEIGHT * views.height * (index * 1.51 % 2 - 1)
        points = np.column_stack([plane.real, plane.imag, heights])
        matrices = beam.matrices()
        here = shadows(matrices, points)
        small = 1e-3 * per_pixel(views.width)
        others = (moved(beam, step_of(move, np.full(len(beam.pose), small[move]))) for move in Move)
        by_move = np.stack([shadows(other.matrices(), points) - here for other in others], axis=3) / small
        by_point = np.stack([shadows(matrices, points + nudge) - here for nudge in np.eye(3)], axis=3)
        # A sinogram sees nothing of what happens along the axis.
        seen = np.array([[1.0], [float(views.is_stack)]])
        return cls(by_move * seen, by_point * seen)

    def squares(self, steps: Floats, across_only: bool = False) -> Floats:
        """For each view the mean square error in px², summed over steps (n, views, moves)."""
        views, points = self.by_move.shape[:2]
        motion = self.by_move.reshape(views, 2 * points, -1) @ steps.transpose(1, 2, 0)
        motion = motion.reshape(views, points, 2, -1).swapaxes(0, 1).reshape(points, 2 * views, -1)
        design = self.by_point.swapaxes(0, 1).reshape(points, 2 * views, 3)
        normal = design.swapaxes(1, 2) @ design + 1e-6 * np.eye(3)
        left = motion - design @ (np.linalg.inv(normal) @ (design.swapaxes(1, 2) @ motion))
        left = left.reshape(points, views, 2, -1)[:, :, : 1 if across_only else 2]
        return np.asarray(np.sum(left**2, axis=(0, 2, 3)) / points)

    def rms(self, step: Floats) -> float:
        """The error of one step, in px."""
        return float(np.sqrt(self.squares(step[None]).mean()))

    def of_scatter(self, move: Move) -> float:
        """The error where this move scatters by 1 from view to view."""
        return float(np.sqrt(2 * np.mean(self.by_move[..., move] ** 2)))
