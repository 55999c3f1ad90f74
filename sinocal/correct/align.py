"""Undo each view's shift, tilt and magnification, or bring a cone beam's views onto an ideal circle."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from sinocal.correct.course import on_a_circle
from sinocal.correct.facing import Facing
from sinocal.model import Record, Scan, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, whole
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked
from sinocal.support.threads import streamed

# Quintic splines move a sharp shadow by a fraction of a pixel without pulling its centre towards a whole one.
_ORDER_ON_A_LINE, _ORDER_ON_A_PLANE = 5, 3


def require_fit(scan: Scan, calibration: Record) -> None:
    """Refuse a calibration of another shape."""
    detector = calibration.detector
    if (scan.views, scan.rows, scan.columns) != (calibration.views, detector.rows, detector.columns):
        raise InputError(
            f"The calibration is for {calibration.views} views of {detector.rows} × {detector.columns} pixels, but the "
            f"scan has {scan.views} views of {scan.rows} × {scan.columns}. Use the calibration of a scan with the same "
            "motion, crop and binning, and the same --transpose."
        )


def alignable(calibration: Record) -> Record:
    """The calibration, levelled. Refuses a path whose views no resampling brings onto a circle."""
    remedy = "Give the scan as it is to a program that takes each view's geometry, from `sinocal export --to astra`."
    return on_a_circle(calibration, "Only views on a plain circle can be aligned", remedy)


def aligned_views(scan: Scan, calibration: Record) -> Iterable[Floats]:
    """Each view of a levelled calibration aligned, with edges filled by the nearest value. Pixels keep their shape."""
    tilts, scales, ok = np.radians(view_tilt_deg(calibration)), view_magnification(calibration), calibration.ok
    middle = np.array([calibration.detector.middle_row, calibration.detector.middle_column])
    aspect = 1.0 if calibration.vertical_shift_px is None else calibration.detector.pixel_aspect
    facing = None if calibration.source_to_detector is None and calibration.vectors is None else Facing(calibration)

    def aligned(view: int) -> Floats:
        if not ok[view]:
            return np.full((scan.rows, scan.columns), np.nan, dtype=np.float32)
        if facing is not None:
            u, w = np.arange(scan.columns) - middle[1], (np.arange(scan.rows) - middle[0]) * aspect
            return facing.sample(scan, view, u, w, _ORDER_ON_A_LINE if scan.rows == 1 else _ORDER_ON_A_PLANE)
        values, shift = whole(scan.view(view)), calibration.shift_px[view]
        if calibration.vertical_shift_px is None:
            return np.array([ndimage.shift(line, -shift, order=_ORDER_ON_A_LINE, mode="nearest") for line in values])
        cos, sin = np.cos(tilts[view]), np.sin(tilts[view])
        matrix = scales[view] * np.array([[cos, -sin / aspect], [sin * aspect, cos]])
        offset = middle + np.array([calibration.vertical_shift_px[view], shift]) - matrix @ middle
        return ndimage.affine_transform(
            values, matrix, offset, (scan.rows, scan.columns), order=_ORDER_ON_A_PLANE, mode="nearest"
        )

    return tracked(streamed(aligned, range(scan.views)), "Aligning", scan.views)
