"""The verdict on a scan without markers: its error bars, and a refusal where they are too wide to be of use."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam, Pose, Uncertainty
from sinocal.beams.circular_fan import CircularFan
from sinocal.beams.cone import Cone
from sinocal.beams.on_trajectory import OnTrajectory
from sinocal.beams.upright import vectors_of
from sinocal.markerless.conjugate_rays import overlap
from sinocal.markerless.moves import Move, angles_of, turned, with_elevation_as_pitch
from sinocal.markerless.parameters import Parameter
from sinocal.markerless.solver import FLOOR, Fit, centre_weights, common_part
from sinocal.model import Decision, Detector, Freedom, Markers, Options, Record, Tracks
from sinocal.model.status import AMBIGUOUS, OK
from sinocal.selection.unmarked import Unmarked
from sinocal.support.arrays import Floats
from sinocal.support.errors import CalibrationError
from sinocal.verdict.result import to_record
from sinocal.verdict.solution import Solution

# In widths of the detector: error bars across the axis beyond this are of no use.
_USELESS = 0.01
# This share of a motion that is not reported may not average out of the centre and the tilt.
_UNAVERAGED = 0.3
# A view's error is mostly that of a few slow modes, whose variances come from a few blocks. So it has Student's heavy
# tails, and two error bars cover it only if they are widened by this factor.
_STUDENT = 1.4
# In widths of the detector: how far from the axis a usual point lies.
_LEVER = 0.3
_COMMON = {
    Freedom.CENTRE: Move.ACROSS,
    Freedom.TILT: Move.ROLL,
    Freedom.PERSPECTIVE: Move.PERSPECTIVE,
    Freedom.SLANT: Move.SLANT,
    Freedom.PITCH: Move.ELEVATION,
}
# What a free parameter is among a beam's freedoms.
_FREEDOMS = {
    Parameter.PERSPECTIVE: Freedom.PERSPECTIVE,
    Parameter.SLANT: Freedom.SLANT,
    Parameter.ELEVATION: Freedom.PITCH,
    Parameter.MAGNIFICATION: Freedom.MAGNIFICATION,
}


def record_of_object(found: Unmarked, options: Options, detector: Detector) -> Record:
    """It has no markers, and the nominal angles unless the arc was fitted. Raises if its error bars are of no use."""
    fit, views = found.fit, found.keys.views
    _require_useful(fit, views.width, options)
    across = np.sqrt(found.keys.spread(fit.across[:, None], found.progress)[:, 0] + found.added)
    status = np.where((found.status == OK) & (across > 2 * _USELESS * views.width), AMBIGUOUS, found.status)
    beam, nothing = _beam(found, options), np.zeros((len(status), 0))
    if options.angles_deg is None:
        beam.pose[:, Pose.STEPPED] -= beam.pose[np.argmax(status == OK), Pose.STEPPED]
    solution = Solution(
        beam,
        status,
        _uncertainty(found, beam),
        Tracks(np.zeros((len(status), 0, beam.DIMENSIONS)), nothing),
        Markers(beam.points, np.zeros(0), np.zeros(0), np.zeros(0, dtype=int)),
        "none",
        nothing,
        None,
        notes=(*_decisions(found, options), *_notes(found, detector)),
        warnings=_warnings(found, options),
    )
    reported = beam.free | Freedom.ANGLE if Parameter.ARC in fit.free else beam.free
    record = to_record(solution, replace(options, free=reported), detector)
    conditions = found.refinement.conditions
    misfits = conditions.misfits(fit.beam) if conditions and not beam.POINT_SOURCE else ()
    return replace(record, range_conditions=misfits, centres=None)


def _require_useful(fit: Fit, width: float, options: Options) -> None:
    """What is held counts as far as it does not average out of the centre."""
    own = fit.across_px
    error = float(np.hypot(own, fit.held_px))
    if np.hypot(own, _UNAVERAGED * fit.held_px) <= _USELESS * width:
        return
    if fit.held_px > own:
        raise CalibrationError(
            f"The views disagree with the best geometry by about {error:.2g} px. {_remedy(fit, options)}"
        )
    raise CalibrationError(
        f"The object fixes the geometry only to {error:.2g} px: it has too little detail, or turns too little. Fix "
        "markers to it, or scan a wider arc."
    )


def _remedy(fit: Fit, options: Options) -> str:
    """For the held parameters that add much to the error. Only what a flag holds can be named with some certainty."""
    large = [test.parameter for test in fit.held if test.probability * test.error_px**2 > fit.held_px**2 / 8]
    if options.free.steady and (Parameter.SHIFT in large or Parameter.VERTICAL_SHIFT in large):
        return "Leave out --steady."
    if Parameter.PERSPECTIVE in large and options.perspective is False:
        return "Leave out --beam parallel."
    if Parameter.ARC in large and options.angles_are_fixed and not options.start:
        return "Leave out --fix-angles."
    return "Check --angles and the distances, or fix markers to the sample."


def _warnings(found: Unmarked, options: Options) -> tuple[str, ...]:
    fit, warnings = found.fit, []
    if Parameter.ARC in fit.free and options.angles_deg is not None:
        arc = float(np.ptp(np.asarray(options.angles_deg)))
        warnings.append(
            f"The sample turned through {found.stretch * arc:.4g}°, not the stated {arc:.4g}°, so the angles were "
            "scaled to that. --fix-angles keeps the stated ones."
        )
    if found.misfits:
        warnings.append(
            f"The views disagree with the result by about {fit.held_px:.1f} px, and the error bars were widened. "
            + _remedy(fit, options)
        )
    return tuple(warnings)


def _decisions(found: Unmarked, options: Options) -> Iterator[Decision]:
    """Of what the options leave open."""
    if options.angles_deg is None:
        steps = f"equal steps of {np.degrees(np.median(np.diff(angles_of(found.beam)))):.4g}°"
        yield Decision.of(f"{steps} (--angles)", f"The views were taken to be in {steps}. --angles overrides this.")
    if found.keys.quarters and not options.axis_tilt_deg:
        yield Decision.of(
            "an axis along the rows (--axis-tilt)",
            "The axis was found to lie along the rows. --axis-tilt overrides this, and says which way it points.",
        )
    if not found.steady:
        yield Decision.of("a stage that may move (--steady)", "Each view has its own shift. --steady overrides this.")
    elif not options.free.steady:
        yield Decision.of("a steady stage", "The views show no motion, so one rotation centre serves them all.")


def _notes(found: Unmarked, detector: Detector) -> tuple[str, ...]:
    free, views = found.fit.free, found.refinement.prior.views
    notes = []
    if found.fit.error_px > max(views.pixel, 2 * found.fit.across_px):
        notes.append(
            "The object hardly changes along the axis, so it fixes the geometry along it only to "
            f"{found.fit.error_px:.1f} px. The error bars include this."
        )
    if not views.shadow and not found.steady:
        notes.append("The object lacks a clear margin on both sides, so a slow drift is found less surely than jitter.")
    if Parameter.PERSPECTIVE in free and Parameter.SLANT not in free:
        notes.append("The scan shows no slant of the detector, so it was taken to face the axis.")
    if Parameter.SHADING in free:
        notes.append("The views are dimmed towards one side, which the fit allowed for. A slice will still show it.")
    if detector.rows > 1 and not views.is_stack:
        notes.append("The stack's few rows were averaged, so the axis' tilt and the vertical shifts are not measured.")
    return tuple(notes)


def _beam(found: Unmarked, options: Options) -> Beam:
    """In the detector's own frame, and as the kind of beam that it is."""
    cone, point_source = turned(found.beam, found.keys.quarters), Parameter.PERSPECTIVE in found.fit.free
    free = Freedom.SOURCE | Freedom.TILT | (Freedom.CENTRE if found.steady else Freedom.SHIFT)
    if options.axis_pitch_deg:
        free |= Freedom.PITCH
    for parameter in found.fit.free:
        free |= _FREEDOMS.get(parameter, Freedom.NONE)
    if options.start:
        return replace(
            OnTrajectory.along(options.start, vectors_of(cone, point_source)), free=free & ~Freedom.MAGNIFICATION
        )
    if cone.pitch and not point_source:
        cone = with_elevation_as_pitch(cone)
    beam: Cone | CircularFan = replace(cone, free=free) if found.keys.views.is_stack else CircularFan.row_of(cone, free)
    return beam if point_source else beam.parallel()


