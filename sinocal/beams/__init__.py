"""A module per geometry. Other stages ask a `Beam`, and never test its type."""

from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.beams.axis import lies_along_rows
from sinocal.beams.beam import Beam
from sinocal.beams.circular_fan import CircularFan
from sinocal.beams.cone import Cone
from sinocal.beams.line_fan import LineFan
from sinocal.beams.on_trajectory import KINDS
from sinocal.beams.parallel import Parallel
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.beams.upright import upright
from sinocal.beams.vectors import as_table, in_space, with_rows
from sinocal.model import Detector, Freedom, Record, Trajectory
from sinocal.support.arrays import Floats, Mask, equal_steps

# By the geometry's name in files, and by the detector's dimensions.
BEAMS: dict[str, dict[int, type[Beam]]] = {
    "parallel": {1: Parallel, 2: Parallel3D},
    "fan": {1: LineFan},
    "cone": {1: CircularFan, 2: Cone},
}
_CONES: dict[type[Beam], Any] = {Parallel: CircularFan, Parallel3D: Cone}
_ROW_STEPS = ("vertical_shift_px", "vertical_shift_std_px", "principal_row_std_px")


def as_cone(beam: Beam) -> Beam:
    """The same shadows from a point source, which is infinitely far if the beam was parallel."""
    return _CONES[type(beam)].around(beam) if type(beam) in _CONES else beam


def as_parallel(beam: Beam) -> Beam:
    """Nearly the same shadows, with a circling source moved far away."""
    return beam.parallel() if isinstance(beam, Cone | CircularFan) else beam


def with_source(beam: Beam, free: Freedom, views: Mask) -> Beam:
    """The same shadows from a point source, with these freedoms and those that come with it."""
    beam = as_cone(beam)
    more = Freedom.PERSPECTIVE | Freedom.SLANT | Freedom.PITCH
    # The sample's place along the rays. One row cannot tell that from a shear of the layout, nor a marker or two.
    more |= Freedom.MAGNIFICATION if beam.DIMENSIONS == 2 < len(beam.points) and not free.steady else Freedom.NONE
    free = free.plus(more)
    if beam.chain() is not None and Freedom.PROJECTION not in free:
        free |= Freedom.PITCH if Freedom.NOD in free else Freedom.DETECTOR_PITCH
    return beam.with_freedoms(free, views)


def beam_of(calibration: Record) -> Beam:
    """A calibration's geometry, in radians and in square pixels as wide as the detector's."""
    kind = BEAMS[calibration.geometry][1 if calibration.vertical_shift_px is None else 2]
    if calibration.vectors is not None:
        return KINDS[kind.POINT_SOURCE, kind.DIMENSIONS].of(calibration)
    return kind.of(with_rows_scaled(calibration, calibration.detector.pixel_aspect))


def on_its_side(calibration: Record) -> bool:
    """Whether the axis lies along the detector's rows."""
    return lies_along_rows(np.radians(calibration.axis_tilt_deg or 0.0))


def with_rows_scaled(calibration: Record, factor: float, detector: Detector | None = None) -> Record:
    """With every row's distance from the middle so many times as large, on this or another detector."""
    detector, changes = detector or calibration.detector, dict[str, Any]()
    if factor == 1:
        return calibration
    rows, row_steps = ["principal_row_px", "view_principal_row_px"], [*_ROW_STEPS]
    if on_its_side(calibration):
        rows.append("rotation_centre_px")
        row_steps.append("rotation_centre_std_px")
    for name, value in vars(calibration).items():
        if value is not None and name in ("vectors", "start_vectors") and value.shape[1] == 12:
            changes[name] = as_table(with_rows(in_space(value, 1.0), 1 / factor), 2)
        elif value is not None and name in row_steps:
            changes[name] = value * factor
        elif value is not None and name in rows:
            changes[name] = (value - calibration.detector.middle_row) * factor + detector.middle_row
    return replace(calibration, detector=detector, **changes)


def shadow_places(calibration: Record, points: Floats | None = None) -> tuple[Floats, Floats | None]:
    """The columns and, on a plane, the rows (views, points) of points in the calibration's unit, or its markers."""
    beam, detector = beam_of(calibration), calibration.detector
    place = (beam if points is None else replace(beam, points=points / detector.pixel_size)).project()
    row = place[..., 1] / detector.pixel_aspect + detector.middle_row if beam.DIMENSIONS == 2 else None
    return place[..., 0] + detector.middle_column, row


def spatial_vectors(calibration: Record) -> Floats:
    """Each view's ASTRA vectors as (views, 4, 3), NaN where unsolved. A line detector gets rows along x3."""
    pixel = calibration.detector.pixel_size
    vectors = with_rows(in_space(beam_of(calibration).vectors(pixel), pixel), calibration.detector.pixel_aspect)
    return np.where(calibration.ok[:, None, None], vectors, np.nan)


def astra_vectors(calibration: Record) -> Floats:
    """Rows for the beam's vector geometry, in the calibration's unit. NaN where unsolved."""
    return as_table(spatial_vectors(calibration), beam_of(calibration).DIMENSIONS)


def trajectory_of(calibration: Record) -> Trajectory:
    """That of its ok views."""
    beam = beam_of(calibration)
    return upright(in_space(beam.vectors(1.0), 1.0)[calibration.ok], beam.POINT_SOURCE, beam.DIMENSIONS)


def meant_trajectory(calibration: Record) -> Trajectory:
    """That of its start, if it had one."""
    c = calibration
    return trajectory_of(c if c.start_vectors is None else replace(c, vectors=c.start_vectors))


def projection_matrices(calibration: Record) -> Floats:
    """(views, 3, 4), from a point in the calibration's unit to its homogeneous column and row. NaN where unsolved."""
    ok, detector, matrices = calibration.ok, calibration.detector, np.full((calibration.views, 3, 4), np.nan)
    first, middle, u, w = spatial_vectors(calibration)[ok].swapaxes(0, 1)
    corner = middle - detector.middle_column * u - detector.middle_row * w
    origin, third = (first, corner - first) if (point := beam_of(calibration).POINT_SOURCE) else (corner, first)
    inverse = np.linalg.inv(np.stack([u, w, third], axis=2))
    matrices[ok] = np.dstack([inverse, -inverse @ origin[..., None]])
    matrices[ok, 2] = matrices[ok, 2] if point else [0, 0, 0, 1]
    return matrices


def poses_of(calibration: Record) -> tuple[str, str, Floats, Floats | None]:
    """The name, unit, values and standard deviations of what the scan steps through: the angles or the sources."""
    name, values, std = BEAMS[calibration.geometry][1].STEPPED
    unit = "°" if values.endswith("_deg") else calibration.unit
    return name, unit, getattr(calibration, values), getattr(calibration, std)


def assumed_poses(calibration: Record) -> Floats:
    """Those that one would take without a calibration: the nominal ones, or equal steps."""
    nominal = calibration.nominal_angle_deg
    return equal_steps(poses_of(calibration)[2], calibration.ok) if nominal is None else nominal
