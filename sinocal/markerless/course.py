"""What the views were meant to do, and the ways in which a scan may depart from that."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Move, steady_beam, step_between
from sinocal.markerless.parabola import Modes
from sinocal.model.hypothesis import OTHER_COURSE
from sinocal.support.arrays import Floats, Ints

# The share by which a stage's travel, or an arm's swing, may be off in size or in direction.
_ASKEW = 0.04
# A travel counts from this share of the detector's width on, and a swing from this angle.
_TRAVEL, _SWING = 0.02, np.radians(0.5)
# A mode of which a move of the object leaves less than this share is no mode.
_UNSEEN = 0.01


@dataclass(frozen=True, eq=False)
class Course:
    """The nominal `beam`, and each view's `progress`: the angle that has been travelled on the way to it.

    One that a start has `stated` also says where the detector and the source's side are.
    """

    beam: Cone
    progress: Floats
    stated: bool = False

    @classmethod
    def circle(cls, angle: Floats) -> Self:
        return cls(steady_beam(angle), angle)

    @property
    def side(self) -> float:
        """The source's, or 0 if that is not known."""
        return float(np.sign(self.beam.perspective)) * self.stated

    def among(self, views: Ints) -> Self:
        return replace(self, beam=self.beam.with_pose(self.beam.pose[views]), progress=self.progress[views])

    def departure(self, beam: Cone) -> Floats:
        """The step (views, moves) from here to there."""
        return step_between(self.beam, beam)

    def unseen(self, move: Move) -> Floats:
        """Orthonormal (views, n): what moving the object does to the shifts. Two ways go across the axis, one along."""
        matrices = self.beam.matrices()
        across, along = (matrices[:, :2, :3] - matrices[:, :2, 3:] * matrices[:, 2:, :3]).swapaxes(0, 1)
        shapes, sizes, ways = np.linalg.svd(across, full_matrices=False)
        if move is Move.ACROSS:
            return np.asarray(shapes[:, :2][:, sizes[:2] > _UNSEEN * sizes[0]])
        lift = along @ ways[2]
        return np.asarray(lift[:, None] / (np.linalg.norm(lift) + 1e-30))[:, : move is Move.ALONG]

    def travels(self, frames: Frames) -> Floats:
        """(views, n), in px: the shifts of a helix or of a source on a line, along their own principal axes."""
        shifts = self.beam.pose[:, Pose.BOTH_SHIFTS]
        shapes, sizes, _ = np.linalg.svd(shifts - shifts.mean(axis=0), full_matrices=False)
        return np.asarray((shapes * sizes)[:, sizes > _TRAVEL * frames.width * np.sqrt(len(shifts))])

    def placements(self, move: Move, beam: Cone, frames: Frames, steady: bool) -> list[Modes]:
        """The modes of a shift that even a steady stage has: the detector's offset, and a travel that runs askew.

        Where a drift can make up for it, each is less the move of the object that is most like it.
        """
        unseen, found = self.unseen(move), []
        off = self.departure(beam)[:, move]
        for index, shape in enumerate([np.ones(len(off)), *self.travels(frames).T]):
            seen = shape - unseen @ (unseen.T @ shape)
            if np.linalg.norm(seen) > _UNSEEN * np.linalg.norm(shape):
                std = _ASKEW if index else frames.width / 4
                now = (off - off.mean()) @ seen / (seen @ seen) if index else off.mean() * self.stated
                found.append(Modes.one(move, shape if steady else seen, std, now))
        return found

    def swings(self) -> list[Modes]:
        """Held modes, in which a sample that rocks on purpose does so further than was meant."""
        pose = self.beam.pose
        shapes = (Move.RISE, pose[:, Pose.NOD] + pose[:, Pose.RISE]), (Move.ROLL, pose[:, Pose.ROTATION])
        return [
            Modes.one(move, shape - shape.mean(), _ASKEW, effect=OTHER_COURSE)
            for move, shape in shapes
            if shape.std() > _SWING
        ]
