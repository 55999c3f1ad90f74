"""What a calibration's errors would do to a reconstruction, and whether its error bars say so."""

import warnings
from dataclasses import dataclass

import numpy as np

import sinocal

_POINTS = 200


@dataclass(frozen=True)
class Judgement:
    """The share of ok views; and over those, the blur and the mean error bar of the shifts."""

    share: float
    blur_px: float
    std_px: float

    @property
    def honest(self):
        """A result that vouches for no view claims nothing."""
        return bool(self.share == 0 or self.blur_px <= 0.05 + 2 * self.std_px)


def judged(case, calibration):
    """The geometry is read as ASTRA's vectors, so that none of the calibration's conventions enters."""
    ok = calibration.ok
    if not ok.any():
        return Judgement(0.0, np.nan, np.nan)
    with warnings.catch_warnings(action="ignore"):
        vectors = sinocal.export(calibration, to="astra")[ok]
    found = matrices_of(vectors, point_source=calibration.geometry == "cone")
    blur = blur_px(found, case.matrices[ok], case.counts.shape)
    return Judgement(float(ok.mean()), blur, float(calibration.shift_std_px[ok].mean()))


def blur_px(found, true, shape):
    """How far the found rays through a point's true shadows miss their best common point, on average over the field.

    `found` and `true` are matrices, each in a frame and a unit of its own. `shape` is the scan's.
    """
    found, random = _in_space(found), np.random.default_rng(0)
    plane = np.exp(2j * np.pi * random.random(_POINTS)) * np.sqrt(random.random(_POINTS)) * 0.4 * shape[-1]
    heights = random.uniform(-0.35, 0.35, _POINTS) * (shape[1] if len(shape) == 3 else 0)
    seen = _shadows(_in_space(true), np.column_stack([plane.real, plane.imag, heights]))
    # Each coordinate of a shadow puts its point on a plane.
    planes = (found[:, :2] - seen[..., None] * found[:, 2:]).reshape(_POINTS, -1, 4)
    nearest = -(np.linalg.pinv(planes[..., :3]) @ planes[..., 3:])[..., 0]
    return float(np.linalg.norm(_shadows(found, nearest) - seen, axis=2).mean())


def _shadows(matrices, points):
    """(points, views, 2)."""
    homogeneous = np.tensordot(points, matrices[..., :3], (1, 2)) + matrices[..., 3]
    return homogeneous[..., :2] / homogeneous[..., 2:]


def _in_space(matrices):
    """A sinogram's matrices as those of a stack whose middle row it is."""
    if matrices.shape[1] == 3:
        return matrices
    return np.insert(np.insert(matrices, 2, 0, axis=2), 1, [0, 0, 1, 0], axis=1)


def matrices_of(vectors, point_source):
    dimensions = 3 if vectors.shape[1] == 12 else 2
    source, middle, *pixel_steps = vectors.reshape(len(vectors), -1, dimensions).swapaxes(0, 1)
    ray, origin = (middle - source, source) if point_source else (source, middle)
    to_detector = np.linalg.inv(np.dstack([*pixel_steps, ray]))
    matrices = np.dstack([to_detector, -to_detector @ origin[..., None]])
    if not point_source:
        matrices[:, -1] = np.eye(dimensions + 1)[-1]
    return matrices
