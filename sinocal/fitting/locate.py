"""Where each view stands, given the markers' layout and detections of unknown identity."""

from dataclasses import dataclass

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.fitting.equations import pose_step
from sinocal.fitting.evidence import Evidence
from sinocal.fitting.guide import Guide
from sinocal.model import Detections, Freedom
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.chance import DECISIVE_CHI2

# A tolerance spans this many standard deviations.
TOLERANCE_STDS = 4.0
_CHUNK_NUMBERS = 2_000_000


def pair_poses(beam: Beam, u: Floats, most_pairs: int) -> Floats:
    """The poses (views, candidates, P) at which two markers fall on two of the centres `u` (views, slots).

    Where the beam, which holds the same views, keeps their angles, one marker on one centre is enough.
    """
    u = np.sort(u, axis=1)
    count, rows = np.maximum(np.isfinite(u).sum(axis=1, keepdims=True), 1), np.arange(len(u))[:, None]
    if not beam.finds(Freedom.STEPPED):
        angle = beam.pose[:, Pose.STEPPED]
        shift = u[:, :, None] - beam.with_pose(_padded(angle[:, None], beam)).project()[:, None, :, 0]
        return _padded(np.stack(np.broadcast_arrays(angle[:, None], shift.reshape(len(u), -1)), axis=2), beam)
    # Pairs half the list apart come first: they are wide, and between them they use every centre.
    turn = np.arange(min(most_pairs, max(u.shape[1] * (u.shape[1] - 1) // 2, 1)))
    first = turn % count
    second = (first + np.maximum((count + 1) // 2 - turn // count, 1)) % count
    here, gap = u[rows, first][..., None], (u[rows, second] - u[rows, first])[..., None]
    return _padded(beam.poses_through(here, gap).reshape(len(u), -1, 2), beam)


def _padded(values: Floats, beam: Beam) -> Floats:
    """With zeros for the rest of a pose."""
    rest = len(beam.POSE) - values.shape[-1]
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, rest)]) if rest else values


@dataclass(frozen=True, eq=False)
class Matcher:
    """Compares predicted shadows with detections. `kind` is each marker's, and `tolerance` is in pixels."""

    beam: Beam
    kind: Ints
    tolerance: float

    def compare(self, pose: Floats, detections: Detections) -> tuple[Floats, Ints, Floats]:
        """For poses (views, candidates, P): the cost as a χ², each marker's slot or −1, and its residual."""
        views, candidates, size = pose.shape
        place = self.beam.with_pose(pose.reshape(-1, size)).project().reshape(views, candidates, len(self.kind), -1)
        # A wild pose must not overflow single precision.
        place = place.clip(-1e9, 1e9)
        distance = np.zeros((*place.shape[:3], detections.place.shape[1]), dtype=np.float32)
        predicted, seen = place.astype(np.float32), detections.place.astype(np.float32)
        for axis in range(place.shape[3]):
            distance += (predicted[..., axis, None] - seen[:, None, None, :, axis]) ** 2
        distance *= self.tolerance**-2
        other_kind = (self.kind[:, None] != detections.kind[:, None]) & (detections.kind[:, None] >= 0)
        distance += (0.5 * (other_kind & (self.kind[:, None] >= 0))).astype(np.float32)[:, None]
        np.fmin(distance, 1, out=distance)
        slot, owner = distance.argmin(axis=3), distance.argmin(axis=2)
        rows, each, markers = np.arange(views)[:, None, None], np.arange(candidates)[:, None], np.arange(len(self.kind))
        nearest, claimed = distance[rows, each, markers, slot], distance[rows, each, owner, np.arange(owner.shape[2])]
        residual = detections.place[rows, slot] - place
        mutual = owner[rows, each, slot] == markers
        inside = (np.abs(place) < detections.half_size).all(axis=3)
        # A shadow can hide behind another, so a marker without a detection costs less than the reverse.
        cost = (claimed * detections.seen[:, None]).sum(axis=2) + 0.25 * np.where(inside, nearest, 0.5).sum(axis=2)
        cost = np.where(np.isfinite(pose).all(axis=2), cost, np.inf)
        return TOLERANCE_STDS**2 * cost, np.where(mutual & (nearest < 1), slot, -1), residual

    def settle(
        self, pose: Floats, detections: Detections, widths: tuple[float, ...] = (2.0, 1.0)
    ) -> tuple[Floats, Floats, Ints]:
        """Match and refit in turn, at these multiples of the tolerance. Returns the poses, their costs and slots."""
        valid = np.asarray(np.isfinite(pose).all(axis=2))
        pose = np.where(valid[..., None], pose, 0)
        for width in widths:
            wide = Matcher(self.beam, self.kind, width * self.tolerance)
            _, slot, residual = wide.compare(pose, detections)
            error = np.where(slot[..., None] >= 0, residual, 0).reshape(-1, *residual.shape[2:])
            weight = (slot >= 0).reshape(error.shape[:2]) / (wide.tolerance**2 / 16 + np.sum(error**2, axis=2) / 4)
            beam = self.beam.with_pose(pose.reshape(len(error), -1))
            step = pose_step(beam, Evidence(weight, weight[..., None] * error), 10 * wide.tolerance)
            pose = pose + step.reshape(pose.shape)
        cost, slot, _ = self.compare(pose, detections)
        return pose, np.where(valid, cost, np.inf), slot

    def candidates(self, detections: Detections, guide: Guide | None) -> tuple[Floats, Floats, Ints]:
        """Each view's few best poses on a line detector, with their costs and slots. The beam holds the same views."""
        views, slots = detections.seen.shape
        markers = len(self.kind)
        parts = []
        chunk = max(_CHUNK_NUMBERS // (2 * 12 * markers**3 * slots), 1)
        for first in range(0, views, chunk):
            some = np.arange(first, min(first + chunk, views))
            part = detections.select(some)
            pose = pair_poses(self.beam.with_pose(self.beam.pose[some]), part.place[..., 0], 12)
            cost = Matcher(self.beam, self.kind, 2 * self.tolerance).compare(pose, part)[0]
            cost += 0 if guide is None else guide.cost(self.beam, pose, some)
            pose, cost, slot = self.settle(distinct(self.beam, pose, cost, 5, self.tolerance)[0], part)
            parts.append((pose, cost if guide is None else cost + guide.cost(self.beam, pose, some), slot))
        return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))  # type: ignore[return-value]


def distinct(beam: Beam, pose: Floats, cost: Floats, count: int, apart_px: float) -> tuple[Floats, Floats]:
    """Each view's `count` cheapest poses that put the shadows in different places, NaN where they run out."""
    cost, rows = np.nan_to_num(cost, nan=np.inf, posinf=np.inf), np.arange(len(pose))
    poses, costs = [], []
    for _ in range(count):
        best = cost.argmin(axis=1)
        costs.append(cost[rows, best])
        poses.append(np.where(np.isfinite(costs[-1])[:, None], pose[rows, best], np.nan))
        turned = np.abs(beam.apart(pose[..., Pose.STEPPED], poses[-1][:, [Pose.STEPPED]])) * beam.leverage()
        cost[(turned < apart_px) & (np.abs(pose[..., Pose.SHIFT] - poses[-1][:, [Pose.SHIFT]]) < apart_px)] = np.inf
    return np.stack(poses, axis=1), np.stack(costs, axis=1)


def reach_share(behind: Floats) -> Floats:
    """The share of an alternative's squared distance that puts it within five standard deviations.

    A likelihood's far peaks are less certain than its χ² says, since no shadow has exactly its model's shape.
    """
    return np.where(behind < 2 * DECISIVE_CHI2, 1 / 25, 0.0)


def choose(beam: Beam, pose: Floats, cost: Floats, near_px: float) -> tuple[Ints, Floats, Mask]:
    """Each view's best candidate, the variances (views, P) that close ones add, and whether a far one remains."""
    cost = np.nan_to_num(cost, nan=1e30, posinf=1e30)
    best = cost.argmin(axis=1)
    chosen, behind = pose[np.arange(len(pose)), best], cost - cost.min(axis=1, keepdims=True)
    off = np.nan_to_num(
        np.stack(
            [
                beam.apart(pose[..., Pose.STEPPED], chosen[:, [Pose.STEPPED]]),
                pose[..., Pose.SHIFT] - chosen[:, [Pose.SHIFT]],
            ],
            axis=2,
        )
    )
    far = np.maximum(np.abs(off[..., 0]) * beam.leverage(), np.abs(off[..., 1])) > near_px
    odds = np.exp(-behind / 2) * ~far
    added = np.max(np.maximum(odds / (1 + odds), ~far * reach_share(behind))[..., None] * off**2, axis=1)
    return best, _padded(added, beam), (far & (behind < DECISIVE_CHI2)).any(axis=1)
