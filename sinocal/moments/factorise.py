"""Any layout, from its tracks: factorise them, and let the range condition of order 2 fix the metric.

Less each view's shift, the tracks are a product of rows, one per view and detector axis, and the markers'
points. That leaves a linear map free. On a line, cos² + sin² = 1 fixes it; on a plane, so does the demand
that a view's two rows be perpendicular and equally long.
"""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.parallel import Parallel
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Cause, NoFitError, Tracks
from sinocal.support.arrays import Floats, Mask, robust_std

_ROUNDS = 12


def factorise(tracks: Tracks) -> Parallel:
    """The closed form where the tracks are complete; gaps are bridged by alternating least squares."""
    rows, points = _affine(tracks)
    known = np.isfinite(rows[:, 0, 0])
    root = _metric_root(rows[known])
    rows, points = rows @ root, np.nan_to_num(points @ np.linalg.inv(root).T)
    rows[~known] = rows[known][np.abs(np.flatnonzero(known) - np.flatnonzero(~known)[:, None]).argmin(axis=1)]
    if rows.shape[1] == 1:
        return placed(Parallel(_poses(np.arctan2(rows[:, 0, 1], rows[:, 0, 0]), 2), points), tracks)
    return placed(_spatial(rows / np.linalg.norm(rows, axis=2, keepdims=True), points), tracks)


def from_angles(tracks: Tracks, angle: Floats) -> Parallel:
    """The markers that go with these angles."""
    markers, dimensions = tracks.place.shape[1:]
    if dimensions == 1:
        return placed(Parallel(_poses(angle, 2), np.zeros((markers, 2))), tracks)
    beam = Parallel3D(_poses(angle, len(Parallel3D.POSE)), np.zeros((markers, 3)), tilt=_tilt_of_motion(tracks, angle))
    return placed(beam, tracks)


def from_motion(tracks: Tracks) -> Parallel:
    """A guess for a short arc, whose curvature does not show yet: the layout is as deep as it is wide."""
    centred, seen = _centred(tracks), tracks.seen
    middle = np.nansum(centred, axis=0) / np.maximum(seen.sum(axis=0), 1)[:, None]
    left, values, _ = np.linalg.svd(np.nan_to_num(centred - middle).reshape(len(seen), -1), full_matrices=False)
    return from_angles(tracks, left[:, 0] * values[0] / max(np.linalg.norm(middle) / np.sqrt(middle.shape[1]), 1e-9))


def _poses(angle: Floats, size: int) -> Floats:
    return np.pad(angle[:, None], ((0, 0), (0, size - 1)))


