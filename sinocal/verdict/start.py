"""A result against its start: in the start's frame, with the blur that the start would have left."""

from dataclasses import replace

import numpy as np

from sinocal.beams import beam_of, on_its_side, rays
from sinocal.beams.beam import Beam, Pose
from sinocal.beams.on_trajectory import STARTS_FRAME
from sinocal.beams.upright import as_given, at_the_origin, cone_through
from sinocal.beams.vectors import (
    as_table,
    enlarged,
    field_points,
    in_space,
    matrices_of,
    misses,
    pixel_lengths,
    translated,
    unit,
)
from sinocal.model import Convention, Record, Rig, Trajectory
from sinocal.support.arrays import Floats, Mask, wrapped
from sinocal.support.chance import significant_stds
from sinocal.support.errors import CalibrationError
from sinocal.verdict.attempts import COMMON_ANGLES

_FLAGS = ("--angles", "--source-to-detector", "--beam", "--axis-tilt")
# In widths of the detector: an origin that is further from the field's middle casts no useful shadow.
_IN_REACH = 2
# In standard deviations of the fit's restraints.
_UNUSUAL, _BIASED = 2.5, 8
# A way to move the sample that shows less than this share of the others is left as it is.
_UNSEEN = 0.02
_OTHER_TILT = np.radians(10)
# A travel along the axis counts from this many pixels on. It and a rig's size may be off by these shares.
_TRAVEL_PX, _OTHER_TRAVEL, _OTHER_SCALE = 2.0, 0.15, 0.01
_FAR_ORIGIN = "The start's origin lies far outside the field, so the shifts are the shadow of the field's middle."


def blaming_the_start(message: str) -> str:
    """With a word on where the nominal values came from, if it names their flags."""
    return f"With the geometry from --start: {message}" if any(flag in message for flag in _FLAGS) else message


def departures_from_start(beam: Beam, ok: Mask) -> list[str]:
    """A warning for what lies further from the start than in any instrument. Raises where that would bias the fit."""
    if (near := beam.restraint()) is None:
        return []
    pose, common = np.sqrt(np.mean(near.pose[ok] ** 2, axis=0)), dict(zip(beam.COMMON, near.common, strict=True))
    usual, degrees = dict(zip(beam.COMMON, near.common_std, strict=True)), np.degrees(pose[Pose.STEPPED])
    found = [(pose[Pose.STEPPED] / near.pose_std[Pose.STEPPED], f"its angles are off by {degrees:.2g}° RMS")]
    found += [
        (pose[k] / near.pose_std[k], f"its views are off by {pose[k]:.0f} px RMS")
        for k in (Pose.SHIFT, Pose.VERTICAL_SHIFT)
    ]
    found += [
        (abs(common[part]) / usual[part], f"{name} is off by {np.degrees(abs(common[part])):.2g}°")
        for part, name in COMMON_ANGLES.items()
        if part in common
    ]
    stds, fault = max(found)
    if stds > _BIASED:
        raise CalibrationError(f"The data contradict the start: {fault}. Check that it belongs to this scan.")
    return [f"The data contradict the start: {fault}. The result follows the data."] * bool(stds > _UNUSUAL)


def in_frame_of(start: Trajectory, record: Record) -> Record:
    """`record` has square pixels, and lies in the start's upright frame or by the conventions of a circle."""
    point, ok, pixel = start.point_source, record.ok, record.detector.pixel_size
    vectors = in_space(beam_of(record).vectors(1.0), 1.0)
    markers = np.pad(record.markers.position / pixel, ((0, 0), (0, 3 - record.markers.position.shape[1])))
    dimensions = 1 + (record.vertical_shift_px is not None)
    turn, step = _nearest(start, vectors, ok, record.pitch_deg is not None and record.layout == "measured")
    step[2] *= dimensions == 2
    vectors, markers = translated(vectors @ turn, step, point), markers @ turn + step
    scale, sideways = start.enlargement, on_its_side(record)
    width, height = (2 * record.detector.half_size)[:: -1 if sideways else 1]
    found, nominal = matrices_of(enlarged(vectors, scale, point), point), matrices_of(at_the_origin(start), point)
    blur = misses(nominal[ok], found[ok], field_points(width, height * (dimensions == 2))).mean()
    origin = -start.axes @ start.origin * scale
    near = np.linalg.norm(origin) < _IN_REACH * width and (found[ok, 2] @ np.append(origin, 1) > 0.2).all()
    shift = np.where(ok[:, None], rays.shadows(found, origin[None] * near)[:, 0], np.nan)
    in_units = pixel_lengths(pixel, point)
    kept = (note for note in record.notes if not isinstance(note, Convention))
    return replace(
        record,
        vectors=np.where(ok[:, None], as_table(as_given(start, vectors) * in_units, dimensions), np.nan),
        start_vectors=as_table(as_given(start, start.vectors) * in_units, dimensions),
        start_blur_px=float(blur),
        markers=replace(record.markers, position=((markers @ start.axes + start.origin) * pixel)[:, : dimensions + 1]),
        shift_px=shift[:, 0],
        vertical_shift_px=shift[:, 1] if dimensions == 2 else None,
        notes=(*kept, STARTS_FRAME, *[_FAR_ORIGIN] * (not near)),
        warnings=(*map(blaming_the_start, record.warnings), *_contradictions(start, vectors, ok)),
    )


