"""Undo each view's shift, tilt and magnification, or bring a cone beam's views onto an ideal circle."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sinocal.beams import on_its_side
from sinocal.correct.circular import centred, ideal
from sinocal.correct.conjugate_rays import fill_from_conjugate_rays
from sinocal.correct.course import Shape, course_of, on_a_circle
from sinocal.correct.facing import Facing, resampled
from sinocal.model import Detector, Record, Scan, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked
from sinocal.support.threads import streamed

# Quintic splines move a sharp shadow by a fraction of a pixel without pulling its centre towards a whole one.
_ORDER_ON_A_LINE, _ORDER_ON_A_PLANE = 5, 3
# The slope that stands for an edge along u, which no row crosses.
_LEVEL = 1e-12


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


def aligned_detector(calibration: Record) -> Detector:
    """That of the aligned views. It is turned with an axis along the rows, and widened round one far off the middle."""
    own = detector = calibration.detector
    if on_its_side(calibration):
        detector = Detector(own.rows, own.columns, own.pixel_size * own.pixel_aspect, 1 / own.pixel_aspect)
    facing = Facing(calibration)
    if facing.turns and facing.is_offset:
        detector = replace(detector, columns=2 * math.ceil(facing.reach * own.pixel_size / detector.pixel_size))
    return detector


def aligned_geometry(calibration: Record) -> Record:
    """The calibration of the aligned views, from the scan's levelled one."""
    detector = aligned_detector(calibration)
    if calibration.source_to_detector is not None:
        return ideal(calibration, detector)
    return centred(calibration, detector)


class Alignment:
    """Resamples the views of a levelled calibration. `u` and `w` are the aligned pixels' places, in pixel widths."""

    def __init__(self, calibration: Record) -> None:
        self.calibration = calibration
        self.detector = aligned_detector(calibration)
        self._facing = Facing(calibration)
        width = self.detector.pixel_size / calibration.detector.pixel_size
        height = width * self.detector.pixel_aspect if self._facing.stack else 1.0
        self.u = (np.arange(self.detector.columns) - self.detector.middle_column) * width
        self.w = (np.arange(self.detector.rows) - self.detector.middle_row) * height
        in_its_plane = calibration.source_to_detector is None and calibration.vectors is None
        self._maps = _in_plane_maps(calibration) if in_its_plane else self._facing.maps

    def views(self, scan: Scan) -> Iterable[Floats]:
        """Each view, with the nearest value where it was not measured. One without a solution is NaN."""
        ok, stack = self.calibration.ok, self._facing.stack
        order = _ORDER_ON_A_PLANE if stack else _ORDER_ON_A_LINE

        def aligned(view: int) -> Floats:
            if not ok[view]:
                return np.full((len(self.w), len(self.u)), np.nan, dtype=np.float32)
            return resampled(scan, view, self._maps[view], self.u, self.w, order, stack)

        return tracked(streamed(aligned, range(scan.views)), "Aligning", scan.views)

    def fill(self, views: Floats) -> None:
        """In the aligned (views, rows, columns), put what the opposite views saw where a view was not measured."""
        facing = self._facing
        # Under an axis that leans, opposite views are no mirror images.
        if facing.turns and course_of(self.calibration).shape is Shape.CIRCLE:
            fill_from_conjugate_rays(views, self._measured(), self.u, facing.angle, facing.nearness)

    def _measured(self) -> Floats:
        """The lowest and highest u on the detector, as (views, rows, 2). They are NaN in a view without a solution."""
        column, row, scale = self._maps.swapaxes(0, 1)
        size = self.calibration.detector
        # Each of the detector's edges is a line on which (u, w, 1)·edge = 0, and that is positive on the detector.
        edges = [column + 0.5 * scale, (size.columns - 0.5) * scale - column]
        if self._facing.stack:
            edges += [row + 0.5 * scale, (size.rows - 0.5) * scale - row]
        by_u, by_w, constant = np.transpose(edges, (2, 0, 1))[..., None]
        by_u = np.where(np.abs(by_u) < _LEVEL, _LEVEL, by_u)
        crossing = -(by_w * self.w + constant) / by_u
        lowest = np.where(by_u > 0, crossing, -np.inf).max(axis=0)
        highest = np.where(by_u < 0, crossing, np.inf).min(axis=0)
        return np.where(self.calibration.ok[:, None, None], np.dstack([lowest, highest]), np.nan)


def _in_plane_maps(calibration: Record) -> Floats:
    """(views, 3, 3), from (u, w, 1) to the column and row: each view's magnification, tilt and shift."""
    detector, tilt = calibration.detector, np.radians(view_tilt_deg(calibration))
    cos, sin = view_magnification(calibration) * [np.cos(tilt), np.sin(tilt)]
    vertical = 0 * cos if calibration.vertical_shift_px is None else calibration.vertical_shift_px
    column = [cos, sin, detector.middle_column + calibration.shift_px]
    row = [-sin / detector.pixel_aspect, cos / detector.pixel_aspect, detector.middle_row + vertical]
    return np.transpose([column, row, [0 * cos, 0 * cos, np.ones(len(cos))]], (2, 0, 1))
