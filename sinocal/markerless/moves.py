"""The ways in which a view's geometry can be off, and what each does to the beam and to the images.

Every beam is held as a `Cone` here: a parallel one has no perspective, and a sinogram is its middle row.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import product

import numpy as np
from scipy import ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.views import Views
from sinocal.support.arrays import Floats

# A derivative of the fourth order. That of the second is too flat for fine detail, so steps would overshoot.
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12


class Move(IntEnum):
    """The columns of a step (views, moves). Those from `PERSPECTIVE` on are the same in all views."""

    ACROSS = 0  # a shift across the axis, in px
    ALONG = 1  # a shift along it
    ROLL = 2  # a rotation in the detector's plane, whose mean is the axis' tilt
    ZOOM = 3  # the logarithm of the magnification
    TURN = 4  # the stage's angle
    PERSPECTIVE = 5  # one over the source's distance
    ELEVATION = 6  # of the central ray: the source's row in a cone, and the axis' pitch in a parallel beam
    SLANT = 7  # of the detector, from facing the axis
    SHADING = 8  # a gain that grows across the detector. It moves no shadow, but passes for a move.


_IN_THE_PLANE = (Move.ACROSS, Move.ALONG, Move.ROLL, Move.ZOOM)
_SHIFTS = [Move.ACROSS, Move.ALONG]
_OWN = {Move.ROLL: Pose.ROTATION, Move.ZOOM: Pose.LOG_MAGNIFICATION, Move.TURN: Pose.STEPPED}


def axes_of(tilt: float) -> Floats:
    """As rows, the directions across and along the axis in (u, w)."""
    return np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])


def steady_beam(angle: Floats, centre: float = 0.0, tilt: float = 0.0, perspective: float = 0.0) -> Cone:
    """With the axis `centre` px from the detector's middle, and the detector facing it."""
    pose = np.zeros((len(angle), len(Cone.POSE)))
    pose[:, Pose.STEPPED] = angle
    pose[:, Pose.BOTH_SHIFTS] = centre * axes_of(tilt)[0]
    return Cone(pose, np.zeros((0, 3)), tilt, perspective=perspective, slant=-perspective * centre)


def angles_of(beam: Cone) -> Floats:
    return beam.pose[:, Pose.STEPPED]


def shifts_of(beam: Cone) -> Floats:
    """(views, 2): across and along the axis."""
    return beam.pose[:, Pose.BOTH_SHIFTS] @ axes_of(beam.tilt).T


def centre_of(beam: Cone) -> float:
    """The axis' mean distance from the detector's middle."""
    return float(shifts_of(beam)[:, 0].mean())


def slant_of(beam: Cone) -> float:
    """How far the detector is turned from facing the axis."""
    return beam.slant + beam.perspective * centre_of(beam)


def turned(beam: Cone, quarters: int) -> Cone:
    """On a detector that is turned by so many quarters."""
    turn = quarters * np.pi / 2
    pose = beam.pose.copy()
    pose[:, Pose.BOTH_SHIFTS] = pose[:, Pose.BOTH_SHIFTS] @ axes_of(turn)
    return replace(beam, pose=pose, tilt=beam.tilt + turn)


def with_elevation_as_pitch(beam: Cone) -> Cone:
    """A parallel beam keeps its shadows, which are then those of a sample of another height."""
    sine = np.sin(beam.pitch) + beam.rise * np.cos(beam.pitch)
    return replace(beam, pitch=float(np.arcsin(np.clip(sine, -1, 1))), rise=0.0)


def moved(beam: Cone, step: Floats) -> Cone:
    """After a step (views, moves). The shifts are held against the axis, and so turn with its tilt."""
    mean = step.mean(axis=0)
    tilt = beam.tilt + float(mean[Move.ROLL])
    pose = beam.pose.copy()
    pose[:, Pose.BOTH_SHIFTS] = (shifts_of(beam) + step[:, _SHIFTS]) @ axes_of(tilt)
    pose[:, list(_OWN.values())] += step[:, list(_OWN)]
    pose[:, Pose.ROTATION] -= mean[Move.ROLL]
    perspective = beam.perspective + float(mean[Move.PERSPECTIVE])
    other = replace(beam, pose=pose, tilt=tilt, perspective=perspective, rise=beam.rise + float(mean[Move.ELEVATION]))
    return replace(other, slant=slant_of(beam) + float(mean[Move.SLANT]) - perspective * centre_of(other))


