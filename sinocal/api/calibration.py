"""The public result: a calibration's values, and what users do with them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinocal.beams import shadow_places
from sinocal.correct.align import alignable, aligned_geometry
from sinocal.correct.mirror import mirror_image
from sinocal.io.paths import expanding_home
from sinocal.io.tables.calibration_file import write_calibration
from sinocal.model import Record
from sinocal.report.summary import summary_html, summary_text
from sinocal.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(Record):
    """A scan's geometry, from `calibrate`, `solve` or `load`.

    Arrays of shape (views,) follow the input's order, and are NaN where a view is not `ok`. A member that does not
    apply to the scan is None. A name with `_std` is one standard deviation, and is None if the value was held.
    "Length" means the calibration's `unit`.

    Attributes
    ----------
    views : int
        The number of input views.
    ok : (views,) bool array
        The views that sinocal vouches for.
    status : (views,) object array of str
        "ok", or the reason why not: "blank", "overlap", "missing", "ambiguous", "misfit", "moved" or "excluded".
    warnings : tuple of str
        What to beware of.
    notes : tuple of str
        What was decided, and which conventions apply.
    geometry : str
        "parallel", "cone" (also a fan whose source circles the sample), or "fan" (a linogram).
    method : str
        "moments" or "refined"; "simulated" in a simulation.
    layout : str
        How the markers lie: "none", "free", "cross", "column", "bars" or "measured".
    unit : str
        Of all lengths. It is "px" without a pixel size, and "unit" if only the flag gave one.
    detector : Detector
        Its size and its pixels.
    markers : Markers
        Those that were found, or none.
    angle_deg, angle_std_deg : (views,) array, degrees
        The sample's angle, unwrapped. Trusted angles have a standard deviation of 0. None for a linogram.
    nominal_angle_deg : (views,) array, degrees
        The angles that were given, for all views.
    shift_px, shift_std_px : (views,) array, px
        The column of the origin's shadow, less the detector's middle. Without markers, the standard deviation is the
        blur to expect from all causes.
    vertical_shift_px, vertical_shift_std_px : (views,) array, rows
        The same for its row. Only a solution in 3D has them.
    rotation_centre_px, rotation_centre_std_px : float, px
        The axis' column, counted from the middle of pixel 0. It is a row if the axis lies along the rows.
    axis_tilt_deg, axis_tilt_std_deg : float, degrees
        The axis' angle in the image, from upright. It is positive if the axis' column rises with the row.
    axis_pitch_deg, axis_pitch_std_deg : float, degrees
        The axis' lean out of the detector's plane.
    rotation_deg : (views,) array, degrees
        What each view adds to the tilt, under `fit`.
    pitch_deg : (views,) array, degrees
        What each view adds to the pitch, under `fit="pose"` or `"projection"`.
    magnification : (views,) array
        Each view's magnification over the mean, in a cone beam's stack or under `fit`.
    source_to_detector, source_to_detector_std : float, length
        In a cone beam, from the source to the detector's plane, as a mean over the views.
    source_to_axis : float, length
        That distance over the mean magnification. With no scale known, it equals `source_to_detector`.
    principal_column_px, principal_column_std_px, principal_row_px, principal_row_std_px : float, px
        The principal point, where the perpendicular from the source meets the detector.
    detector_slant_deg, detector_slant_std_deg : float, degrees
        From that perpendicular to the ray through the axis, towards higher columns.
    source_side : float
        1 if the source lies towards +x2 at 0°, and −1 if the images are mirrored against that.
    view_source_to_detector : (views,) array, length
        Each view's own distance, under `fit="projection"`.
    view_principal_column_px, view_principal_row_px : (views,) array, px
        Each view's own principal point, likewise.
    source, source_std : (views,) array, length
        In a linogram, the source's place along its line.
    distance : float, length
        In a linogram, from the source's line to the detector.
    bar_tilt_deg : (bars,) tuple, degrees
        In a linogram, each bar's angle to the detector.
    ray_slant : float
        In a linogram, the slope that the true rays have beyond those of the reported frame. It shows only in the
        shadows' widths.
    vectors, start_vectors : (views, 12) or (views, 6) array, length
        With a start: the result and the start as ASTRA's vectors, in the start's frame. The members above then only
        sum up `vectors`.
    start_blur_px : float, px
        The blur that the start would have left, taking the result as the truth.
    residual_px : float, px
        The mean distance between predicted and detected centres, without outliers. NaN without markers.
    blur_px : float, px
        The standard deviation of the detector's own blur, as the markers' edges show it. It is no error of the result.
    centres : Centres
        The detected shadows. They are stored in centres.csv, so `load` does not give them.
    sinogram_rows : (int, int)
        The first and last row of the band, where a stack was calibrated from its sinogram.
    reading : Reading
        How the scan was read. None from `solve` and from a file of format 1.
    imod_row_step : float
        −1 if IMOD turns over this file's rows as it reads them.
    range_conditions : tuple of RangeCondition
        How consistent the views are, before and after. It is empty with a start, and for some scans without markers.
    attempts : tuple of Attempt
        The hypotheses that were tried, in order.
    """

    def project(self, points: Floats | None = None) -> tuple[Floats, Floats | None]:
        """Where points cast their shadows in each view.

        Parameters
        ----------
        points : (points, 2) or (points, 3) array, length
            Their x1 and x2, and x3 for a solution in 3D. By default, the markers.

        Returns
        -------
        pair of (views, points) arrays, px
            The columns and the rows. The rows are None unless the solution is in 3D.
        """
        return shadow_places(self, None if points is None else np.asarray(points, dtype=float))

    def aligned(self) -> Calibration:
        """The geometry of the views that `align` gives.

        Returns
        -------
        Calibration
            Its `detector` has their shape. In a cone beam it is an ideal circle, whose angles differ a little from the
            scan's.
        """
        return Calibration(**vars(aligned_geometry(alignable(self))))

    def mirrored(self) -> Calibration:
        """The geometry in which the object's mirror image casts the same shadows.

        x2 changes its sign, and so do the angles, the pitch and `source_side`. In a linogram it is x1 and `distance`,
        and where a start's axis lies nearest to x2, it is x3.

        Returns
        -------
        Calibration
            Mirroring it again gives the original.
        """
        return Calibration(**vars(mirror_image(self)))

    @expanding_home
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a file, which `load` reads.

        Parameters
        ----------
        path : path
            The JSON file to write. A file that is there already is replaced only if it is a calibration.
        """
        write_calibration(self, Path(path))

    def plot(self) -> Figure:
        """Draw the markers' layout and every view's geometry.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from matplotlib import pyplot

        from sinocal.report.plots import overview

        return overview(self, pyplot.figure(figsize=(12, 7), layout="constrained"))

    def __repr__(self) -> str:
        return "\n".join([summary_text(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return summary_html(self)
