"""From a solution to a calibration: the conventions, the units, and what must be said."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.beams.axis import CONES_OWN_FRAME, OWN_FRAME
from sinocal.beams.beam import Pose
from sinocal.model import Centres, Decision, Detector, Options, Record
from sinocal.model.status import EXCLUDED, OK
from sinocal.moments.range_conditions import range_conditions
from sinocal.support.arrays import Words, listed
from sinocal.verdict.angles import with_angles_checked
from sinocal.verdict.instrument import geometry_warnings, require_possible
from sinocal.verdict.solution import Solution

_LAYOUTS = {
    "cross": ("a cross of markers", "The markers form a cross: two sizes on two perpendicular lines."),
    "column": ("a column of markers", "The markers form a column."),
    "free": ("markers in a free layout", "The markers were taken as a free layout."),
    "none": ("no markers", "No markers fit closely, so the geometry comes from the object itself."),
}


def to_record(solution: Solution, options: Options, detector: Detector) -> Record:
    """Angles that the options do not free are reported as they were given, whatever was fitted."""
    ok, pixel, markers = solution.ok, detector.pixel_size, solution.markers
    residual = np.linalg.norm(solution.tracks.place - solution.beam.project(), axis=2)[ok]
    solution = with_angles_checked(replace(solution, beam=solution.beam.framed(ok, options.nominal)), options, detector)
    stated = solution.beam.stated(ok, solution.uncertainty, detector, options)
    # The conventions may have changed the scale.
    scale = (solution.beam.stretch() / stated.beam.stretch())[ok]
    markers = replace(markers, radius=markers.radius * (np.median(scale) if scale.size else 1))
    given = stated.fields | {
        "shift_px": stated.beam.pose[:, Pose.SHIFT],
        "shift_std_px": solution.uncertainty.std[:, Pose.SHIFT],
    }
    fields: dict[str, Any] = {
        k: np.where(ok, v.T, np.nan).T if isinstance(v, np.ndarray) else v for k, v in given.items()
    }
    cone_stack = stated.beam.POINT_SOURCE and stated.beam.DIMENSIONS == 2
    record = Record(
        geometry=stated.beam.NAME,
        method=options.method,
        layout=solution.layout,
        unit=options.rig.unit,
        detector=detector,
        markers=replace(markers, position=stated.beam.points * pixel, radius=markers.radius * pixel),
        status=solution.status,
        residual_px=float(np.nanmean(residual)) if np.isfinite(residual).any() else np.nan,
        nominal_angle_deg=options.angles_deg,
        blur_px=solution.blur,
        range_conditions=()
        if options.start
        else range_conditions(stated.beam, solution.tracks, solution.mass, ok, options.nominal),
        notes=(
            *_decisions(solution, fields.get("axis_pitch_deg"), options),
            *solution.notes,
            *(CONES_OWN_FRAME if note == OWN_FRAME and cone_stack else note for note in stated.notes),
        ),
        warnings=(*solution.warnings, *stated.warnings, *_flags(solution.status)),
        centres=_centres(replace(solution, beam=stated.beam, markers=markers), detector),
        **fields,
    )
    require_possible(record)
    return replace(record, warnings=(*record.warnings, *geometry_warnings(record, options)))


def with_excluded(record: Record, excluded: tuple[int, ...]) -> Record:
    """These views gave the fit nothing. They get the status that says why, and no warning."""
    if not excluded:
        return record
    status = record.status.astype(object)
    status[list(excluded)] = EXCLUDED
    stale = _flags(record.status)
    warnings = [warning for warning in record.warnings if warning not in stale]
    return replace(record, status=status, warnings=(*warnings, *_flags(status)))


def _flags(status: Words) -> list[str]:
    flagged = ((reason, np.flatnonzero(status == reason)) for reason in sorted(set(status) - {OK, EXCLUDED}))
    return [f"Flagged as '{r}', and left without a solution: view{'s' * (len(v) > 1)} {listed(v)}." for r, v in flagged]


def _decisions(solution: Solution, pitch_deg: float | None, options: Options) -> Iterator[Decision]:
    """Of what the options leave open."""
    if options.rig.layout == "auto" and solution.layout in _LAYOUTS:
        brief, note = _LAYOUTS[solution.layout]
        yield Decision.of(f"{brief} (--rig)", f"{note} --rig overrides this.")
    if options.perspective is None:
        seen, beam = ("perspective", "a cone") if solution.beam.POINT_SOURCE else ("no clear perspective", "parallel")
        note = f"The views show {seen}, so the beam was taken as {beam}. --beam overrides this."
        yield Decision.of(f"a {solution.beam.NAME} beam (--beam)", note)
    if options.axis_pitch_deg and pitch_deg:
        sign = "positive" if pitch_deg > 0 else "negative"
        yield Decision.of(f"a {sign} pitch", f"Of the two signs of --axis-pitch, the data fit the {sign} one.")


def _centres(solution: Solution, detector: Detector) -> Centres:
    view, marker = np.nonzero(solution.tracks.seen)
    place = solution.tracks.place[view, marker]
    radius = (solution.markers.radius * solution.beam.stretch())[view, marker]
    return Centres(
        views=len(solution.status),
        view=view,
        column=place[:, 0] + detector.middle_column,
        row=place[:, 1] + detector.middle_row if place.shape[1] == 2 else None,
        marker=marker,
        group=solution.markers.group[marker] if (solution.markers.group >= 0).any() else None,
        radius_px=radius if np.isfinite(radius).any() else None,
        std_px=solution.tracks.std[view, marker],
    )