def _uncertainty(found: Unmarked, beam: Beam) -> Uncertainty:
    """A shift's error bar stands for all that makes its rays miss, since that is where users look for it."""
    fit, views = found.fit, found.keys.views
    miss, along = found.keys.spread(np.column_stack([fit.miss, fit.own[:, Move.ALONG]]), found.progress).T
    miss, along = (_STUDENT**2 * part for part in (miss, along))
    further = found.added + (_STUDENT * fit.held_px) ** 2 + found.refinement.prior.unchecked_px**2
    common = fit.common + _held_common(fit, views.width)
    if overlap(angles_of(fit.beam)) < 0:
        # Without opposite views, the centre is such a slow mode itself.
        if beam.free.steady:
            common[Move.ACROSS] += _short_arc_centre_std(fit, views.pixel) ** 2
        common *= _STUDENT**2
    if (prior := found.refinement.prior).unchecked_px:
        # Nothing has checked the initial centre, so the fit is no surer of it.
        common[Move.ACROSS] = max(common[Move.ACROSS], prior.centre_std**2)
    own, shared = np.zeros((2, *beam.pose.shape))
    own[:, Pose.SHIFT] = miss + further
    own[:, Pose.STEPPED] = found.keys.spread(fit.own, found.progress)[:, Move.TURN]
    # Where the angles are reported with an error, that includes any play about their steps.
    own[:, Pose.STEPPED] += sum(test.size**2 for test in fit.held if test.parameter is Parameter.ANGLE)
    if not found.steady:
        # Free shifts hide as much play as their own errors amount to.
        own[:, Pose.STEPPED] += miss / (_LEVER * views.width) ** 2
    if not beam.free.steady:
        # Most of the centre's error is a harmless translation of the object, so it does not add to a shift's.
        shared[:, Pose.SHIFT] = common[Move.ACROSS]
        own[:, Pose.SHIFT] -= common[Move.ACROSS]
    if views.is_stack:
        own[:, Pose.VERTICAL_SHIFT] = miss + further if found.keys.quarters % 2 else along + further / 2
    whole = [common[_COMMON[freedom]] if freedom in _COMMON else 0.0 for freedom in beam.COMMON]
    return Uncertainty(own, shared, np.array(whole))


def _short_arc_centre_std(fit: Fit, pixel: float) -> float:
    """The error that a slight misfit causes. On a short arc, a translation of the object hides a wrong centre."""
    weights = centre_weights(fit.beam)
    misfit = np.hypot(FLOOR * pixel, _UNAVERAGED * fit.held_px)
    return float(misfit * np.linalg.norm(weights) * np.sqrt(len(weights)))


def _held_common(fit: Fit, width: float) -> Floats:
    """The variances that the held parameters add to what all views share."""
    variance = np.zeros(len(Move))
    for test in fit.held:
        variance += test.probability * common_part(test.step, fit.beam) ** 2
        if test.parameter in Parameter.MOTIONS:
            unaveraged = _UNAVERAGED * test.error_px * np.array([1, 2 / width])
            variance[[Move.ACROSS, Move.ROLL]] += test.probability * unaveraged**2
    return variance
