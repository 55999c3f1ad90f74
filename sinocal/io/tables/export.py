"""A calibration in other tools' conventions."""

import numpy as np

from sinocal.beams import beam_of, spatial_vectors
from sinocal.beams.vectors import unit
from sinocal.model import Record, view_magnification, view_tilt_deg
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import InputError

_RTK_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
_RTK_SOURCE = ("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance")
_RTK_NAMES = (*_RTK_ANGLES, *_RTK_SOURCE, "SourceToDetectorDistance", "ProjectionOffsetX", "ProjectionOffsetY")
# What a format cannot hold does no harm if it moves no shadow further than this.
_NEGLIGIBLE_PX = 0.1


def numbers_text(table: Floats) -> str:
    """Rows of plain numbers, as numpy.loadtxt and IMOD read them."""
    return "".join(" ".join(f"{value + 0.0:.12g}" for value in row) + "\n" for row in table)


def imod_transforms(calibration: Record) -> Floats:
    """Rows of A11 A12 A21 A22 DX DY and the angle. An unsolved view gets the identity and a neighbour's angle.

    The calibration turns about x3. Oblong pixels become square ones of the same width.
    """
    if calibration.angle_deg is None or calibration.source_to_detector is not None:
        raise InputError(f"IMOD's files describe a parallel beam, not a {calibration.geometry}. Use --to astra.")
    _require_square_rays(calibration, "IMOD's")
    # Where IMOD reads the rows from the bottom up, it sees the mirror image.
    up = calibration.imod_row_step or 1.0
    tilt, scale = up * np.radians(view_tilt_deg(calibration)), view_magnification(calibration)
    cos, sin = np.cos(tilt) / scale, np.sin(tilt) / scale
    s, t = calibration.shift_px, 0 if calibration.vertical_shift_px is None else up * calibration.vertical_shift_px
    high = 1.0 if calibration.vertical_shift_px is None else calibration.detector.pixel_aspect
    matrix = np.array([[cos, -sin * high], [sin, cos * high]])
    transform = np.column_stack([*matrix[0], *matrix[1], *(-matrix[:, 0] * s - matrix[:, 1] * t)])
    return np.column_stack(
        [
            np.where(calibration.ok[:, None], transform, [1, 0, 0, 1, 0, 0]),
            calibration.angle_deg[_nearest_solved(calibration)],
        ]
    )


def _require_square_rays(calibration: Record, tool: str) -> None:
    """Refuse a parallel beam that meets the detector so obliquely that its shadows are stretched."""
    ray, _, *steps = unit(spatial_vectors(calibration)[calibration.ok]).swapaxes(0, 1)
    slope = np.abs(np.sum(np.array(steps) * ray, axis=2)).max()
    if slope**2 / 2 * calibration.detector.half_size.max() > _NEGLIGIBLE_PX:
        raise InputError(
            f"{tool} parallel rays are square to the detector, but these lean by up to "
            f"{np.degrees(np.arcsin(slope)):.2g}°. Use --to astra."
        )


def _nearest_solved(calibration: Record) -> Ints:
    solved = np.flatnonzero(calibration.ok)
    return solved[np.interp(np.arange(calibration.views), solved, np.arange(len(solved))).round().astype(int)]


def rtk_projections(calibration: Record) -> Floats:
    """Rows of RTK's nine parameters and its 3 × 4 matrix. An unsolved view gets a neighbour's.

    RTK turns about y, so its (x, y, z) is our (x1, x3, −x2). A projection's (0, 0) is the detector's middle.
    The pixels' sides belong to its image, and are no part of the geometry.
    """
    point, pixel = beam_of(calibration).POINT_SOURCE, calibration.detector.pixel_size
    vectors = spatial_vectors(calibration)[_nearest_solved(calibration)][..., [0, 2, 1]] * [1, 1, -1]
    first, middle, u, w = vectors.swapaxes(0, 1)
    if not point:
        _require_square_rays(calibration, "RTK's")
        scale = np.abs(np.linalg.norm(u, axis=1) / pixel - 1).max()
        if calibration.magnification is not None or scale * calibration.detector.half_size.max() > _NEGLIGIBLE_PX:
            raise InputError("RTK's parallel geometry has no magnification per view. Use --to astra.")
    normal = unit(np.cross(u, w))
    if not point:
        normal = unit(first) * np.sign(np.sum(first * normal, axis=1, keepdims=True))
    up = unit(np.cross(normal, u))
    turn = np.stack([np.cross(up, normal), up, normal], axis=1)
    source, (*offset, depth) = (turn @ first[..., None])[..., 0], (turn @ middle[..., None])[..., 0].T
    gantry, out_of_plane = np.arctan2(*normal[:, ::2].T), -np.arctan2(normal[:, 1], np.hypot(*normal[:, ::2].T))
    # A detector that faces along y has any gantry angle, so the turn within its plane is counted from the one taken.
    cos, sin = turn[:, :2, 0].T * np.cos(gantry) - turn[:, :2, 2].T * np.sin(gantry)
    angles = gantry, out_of_plane, np.arctan2(-sin, cos)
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
