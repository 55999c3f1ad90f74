"""A trajectory's own frame, whatever frame its vectors came in, and the trajectory as a `Cone` with a pose per view."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.beams.vectors import enlarged, translated, unit
from sinocal.model import Trajectory
from sinocal.support.arrays import Floats, wrapped

# A detector turns if its directions vary by this share of the rays' variance.
_TURNING = 0.1
# A sample that rocks by more than this has no one axis, and takes the frame's own if that is within the second angle.
_ROCKING, _NEAR_AN_AXIS = np.radians(2), np.radians(30)
# A detector whose normal comes this near to the axis shows no angle.
_ALONG_THE_AXIS = 0.9
# One whose normal is off the axis by less than this angle was meant to be square to it.
_SQUARE = 3e-4
# Views in order are usually nearer to each other than this.
_JUMP = np.radians(25)


def upright(vectors: Floats, point_source: bool, dimensions: int) -> Trajectory:
    """From vectors in square pixels."""
    first, middle, u, w = vectors.swapaxes(0, 1)
    frames = unit(np.stack([u, w, np.cross(u, w)], axis=1))
    central = unit(middle - first if point_source else first)
    turns = bool(frames.var(axis=0).sum() > _TURNING * central.var(axis=0).sum())
    origin = _middle_of_field(frames * turns, middle, central)
    towards = unit(origin - first) if point_source else central
    axis = _axis(frames.reshape(len(frames), -1, 3) if turns else towards[:, None]) if dimensions == 2 else np.eye(3)[2]
    axes = Rotation.align_vectors([np.eye(3)[2]], [axis])[0].as_matrix()
    normals, towards = frames[:, 2] @ axes.T, towards @ axes.T
    if not turns or np.abs(normals[:, 2]).max() > _ALONG_THE_AXIS:
        normals = towards * np.sign(np.sum(towards * normals))
    angle = _unwound(np.arctan2(normals[:, 0], -normals[:, 1]))
    own = translated(vectors, -origin, point_source) @ axes.T
    return Trajectory(own, point_source, dimensions, angle, turns, axes, origin)


def _unwound(angle: Floats) -> Floats:
    """Views that jump about show no whole turns. They get one turn, which ends at their widest gap."""
    steps = wrapped(np.diff(angle))
    if (steps > 0).all() or (steps < 0).all() or np.median(np.abs(steps)) < _JUMP:
        return np.asarray(np.unwrap(angle))
    around = np.sort(angle)
    first = around[np.diff(around, prepend=around[-1] - 2 * np.pi).argmax()]
    return np.asarray(first + (angle - first) % (2 * np.pi))


def _middle_of_field(frames: Floats, middle: Floats, central: Floats) -> Floats:
    """The point that moves least against a detector that turns, and else the one that the central rays pass nearest."""
    seen = np.sum(frames * middle[:, None], axis=2)
    beside = 1e-3 * (np.eye(3) - central[:, :, None] * central[:, None])
    design = np.concatenate([frames - frames.mean(axis=0), beside], axis=1)
    target = np.concatenate([seen - seen.mean(axis=0), (beside @ middle[..., None])[..., 0]], axis=1)
    # Without a wobble that could show it, the height along the axis is left to the central rays.
    sizes, ways = np.linalg.eigh(np.einsum("vai,vaj->ij", design[:, :3], design[:, :3]) / len(design))
    shown = ways[:, sizes > min(_ROCKING**2, 0.01 * sizes.max()) + 1e-12]
    design[:, :3] = design[:, :3] @ shown @ shown.T
    return np.linalg.lstsq(design.reshape(-1, 3), target.ravel())[0]


def _axis(directions: Floats) -> Floats:
    """The one to which these (views, n, 3) keep their angles best, on the side of the frame's nearest axis."""
    spread = (directions - directions.mean(axis=0)).reshape(-1, 3)
    sizes, ways = np.linalg.eigh(spread.T @ spread / len(directions))
    # Where several serve alike, x3 goes first.
    axis = np.eye(3)[2] if np.sum(spread[:, 2] ** 2) / len(directions) < sizes[0] + 1e-12 else ways[:, 0]
    nearest = np.eye(3)[np.abs(axis).argmax()]
    rocks = sizes[0] > _ROCKING**2 and abs(axis @ nearest) > np.cos(_NEAR_AN_AXIS)
    return nearest if rocks else axis * np.sign(axis @ nearest)