def _centred(tracks: Tracks) -> Floats:
    """The tracks less a shift per view, found in turn with a mean place per marker, since there are gaps."""
    seen, place = tracks.seen[..., None], tracks.place
    middle = np.zeros(place.shape[1:])
    for _ in range(_ROUNDS):
        centred = place - np.nansum(place - middle, axis=1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
        middle = np.nansum(centred, axis=0) / np.maximum(seen.sum(axis=0), 1)
    return centred


def _tilt_of_motion(tracks: Tracks, angle: Floats) -> float:
    """Markers move across the axis. A lone marker's motion shows only with the shifts left in it."""
    place = _centred(tracks) if tracks.place.shape[1] > 1 else tracks.place
    motion = place - np.nansum(place, axis=0) / np.maximum(tracks.seen.sum(axis=0), 1)[:, None]
    if place.shape[1] == 1:
        waves = np.column_stack([np.cos(angle), np.sin(angle)])[tracks.seen[:, 0]]
        motion = np.linalg.lstsq(waves - waves.mean(axis=0), motion[tracks.seen])[0]
    u, w = np.linalg.svd(np.nan_to_num(motion).reshape(-1, 2), full_matrices=False)[2][0]
    return float(np.arctan2(-w, u))


def placed(beam: Parallel, tracks: Tracks) -> Parallel:
    """The least-squares points and shifts for the beam's angles, with the points' mean at the origin."""
    seen, place = tracks.seen.astype(float), np.nan_to_num(tracks.place)
    rows = beam.derivatives()[1][:, 0]
    (views, markers, dimensions), axes = place.shape, rows.shape[2]
    count = np.maximum(seen.sum(axis=1), 1)[:, None]
    products = (rows.transpose(0, 2, 1) @ rows).reshape(views, -1)
    blocks = [np.diag(seen.T @ p) - (seen * p[:, None] / count).T @ seen for p in products.T]
    matrix = np.reshape(blocks, (axes, axes, markers, markers)).transpose(2, 0, 3, 1).reshape(markers * axes, -1)
    vector = ((seen[..., None] * (place - (place.sum(axis=1) / count)[:, None])) @ rows).sum(axis=0).ravel()
    points = np.linalg.solve(matrix + 1e-13 * views * np.eye(len(matrix)), vector).reshape(markers, axes)
    points -= points.mean(axis=0)
    pose = beam.pose.copy()
    pose[:, Pose.shifts(dimensions)] = (
        np.sum(seen[..., None] * (place - points @ rows.transpose(0, 2, 1)), axis=1) / count
    )
    return replace(beam, pose=pose, points=points)


def _dense_block(seen: Mask, least: int) -> tuple[Mask, Mask]:
    """Many views that all show the same many markers."""
    views, markers = np.ones(len(seen), dtype=bool), np.zeros(seen.shape[1], dtype=bool)
    best, most = (views, markers), 0
    for count in range(1, seen.shape[1] + 1):
        pick = int(np.where(markers, -1, seen[views].sum(axis=0)).argmax())
        views, markers = views & seen[:, pick], markers | (np.arange(len(markers)) == pick)
        if (worth := (count - least + 1) * max(int(views.sum()) - 2, 0) ** 2) > most:
            best, most = (views, markers), worth
    if not most:
        raise NoFitError(Cause.FEW_MARKERS, f"at least {least} must be seen together in three views")
    return best


def _affine(tracks: Tracks) -> tuple[Floats, Floats]:
    """Rows (views, D, D + 1) and points (markers, D + 1), with NaN for those that nothing fixes."""
    seen, (views, markers, dimensions) = tracks.seen, tracks.place.shape
    rank = dimensions + 1
    block_views, block_markers = _dense_block(seen, 3 if markers == 3 else rank + 1)
    block = tracks.place[block_views][:, block_markers]
    block = block - block.mean(axis=1, keepdims=True)
    _require_motion(block, rank)
    points = np.full((markers, rank), np.nan)
    stacked = block.transpose(0, 2, 1).reshape(-1, block.shape[1])
    points[block_markers] = np.linalg.svd(stacked, full_matrices=False)[2][:rank].T
    place, weight = np.nan_to_num(tracks.place), seen.astype(float)
    for _ in range(1 if seen.all() and markers <= rank + 1 else _ROUNDS):
        design = np.column_stack([np.nan_to_num(points), np.ones(markers)])
        usable = weight * np.isfinite(points[:, 0])
        known = (usable > 0).sum(axis=1) >= min(rank + 1, markers)
        weighted = (usable[..., None] * design).transpose(0, 2, 1)
        camera = (np.linalg.pinv(weighted @ design, 1e-12, hermitian=True) @ weighted @ place).transpose(0, 2, 1)
        rows, shifted = camera[..., :rank], place - camera[:, None, :, rank]
        usable = weight * known[:, None]
        matrix = (usable.T @ (rows.transpose(0, 2, 1) @ rows).reshape(views, -1)).reshape(markers, rank, rank)
        vector = ((usable[..., None] * shifted) @ rows).sum(axis=0)
        points = (np.linalg.pinv(matrix, 1e-14, hermitian=True) @ vector[..., None])[..., 0]
        error = np.linalg.norm(shifted - points @ rows.transpose(0, 2, 1), axis=2)
        scale = 5 * robust_std(error[usable > 0]) + 1e-3
        weight = seen / np.where(known[:, None], 1 + (error / scale) ** 2, 1)
        points[(usable > 0).sum(axis=0) < 3] = np.nan
    rows[~known] = np.nan
    return rows, points


def _require_motion(block: Floats, rank: int) -> None:
    """Without a turn the centred tracks vary by their noise alone, which favours no pattern."""
    motion = (block - block.mean(axis=0)).reshape(len(block), -1)
    values = np.linalg.svd(motion, compute_uv=False)
    freedoms = min(len(block) - 1, (block.shape[1] - 1) * (rank - 1))
    noise_like = freedoms > 3 and values[0] < 3 * values[freedoms // 2 + 1]
    if noise_like or np.abs(motion).max(axis=1).mean() < 2e-3 * np.abs(block).max() + 1e-9:
        raise NoFitError(Cause.NOTHING_TURNS)


def _metric_root(rows: Floats) -> Floats:
    """R such that rows·R have length 1 and are perpendicular, from the linear equations for R·Rᵀ."""
    rank = rows.shape[2]
    values, vectors = np.linalg.eigh(np.einsum("vdk,vdl->kl", rows, rows) / len(rows))
    whiten = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    rows, upper = rows @ whiten, np.triu_indices(rank)
    first, second = np.triu_indices(rank - 1)
    outer = rows[:, first, :, None] * rows[:, second, None, :]
    design = (outer + outer.swapaxes(2, 3) * (1 - np.eye(rank)))[..., upper[0], upper[1]].reshape(-1, len(upper[0]))
    target, weight = np.tile(first == second, len(rows)).astype(float), np.ones(len(design))
    for _ in range(4):
        entries = np.linalg.lstsq(design * weight[:, None], target * weight)[0]
        error = design @ entries - target
        weight = 1 / np.hypot(1, error / (4 * robust_std(error) + 1e-9))
    metric = np.zeros((rank, rank))
    metric[upper] = entries
    values, vectors = np.linalg.eigh(metric, UPLO="U")
    # Weak data can leave the metric indefinite; any modest arc then serves as a start.
    return whiten @ vectors * np.sqrt(np.where(values > 1e-5 * values[-1], values, 0.05 * abs(values[-1])))


def _spatial(rows: Floats, points: Floats) -> Parallel3D:
    """The axis is the direction that all views see alike."""
    frames = np.concatenate([rows, np.cross(rows[:, 1], rows[:, 0])[:, None]], axis=1)
    *plane, axis = np.linalg.svd((frames - frames.mean(axis=0)).reshape(-1, 3), full_matrices=False)[2]
    sin_tilt, cos_tilt = (rows @ axis).mean(axis=0)
    tilt = float(np.arctan2(sin_tilt, cos_tilt))
    across = np.cos(tilt) * rows[:, 0] - np.sin(tilt) * rows[:, 1]
    angle = np.arctan2(across @ plane[1], across @ plane[0])
    along = np.sin(tilt) * rows[:, 0] + np.cos(tilt) * rows[:, 1]
    sin_pitch = np.mean((along @ plane[1]) * np.cos(angle) - (along @ plane[0]) * np.sin(angle))
    return Parallel3D(_poses(angle, len(Parallel3D.POSE)), points, tilt, float(np.arcsin(np.clip(sin_pitch, -1, 1))))
