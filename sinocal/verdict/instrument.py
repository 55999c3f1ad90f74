"""Whether an instrument could have the geometry that was found."""

import numpy as np

from sinocal.beams.cone import PITCH_TOLERANCE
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
# Shadows on square pixels are round to this share.
_OVAL = 0.04
# Rays that rise by less than this in the detector's middle are no sign of laminography.
_LEANING = np.radians(6)
# An instrument knows its axis' tilt better than this.
_OTHER_TILT_DEG = 5


def require_possible(record: Record) -> None:
    """Refuse an axis or markers far outside anything that the detector could have seen, and an unknown distance."""
    detector = record.detector
    size = max(detector.columns, detector.rows)
    reach = np.linalg.norm(record.markers.position, axis=1).max(initial=0) / detector.pixel_size
    if record.rotation_centre_px is not None and abs(record.rotation_centre_px - size / 2) > _FARTHEST_AXIS * size:
        what = f"a rotation centre at {record.rotation_centre_px:.0f} px, on a detector of {size}"
    elif record.angle_deg is not None and reach > _FARTHEST_MARKER * size:
        what = f"a marker {reach:.0f} px from the axis"
    else:
        return
    raise CalibrationError(f"The best fit has {what}, which no instrument gives. Check --angles and --rig.")


def oblong_warnings(shadows: tuple[float, float] | None, options: Options) -> list[str]:
    """From the balls' width over their height, with its std, on pixels that the stated aspect made square."""
    stated, usual = options.pixel_aspect, _OVAL + (np.log(options.start.obliquity) if options.start else 0)
    if shadows is None or abs(np.log(shadows[0])) < usual + significant_stds() * shadows[1] / shadows[0]:
        return []
    ratio = shadows[0]
    shape = f"{ratio:.2f} times as wide as high" if ratio > 1 else f"{1 / ratio:.2f} times as high as wide"
    remedy = f"give --pixel-aspect, about {stated * ratio:.2f}"
    remedy = f"multiply the start's step to the next row by about {ratio:.2f}" if options.start else remedy
    return [
        f"The balls' shadows are {shape}. If the pixels are not {'square' if stated == 1 else 'as stated'}, the volume "
        f"is stretched by as much: {remedy}. Motion during a view, or oblique rays, can also do this."
    ]


def geometry_warnings(record: Record, options: Options) -> list[str]:
    """For what no instrument is likely to have, and for a distance that is weak or far from the nominal one."""
    leaning = _pitch_warnings(record, options)
    unlikely = [] if options.start or leaning else _unlikely(record)
    warning = (
        f"Few instruments have {' or '.join(unlikely)}. If this one does not, the views are too few or too alike to "
        "fix its geometry, or the rig file or the pixel size is wrong."
    )
    others = _tilt_warnings(record, options) + _distance_warnings(record, options) + _scale_warnings(record, options)
    return [warning] * bool(unlikely) + leaning + others


def _tilt_warnings(record: Record, options: Options) -> list[str]:
    """Rods are solved as a sinogram, whose axis is upright."""
    found, nominal = record.axis_tilt_deg or 0.0, options.axis_tilt_deg
    off = abs((found - nominal + 90) % 180 - 90)
    if (
        not options.tilt_is_stated
        or record.detector.rows == 1
        or off < _OTHER_TILT_DEG + 3 * (record.axis_tilt_std_deg or 0)
    ):
        return []
    return [
        f"The axis' tilt is {found:.1f}°, not the nominal {nominal:g}°. The result follows the data, but the nominal "
        "tilt chose which way the axis points, so the volume may be mirrored. Check --axis-tilt, or the scan's files."
    ]


def _scale_warnings(record: Record, options: Options) -> list[str]:
    """Measured markers give the scale, and so check the nominal one."""
    found, nominal = record.source_to_axis, options.source_to_axis
    if not (options.rig.markers and found and nominal and record.source_to_detector) or options.start:
        return []
    share = max(NOMINAL_DISTANCE_STD, (record.source_to_detector_std or 0) / record.source_to_detector)
    warning = (
        f"The source is {found:.4g} {record.unit} from the axis, not the stated {nominal:g}. The result follows the "
        "rig file; check it, and --source-to-axis."
    )
    return [warning] * bool(abs(found - nominal) > significant_stds() * share * nominal)


def _pitch_warnings(record: Record, options: Options) -> list[str]:
    """For a pitch other than the nominal one. An unknown layout takes laminography for a detector far off its place."""
    c, nominal = record, abs(options.axis_pitch_deg)
    if c.axis_pitch_deg is None or options.start:
        return []
    if nominal and abs(abs(c.axis_pitch_deg) - nominal) > np.degrees(PITCH_TOLERANCE):
        return [
            f"The axis' pitch is {abs(c.axis_pitch_deg):.1f}°, not the stated {nominal:g}°. The result follows the "
            "data; check --axis-pitch."
        ]
    if c.axis_pitch_deg or c.axis_pitch_std_deg or not (c.source_to_detector and c.principal_row_px is not None):
        return []
    tilt, foot = np.radians(c.axis_tilt_deg or 0.0), np.array([c.principal_column_px, c.principal_row_px])
    along = np.abs([np.sin(tilt), np.cos(tilt)])
    off = abs((foot - c.detector.half_size) @ [np.sin(tilt), np.cos(tilt)])
    rise = np.arcsin(min(off * c.detector.pixel_size / c.source_to_detector, 1))
    warning = (
        f"The rays lean against the axis by about {np.degrees(rise):.0f}°, and the detector was taken to be parallel "
        f"to the axis. If it faces the source, as in laminography, the volume is distorted: give --axis-pitch "
        f"{np.degrees(rise):.0f}, or --start."
    )
    return [warning] * bool(rise > _LEANING and off > along @ c.detector.half_size and not nominal)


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
    # It is the perspective, the distance's reciprocal, whose error is normal.
    if nominal and abs(nominal / found - 1) > significant_stds() * max(std * nominal / found**2, NOMINAL_DISTANCE_STD):
        return [
            f"The source is {found:.4g} {record.unit} from the detector, not the stated {nominal:g}. The result "
            "follows the data; check --source-to-detector and --pixel-size."
        ]
    weak = f"The data fix the source's distance to {std / found:.0%} only." + " Give --source-to-detector." * (
        not nominal
    )
    return [weak] * (std > _WEAK_DISTANCE * found)
