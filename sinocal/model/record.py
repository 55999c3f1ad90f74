"""The result: every view's geometry, the markers' layout, and how sure both are."""

from dataclasses import dataclass

import numpy as np

from sinocal.model.centres import Centres
from sinocal.model.detector import Detector
from sinocal.model.reading import Reading
from sinocal.model.status import OK
from sinocal.support.arrays import Floats, Ints, Mask, Words


class Convention(str):
    """A note that states a standing convention, as opposed to a decision that could be wrong."""


class Decision(str):
    """A note on what sinocal decided for itself. It is `brief` in the summary, with the flag that changes it."""

    brief: str

    @classmethod
    def of(cls, brief: str, note: str) -> "Decision":
        decision = cls(note)
        decision.brief = brief
        return decision


@dataclass(frozen=True, eq=False)
class Markers:
    """A calibration's `markers`, with NaN for what is unknown. `len` counts them.

    Attributes
    ----------
    position : (markers, 2) or (markers, 3) array, the calibration's unit
        x1 and x2, and x3 in 3D.
    radius : (markers,) array, the calibration's unit
        Of each ball or wire.
    height : (markers,) array
        The attenuation through a marker's middle. It is negative for a bright one.
    group : (markers,) int array
        Its line of a cross or its bar, from 0, or −1.
    """

    position: Floats
    radius: Floats
    height: Floats
    group: Ints

    def __len__(self) -> int:
        return len(self.position)


@dataclass(frozen=True)
class RangeCondition:
    """An entry of a calibration's `range_conditions`: how well the moments of one order obey theirs.

    Attributes
    ----------
    order : int
        Of the moment. Order 0 is the mass, which centres alone do not show: its misfits are then NaN.
    before, after : float
        The relative RMS misfit over the views: with no shifts and the nominal angles or sources (equal steps where
        there are none), and with the calibration. Without markers, `before` already has the one centre and the tilt.
    """

    order: int
    before: float
    after: float


@dataclass(frozen=True)
class Attempt:
    """An entry of a calibration's `attempts`.

    Attributes
    ----------
    hypothesis : str
        What was tried, such as "free layout, cone beam".
    outcome : str
        "accepted" for exactly one attempt. For the others, why not.
    score : float
        The natural logarithm of the odds against chance, or without markers of how much the fit narrows the prior.
        None where there was no fit.
    """

    hypothesis: str
    outcome: str
    score: float | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Record:
    """A calibration's values, as calibration.json holds them. The public `Calibration` describes them."""

    geometry: str
    method: str
    layout: str
    unit: str
    detector: Detector
    markers: Markers
    status: Words
    residual_px: float

    angle_deg: Floats | None = None
    angle_std_deg: Floats | None = None
    rotation_centre_px: float | None = None
    rotation_centre_std_px: float | None = None

    source: Floats | None = None
    source_std: Floats | None = None
    distance: float | None = None
    ray_slant: float | None = None
    bar_tilt_deg: tuple[float, ...] | None = None

    shift_px: Floats
    shift_std_px: Floats
    vertical_shift_px: Floats | None = None
    vertical_shift_std_px: Floats | None = None
    rotation_deg: Floats | None = None
    magnification: Floats | None = None
    pitch_deg: Floats | None = None
    nominal_angle_deg: Floats | None = None
    axis_tilt_deg: float | None = None
    axis_tilt_std_deg: float | None = None
    axis_pitch_deg: float | None = None
    axis_pitch_std_deg: float | None = None

    source_to_detector: float | None = None
    source_to_detector_std: float | None = None
    source_to_axis: float | None = None
    source_side: float | None = None
    principal_column_px: float | None = None
    principal_column_std_px: float | None = None
    principal_row_px: float | None = None
    principal_row_std_px: float | None = None
    detector_slant_deg: float | None = None
    detector_slant_std_deg: float | None = None
    view_source_to_detector: Floats | None = None
    view_principal_column_px: Floats | None = None
    view_principal_row_px: Floats | None = None

    # Rows of ASTRA's numbers, for a trajectory that the fields above only sum up; and those of its start.
    vectors: Floats | None = None
    start_vectors: Floats | None = None
    start_blur_px: float | None = None

    reading: Reading | None = None
    imod_row_step: float | None = None
    sinogram_rows: tuple[int, int] | None = None
    blur_px: float | None = None
    range_conditions: tuple[RangeCondition, ...] = ()
    attempts: tuple[Attempt, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    centres: Centres | None = None

    @property
    def views(self) -> int:
        """The number of input views."""
        return len(self.status)

    @property
    def ok(self) -> Mask:
        """Which views sinocal vouches for."""
        return np.asarray(self.status == OK)


def view_tilt_deg(calibration: Record) -> Floats:
    """The axis' tilt in each view: the common tilt plus that view's own rotation."""
    rotation = np.zeros(calibration.views) if calibration.rotation_deg is None else calibration.rotation_deg
    return rotation + (calibration.axis_tilt_deg or 0.0)


def view_magnification(calibration: Record) -> Floats:
    """Each view's magnification, which is 1 unless it was fitted."""
    return np.ones(calibration.views) if calibration.magnification is None else calibration.magnification


def pitch_error_px(calibration: Record) -> float:
    """How far the pitch moves a marker along the axis, at most."""
    reach = np.linalg.norm(calibration.markers.position[:, :2], axis=1).max(initial=0) / calibration.detector.pixel_size
    nod = 0.0 if calibration.pitch_deg is None else calibration.pitch_deg[calibration.ok]
    return float(np.abs(np.sin(np.radians((calibration.axis_pitch_deg or 0.0) + nod))).max() * reach)
