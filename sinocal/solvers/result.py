"""From a solution to a calibration: the conventions, the units, and what must be said."""

from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.arrays import Floats, Mask, listed
from sinocal.calibration import Calibration, Markers
from sinocal.centres import Centres
from sinocal.errors import CalibrationError
from sinocal.geometry import Detector
from sinocal.options import Options
from sinocal.rig import FanRig
from sinocal.solvers.checks import NOT_RIGID, lone_jumps
from sinocal.solvers.gauge import find_axis, frame_angles, frame_notes
from sinocal.solvers.layout import anchored, nominal_radians
from sinocal.solvers.models import Fan, Parallel, Spatial
from sinocal.solvers.nominal import disagreement, weak_angles
from sinocal.solvers.range_conditions import range_conditions
from sinocal.solvers.solution import Solution
from sinocal.status import AMBIGUOUS, MISFIT, OK

# Beyond this share of the angles' own spread, an error bar no longer describes the error.
_UNDETERMINED = 0.3
_SHORT_ARC_DEG = 20
# Below this tilt, a wrong first source changes the sources' scale by under a thousandth.
_TELLING_TILT_DEG = 0.3

_LAYOUTS = {
    "cross": "The markers form a cross: two sizes on two perpendicular lines.",
    "free": "The markers were taken as a free layout.",
}


def to_calibration(solution: Solution, options: Options, detector: Detector, trust_angles: bool) -> Calibration:
    """With `trust_angles`, the nominal angles are reported in place of those that were found."""
    if options.fix_angles and len(solution.model.points) < 3:
        jumps = lone_jumps(solution.model, solution.ok, 0.5 * float(np.nan_to_num(solution.radius, nan=5.0).max()))
        solution = replace(solution, status=np.where(jumps, AMBIGUOUS, solution.status))
        if solution.ok.sum() < 0.7 * (solution.ok | jumps | (solution.status == MISFIT)).sum():
            raise CalibrationError(NOT_RIGID)
    ok, model = solution.ok, solution.model
    std = np.sqrt(solution.uncertainty.own + solution.uncertainty.common)
    residual = np.linalg.norm(solution.tracks.place - model.project(), axis=2)[ok]
    if isinstance(model, Fan):
        model, fields, notes, warnings = _fan(model, std, ok, options)
    else:
        assert isinstance(model, Parallel | Spatial)
        model, fields, notes, warnings = _parallel(model, solution, std, options, detector, trust_angles)
    fields |= {"shift_px": model.pose[:, 1], "shift_std_px": std[:, 1]}
    fields = {k: np.where(ok, v, np.nan) if isinstance(v, np.ndarray) else v for k, v in fields.items()}
    for reason in sorted(set(solution.status) - {OK}):
        views = np.flatnonzero(solution.status == reason)
        warnings.append(
            f"Flagged as '{reason}', and left without a solution: view{'s' * (len(views) > 1)} {listed(views)}."
        )
    pixel, solution = detector.pixel_size, replace(solution, model=model)
    return Calibration(
        geometry="fan" if isinstance(model, Fan) else "parallel",
        method=options.method,
        layout=solution.layout,
        unit=options.rig.unit,
        detector=detector,
        markers=Markers(model.points * pixel, solution.radius * pixel, solution.height, solution.group),
        status=solution.status,
        residual_px=float(np.nanmean(residual)) if np.isfinite(residual).any() else np.nan,
        nominal_angle_deg=None if isinstance(model, Fan) else options.angles_deg,
        blur_px=solution.blur,
        range_conditions=range_conditions(solution, nominal_radians(options)),
        notes=(*solution.notes, *notes),
        warnings=(*solution.warnings, *warnings),
        centres=_centres(solution, detector),
        **fields,
    )


