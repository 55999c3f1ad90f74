"""The result: every view's geometry, the markers' layout, and how sure both are."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from sinocal.arrays import Floats, Ints, Mask, Words, equal_steps
from sinocal.centres import Centres
from sinocal.geometry import Detector, fan_stretch, project_fan, project_parallel, project_parallel_3d
from sinocal.status import OK

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Markers:
    """The markers that were found, with NaN for what is unknown.

    `position` is (markers, 2) or (markers, 3) and, like `radius`, in the calibration's unit. `height` is
    the attenuation through a marker's middle, negative for a bright one. `group` is its line or bar, or −1.
    """

    position: Floats
    radius: Floats
    height: Floats
    group: Ints

    def __len__(self) -> int:
        return len(self.position)


@dataclass(frozen=True)
class RangeCondition:
    """How far the markers' moment of one order lies from its polynomial: RMS over the views, relative.

    `before` takes no shifts and the nominal angles or sources (equal steps where there are none);
    `after` takes the calibration's. Order 0 is the markers' mass, which centres alone do not show: it is then NaN.
    """

    order: int
    before: float
    after: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """A scan's geometry. Per-view arrays have one entry per input view, NaN where it is not `ok`.

    A field that does not apply is None: a parallel scan has angles and a fan scan has sources; only a
    solution in 3D has vertical shifts, a tilt and a pitch. `sinogram_rows` is the band of a stack's rows,
    ends included, that was calibrated as a sinogram. `notes` say what was decided, `warnings` what to
    beware of. `centres` are the detected shadows; they are kept in centres.csv, not in calibration.json.
    """

    geometry: Literal["parallel", "fan"]
    method: str
    layout: str
    unit: str
    detector: Detector
    markers: Markers
    status: Words
    shift_px: Floats
    shift_std_px: Floats
    residual_px: float

    angle_deg: Floats | None = None
    angle_std_deg: Floats | None = None
    nominal_angle_deg: Floats | None = None
    rotation_centre_px: float | None = None
    rotation_centre_std_px: float | None = None

    source: Floats | None = None
    source_std: Floats | None = None
    distance: float | None = None
    ray_slant: float | None = None
    bar_tilt_deg: tuple[float, ...] | None = None

    vertical_shift_px: Floats | None = None
    vertical_shift_std_px: Floats | None = None
    rotation_deg: Floats | None = None
    magnification: Floats | None = None
    axis_tilt_deg: float | None = None
    axis_tilt_std_deg: float | None = None
    axis_pitch_deg: float | None = None
    axis_pitch_std_deg: float | None = None

    sinogram_rows: tuple[int, int] | None = None
    blur_px: float | None = None
    range_conditions: tuple[RangeCondition, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    centres: Centres | None = field(default=None)

    @property
    def views(self) -> int:
        """The number of input views."""
        return len(self.status)

    @property
    def ok(self) -> Mask:
        """Which views sinocal vouches for."""
        return np.asarray(self.status == OK)

    def project(self, points: Floats | None = None) -> tuple[Floats, Floats | None]:
        """The column and, in 3D, the row of each point in each view, as (views, points).

        `points` are in the calibration's unit, and are the markers by default.
        """
        pixel = self.detector.pixel_size
        points = (self.markers.position if points is None else np.asarray(points, dtype=float)) / pixel
        middle = self.detector.middle_column
        if self.source is not None and self.distance is not None:
            return project_fan(points, self.distance / pixel, self.source / pixel, self.shift_px) + middle, None
        assert self.angle_deg is not None
        angle = np.radians(self.angle_deg)
        if self.vertical_shift_px is None:
            return project_parallel(points, angle, self.shift_px) + middle, None
        u, w = project_parallel_3d(
            points,
            angle,
            self.shift_px,
            self.vertical_shift_px,
            tilt=np.radians(view_tilt_deg(self)),
            pitch=np.radians(self.axis_pitch_deg or 0.0),
            magnification=view_magnification(self),
        )
        return u + middle, w + self.detector.middle_row

    # The methods below are conveniences that reach down to later stages, so they import those on use.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration to a JSON file, which `sinocal.load` reads."""
        from sinocal.io.calibration_file import write_calibration

        write_calibration(self, Path(path))

    def plot(self) -> "Figure":
        """Draw the layout and every view's geometry in a new Matplotlib figure."""
        from matplotlib import pyplot

        from sinocal.report.plots import overview

        return overview(self, pyplot.figure(figsize=(12, 7), layout="constrained"))

    def __repr__(self) -> str:
        from sinocal.report.summary import summary_text

        return "\n".join([summary_text(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        from sinocal.report.summary import summary_html

        return summary_html(self)


def view_tilt_deg(calibration: Calibration) -> Floats:
    """The axis' tilt in each view: the common tilt plus that view's own rotation."""
    rotation = np.zeros(calibration.views) if calibration.rotation_deg is None else calibration.rotation_deg
    return rotation + (calibration.axis_tilt_deg or 0.0)


def view_magnification(calibration: Calibration) -> Floats:
    """Each view's magnification, which is 1 unless it was fitted."""
    return np.ones(calibration.views) if calibration.magnification is None else calibration.magnification


def shadow_stretch(calibration: Calibration) -> Floats:
    """The size of each marker's shadow over its own, as (views, markers)."""
    position = calibration.markers.position
    if calibration.source is not None and calibration.distance is not None:
        return fan_stretch(position, calibration.distance, calibration.source, calibration.ray_slant or 0.0)
    return np.outer(view_magnification(calibration), np.ones(len(position)))


def pitch_error_px(calibration: Calibration) -> float:
    """How far the pitch moves a marker along the axis, at most."""
    reach = np.linalg.norm(calibration.markers.position[:, :2], axis=1).max(initial=0) / calibration.detector.pixel_size
    return float(abs(np.sin(np.radians(calibration.axis_pitch_deg or 0.0))) * reach)


def assumed_poses(calibration: Calibration) -> Floats:
    """The angles or sources that one would take without a calibration: the nominal ones, or equal steps."""
    if calibration.nominal_angle_deg is not None:
        return calibration.nominal_angle_deg
    pose = np.asarray(calibration.angle_deg if calibration.source is None else calibration.source)
    return equal_steps(pose, calibration.ok)
