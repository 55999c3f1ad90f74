"""Tomosynthesis: a cone beam whose source moves on a line over a fixed detector."""

from dataclasses import replace

import numpy as np

from sinocal.beams.vectors import as_table, matrices_of
from sinocal.model import Record
from sinocal.phantom.scene import PointSource
from sinocal.support.arrays import Floats


def on_a_line(drawn: Record, source: PointSource, along: Floats, sideways: Floats) -> Record:
    """The truth with the source at x1 = `along` and x3 = `sideways`. The `drawn` shifts and tilt move the detector.

    Source and detector stand as a circle's do at 0°: on the two sides of x2, with the columns along x1.
    """
    c, pixel, stack = drawn, drawn.detector.pixel_size, drawn.vertical_shift_px is not None
    near, far, tilt = source.source_to_axis, source.source_to_detector, np.radians(c.axis_tilt_deg or 0.0)
    u = pixel * np.array([np.cos(tilt), 0, np.sin(tilt)])
    w = pixel * np.array([-np.sin(tilt), 0, np.cos(tilt)]) * c.detector.pixel_aspect
    vectors, (column, row) = np.zeros((c.views, 4, 3)), source.principal_point_px
    vectors[:, 0] = np.column_stack([along, np.full(c.views, near), sideways])
    vectors[:, 1] = [0, near - far, 0] - np.outer(c.shift_px + column, u)
    if c.vertical_shift_px is not None:
        vectors[:, 1] -= np.outer(c.vertical_shift_px + row, w)
    vectors[:, 2:] = u, w
    shift = matrices_of(vectors, True)[:, :2, 3]
    return replace(
        c,
        vectors=as_table(vectors, 1 + stack),
        angle_deg=np.degrees(np.arctan2(-along, near)),
        shift_px=shift[:, 0],
        vertical_shift_px=shift[:, 1] if stack else None,
        source_side=1.0,
        principal_column_px=None,
        principal_row_px=None,
    )
