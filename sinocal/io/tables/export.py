"""A calibration in other tools' conventions."""

import numpy as np

from sinocal.beams import beam_of, spatial_vectors
from sinocal.model import Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import InputError

_RTK_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
_RTK_SOURCE = ("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance")
_RTK_NAMES = (*_RTK_ANGLES, *_RTK_SOURCE, "SourceToDetectorDistance", "ProjectionOffsetX", "ProjectionOffsetY")


def numbers_text(table: Floats) -> str:
    """Rows of plain numbers, as numpy.loadtxt and IMOD read them."""
    return "".join(" ".join(f"{value + 0.0:.12g}" for value in row) + "\n" for row in table)


def imod_transforms(calibration: Record) -> Floats:
    """Rows of A11 A12 A21 A22 DX DY and the angle. An unsolved view gets the identity and a neighbour's angle."""
    if calibration.angle_deg is None or calibration.source_to_detector is not None:
        raise InputError(f"IMOD's files describe a parallel beam, not a {calibration.geometry}. Use --to astra.")
    # Where IMOD reads the rows from the bottom up, it sees the mirror image.
    up = calibration.imod_row_step or 1.0
    tilt, scale = up * np.radians(view_tilt_deg(calibration)), view_magnification(calibration)
    cos, sin = np.cos(tilt) / scale, np.sin(tilt) / scale
    s, t = calibration.shift_px, 0 if calibration.vertical_shift_px is None else up * calibration.vertical_shift_px
    transform = np.column_stack([cos, -sin, sin, cos, sin * t - cos * s, -sin * s - cos * t])
    return np.column_stack(
        [
            np.where(calibration.ok[:, None], transform, [1, 0, 0, 1, 0, 0]),
            calibration.angle_deg[_nearest_solved(calibration)],
        ]
    )


def _nearest_solved(calibration: Record) -> Ints:
    solved = np.flatnonzero(calibration.ok)
    return solved[np.interp(np.arange(calibration.views), solved, np.arange(len(solved))).round().astype(int)]


def rtk_projections(calibration: Record) -> Floats:
    """Rows of RTK's nine parameters and its 3 × 4 matrix. An unsolved view gets a neighbour's.

    RTK turns about y, so its (x, y, z) is our (x1, x3, −x2). A projection's (0, 0) is the detector's middle.
    """
    point, pixel = beam_of(calibration).POINT_SOURCE, calibration.detector.pixel_size
    if not point and calibration.magnification is not None:
        raise InputError("RTK's parallel geometry has no magnification per view. Use --to astra.")
    vectors = spatial_vectors(calibration)[_nearest_solved(calibration)][..., [0, 2, 1]] * [1, 1, -1]
    first, middle, u, w = vectors.swapaxes(0, 1)
    turn = np.stack([u, w, np.cross(u, w) / pixel], axis=1) / pixel
    source, (*offset, depth) = (turn @ first[..., None])[..., 0], (turn @ middle[..., None])[..., 0].T
    angles = np.arctan2(turn[:, 2, 0], turn[:, 2, 2]), -np.arcsin(turn[:, 2, 1]), np.arctan2(*turn[:, :2, 1].T)
    if point:
        distance, matrix = source[:, 2] - depth, np.dstack([turn, -source])
        matrix[:, :2] = (source[:, :2] - np.transpose(offset))[..., None] * matrix[:, 2:] - (
            distance * matrix[:, :2].T
        ).T
    else:
        # A distance of 0 stands for a parallel beam, whose source need only be outside the sample.
        distance, source = 0 * depth, 0 * source + [0, 0, 2 * calibration.detector.columns * pixel]
        matrix = np.dstack([turn, -np.column_stack([*offset, depth])])
        matrix[:, 2] = 0, 0, 0, 1
    return np.column_stack([*np.degrees(angles) % 360, source, distance, *offset, matrix.reshape(-1, 12)])


def rtk_text(table: Floats) -> str:
    """The XML file. RTK checks each matrix against its parameters, so all digits are written."""
    lines = ['<?xml version="1.0"?>', "<!DOCTYPE RTKGEOMETRY>", '<RTKThreeDCircularGeometry version="3">']
    for row in table.tolist():
        lines += ["  <Projection>", *(f"    <{k}>{v!r}</{k}>" for k, v in zip(_RTK_NAMES, row, strict=False))]
        lines += ["    <Matrix>", *("      " + " ".join(map(repr, row[at : at + 4])) for at in (9, 13, 17))]
        lines += ["    </Matrix>", "  </Projection>"]
    return "\n".join([*lines, "</RTKThreeDCircularGeometry>", ""])
