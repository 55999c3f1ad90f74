"""The ideal circular scanner that is nearest to a cone beam, whose calibration is levelled."""

from dataclasses import replace

import numpy as np

from sinocal.beams import spatial_vectors
from sinocal.model import Detector, Record
from sinocal.support.arrays import wrapped

_OWN_RAYS = ("view_source_to_detector", "view_principal_column_px", "view_principal_row_px")
_PER_VIEW = ("rotation_deg", "magnification", "pitch_deg", *_OWN_RAYS)
_OF_A_START = ("vectors", "start_vectors", "start_blur_px")


def centred(calibration: Record, detector: Detector) -> Record:
    """With the axis upright in the middle of this detector, and with nothing left of each view but its angle."""
    c, zero = calibration, np.where(calibration.ok, 0.0, np.nan)
    stack = c.vertical_shift_px is not None
    return replace(
        c,
        detector=detector,
        shift_px=zero,
        vertical_shift_px=zero if stack else None,
        rotation_centre_px=None if c.angle_deg is None else detector.middle_column,
        axis_tilt_deg=0.0 if stack else None,
        centres=None,
        reading=None,
        **dict.fromkeys(_PER_VIEW + _OF_A_START),  # type: ignore[arg-type]
    )


def ideal(calibration: Record, detector: Detector | None = None) -> Record:
    """The source circles at one height, and the ray through the axis meets the upright detector's middle square on."""
    c, source = calibration, spatial_vectors(calibration)[:, 0]
    detector = detector or c.detector
    side, angle = c.source_side or 1.0, np.asarray(c.angle_deg)
    turned = wrapped(np.arctan2(-side * source[:, 0], side * source[:, 1]) - np.radians(angle))
    radius, stack = float(np.hypot(*source[c.ok, :2].T).mean()), c.vertical_shift_px is not None
    height = np.array([0, 0, source[c.ok, 2].mean()])[: 2 + stack]
    return replace(
        centred(c, detector),
        markers=replace(c.markers, position=c.markers.position - height),
        angle_deg=angle + np.degrees(turned),
        axis_pitch_deg=0.0 if stack else None,
        source_to_detector=radius * enlargement(c),
        source_to_axis=radius,
        source_side=side,
        principal_column_px=detector.middle_column,
        principal_row_px=detector.middle_row if stack else None,
        detector_slant_deg=0.0,
    )


def enlargement(calibration: Record) -> float:
    """How much larger the detector sees what lies on the axis."""
    return (calibration.source_to_detector or 1.0) / (calibration.source_to_axis or 1.0)


def remaining_error_px(calibration: Record) -> float:
    """How far the source's departures from its circle move a shadow at the field's edge, as an RMS over the views."""
    source = spatial_vectors(calibration)[calibration.ok, 0]
    radius, half = np.hypot(*source[:, :2].T), calibration.detector.columns / 2
    reach = half * calibration.detector.pixel_size / enlargement(calibration) / radius.mean()
    return float(np.hypot(source[:, 2].std(), reach * radius.std()) / radius.mean() * half)
