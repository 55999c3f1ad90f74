"""What a calibration's errors would do to a reconstruction, and whether its error bars say so."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes

import sinocal
from trials import unmarked
from trials.unmarked.judging import matrices_of


@dataclass(frozen=True, eq=False)
class Judgement(unmarked.Judgement):
    """The share of ok views and the figures over those; and the blur that the start would have left in all views.

    `std_px` is the mean error bar: that of the shift, and what the angle's does at 30% of the width from the axis.
    """

    distortion_px: float
    angle_errors_deg: np.ndarray
    angles_as_claimed: bool
    start_blur_px: float


def judged(case, calibration):
    """The geometry is read as ASTRA's vectors, so that none of the calibration's conventions enters."""
    ok = calibration.ok
    if not ok.any():
        return Judgement(0.0, np.nan, np.nan, np.nan, np.empty(0), True, start_blur_px(case))
    with warnings.catch_warnings(action="ignore"):
        vectors = sinocal.export(calibration, to="astra")
    blur, distortion = blur_and_distortion(case, vectors, calibration.geometry == "cone", ok)
    angle_std = calibration.angle_std_deg[ok]
    std = np.mean(calibration.shift_std_px[ok] + 0.3 * case.counts.shape[-1] * np.radians(angle_std))
    errors = _angle_errors(calibration.angle_deg[ok], case.angles_deg[ok])
    usual, wild = abs(errors) <= 2 * angle_std + 0.01, abs(errors) > np.maximum(6 * angle_std, 0.3)
    as_claimed = bool(usual.mean() >= 0.8 and not wild.any())
    return Judgement(float(ok.mean()), blur, float(std), distortion, errors, as_claimed, start_blur_px(case))


def start_blur_px(case):
    return blur_and_distortion(case, case.start, case.point_source)[0]


def blur_and_distortion(case, vectors, point_source, views=slice(None)):
    """What a reconstruction with these rows of ASTRA's, in any frame and unit, would do to the field, in px.

    Blur is how far the rays through a point's true shadows miss their best common point. Distortion is how far those
    points lie from the true ones, after the best rotation, mirror, translation and scale.
    """
    found = _matrices(vectors[views], point_source)
    seen = _shadows(_matrices(case.vectors[views], case.point_source), case.field)
    # Each coordinate of a shadow puts its point on a plane.
    planes = (found[:, :2] - seen[..., None] * found[:, 2:]).reshape(len(seen), -1, 4)
    nearest = -(np.linalg.pinv(planes[..., :3]) @ planes[..., 3:])[..., 0]
    blur = np.linalg.norm(_shadows(found, nearest) - seen, axis=2).mean()
    nearest, true = nearest - nearest.mean(axis=0), (case.field - case.field.mean(axis=0)) / case.unit
    turn, overlap = orthogonal_procrustes(nearest, true)
    distortion = np.linalg.norm(nearest @ turn * overlap / np.sum(nearest**2) - true, axis=1).mean()
    return float(blur), float(distortion)


def _matrices(vectors, point_source):
    """(views, 3, 4). A sinogram is the middle row of a stack."""
    if vectors.shape[1] == 6:
        pixel = np.hypot(vectors[:, 4], vectors[:, 5])
        vectors = np.column_stack([np.insert(vectors, [2, 4, 6, 6, 6], 0, axis=1), pixel])
    return matrices_of(vectors, point_source)


def _shadows(matrices, points):
    """(points, views, 2)."""
    homogeneous = np.tensordot(points, matrices[..., :3], (1, 2)) + matrices[..., 3]
    return homogeneous[..., :2] / homogeneous[..., 2:]


def _angle_errors(found_deg, true_deg):
    """After the best rotation and mirror."""
    apart = np.exp(1j * np.radians([found_deg - true_deg, -found_deg - true_deg]))
    errors = np.angle(apart * apart.mean(axis=1, keepdims=True).conj(), deg=True)
    return errors[np.square(errors).sum(axis=1).argmin()]
