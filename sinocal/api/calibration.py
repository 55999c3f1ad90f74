"""The public result: a calibration's values, and what users do with them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinocal.beams import shadow_places
from sinocal.correct.align import alignable
from sinocal.correct.circular import ideal
from sinocal.correct.mirror import mirror_image
from sinocal.io.tables.calibration_file import write_calibration
from sinocal.model import Record
from sinocal.report.summary import summary_html, summary_text
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(Record):
    """A scan's geometry. Per-view arrays have one entry per input view, NaN where it is not `ok`.

    A field that does not apply is None: a parallel scan has angles and a fan scan has sources; only a
    solution in 3D has vertical shifts, a tilt and a pitch; only a cone beam has
    the source's distances. `sinogram_rows` is the band of a stack's rows,
    ends included, that was calibrated as a sinogram. `notes` say what was decided, `warnings` what to
    beware of. `attempts` are the hypotheses that were tried, each with its `hypothesis`, `outcome` and `score`.
    `centres` are the detected shadows; they are kept in centres.csv, not in calibration.json.

    With a start, `vectors` holds each view as ASTRA's row, in the start's frame, and the other fields only sum that
    up. `start_vectors` are the start's rows, and `start_blur_px` is the blur that they would have left.
    """

    def project(self, points: Floats | None = None) -> tuple[Floats, Floats | None]:
        """The column and, in 3D, the row of each point in each view, as (views, points).

        `points` are in the calibration's unit, and are the markers by default.
        """
        return shadow_places(self, None if points is None else np.asarray(points, dtype=float))

    def aligned(self) -> Calibration:
        """For a cone beam, the ideal circular geometry of what `align` gives."""
        if self.source_to_detector is None:
            raise InputError(
                "Only a cone beam is aligned onto another geometry. The angles of this scan stay as they are."
            )
        return Calibration(**vars(ideal(alignable(self))))

    def mirrored(self) -> Calibration:
        """The geometry in which the object's mirror image casts the same shadows. Twice gives the original.

        x2 changes its sign, and so do the angles, the pitch and `source_side`. In a fan scan it is x1 and `distance`,
        and where a start's axis lies nearest to x2, it is x3.
        """
        return Calibration(**vars(mirror_image(self)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a JSON file, which `sinocal.load` reads."""
        write_calibration(self, Path(path))

    def plot(self) -> Figure:
        """Draw the layout and every view's geometry in a new Matplotlib figure."""
        from matplotlib import pyplot

        from sinocal.report.plots import overview

        return overview(self, pyplot.figure(figsize=(12, 7), layout="constrained"))

    def __repr__(self) -> str:
        return "\n".join([summary_text(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return summary_html(self)
