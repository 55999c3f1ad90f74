"""The geometry of a flat sample that is tilted to both sides, as in electron tomography.

Each view is nearly an affine image of its neighbour. The direction of the stretch gives the axis' tilt, and the maps
carry one point of the sheet through all views, whose path gives the shifts.
"""

import numpy as np
from scipy import fft, ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Blur, Move, moved, steady_beam, step_of
from sinocal.markerless.parabola import Departure
from sinocal.model import Cause, NoFitError
from sinocal.model.hypothesis import JITTER
from sinocal.support.arrays import Floats, tukey
from sinocal.support.chance import DECISIVE

# In pixels of the frames, for each step from coarse to fine.
_SMOOTHING = (2.5, 2.5, 2.5, 1.2, 1.2, 1.2)
# A sheet is stretched by the cosine of its angle, which may lean. Other shapes are off that by more than this share.
_LEANS, _MOST_GAP = np.radians(np.linspace(-25, 25, 26)), 0.2
_STRETCHES = 8
# In pixels of the frames, and in radians.
_LEAST_STD, _LEAST_TILT_STD = 0.05, 5e-4


def follow_sheet(frames: Frames, angle: Floats, steady: bool) -> Alignment:
    """The sheet is taken to face the beam about half-way through the scan."""
    middle = (angle[0] + angle[-1]) / 2
    facing = np.cos(angle - middle)
    stretch, across = facing[1:] / facing[:-1] - 1, np.array([np.cos(frames.lean), -np.sin(frames.lean)])
    detail = frames.values - ndimage.uniform_filter(frames.values, (1, -(-len(frames.w) // 6), len(frames.u) // 6))
    smooth = {size: ndimage.gaussian_filter(detail, _in_pixels(frames, size)) for size in set(_SMOOTHING)}
    maps = np.array([_affine(frames, smooth, view, by * np.outer(across, across)) for view, by in enumerate(stretch)])
    # Whatever lies deeper or nearer moves across the axis too, and nothing moves along it.
    first, second = (maps[:, :, :2] @ across).T
    shares = np.array([[part.sum() for part in np.array_split(first * by, _STRETCHES)] for by in (first, second)])
    slope = shares[1].sum() / (shares[0].sum() + 1e-30)
    leaning = np.maximum(np.cos(angle - middle - _LEANS[:, None]), 0.05)
    gaps = np.abs(np.hypot(first, second) * np.sign(first) - leaning[:, 1:] / leaning[:, :-1] + 1)
    if not np.median(gaps, axis=1).min() < _MOST_GAP * np.median(np.abs(stretch)):
        raise NoFitError(Cause.NOT_SHOWN)
    tilt, left = -float(np.arctan(slope)), shares[1] - slope * shares[0]
    path = np.zeros((len(angle), 2))
    for view in range(len(angle) // 2, len(angle) - 1):
        path[view + 1] = path[view] + maps[view] @ [*path[view], 1]
    for view in reversed(range(len(angle) // 2)):
        path[view] = np.linalg.solve(np.eye(2) + maps[view, :, :2], path[view + 1] - maps[view, :, 2])
    beam = steady_beam(angle, tilt=tilt)
    return _along(path, frames, beam, float(np.sqrt(2 * left @ left) / abs(shares[0].sum())) + _LEAST_TILT_STD, steady)


def _along(path: Floats, frames: Frames, beam: Cone, tilt_std: float, steady: bool) -> Alignment:
    """The shifts that follow the path, or the one centre that is nearest to it. Its errors add up from view to view."""
    angle, (cos, sin) = beam.pose[:, Pose.STEPPED], (np.cos(beam.tilt), np.sin(beam.tilt))
    across, along = (path @ [[cos, sin], [-sin, cos]]).T
    design = np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])
    fitted = np.linalg.lstsq(design, across)[0]
    if not abs(fitted[0]) < frames.width:
        raise NoFitError(Cause.NOT_SHOWN)
    left = np.column_stack([across - design @ fitted, along - along.mean()])
    own = np.zeros((len(angle), len(Move)))
    own[:, [Move.ACROSS, Move.ALONG]] = left @ [[cos, -sin], [sin, cos]]
    beam = moved(steady_beam(angle, fitted[0], beam.tilt), own * (not steady))
    blur, gains = Blur.of(beam, frames), np.cumsum(np.linalg.pinv(design)[0][::-1])[-2::-1]
    steps = np.diff(left[:, 0])
    scatter = max(
        np.mean(steps**2), np.mean([part.sum() ** 2 / len(part) for part in np.array_split(steps, _STRETCHES)])
    )
    ones = np.ones(len(angle))
    draws = step_of(Move.ACROSS, 2 * np.sqrt(scatter * gains @ gains) * ones), step_of(Move.ROLL, tilt_std * ones)
    errors = Errors.of(np.sqrt(2) * np.array(draws), beam, blur, _LEAST_STD * frames.pixel)
    size = blur(own)
    unsteady = Departure(JITTER, size, DECISIVE * (0.5 + size / frames.pixel), size)
    return Alignment(beam, errors, blur, [unsteady], ones)


def _in_pixels(frames: Frames, size: float) -> tuple[float, float, float]:
    return 0, size * frames.pixel * len(frames.w) / frames.height if frames.stack else 0, size


def _affine(frames: Frames, smooth: dict[float, Floats], view: int, gradient: Floats) -> Floats:
    """How (u, w) moves from this view to the next, as (2, 3) by (u, w, 1). The search starts from this `gradient`."""
    places = np.stack(np.broadcast_arrays(frames.u, frames.w[:, None], 1.0))
    pixel, shape = np.array([frames.pixel, frames.height / len(frames.w) or 1.0]), frames.values.shape[1:]

    def warped(image: Floats, motion: Floats) -> tuple[Floats, Floats]:
        """The image where the motion leads, and a weight that fades out towards the edges of both."""
        index = np.indices(shape) + np.tensordot(motion / pixel[:, None], places, 1)[::-1]
        ends = np.minimum(index, np.array(shape)[:, None, None] - 1 - index)[1 - frames.stack :]
        return ndimage.map_coordinates(image, index, order=1, mode="nearest"), np.clip(ends.min(axis=0) / 4, 0, 1)

    motion, (one, other) = np.pad(gradient, ((0, 0), (0, 1))), smooth[_SMOOTHING[-1]][view : view + 2]
    taper = np.outer(*(tukey(size, 0.3) for size in shape))
    match = fft.irfft2(fft.rfft2(warped(other, motion)[0] * taper) * fft.rfft2(one * taper).conj(), shape)
    lag = (np.array(np.unravel_index(match.argmax(), shape)) + np.array(shape) // 2) % shape - np.array(shape) // 2
    motion[:, 2] = (np.eye(2) + gradient) @ (lag[::-1] * pixel)
    inside, scale = warped(one, 0 * motion)[1], np.array([frames.width, frames.width, 1.0])
    for size in _SMOOTHING:
        one, (other, weight) = smooth[size][view], warped(smooth[size][view + 1], motion)
        both, root = (one + other) / 2, np.sqrt(weight * inside)
        slopes = [np.gradient(both, pixel[axis], axis=1 - axis) if shape[1 - axis] > 1 else 0 * both for axis in (0, 1)]
        design = np.array(
            [*(slope * place / by for slope in slopes for place, by in zip(places, scale, strict=True)), both]
        )
        design = (design * root).reshape(7, -1)
        normal = design @ design.T
        step = np.linalg.solve(
            normal + (1e-4 * normal[2, 2] + 1e-30) * np.eye(7), design @ ((one - other) * root).ravel()
        )
        motion = motion + step[:6].reshape(2, 3) / scale
    return np.clip(motion, [-0.5, -0.5, -frames.width], [0.5, 0.5, frames.width])
