"""Subtract the markers' shadows, so that the object beneath them survives.

The shapes are fitted again to the scan at hand, which may have another energy or no markers at all.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from sinocal.beams import beam_of, projection_matrices, shadow_places
from sinocal.detection.ball_fit import fit_balls
from sinocal.detection.detail import binned_mean, improve_detail
from sinocal.detection.noise import OPAQUE, weigh
from sinocal.detection.picture import By, Picture, Shadows
from sinocal.detection.shadows import learn_marker_model
from sinocal.detection.shapes import Shapes
from sinocal.detection.spots import Patches, cut_patches
from sinocal.detection.survey import survey
from sinocal.fitting.likelihood import fit_shapes, shadows_of
from sinocal.io.square import with_square_pixels
from sinocal.model import Exposure, Record, Scan
from sinocal.model.shadow import Profile, ball_profile, radial_profile
from sinocal.support.arrays import Floats, Ints, Mask, filled, spread_indices
from sinocal.support.errors import InputError

Painter = Callable[[Floats, int], None]

_SAMPLE_VIEWS = 48
_SAMPLE_FRAMES = 12
_BLURS_PX = (0.2, 0.45, 0.65, 0.9, 1.3, 2.0)
_ROWS_AT_ONCE = 256
_STIFF_PX = 40
# As a share of the height.
_NOTABLE_RING = 0.04


def without_markers(scan: Scan, calibration: Record) -> Scan:
    """The scan less its markers, still a view at a time."""
    if not len(calibration.markers) or not np.isfinite(calibration.markers.position).all():
        raise InputError(
            "The calibration does not place any markers, so none can be erased. Leave out --erase-markers."
        )
    column, row = shadow_places(calibration)
    if row is None and scan.rows > 1 and (seen := survey(scan)).one_row:
        row = np.full(column.shape, seen.one_row)
    subtract = _rods(scan, calibration) if row is None else _balls(scan, calibration, np.dstack([column, row]))
    ok = calibration.ok

    def erased(view: int) -> Floats:
        values = scan.view(view)
        if ok[view]:
            subtract(values, view)
        return values

    return replace(scan, stored=erased, exposure=Exposure(), _sinogram=None)


def _sample(calibration: Record, count: int) -> Ints:
    solved = np.flatnonzero(calibration.ok)
    return solved[spread_indices(len(solved), count)]


def _rods(scan: Scan, calibration: Record) -> Painter:
    first, last = calibration.sinogram_rows or (0, scan.rows - 1)
    views, beam = _sample(calibration, _SAMPLE_VIEWS), beam_of(calibration)
    lines = np.array([scan.line(view, first, last) for view in views])
    views, sinogram = views[np.isfinite(lines).any(axis=1)], weigh(lines[np.isfinite(lines).any(axis=1)])
    markers, count = calibration.markers, len(calibration.markers)
    shapes = Shapes(markers.radius / calibration.detector.pixel_size, markers.height, calibration.blur_px or 0.7)
    model = learn_marker_model(sinogram)
    shapes = replace(shapes, tail=model.shapes.tail if model else 0.0)
    if not np.isfinite(shapes.radius + shapes.height).all():
        if model is None:
            raise InputError(
                "The calibration has no radii, and no markers were found to erase. Leave out --erase-markers."
            )
        learnt = model.shapes
        radius = np.nan_to_num(shapes.radius, nan=float(np.median(learnt.radius)))
        shapes = replace(learnt.select(np.abs(radius[:, None] - learnt.radius).argmin(axis=1)), radius=radius)
    length, seen = max(0.3 * float(np.median(shapes.radius)), 1.5), beam.with_pose(beam.pose[views])
    # A calibration holds no oval or detail, and each round starts from the last one's.
    for _ in range(2):
        shapes = fit_shapes(sinogram, np.arange(len(views)), seen, shapes, length)
    # A background that follows the object takes the smooth part of a detail for its own, so a stiff one goes last.
    for _ in range(3 * any(shapes.detail)):
        shadows = shadows_of(seen, shapes, scan.columns)
        shapes = improve_detail(Picture(sinogram, shadows, _STIFF_PX), shadows).shapes
    shadows, profile, places = shadows_of(beam, shapes, scan.columns), shapes.profile, np.arange(scan.columns)
    gain = np.ones((1, count)) if scan.rows == 1 else _gains_by_row(scan, views, shadows.select(views), length)

    def subtract(values: Floats, view: int) -> None:
        distance = (places - shadows.column[view, :, None]) / shadows.stretch[view, :, None]
        values -= (gain * shapes.height * shadows.gain[view]) @ profile(distance, np.arange(count)[:, None])
        if sinogram.opaque:
            _bridge(values, np.min(np.abs(distance) - shapes.radius[:, None], axis=0) < 2 * shapes.blur + 1)

    return subtract


def _bridge(values: Floats, hidden: Mask) -> None:
    """Nothing of the object shows behind an opaque marker, so its sides are joined, in place."""
    values[:] = filled(np.where(hidden, np.nan, values))


def _gains_by_row(scan: Scan, views: Ints, shadows: Shadows, length: float) -> Floats:
    """Each rod's height in each row, over that in the calibrated band: a rod may end within the field."""
    count = len(shadows.shapes)
    information, score = np.zeros((scan.rows, count, count)), np.zeros((scan.rows, count))
    for index in spread_indices(len(views), _SAMPLE_FRAMES):
        values = scan.view(int(views[index]))
        usable = np.flatnonzero(np.isfinite(values).any(axis=1))
        for rows in np.array_split(usable, len(usable) // _ROWS_AT_ONCE + 1):
            same = shadows.select(np.full(len(rows), index))
            matrix, vector = Picture(weigh(values[rows]), same, length).normal_equations(same, By.GAIN)
            information[rows] += matrix
            score[rows] += vector
    return 1 + np.linalg.solve(information + 1e-3 * np.eye(count), score[..., None])[..., 0]


def _balls(given: Scan, calibration: Record, place: Floats) -> Painter:
    """Their shadows are learnt on square pixels, where they are round."""
    aspect = calibration.detector.pixel_aspect
    scan, centre = with_square_pixels(given, aspect), place.copy()
    centre[..., 1] = (place[..., 1] - (given.rows - 1) / 2) * aspect + (scan.rows - 1) / 2
    # Each ball's shape is learnt at the size that its shadow usually has.
    stretch, in_view = beam_of(calibration).stretch(), np.all((centre > 0) & (centre < [scan.columns, scan.rows]), 2)
    usual = np.ma.median(np.ma.array(stretch, mask=~in_view), axis=0).filled(1)
    radius, stretch = usual * calibration.markers.radius / calibration.detector.pixel_size, stretch / usual
    if not np.isfinite(radius).all():
        kinds = survey(scan).kinds
        if not kinds:
            raise InputError(
                "The calibration has no radii, and no balls were found to erase. Leave out --erase-markers."
            )
        radius = np.nan_to_num(radius, nan=kinds[0].radius)
    patches: list[list[Patches]] = [[] for _ in radius]
    inside = np.all((centre > radius[:, None]) & (centre < [scan.columns, scan.rows] - radius[:, None] - 1), axis=2)
    wanted = [_clearest(np.flatnonzero(column), centre, radius, marker) for marker, column in enumerate(inside.T)]
    for view in np.unique(np.concatenate(wanted)):
        stored, others = scan.stored(int(view)), np.column_stack([centre[view], radius])
        for marker in (marker for marker, views in enumerate(wanted) if view in views):
            patches[marker].append(cut_patches(stored, scan.exposure, centre[view, [marker]], radius[marker], others))
    seen = [marker for marker, parts in enumerate(patches) if parts]
    trials = {blur: [fit_balls(Patches.joined(patches[m]), radius[m], 4, blur) for m in seen] for blur in _BLURS_PX}
    blur = max(trials, key=lambda blur: sum(float(np.median(balls.roundness)) for balls in trials[blur]))
    shapes = [
        (m, float(np.median(b.radius)), float(np.median(b.height))) for m, b in zip(seen, trials[blur], strict=True)
    ]
    own = {
        m: _with_detail(ball_profile(size, blur), size, height, Patches.joined(patches[m]), stretch[wanted[m], m])
        for m, size, height in shapes
    }
    opaque = scan.exposure.floor is not None and max(height for *_, height in shapes) > OPAQUE
    matrices = projection_matrices(calibration)

    def subtract(values: Floats, view: int) -> None:
        hidden = np.zeros(values.shape, dtype=bool)
        for marker, size, _ in shapes:
            (u, w), reach = place[view, marker], (1.5 * size + 4) * stretch[view, marker] + 3 * blur
            oval = _oval(matrices[view], calibration.markers.position[marker], aspect)
            wide, high = (reach * np.linalg.norm(oval, axis=1)).astype(int)
            rows, columns = (
                np.arange(max(int(at) - half, 0), min(int(at) + half + 1, end))
                for at, half, end in ((w, high, given.rows), (u, wide, given.columns))
            )
            offsets = np.dstack(np.meshgrid(columns - u, rows - w))
            distance = np.linalg.norm(offsets @ np.linalg.inv(oval).T, axis=2) / stretch[view, marker]
            values[np.ix_(rows, columns)] -= own[marker](distance)
            hidden[np.ix_(rows, columns)] |= distance < size + 2 * blur + 1
        if opaque:
            _bridge(values, hidden)

    return subtract


def _oval(matrix: Floats, position: Floats, aspect: float) -> Floats:
    """(2, 2), from a round shadow to one of its area on the pixels. Those may be oblong, and the rays oblique."""
    if len(position) < 3:
        return np.diag([1, 1 / aspect])
    shadow = matrix @ np.append(position, 1)
    by_point = matrix[:2, :3] - np.outer(shadow[:2] / shadow[2], matrix[2, :3])
    oval = np.linalg.cholesky(by_point @ by_point.T)
    return np.asarray(oval / np.sqrt(np.linalg.det(oval) * aspect))


def _clearest(views: Ints, centre: Floats, radius: Floats, marker: int) -> Ints:
    """A sample of these views: of those in which no other ball covers this one, if there are any."""
    near = np.linalg.norm(centre[views] - centre[views, marker, None], axis=2) < radius + radius[marker]
    alone = views[near.sum(axis=1) == 1]
    views = alone if len(alone) else views
    return views[spread_indices(len(views), _SAMPLE_FRAMES)]


def _with_detail(ball: Profile, radius: float, height: float, patches: Patches, stretch: Floats) -> Profile:
    """A ball's shadow, and the rings that its patches have in common, if those are more than the object could leave."""
    side, end = patches.values.shape[1], 1.5 * radius + 3
    steps = np.arange(side) - side // 2
    across, down = (steps - start[:, None] for start in patches.start.T)
    distance = np.hypot(down[..., None], across[:, None]) * patches.factor / stretch[:, None, None]
    left = patches.values - height * ball(distance)
    trusted, rim = np.isfinite(left), np.isfinite(left) & (distance > end - patches.factor)
    left -= np.sum(left, axis=(1, 2), where=rim, keepdims=True) / np.maximum(rim.sum(axis=(1, 2), keepdims=True), 1)
    knots = np.arange(0, end, 0.5 * patches.factor)
    rings, variance = binned_mean(knots, distance[trusted], left[trusted], np.full(trusted.sum(), 1e6))
    sharp = np.diff(rings, 2)
    telling = np.mean(sharp**2 / variance[1:-1]) > 12 and np.abs(sharp).max() > _NOTABLE_RING * abs(height)
    detail = scipy.interpolate.CubicSpline(knots, telling * rings * np.clip((knots[-1] - knots) / 1.5, 0, 1))
    return radial_profile(lambda at: height * ball(at) + detail(np.minimum(at, knots[-1])), end + 6)
