"""Whether an instrument could have the geometry that was found."""

import numpy as np

from sinocal.fitting.variation import NOMINAL_DISTANCE_STD
from sinocal.model import Options, Record
from sinocal.support.arrays import Floats
from sinocal.support.chance import significant_stds
from sinocal.support.errors import CalibrationError

# In detector widths: beyond these, no result means anything.
_FARTHEST_AXIS, _FARTHEST_MARKER = 3, 6
# What instruments are built with: how far the principal point lies off the detector, and how near the source is, in
# detector widths; how far a detector or an axis leans, in degrees; and by what factor the magnification varies.
_FARTHEST_FOOT, _NEAREST_SOURCE = 0.5, 0.4
_MOST_SLANT_DEG, _MOST_PITCH_DEG, _MOST_ZOOM = 15, 70, 1.5
# A distance that is known to this share is weak.
_WEAK_DISTANCE = 0.05


def require_possible(record: Record) -> None:
    """Refuse an axis or markers far outside anything that the detector could have seen, and an unknown distance."""
    detector = record.detector
    size = max(detector.columns, detector.rows)
    reach = np.linalg.norm(record.markers.position, axis=1).max(initial=0) / detector.pixel_size
    if record.rotation_centre_px is not None and abs(record.rotation_centre_px - size / 2) > _FARTHEST_AXIS * size:
        what = f"a rotation centre at column {record.rotation_centre_px:.0f}, of {detector.columns}"
    elif record.angle_deg is not None and reach > _FARTHEST_MARKER * size:
        what = f"a marker {reach:.0f} px from the axis"
    else:
        return
    raise CalibrationError(
        f"The best fit has {what}, which no instrument gives. The sample turns too little to place the axis, or the "
        "shadows are no markers. Check --angles and --rig."
    )


def geometry_warnings(record: Record, options: Options) -> list[str]:
    """For what no instrument is likely to have, and for a distance that is weak or far from the nominal one."""
    unlikely = _unlikely(record)
    warning = (
        f"Few instruments have {' or '.join(unlikely)}. If this one does not, the views are too few or too alike to "
        "fix its geometry, or the rig file or the pixel size is wrong."
    )
    return [warning] * bool(unlikely) + _distance_warnings(record, options)


def _unlikely(record: Record) -> list[str]:
    c, found = record, []
    size = max(c.detector.columns, c.detector.rows)

    def each(per_view: Floats | None, usual: float | None) -> Floats:
        return np.array([usual], dtype=float) if per_view is None else per_view[c.ok]

    for name, count, foot in (
        ("column", c.detector.columns, each(c.view_principal_column_px, c.principal_column_px)),
        ("row", c.detector.rows, each(c.view_principal_row_px, c.principal_row_px)),
    ):
        beyond = np.abs(foot - (count - 1) / 2) - count / 2
        if beyond.max() > _FARTHEST_FOOT * size:
            place, widths = foot[beyond.argmax()], beyond.max() / size
            found.append(f"a principal point at {name} {place:.0f}, {widths:.1f} widths off the detector")
    nearest = each(c.view_source_to_detector, c.source_to_detector).min() / c.detector.pixel_size
    if nearest < _NEAREST_SOURCE * size:
        found.append(f"a source only {nearest / size:.2f} widths from the detector")
    if c.source_to_axis and c.source_to_detector and c.source_to_axis > (1 + _WEAK_DISTANCE) * c.source_to_detector:
        found.append("a rotation axis behind the detector")
    if abs(c.detector_slant_deg or 0) > _MOST_SLANT_DEG:
        found.append(f"a detector slanted by {c.detector_slant_deg:.0f}°")
    if abs(c.axis_pitch_deg or 0) > _MOST_PITCH_DEG:
        found.append(f"an axis with a pitch of {c.axis_pitch_deg:.0f}°")
    if (zoom := each(c.magnification, 1.0)).max() > _MOST_ZOOM * zoom.min():
        found.append(f"a magnification that varies {zoom.max() / zoom.min():.1f}-fold")
    return found


def _distance_warnings(record: Record, options: Options) -> list[str]:
    found, std, nominal = record.source_to_detector, record.source_to_detector_std, options.source_to_detector
    if not found or std is None:
        return []
    if nominal and abs(found - nominal) > significant_stds() * max(std, NOMINAL_DISTANCE_STD * nominal):
        return [
            f"The source is {found:.4g} {record.unit} from the detector, not the stated {nominal:g}. The result "
            "follows the data; check --source-to-detector and --pixel-size."
        ]
    weak = f"The data fix the source's distance to {std / found:.0%} only." + " Give --source-to-detector." * (
        not nominal
    )
    return [weak] * (std > _WEAK_DISTANCE * found)
