"""How well the data fix the angles, and when the nominal ones disagree."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.model import Detector, Freedom, Options
from sinocal.selection.variations import WEAK_ANGLES
from sinocal.support.arrays import Floats, Mask, robust_std
from sinocal.support.errors import CalibrationError
from sinocal.verdict.solution import Solution

# Departures below this are the wobble that sinocal exists to measure, not a wrong statement.
_DISAGREEMENT_DEG = 1.0
# Beyond this share of the angles' own spread, an error bar no longer describes the error.
_UNDETERMINED = 0.3
_SHORT_ARC_DEG = 20
# The error that all views share is one draw, which lies beyond two standard deviations in a twentieth of all scans.
# This factor on its variance makes that a hundredth.
_ONE_DRAW = 1.66


def with_angles_checked(solution: Solution, options: Options, detector: Detector) -> Solution:
    """Refuse angles that the data do not fix, and warn of weak ones and of nominal ones that disagree."""
    if not solution.beam.finds(Freedom.ANGLE) or options.start:
        return solution
    ok, known, trusted = solution.ok, solution.uncertainty, Freedom.ANGLE not in options.free
    angle = np.degrees(solution.beam.pose[:, Pose.STEPPED])
    common = float(np.degrees(np.sqrt(known.common[ok, Pose.STEPPED].mean())))
    # Markers that fix the angles this poorly are no check on trusted ones.
    if _undetermined(solution, angle[ok], common, detector) or (trusted and common > _DISAGREEMENT_DEG):
        raise CalibrationError(
            "The data do not fix the angles: the sample turns too little, or the markers lie in one line or plane. "
            "Give --angles with --fix-angles, or --rig FILE for a linogram."
        )
    # The error is no longer linear as it nears that limit.
    growth = np.where(np.arange(known.own.shape[1]) == Pose.STEPPED, (1 - common / angle[ok].std()) ** -2, 1)
    known = replace(known, own=growth * known.own, common=growth * _ONE_DRAW * known.common)
    warnings = [] if trusted else _weak_angles(common, options.angles_deg is not None)
    if options.angles_deg is not None:
        warnings += _disagreement(angle, np.degrees(known.std[:, Pose.STEPPED]), options.angles_deg, ok, trusted)
    return replace(solution, uncertainty=known, warnings=(*solution.warnings, *warnings))


def _undetermined(solution: Solution, angle_deg: Floats, common_std_deg: float, detector: Detector) -> bool:
    if solution.layout == "measured":
        return False
    points, tracks = solution.beam.points, solution.tracks
    # On a steady stage the axis is one more marker.
    points = np.pad(points, ((0, int(solution.beam.free.steady)), (0, 0)))
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / np.sqrt(len(points))
    # Markers on one line cast the same shadows from either side of it.
    in_one_line = sizes[1] < max(0.005 * sizes[0], 3 * np.median(tracks.std[tracks.seen]))
    # Shadows that merely drift apart, as in a linogram, pass for a tiny turn of a very deep layout.
    short_arc = np.ptp(angle_deg) < _SHORT_ARC_DEG
    shadows = solution.beam.project()[solution.ok].reshape(len(angle_deg), -1)
    turned = np.radians(angle_deg - angle_deg.mean())
    depth = np.abs(turned @ (shadows - shadows.mean(axis=0))).max() / max(turned @ turned, 1e-30)
    too_deep = short_arc and depth > 0.75 * max(detector.columns, detector.rows)
    return bool(
        in_one_line or too_deep or common_std_deg > _UNDETERMINED * min(angle_deg.std(), 50) * (0.7 if short_arc else 1)
    )


def _disagreement(angle: Floats, std: Floats, nominal: Floats, ok: Mask, trusted: bool) -> list[str]:
    """A warning that names how the found angles depart from the nominal ones, if they do. In degrees."""
    found, stated = angle[ok], nominal[ok]
    departure = found - stated
    limit = max(_DISAGREEMENT_DEG, 3 * float(np.median(std[ok])))
    if (np.sqrt(np.mean(departure**2)) < limit and np.abs(departure).max() < 5 * limit) or np.ptp(stated) == 0:
        return []
    slope, intercept = np.polyfit(stated, departure, 1)
    if robust_std(departure - slope * stated - intercept) < 0.5 * departure.std() and abs(slope) > 0.005:
        cause = f"the sample turned through {np.ptp(found):.1f}°, not the stated {np.ptp(stated):.1f}°"
    else:
        worst = int(np.flatnonzero(ok)[np.argmax(np.abs(departure))])
        cause = f"they differ by {departure.std():.2f}° RMS, and by {np.abs(departure).max():.1f}° in view {worst}"
    outcome = "They were kept, as --fix-angles asks" if trusted else "The result follows the data"
    return [f"The nominal angles disagree with the data: {cause}. {outcome}; check --angles."]


def _weak_angles(common_std_deg: float, has_nominal_angles: bool) -> list[str]:
    """A warning where the error that all angles share, chiefly their scale, is large."""
    if common_std_deg < np.degrees(WEAK_ANGLES):
        return []
    remedy = "Use more markers, spread in depth" if has_nominal_angles else "Give the stage's --angles"
    return [
        f"The data fix the angles only weakly, to about {common_std_deg:.2g}°: the range is small, or the markers "
        f"lie nearly in one plane. The error bars include this. {remedy}."
    ]
