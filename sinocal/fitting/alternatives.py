"""Views whose likelihood has more than one peak, or a flat one."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import Picture, Shadows
from sinocal.detection.shapes import Shapes
from sinocal.fitting.equations import by_pose, pose_equations
from sinocal.fitting.evidence import Evidence
from sinocal.fitting.guide import Guide
from sinocal.fitting.likelihood import Views, shadows_of
from sinocal.fitting.locate import choose, reach_share
from sinocal.fitting.search import LOOSELY_HELD, information_share
from sinocal.model import Freedom
from sinocal.model.shadow import crowded
from sinocal.support.arrays import Floats, Ints, Mask

# Overlaps that take this share of an angle's information leave the likelihood far from a parabola.
_LOST_TO_OVERLAP = 0.6
_NOT_ADDITIVE = 3.0
_SCAN_STEPS = 8
_STRAY_ODDS = 0.02


def with_second_look(beam: Beam, poses: Floats, radius: Floats, guide: Guide | None) -> Floats:
    """With one more candidate for the views that look along a row of markers, where the search is least sure.

    That is the angle that the neighbours expect or, without any, the row as seen from its other side.
    """
    best = beam.with_pose(np.nan_to_num(poses[:, Pose.STEPPED]))
    place, rate = best.project()[..., 0], best.derivatives()[0][..., 0, Pose.STEPPED]
    bunched = crowded(place, radius, 1.2)
    views = np.flatnonzero(
        (information_share(best, ~bunched) < LOOSELY_HELD)
        & np.isfinite(poses[:, 0, Pose.STEPPED])
        & beam.finds(Freedom.STEPPED)
    )
    if not len(views) or not beam.TURNS:
        return poses
    # The row is the bunch round the shadow that moves fastest.
    fastest = np.where(bunched, np.abs(rate - rate.mean(axis=1, keepdims=True)), 0).argmax(axis=1)
    row = (bunched & (np.abs(place - np.take_along_axis(place, fastest[:, None], 1)) < 6 * radius.max()))[views]
    place, rate = (part[views] - np.mean(part[views], axis=1, where=row, keepdims=True) for part in (place, rate))
    other = best.pose[views].copy()
    other[:, Pose.STEPPED] -= 2 * np.sum(row * place * rate, axis=1) / np.maximum(np.sum(row * rate**2, axis=1), 1e-9)
    if guide is not None:
        other[:, Pose.STEPPED] = guide.expected[views]
    moved, held = (
        beam.with_pose(other).project()[..., 0] - best.project()[views, :, 0],
        ~row | row.all(axis=1)[:, None],
    )
    other[:, Pose.SHIFT] -= np.mean(moved, axis=1, where=held)
    poses = np.pad(poses, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    poses[views, np.isfinite(poses[views, :, Pose.STEPPED]).sum(axis=1)] = other
    return poses


def decide(
    sinogram: Sinogram, beam: Beam, shapes: Shapes, length: float, poses: Floats, guide: Guide | None
) -> tuple[Floats, Floats, Mask]:
    """Fit the candidate `poses` (views, candidates, P) and compare them on the whole view.

    Returns the best poses, the variances that close alternatives add, and where a distant one remains.
    """
    best, added, ambiguous = (
        poses[:, Pose.STEPPED].copy(),
        np.zeros(poses[:, Pose.STEPPED].shape),
        np.zeros(len(poses), dtype=bool),
    )
    contested = np.flatnonzero(np.isfinite(poses[:, 1, Pose.STEPPED]))
    if not len(contested):
        return best, added, ambiguous
    poses = poses[contested]
    row, candidate = np.nonzero(np.isfinite(poses[..., Pose.STEPPED]))
    views, entered = contested[row], beam.with_pose(poses[row, candidate])
    poses[row, candidate] = Views(sinogram, views, entered, shapes, length).settle(entered, (0, None))[0].pose
    cost = np.full(poses.shape[:2], np.inf)
    cost[row, candidate] = _surprise(sinogram, contested, beam, shapes, length, poses)[row, candidate]
    if sinogram.opaque or any(shapes.detail):
        # Such shadows do not add up, so the likelihood of their overlaps is less sure than it seems.
        cost /= _NOT_ADDITIVE
    if guide is not None:
        # Overlaps fit many poses, so it takes clear shadows to leave the neighbours' course.
        settled = beam.with_pose(poses[row, candidate])
        clear = ~crowded(settled.project()[..., 0], shapes.radius, 1.2)
        may_jump = np.ones(cost.shape, dtype=bool)
        may_jump[row, candidate] = information_share(settled, clear) >= LOOSELY_HELD
        cost += guide.cost(beam, poses, contested, may_jump)
    near_px = max(0.6 * float(np.median(shapes.radius)), 1.5)
    choice, added[contested], ambiguous[contested] = choose(beam, poses, cost, near_px)
    best[contested] = poses[np.arange(len(poses)), choice]
    return best, added, ambiguous


def _surprise(sinogram: Sinogram, views: Ints, beam: Beam, shapes: Shapes, length: float, poses: Floats) -> Floats:
    """Every candidate is judged on the same pixels, those near any of them, with a background adapted to each."""
    cost = np.full(poses.shape[:2], np.inf)
    for first in range(0, len(views), 32):
        rows = slice(first, first + 32)
        each = [shadows_of(beam.with_pose(pose), shapes, sinogram.columns) for pose in poses[rows].transpose(1, 0, 2)]
        each = [shadows for shadows in each if np.isfinite(shadows.column).any()]
        column, kind, stretch, gain = (
            np.hstack(parts) for parts in zip(*(list(vars(s).values())[1:] for s in each), strict=True)
        )
        every = Shadows(shapes, column, kind, np.nan_to_num(stretch, nan=1.0), gain)
        picture = Picture(sinogram, every, length, views[rows])
        for candidate in range(len(each)):
            own = np.arange(column.shape[1]) // len(shapes) == candidate
            picture.expect(alone := replace(every, column=np.where(own, column, np.nan)))
            cost[rows, candidate] = picture.surprise(alone, adapt=2)
    return cost


def flat_views(beam: Beam, evidence: Evidence) -> Mask:
    """The views that look along a line of markers, where the angle is fixed to second order only."""
    apart = Evidence(evidence.diagonal, evidence.gradient)
    real, ideal = (_angle_information(pose_equations(by_pose(beam), e)[0]) for e in (evidence, apart))
    return np.asarray(real < (1 - _LOST_TO_OVERLAP) * ideal)


def _angle_information(matrix: Floats) -> Floats:
    (angle, both), shift = matrix[:, Pose.STEPPED, : Pose.SHIFT + 1].T, matrix[:, Pose.SHIFT, Pose.SHIFT]
    return angle - both**2 / np.maximum(shift, 1e-30)


def scan_flat(
    sinogram: Sinogram, views: Ints, beam: Beam, shapes: Shapes, length: float, noise: float, far: float
) -> tuple[Floats, Floats, Mask]:
    """The mean and the variances of the pose's posterior, from a scan across the angle. `beam` holds these views.

    Also says where the angle may well lie more than `far` from that mean.
    """
    pictures = Views(sinogram, views, beam, shapes, length)
    evidence = pictures.evidence(beam, adapt=2)
    by_angle = beam.derivatives()[0][..., 0]
    weight = evidence.information.sum(axis=2, keepdims=True)
    total = np.maximum(weight.sum(axis=(1, 2)), 1e-9)
    # The shift follows the angle so that the shadows' weighted mean stays in its place.
    first_two = np.eye(2, len(beam.POSE))
    direction = np.column_stack([np.ones(len(views)), -np.sum(weight * by_angle, axis=(1, 2)) / total]) @ first_two
    span = np.full(len(views), 0.9 * float(shapes.radius.max()) / beam.leverage())
    middle = np.zeros(len(views))
    for _ in range(2):
        offsets = middle[:, None] + span[:, None] * np.linspace(-1, 1, 2 * _SCAN_STEPS + 1)
        poses = beam.pose[:, None] + offsets[..., None] * direction[:, None]
        cost, score = pictures.profile(beam, poses)
        poses[..., Pose.SHIFT] += score / total[:, None]
        cost -= score**2 / total[:, None]
        behind = (cost - cost.min(axis=1, keepdims=True)) / noise**2
        spacing = span / _SCAN_STEPS
        low, high = (pick(np.where(behind < 35, offsets, np.nan), axis=1) for pick in (np.nanmin, np.nanmax))
        middle, span = (low + high) / 2, (high - low) / 2 + spacing
    odds = np.exp(-behind / 2)[..., None]
    mean = np.sum(odds * poses, axis=1) / odds.sum(axis=1)
    variance = np.sum(odds * (poses - mean[:, None]) ** 2, axis=1) / odds.sum(axis=1)
    variance = np.maximum(variance, np.max(reach_share(behind)[..., None] * (poses - mean[:, None]) ** 2, axis=1) / 1.3)
    beyond = np.sum(odds[..., 0] * (np.abs(poses[..., Pose.STEPPED] - mean[:, :1]) > far), axis=1) / odds.sum(
        axis=(1, 2)
    )
    return mean, variance + np.column_stack([spacing**2 / 12, noise**2 / total]) @ first_two, beyond > _STRAY_ODDS