def with_shifts(beam: Cone, shifts: Floats | float) -> Cone:
    """Moved across and along the axis, by (views, 2) or by one pair for all."""
    step = np.zeros((len(beam.pose), len(Move)))
    step[:, _SHIFTS] = shifts
    return moved(beam, step)


def step_between(beam: Cone, other: Cone) -> Floats:
    """The step that leads from one to the other."""
    step = np.zeros((len(beam.pose), len(Move)))
    step[:, _SHIFTS] = shifts_of(other) - shifts_of(beam)
    step[:, list(_OWN)] = (other.pose - beam.pose)[:, list(_OWN.values())]
    step[:, Move.ROLL] += other.tilt - beam.tilt
    step[:, Move.PERSPECTIVE] = other.perspective - beam.perspective
    step[:, Move.ELEVATION] = other.rise - beam.rise
    step[:, Move.SLANT] = slant_of(other) - slant_of(beam)
    return step


def step_of(move: Move, amounts: Floats) -> Floats:
    """A step (…, views, moves) in this move alone."""
    return amounts[..., None] * np.eye(len(Move))[move]


def per_pixel(width: float) -> Floats:
    """How much of each move shifts a shadow at the edge of so wide a field by about a pixel."""
    return np.asarray((2 / width) ** np.array([0, 0, 1, 1, 1, 2, 1, 1, 2]))


def upright(views: Views, beam: Cone, reach: float) -> Views:
    """On a virtual detector that faces the axis, which stands upright in its middle. It extends `reach` px each way."""
    count = int(reach / views.pixel)
    placing = np.tile(np.eye(3), (len(beam.pose), 1, 1))
    placing[:, :2, :2] = axes_of(beam.tilt).T * np.exp(beam.pose[:, Pose.LOG_MAGNIFICATION, None, None])
    placing[:, :2, 2] = beam.pose[:, Pose.BOTH_SHIFTS]
    slant = slant_of(beam)
    facing = np.array([[1, 0, 0], [slant * beam.rise, 1, 0], [-slant * beam.perspective, 0, 1]])
    return views.warped(placing @ facing, np.arange(-count, count + 1) * views.pixel)


def derivative(images: Floats, axis: int, spacing: float) -> Floats:
    """Along an axis whose samples lie so far apart."""
    return np.asarray(ndimage.correlate1d(images, _DERIVATIVE / spacing, axis=axis, mode="nearest"))


def flows(images: Floats, grid: Views, moves: Sequence[Move], beam: Cone | None = None) -> dict[Move, Floats]:
    """The derivatives of images by those of these moves that act within the detector's plane.

    The images are upright, unless the `beam` says where their axis lies.
    """
    u, w = grid.u.astype(np.float32), grid.w[:, None].astype(np.float32)
    by_u = derivative(images, 2, grid.pixel)
    by_w = derivative(images, 1, grid.row_height) if grid.is_stack else np.zeros_like(images)
    across, along = by_u, by_w
    if beam is not None:
        s, t = beam.pose[:, Pose.BOTH_SHIFTS].T[..., None, None].astype(np.float32)
        u, w = u - s, w - t
        across, along = (np.float32(x) * by_u + np.float32(y) * by_w for x, y in axes_of(beam.tilt))
    flow = {
        Move.ACROSS: lambda: across,
        Move.ALONG: lambda: along,
        Move.ROLL: lambda: w * by_u - u * by_w,
        Move.ZOOM: lambda: u * by_u + w * by_w,
        Move.SHADING: lambda: u * images,
    }
    return {move: flow[move]() for move in moves if move in flow}


def second_derivatives(
    views: int, changes: dict[Move, Floats], pulls: dict[Move, Floats], moves: Sequence[Move]
) -> Floats:
    """(views, moves, moves): the part of a Hessian that Gauss–Newton leaves out, by partial integration.

    It takes the `flows` of the views, and those of the cost's gradient by the pixels. Noise looks sensitive to a move,
    but costs the same wherever it lies, and this term takes that out.
    """
    second = np.zeros((views, len(moves), len(moves)))
    for first, other in product([move for move in moves if move in _IN_THE_PLANE], repeat=2):
        second[:, moves.index(first), moves.index(other)] = -np.einsum("vrc,vrc->v", pulls[first], changes[other])
    return (second + second.swapaxes(1, 2)) / 2
