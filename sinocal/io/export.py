"""A calibration in other tools' conventions."""

import numpy as np

from sinocal.beams import beam_of
from sinocal.model import Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError


def numbers_text(table: Floats) -> str:
    """Rows of plain numbers, as numpy.loadtxt and IMOD read them."""
    return "".join(" ".join(f"{value + 0.0:.12g}" for value in row) + "\n" for row in table)


def astra_vectors(calibration: Record) -> Floats:
    """Rows for the beam's vector geometry, in the calibration's unit. NaN where unsolved."""
    vectors = beam_of(calibration).vectors(calibration.detector.pixel_size)
    return np.where(calibration.ok[:, None], vectors, np.nan)


def imod_transforms(calibration: Record) -> Floats:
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
