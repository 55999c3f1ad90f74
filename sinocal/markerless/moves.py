"""The ways in which a view's geometry can be off, and the blur that each leaves.

Every beam is held as a `Cone` here: a parallel one has no perspective, and a line of pixels is its middle row.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.beams.rays import shadows
from sinocal.markerless.frames import Frames
from sinocal.support.arrays import Floats

_CLOUD_POINTS = 24
# The cloud's radius in widths, and its half height in heights.
_CLOUD_RADIUS, _CLOUD_HEIGHT = 0.4, 0.35


class Move(IntEnum):
    """The columns of a step (views, moves). Those from `PERSPECTIVE` on are the same in all views.

    `SHADING` is a gain that grows across the detector. It moves no shadow, but passes for a move.
    """

    ACROSS = 0
    ALONG = 1
    ZOOM = 2
    TURN = 3
    ROLL = 4
    PERSPECTIVE = 5
    RISE = 6
    SLANT = 7
    SHADING = 8


_IN_POSE = [Pose.SHIFT, Pose.VERTICAL_SHIFT, Pose.LOG_MAGNIFICATION, Pose.STEPPED, Pose.ROTATION]


def steady_beam(angle: Floats, centre: float = 0.0, tilt: float = 0.0, perspective: float = 0.0) -> Cone:
    """With the axis `centre` px from the detector's middle, and the detector facing it."""
    pose = np.zeros((len(angle), len(Cone.POSE)))
    pose[:, Pose.STEPPED], pose[:, Pose.BOTH_SHIFTS] = angle, centre * np.array([np.cos(tilt), -np.sin(tilt)])
    return Cone(pose, np.zeros((0, 3)), tilt, perspective=perspective, slant=-perspective * centre)


def centre_of(beam: Cone) -> float:
    """The axis' mean distance from the detector's middle."""
    return float(beam.pose[:, Pose.BOTH_SHIFTS].mean(axis=0) @ [np.cos(beam.tilt), -np.sin(beam.tilt)])


def steadied(frames: Frames, beam: Cone) -> tuple[Frames, Cone]:
    """The views without their own shifts, and the steady beam that they then have."""
    steady = beam.with_pose(steady_beam(beam.pose[:, Pose.STEPPED], centre_of(beam), beam.tilt).pose)
    across, along = (beam.pose - steady.pose)[:, Pose.BOTH_SHIFTS].T
    return frames.resampled(across, along, 0.0), steady


def slant_of(beam: Cone) -> float:
    """How far the detector is turned from facing the axis."""
    return beam.slant + beam.perspective * centre_of(beam)


def turned(beam: Cone, quarters: int) -> Cone:
    """On a detector that is turned by so many quarters."""
    turn, pose = quarters * np.pi / 2, beam.pose.copy()
    pose[:, Pose.BOTH_SHIFTS] = pose[:, Pose.BOTH_SHIFTS] @ [
        [np.cos(turn), -np.sin(turn)],
        [np.sin(turn), np.cos(turn)],
    ]
    return replace(beam, pose=pose, tilt=beam.tilt + turn)


def facing(beam: Cone) -> Cone:
    """With the rays' rise counted to the pitch. A parallel beam keeps its shadows, of a sample of another height."""
    sine = np.sin(beam.pitch) + beam.rise * np.cos(beam.pitch)
    return replace(beam, pitch=float(np.arcsin(np.clip(sine, -1, 1))), rise=0.0)


def moved(beam: Cone, step: Floats) -> Cone:
    """After a step (views, moves). A view rolls about its origin's shadow, and the mean roll is the tilt."""
    mean, pose = step.mean(axis=0), beam.pose.copy()
    pose[:, _IN_POSE] += step[:, : len(_IN_POSE)]
    pose[:, Pose.ROTATION] -= mean[Move.ROLL]
    tilt, perspective, rise = (
        np.array([beam.tilt, beam.perspective, beam.rise]) + mean[Move.ROLL : Move.SLANT]
    ).tolist()
    other = replace(beam, pose=pose, tilt=tilt, perspective=perspective, rise=rise)
    return replace(other, slant=slant_of(beam) + float(mean[Move.SLANT]) - perspective * centre_of(other))


def step_between(beam: Cone, other: Cone) -> Floats:
    """The step that leads from one to the other."""
    step = np.zeros((len(beam.pose), len(Move)))
    step[:, : len(_IN_POSE)] = (other.pose - beam.pose)[:, _IN_POSE]
    ends = np.array([[end.tilt, end.perspective, end.rise, slant_of(end)] for end in (beam, other)])
    step[:, Move.ROLL : Move.SHADING] += ends[1] - ends[0]
    return step


def step_of(move: Move, amounts: Floats) -> Floats:
    """A step (…, views, moves) in this move alone."""
    return amounts[..., None] * np.eye(len(Move))[move]


def per_pixel(frames: Frames) -> Floats:
    """How much of each move shifts a shadow at the field's edge by about a pixel."""
    return np.asarray((2 / frames.width) ** np.array([0, 0, 1, 1, 1, 2, 1, 1, 2]))


@dataclass(frozen=True, eq=False)
class Blur:
    """How far a step makes the rays through points all over the field miss their best common points.

    `by_move` (views, points, 2, moves) and `by_point` (views, points, 2, 3) are the shadows' derivatives.
    """

    by_move: Floats
    by_point: Floats

    @classmethod
    def of(cls, beam: Cone, frames: Frames) -> Self:
        index = np.arange(_CLOUD_POINTS) + 0.5
        # A sunflower's seeds fill a disk evenly.
        plane = _CLOUD_RADIUS * frames.width * np.sqrt(index / _CLOUD_POINTS) * np.exp(2.4j * index)
        cloud = np.column_stack([plane.real, plane.imag, _CLOUD_HEIGHT * frames.height * (index * 1.51 % 2 - 1)])
        matrices, small = beam.matrices(), 1e-3 * per_pixel(frames)
        here, ones = shadows(matrices, cloud), np.ones(len(beam.pose))
        others = (moved(beam, step_of(move, small[move] * ones)).matrices() for move in Move)
        by_move = np.stack([shadows(other, cloud) - here for other in others], axis=3) / small
        by_point = np.stack([shadows(matrices, cloud + nudge) - here for nudge in np.eye(3)], axis=3)
        # A line of pixels sees nothing of what happens along the axis.
        seen = np.array([[1.0], [frames.stack]])
        return cls(by_move * seen, by_point * seen)

    def squares(self, steps: Floats) -> Floats:
        """For each view the mean square miss, in px², over steps (n, views, moves)."""
        views, points = self.by_move.shape[:2]
        moves = (self.by_move.reshape(views, 2 * points, -1) @ steps.transpose(1, 2, 0)).reshape(views, points, 2, -1)
        motion, design = (part.swapaxes(0, 1).reshape(points, 2 * views, -1) for part in (moves, self.by_point))
        normal = design.swapaxes(1, 2) @ design + 1e-6 * np.eye(3)
        left = motion - design @ np.linalg.solve(normal, design.swapaxes(1, 2) @ motion)
        return np.asarray(2 * np.mean(left.reshape(points, views, -1) ** 2, axis=(0, 2)))

    def __call__(self, step: Floats) -> float:
        """The RMS miss of one step, in px."""
        return float(np.sqrt(self.squares(step[None]).mean()))

    def of_scatter(self, move: Move) -> float:
        """The RMS miss where this move scatters by 1 from view to view."""
        return float(np.sqrt(2 * np.mean(self.by_move[..., move] ** 2)))
