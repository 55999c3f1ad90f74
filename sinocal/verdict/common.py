"""What all views share: hold what the data cannot fix, and refuse what no instrument could give."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import shared_size
from sinocal.fitting.fit import Fit, Solution
from sinocal.fitting.richer import blur, field_points, tried
from sinocal.model import Detector, Freedom, Options, Record
from sinocal.support.arrays import Floats
from sinocal.support.errors import CalibrationError

# For each common angle: its name, and how far from its natural value of 0 an instrument usually has it.
_NATURAL = {
    Freedom.PITCH: ("The axis' pitch", np.radians(1.0)),
    Freedom.TILT: ("The axis' tilt", np.radians(2.0)),
    Freedom.DETECTOR_PITCH: ("The detector's pitch", np.radians(1.0)),
    Freedom.SLANT: ("The detector's slant", np.radians(1.0)),
}
# The χ² that a fault must explain.
_TELLING = 12.0
# In radii: how far the centre of a marker that is not quite round wanders as it turns.
_SHAPE_ERROR = 0.1
# In detector widths.
_FARTHEST_AXIS = 3
_FARTHEST_MARKER = 6


def hold_steady(fit: Fit, options: Options) -> None:
    """Fit again with one rotation centre for all views, if the options ask for that."""
    if options.free.steady:
        if fit.beam.DIMENSIONS == 1:
            fit.complete()
        ok = fit.ok
        beam = fit.beam if fit.beam.free.steady else fit.beam.steadied(ok)
        jitter = float(np.std((beam.project() - fit.beam.project())[ok].mean(axis=1)))
        # Shadows on a line would be lost. On a plane they stay with their markers, and the misfit names its cause.
        if beam.DIMENSIONS == 1 and jitter > max(0.25 * float(np.median(fit.found.radius)), 1):
            raise CalibrationError(f"The stage is not steady: it jitters by {jitter:.1f} px. Leave out --steady.")
        fit.restrict(beam)
        # A column shows its angles only against a steady axis.
        if Freedom.ANGLE in options.free & ~beam.free:
            fit.restrict(fit.beam.freed(beam.free | Freedom.ANGLE))


def hold_unfixed(fit: Fit) -> tuple[Freedom, list[str]]:
    """Fit again with the parameters held that are known better without the data. Gives those, and a note on each."""
    held, notes = Freedom(0), []
    for freedom, (name, usual) in _NATURAL.items():
        if freedom in fit.beam.COMMON and freedom in fit.beam.free:
            std = np.sqrt(fit.uncertainty().whole[fit.beam.COMMON.index(freedom)])
            # A lone marker says nothing, which shows as no variance at all.
            if std > 2 * usual or (len(fit.beam.points) == 1 and not fit.beam.free.steady):
                beam = fit.beam.held_naturally(freedom)
                fit.lean_on(fit.beam.freed(beam.free) if _path_shows(fit, beam) else beam, fit.prior)
                held |= freedom
                notes.append(
                    f"{name} is not fixed by these markers, and was held. The shifts' error bars allow for that."
                )
    return held, notes


def hold_unseen(fit: Fit) -> tuple[Floats | float, list[str]]:
    """Fit again with the rig as it was built, unless the data show its faults.

    Gives the variances that those faults leave in the poses either way, and a note.
    """
    plain, evidence = fit.beam.as_built(), fit.evidence()
    if plain is fit.beam:
        return 0.0, []
    free, held = tried(fit.beam, evidence), tried(plain, evidence.carried(plain.project() - fit.beam.project()), 6)
    if held.left - free.left > _TELLING * free.variance + 1e-6 or fit.found.noise_px < 1e-4:
        return 0.0, []
    common = fit.uncertainty().common
    fit.lean_on(held.beam, fit.prior)
    return common, ["The data show no tilt of the bars, which were held parallel. The error bars allow for a tilt."]


def _path_shows(fit: Fit, natural: Beam) -> bool:
    """Whether a lone marker's path lies clearly askew of where it would on an axis with the natural value."""
    path, along = (fit.beam.project()[fit.ok, 0], [b.derivatives()[1][0, 0, :, -1] for b in (fit.beam, natural)])
    found, naturally = (np.std(path @ direction) for direction in along)
    return len(natural.points) == 1 and bool(naturally**2 - found**2 > (_SHAPE_ERROR * fit.found.radius[0]) ** 2)


def with_common_doubt(solution: Solution, held: Freedom, detector: Detector) -> Solution:
    """A doubtful tilt or pitch blurs the field away from the markers, which the shifts' error bars have to cover."""
    beam, known, ok = solution.beam, solution.uncertainty, solution.ok
    beam, variance, common = beam.with_pose(beam.pose[ok]), 0.0, known.common.copy()
    for index, freedom in enumerate(beam.COMMON):
        if freedom in _NATURAL and freedom in beam.free | held:
            points, step = field_points(beam, detector.half_size), np.zeros(shared_size(beam))
            step[index - len(beam.COMMON)] = _NATURAL[freedom][1] if freedom in held else np.sqrt(known.whole[index])
            variance += float(np.mean(blur(beam, beam.moved(np.zeros(1), step), points) ** 2))
    if Freedom.TILT in held:
        # The axis is known where the markers are, and is reported in the detector's middle.
        common[:, 1] += (_NATURAL[Freedom.TILT][1] * np.linalg.norm(beam.project().mean(axis=(0, 1)))) ** 2
    own, shifts = known.own.copy(), slice(1, 1 + beam.DIMENSIONS)
    own[:, shifts] = np.maximum(own[:, shifts], variance)
    if beam.finds(Freedom.CENTRE):
        common[:, 1] += known.whole[0]
    # Angles count from their mean, so each has a share in the errors of all.
    own[:, 0] += own[ok, 0].mean() / ok.sum()
    return replace(solution, uncertainty=replace(known, own=own, common=common))


def require_possible(record: Record) -> None:
    """Refuse an axis or markers far outside anything that the detector could have seen."""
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
