"""The verdict on a scan without markers: whether its object can fix the shifts, and how far the model holds."""

from typing import Any

import numpy as np

from sinocal.beams import BEAMS
from sinocal.beams.beam import Pose, Uncertainty
from sinocal.markerless.start import opposite_views
from sinocal.markerless.views import Aligned
from sinocal.model import Detector, Markers, Options, Tracks
from sinocal.support.arrays import wrapped
from sinocal.support.errors import CalibrationError
from sinocal.verdict.solution import Solution

# In pixels of the binned copy: the blur from perspective, and the error bar, beyond which a result is of no use.
_MOST_BLUR, _MOST_STD = 1.5, 5.0
_WORTH_A_WORD_PX = 0.3
# Fewer pairs of views can match by chance.
_MANY_PAIRS = 12
# Within a circle of radius r, perspective moves shadows by this much on average, times r² over the distance.
_PERSPECTIVE_BLUR = 0.16
# The weights adapt to what perspective does, so it is about this many times as strong as it seems: where the
# object fits the detector, and where it does not.
_HIDDEN = {True: 1.2, False: 3.5}


def vouch_markerless(aligned: Aligned, options: Options, detector: Detector) -> Solution:
    """The solution has no markers, and the nominal angles."""
    keys, angle = aligned.keys, np.asarray(options.nominal)
    blur, warnings = _perspective(aligned, options, detector)
    _require_one_object(aligned)
    variance = aligned.variance + np.array([blur**2 + keys.unsteady**2, 0])
    # A uncertain height blurs a slice too, and users read that from the shifts' error bars.
    variance[:, 0] = np.maximum(variance[:, 0], variance[:, 1] / 2)
    std = float(np.sqrt(np.median(variance[:, 0])))
    if not std < _MOST_STD * aligned.pixel:
        raise CalibrationError(
            f"The object fixes the shifts only to {std:.2g} px: it has too little detail, or turns too little. "
            "Fix markers to it, or scan half a turn."
        )
    if keys.unsteady > _WORTH_A_WORD_PX * aligned.pixel:
        warnings.append(
            f"The stage is not steady: it jitters by {keys.unsteady:.1f} px or more, and the error bars were widened. "
            "Leave out --steady."
        )
    kind = BEAMS["parallel"][1 + aligned.stack]
    cos, sin, pose = np.cos(aligned.tilt), np.sin(aligned.tilt), np.zeros((len(angle), len(kind.POSE)))
    turn, shifts = np.array([[cos, -sin], [sin, cos]])[:, : kind.DIMENSIONS], Pose.shifts(kind.DIMENSIONS)
    own, common = np.zeros((2, *pose.shape))
    pose[:, Pose.STEPPED], pose[:, shifts], own[:, shifts] = angle, aligned.shift @ turn, variance @ turn**2
    if not options.free.steady:
        common[:, Pose.SHIFT] = np.minimum(keys.centre_variance + blur**2, own[:, Pose.SHIFT])
    points = np.zeros((0, kind.DIMENSIONS + 1))
    tilted: dict[str, Any] = {"tilt": aligned.tilt} if aligned.stack else {}
    beam = kind(pose, points, free=options.free, **tilted)
    whole = np.array([keys.centre_variance + blur**2, keys.tilt_variance, 0.0])
    nothing = np.zeros((len(angle), 0))
    return Solution(
        beam,
        aligned.status,
        Uncertainty(own - common, common, whole),
        Tracks(np.zeros((len(angle), 0, kind.DIMENSIONS)), nothing),
        Markers(points, np.zeros(0), np.zeros(0), np.zeros(0, dtype=int)),
        "none",
        nothing,
        None,
        notes=_decided(aligned, options, detector),
        warnings=tuple(warnings),
    )


def _perspective(aligned: Aligned, options: Options, detector: Detector) -> tuple[float, list[str]]:
    """The blur that a point source leaves, by its stated distance or by the scan itself, and a warning."""
    keys = aligned.keys
    seen = _HIDDEN[aligned.fits] * abs(keys.convergence) * (abs(keys.convergence) > 4 * keys.convergence_std)
    stated = detector.pixel_size / (options.source_to_detector or np.inf)
    blur = _PERSPECTIVE_BLUR * (0.4 * detector.columns) ** 2 * max(seen, stated)
    if blur > _MOST_BLUR * aligned.pixel:
        raise CalibrationError(
            f"This looks like a cone beam, whose perspective would blur a parallel reconstruction by {blur:.1f} px. "
            "--rig none is for parallel beams: fix markers to the sample. If the beam is parallel, check --angles."
        )
    warning = f"The beam is not quite parallel, which blurs by about {blur:.1f} px. The error bars were widened."
    return blur, [warning] * bool(blur > _WORTH_A_WORD_PX)


def _require_one_object(aligned: Aligned) -> None:
    """Neighbouring views must show the same detail, and opposite ones its mirror image."""
    moments, angle = aligned.keys.moments, aligned.key_angle
    step = np.median(np.diff(moments, axis=0) ** 2, axis=0) / 0.91
    # What is alike in all views of a truncated scan could as well be the beam's profile.
    power = np.mean(moments**2, axis=0) if aligned.fits else moments.var(axis=0)
    first, second = opposite_views(angle)
    mirror = (-1) ** np.arange(moments.shape[2])
    apart = np.sum((moments[first] - mirror * moments[second]) ** 2, axis=0) / max(2 * len(first), 1)
    # Detail rushes through a narrow overlap, and then only the opposite view shows it again.
    nearest = np.minimum(step, apart) if len(first) >= _MANY_PAIRS else step
    telling = (nearest < 0.2 * power) & (power > 1e-7 * np.mean(moments**2, axis=0).max())
    if telling.sum() < 3:
        raise CalibrationError(
            "Nothing in the views can be followed as the sample turns, so it cannot fix the shifts. Fix markers to it. "
            "If it has detail, check --angles, and that the scan is views × columns (--transpose)."
        )
    gap = (
        np.abs(wrapped(angle[first] - angle[second] - np.pi)).sum()
        / max(len(first), 1)
        / np.median(np.diff(np.unique(angle)))
    )
    if np.mean((apart > 0.1 * power + 4 * step * max(gap, 1) ** 2)[telling]) > 0.4:
        raise CalibrationError(
            "Views half a turn apart are no mirror images of each other. Check --angles. Else the sample changed "
            "during the scan, the beam is a cone, or the axis lies outside the detector."
        )


def _decided(aligned: Aligned, options: Options, detector: Detector) -> tuple[str, ...]:
    notes = ["The shifts come from the object itself, as --rig none asks."]
    if aligned.fits:
        notes.append("There is air on both sides of the object, so the range conditions hold as they stand.")
    else:
        notes.append("No even air lies on both sides of the object, so a slow drift is found less surely than jitter.")
    if detector.rows > 1 and not aligned.stack:
        notes.append("So few rows were averaged, so the axis' tilt and the vertical shifts are not measured.")
    if abs(aligned.tilt) > np.pi / 4 and not options.axis_tilt_deg:
        notes.append(
            "The axis was found to lie along the rows. --axis-tilt overrides this, and says which way it points."
        )
    return tuple(notes)