def _nearest(start: Trajectory, vectors: Floats, ok: Mask, any_pose: bool) -> tuple[Floats, Floats]:
    """The turn and the step that bring the views nearest to the start. No turn is open unless they took `any_pose`."""
    own, nominal, point = vectors[ok], start.vectors[ok], start.point_source
    if any_pose:
        directions = (
            unit(np.concatenate([v[:, 2:], v[:, 1:2] - v[:, :1]], axis=1)).reshape(-1, 3) for v in (own, nominal)
        )
        left, _, right = np.linalg.svd(next(directions).T @ next(directions))
        return left @ right, np.mean(nominal[:, 0] - own[:, 0] @ left @ right, axis=0)
    if point:
        return np.eye(3), np.mean(nominal[:, 0] - own[:, 0], axis=0)
    # The detector's offset is no move of the sample.
    found, meant = (matrices_of(part, point)[:, :2] for part in (own, nominal))
    design = np.dstack([found[..., :3], np.tile([[1.0], [0.0]], (len(own), 1, 1))]).reshape(-1, 4)
    return np.eye(3), np.linalg.lstsq(design, (found - meant)[..., 3].ravel(), _UNSEEN)[0][:3]


def _contradictions(start: Trajectory, vectors: Floats, ok: Mask) -> list[str]:
    found, nominal = (cone_through(part[ok], start.point_source) for part in (vectors, start.vectors))
    faults = []
    if found.perspective * nominal.perspective < 0:
        faults.append("the sample turns the other way, or the columns run the other way, so its volume may be mirrored")
    tilt = float(wrapped(np.array(found.tilt - nominal.tilt)))
    if start.turns and np.abs(start.normals[:, 2]).max() < 0.9 and abs(tilt) > _OTHER_TILT:
        faults.append(f"the detector is turned by {np.degrees(tilt):.0f}° against it")
    travel, meant = (part[ok, 1, 2] - part[ok, 1, 2].mean() for part in (vectors, start.vectors))
    share = travel @ meant / (meant @ meant + 1e-30)
    chance = significant_stds() * np.std(travel - share * meant) / (np.linalg.norm(meant) + 1e-30)
    if start.turns and np.std(meant) > _TRAVEL_PX and abs(share - 1) > _OTHER_TRAVEL + chance:
        other = f"{share:.2f} times as far along the axis, or its distances are off and the volume has a wrong scale"
        faults.append(f"the sample travels {other if share > 0 else 'the other way along the axis'}")
    return [f"The data contradict the start: {fault}. The result follows the data." for fault in faults]


def against_the_rig(record: Record, rig: Rig) -> Record:
    """With a word on measured markers that the fit placed on its own, and on the size that they came out with."""
    if not rig.markers or record.layout == "measured":
        return record
    note = "The markers were placed from the start, not from the rig file, so the scale is the start's."
    record = replace(record, notes=(*record.notes, note))
    if len(record.markers) != len(rig.markers):
        return record
    size = float(np.sqrt(np.var(record.markers.position, axis=0).sum() / np.var(rig.markers, axis=0).sum()))
    warning = (
        f"The markers lie {size:.3f} times as far apart as the rig file says, and the volume's scale is off by as "
        "much. Check the start's distances, which set it."
    )
    return replace(record, warnings=(*record.warnings, *[warning] * (abs(size - 1) > _OTHER_SCALE)))