def _centres(solution: Solution, detector: Detector) -> Centres:
    view, marker = np.nonzero(solution.tracks.seen)
    place = solution.tracks.place[view, marker]
    radius = (solution.radius * solution.model.stretch())[view, marker]
    return Centres(
        views=len(solution.status),
        view=view,
        column=place[:, 0] + detector.middle_column,
        row=place[:, 1] + detector.middle_row if place.shape[1] == 2 else None,
        marker=marker,
        group=solution.group[marker] if (solution.group >= 0).any() else None,
        radius_px=radius if np.isfinite(radius).any() else None,
        std_px=solution.tracks.std[view, marker],
    )


def _fan(model: Fan, std: Floats, ok: Mask, options: Options) -> tuple[Fan, dict[str, Any], list[str], list[str]]:
    rig, model = options.rig, anchored(model, ok, options)
    assert isinstance(rig, FanRig)
    tilts, first = np.degrees(model.bars[:, 2]), int(np.argmax(ok))
    known = rig.first_source is not None and first == 0
    notes = [
        "The scan cannot tell a shear of the object from an offset of all sources. "
        f"View {first} is given no shift, and "
        + (f"the rig's first source, {rig.first_source:g} {rig.unit}." if known else "the source position 0.")
    ]
    warnings = []
    if rig.first_source is not None and not known:
        warnings.append(
            f"View 0 has no solution, so the rig's first_source could not be used: sources count from view {first}."
        )
    if not known and np.abs(tilts).max() > _TELLING_TILT_DEG:
        warnings.append(
            f"The bars are tilted by up to {np.abs(tilts).max():.1f}°, so the sources' scale depends on where the "
            f"source really stood in view {first}. If that was not opposite the detector's middle, give first_source "
            "in the rig file."
        )
    fields = {
        "source": model.pose[:, 0] * rig.pixel_size,
        "source_std": std[:, 0] * rig.pixel_size,
        "distance": rig.distance,
        "ray_slant": model.slant,
        "bar_tilt_deg": tuple(tilts.tolist()),
    }
    return model, fields, notes, warnings


def _parallel(
    model: Parallel | Spatial, solution: Solution, std: Floats, options: Options, detector: Detector, trust_angles: bool
) -> tuple[Parallel | Spatial, dict[str, Any], list[str], list[str]]:
    ok, nominal = solution.ok, nominal_radians(options)
    if not options.fix_angles:
        model = model.framed(frame_angles(model.pose[:, 0], ok, nominal))
    angle, angle_std = np.degrees(model.pose[:, 0]), np.degrees(std[:, 0])
    common = float(np.degrees(np.sqrt(solution.uncertainty.common[ok, 0].mean())))
    if not options.fix_angles and _undetermined(solution, angle[ok], common, detector):
        raise CalibrationError(
            "The data do not fix the angles: the sample turns too little, or the markers lie in one line or plane. "
            "Use markers that are spread in depth, or give --angles, if need be with --fix-angles. "
            "A fan scan looks like this too, and needs --rig FILE."
        )
    # The error is no longer linear as it nears that limit.
    angle_std /= 1 - common / max(angle[ok].std(), 1e-30) * (not options.fix_angles)
    warnings = [] if trust_angles else weak_angles(common, nominal is not None)
    if options.angles_deg is not None:
        warnings += disagreement(angle, angle_std, options.angles_deg, ok, trust_angles)
    notes = [_LAYOUTS[solution.layout], *frame_notes(nominal is not None)]
    if trust_angles and options.angles_deg is not None:
        angle, angle_std = options.angles_deg, np.zeros(len(ok))
        notes.append("The angles are the nominal ones, as --fix-angles asks.")
    fields: dict[str, Any] = {"angle_deg": angle, "angle_std_deg": angle_std}
    if isinstance(model, Spatial):
        model = _upright(model, ok)
    # The origin moves to the axis. Its shadow's shift across the axis then holds no sinusoid.
    tilt = model.tilt if isinstance(model, Spatial) else 0.0
    direction = np.array([np.cos(tilt), -np.sin(tilt)])[: model.points.shape[1] - 1]
    shifts = slice(1, model.points.shape[1])
    for _ in range(4 if isinstance(model, Spatial) else 1):
        axis = find_axis(np.radians(angle), model.pose[:, shifts] @ direction, ok)
        origin = np.array(axis.origin)
        if isinstance(model, Spatial):
            origin = np.append(origin, -np.mean(model.pose[ok, shifts] @ [np.sin(tilt), np.cos(tilt)]))
        pose = model.pose.copy()
        pose[:, shifts] = replace(model, points=origin[None]).project()[:, 0]
        model = replace(model, pose=pose, points=model.points - origin)
    # The layout's own error moves all shifts together, which their scatter cannot show.
    centre_std = np.hypot(axis.offset_std, np.sqrt(solution.uncertainty.common[ok, 1].mean()))
    fields |= {"rotation_centre_px": axis.offset + detector.middle_column, "rotation_centre_std_px": float(centre_std)}
    if isinstance(model, Spatial):
        fields |= _spatial_fields(model, solution, std)
    return model, fields, notes, warnings


