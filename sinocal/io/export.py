"""A calibration in other tools' conventions."""

import numpy as np

from sinocal.arrays import Floats
from sinocal.calibration import Calibration, view_magnification, view_tilt_deg
from sinocal.errors import InputError


def numbers_text(table: Floats) -> str:
    """Rows of plain numbers, as numpy.loadtxt and IMOD read them."""
    return "".join(" ".join(f"{value + 0.0:.12g}" for value in row) + "\n" for row in table)


def astra_vectors(calibration: Calibration) -> Floats:
    """Rows for `parallel_vec`, `fanflat_vec` or `parallel3d_vec`, in the calibration's unit. NaN where unsolved."""
    pixel, shift = calibration.detector.pixel_size, calibration.shift_px[:, None]
    zero = np.zeros(calibration.views)
    if calibration.source is not None and calibration.distance is not None:
        step = np.column_stack([zero, zero + pixel])
        vectors = np.column_stack([zero + calibration.distance, calibration.source, -shift * step, step])
    else:
        angle = np.radians(np.asarray(calibration.angle_deg))
        across, depth = (np.column_stack([np.cos(a), np.sin(a), zero]) for a in (angle, angle + np.pi / 2))
        if calibration.vertical_shift_px is None:
            vectors = np.hstack([-depth[:, :2], -shift * pixel * across[:, :2], pixel * across[:, :2]])
        else:
            pitch, tilt = np.radians(calibration.axis_pitch_deg or 0.0), np.radians(view_tilt_deg(calibration))[:, None]
            along = np.array([0, 0, np.cos(pitch)]) + depth * np.sin(pitch)
            size = pixel / view_magnification(calibration)[:, None]
            u, w = (
                size * (across * np.cos(tilt) + along * np.sin(tilt)),
                size * (along * np.cos(tilt) - across * np.sin(tilt)),
            )
            vectors = np.hstack(
                [np.cross(across, along), -shift * u - calibration.vertical_shift_px[:, None] * w, u, w]
            )
    return np.where(calibration.ok[:, None], vectors, np.nan)


def imod_transforms(calibration: Calibration) -> Floats:
    """Rows of A11 A12 A21 A22 DX DY and the angle. An unsolved view gets the identity and a neighbour's angle."""
    if calibration.angle_deg is None:
        raise InputError("IMOD's files describe a tilt series, and this is a fan scan. Use --to astra.")
    tilt, scale = np.radians(view_tilt_deg(calibration)), view_magnification(calibration)
    cos, sin = np.cos(tilt) / scale, np.sin(tilt) / scale
    s, t = calibration.shift_px, 0 if calibration.vertical_shift_px is None else calibration.vertical_shift_px
    transform = np.column_stack([cos, -sin, sin, cos, sin * t - cos * s, -sin * s - cos * t])
    solved = np.flatnonzero(calibration.ok)
    nearest = solved[np.interp(np.arange(calibration.views), solved, np.arange(len(solved))).round().astype(int)]
    return np.column_stack(
        [np.where(calibration.ok[:, None], transform, [1, 0, 0, 1, 0, 0]), calibration.angle_deg[nearest]]
    )