def as_given(trajectory: Trajectory, vectors: Floats) -> Floats:
    """Vectors in the upright frame, in the one that the trajectory came in."""
    return translated(vectors @ trajectory.axes, trajectory.origin, trajectory.point_source)


def at_the_origin(trajectory: Trajectory) -> Floats:
    """Its vectors, in pixels at the origin. Fits count in those."""
    return enlarged(trajectory.vectors, trajectory.enlargement, trajectory.point_source)


def cone_through(vectors: Floats, point_source: bool) -> Cone:
    """With the same shadows. A parallel beam is a cone with no perspective."""
    first, middle, u, w = vectors.swapaxes(0, 1)
    normal = unit(np.cross(u, w))
    frames = np.stack([unit(u), np.cross(normal, unit(u)), normal], axis=1)
    angle = _unwound(_azimuths(normal, u, middle - first if point_source else first))
    across = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    roll = np.sum(frames[:, 0] * (across + 1j * np.cross(normal, across)), axis=1)
    tilt, pitch = float(np.angle(roll.sum())), np.arctan2(normal[:, 2], np.hypot(normal[:, 0], normal[:, 1]))
    first, middle = ((frames @ part[..., None])[..., 0] for part in (first, middle))
    ray = middle - first if point_source else first
    slopes = ray[:, :2] / ray[:, 2:]
    if point_source:
        gain = -ray[:, 2:] / first[:, 2:]
        shift = -first[:, :2] * gain - ray[:, :2]
    else:
        gain = 1 / np.linalg.norm(u, axis=1, keepdims=True)
        shift = (slopes * middle[:, 2:] - middle[:, :2]) * gain
    pose = np.zeros((len(vectors), len(Cone.POSE)))
    pose[:, Pose.STEPPED], pose[:, Pose.BOTH_SHIFTS], pose[:, Pose.NOD] = angle, shift, pitch - pitch.mean()
    pose[:, Pose.ROTATION], pose[:, Pose.LOG_MAGNIFICATION] = np.angle(roll * np.exp(-1j * tilt)), np.log(gain[:, 0])
    return Cone(pose, np.zeros((0, 3)), tilt, float(pitch.mean())).with_rays(point_source / ray[:, 2], slopes)


def _azimuths(normal: Floats, u: Floats, ray: Floats) -> Floats:
    """The detector's. One that lies square to the axis has its columns', turned as far as the rays keep from those."""
    normal, u, ray = (unit(part) @ np.array([1, 1j, 0]) for part in (normal, u, ray))
    if np.abs(normal).max() > _SQUARE:
        return np.asarray(np.angle(1j * normal))
    lead = np.mean(ray / u)
    return np.asarray(np.angle(u) + np.angle(-(lead**2)) / 2 * (abs(lead) > 0.9 * np.abs(ray).mean()))


def vectors_of(cone: Cone, point_source: bool) -> Floats:
    """The way back."""
    if point_source:
        return cone.vectors(1.0).reshape(-1, 4, 3)
    vectors = replace(cone, rise=0.0).parallel().vectors(1.0).reshape(-1, 4, 3)
    vectors[:, 0] = unit(np.cross(*cone.matrices()[:, :2, :3].swapaxes(0, 1)))
    return vectors


def steadied(cone: Cone) -> Cone:
    """The circle that is nearest to it: every view keeps its angle, and has the mean of all else."""
    pose = np.tile(cone.pose.mean(axis=0), (len(cone.pose), 1))
    pose[:, Pose.STEPPED] = cone.pose[:, Pose.STEPPED]
    return cone.with_pose(pose)