def _undetermined(solution: Solution, angle_deg: Floats, common_std_deg: float, detector: Detector) -> bool:
    points, tracks = solution.model.points, solution.tracks
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / np.sqrt(len(points))
    # Markers on one line cast the same shadows from either side of it.
    in_one_line = sizes[1] < max(0.005 * sizes[0], 3 * np.median(tracks.std[tracks.seen]))
    # Shadows that merely drift apart, as in a linogram, pass for a tiny turn of a very deep layout.
    short_arc = np.ptp(angle_deg) < _SHORT_ARC_DEG
    shadows = solution.model.project()[solution.ok].reshape(len(angle_deg), -1)
    turned = np.radians(angle_deg - angle_deg.mean())
    depth = np.abs(turned @ (shadows - shadows.mean(axis=0))).max() / max(turned @ turned, 1e-30)
    too_deep = short_arc and depth > 0.75 * max(detector.columns, detector.rows)
    return bool(in_one_line or too_deep or common_std_deg > _UNDETERMINED * angle_deg.std() * (0.7 if short_arc else 1))


def _upright(model: Spatial, ok: Mask) -> Spatial:
    """Rotations with mean 0, magnifications with mean 1, and a tilt within ±90°."""
    rotation, scale = model.pose[ok, 3].mean(), np.exp(model.pose[ok, 4]).mean()
    half_turns = round((model.tilt + rotation) / np.pi)
    pose = model.pose - [0, 0, 0, rotation, np.log(scale)]
    points = model.points * scale * (-1) ** half_turns
    return replace(model, pose=pose, points=points, tilt=float(model.tilt + rotation - half_turns * np.pi))


def _spatial_fields(model: Spatial, solution: Solution, std: Floats) -> dict[str, Any]:
    tilt_std, pitch_std = np.degrees(np.sqrt(solution.uncertainty.whole)).tolist()
    if model.fit_rotation:
        own, common = (part[solution.ok, 3] for part in (solution.uncertainty.own, solution.uncertainty.common))
        tilt_std = float(np.degrees(np.sqrt(own.mean() / len(own) + common.mean())))
    lone = len(model.points) == 1
    return {
        "vertical_shift_px": model.pose[:, 2],
        "vertical_shift_std_px": std[:, 2],
        "rotation_deg": np.degrees(model.pose[:, 3]) if model.fit_rotation else None,
        "magnification": np.exp(model.pose[:, 4]) if model.fit_magnification else None,
        "axis_tilt_deg": float(np.degrees(model.tilt)),
        "axis_tilt_std_deg": None if lone else tilt_std,
        "axis_pitch_deg": float(np.degrees(model.pitch)),
        "axis_pitch_std_deg": None if lone or model.fit_rotation else pitch_std,
    }
