"""A calibration in a few plain lines, for the terminal, the notebook and the page."""

from html import escape

import numpy as np

from sinocal.beams import on_its_side, poses_of
from sinocal.correct.circular import enlargement
from sinocal.correct.course import Shape, course_of
from sinocal.model import Convention, Decision, Record
from sinocal.model.status import EXCLUDED
from sinocal.support.arrays import Floats

# Shifts that differ by less than this were not found view by view.
_SAME_PX = 1e-3
# In degrees: a detector that leans further than this against the axis shows neither its place nor its tilt.
_ACROSS_THE_AXIS = 60


def verdict(calibration: Record) -> str:
    """One sentence on how far the result can be relied on."""
    solved, views = int(calibration.ok.sum()), calibration.views
    share = f"all {views} views are solved" if solved == views else f"{solved} of {views} views are solved"
    if excluded := np.count_nonzero(calibration.status == EXCLUDED):
        share += f" and {excluded} excluded"
    if solved < 0.9 * (views - excluded):
        return f"Partly calibrated: {share}."
    count = len(calibration.warnings)
    return f"Calibrated: {share}" + (f", with {count} warning{'s' * (count > 1)}." if count else ".")


def rounded(number: float, std: float | None) -> str:
    """To the second digit of its error bar, or to two decimals if it has none. A zero has no sign."""
    decimals = min(1 - int(f"{std:.1e}".split("e")[1]), 9) if std and np.isfinite(std) else 2
    return f"{round(float(number), decimals):z.{max(decimals, 0)}f}"


def spaced(unit: str) -> str:
    """A unit as it follows a number."""
    return unit if unit == "°" else f" {unit}"


def has_scale(calibration: Record) -> bool:
    """Whether a cone beam's distance to the axis is known. If not, it is that to the detector, by convention."""
    if calibration.vectors is not None:
        return True
    near, far = calibration.source_to_axis, calibration.source_to_detector
    return bool(near and far and abs(near / far - 1) > 1e-9)


def centre(calibration: Record) -> tuple[str, float, float | None]:
    """Where the axis lies on the detector: "column", or "row" if it lies along the rows; the number; and its std."""
    place = np.nan if calibration.rotation_centre_px is None else calibration.rotation_centre_px
    return "row" if on_its_side(calibration) else "column", place, calibration.rotation_centre_std_px


def is_steady(calibration: Record) -> bool:
    """Whether one rotation centre serves all views."""
    shifts = (
        shift[calibration.ok] for shift in (calibration.shift_px, calibration.vertical_shift_px) if shift is not None
    )
    return calibration.rotation_centre_px is not None and bool(max(map(np.ptp, shifts)) < _SAME_PX)


def finds_poses(calibration: Record) -> bool:
    """Whether each view's angle or source was measured, and not taken as given or as equal steps."""
    std = poses_of(calibration)[3]
    return bool(len(calibration.markers)) and (std is None or bool(np.any(std[calibration.ok] > 0)))


def facts(calibration: Record) -> list[tuple[str, str]]:
    """The headline figures, each with its name. On a steady stage the axis leads, and stands for the shifts."""
    c, (name, unit, pose, pose_std) = calibration, poses_of(calibration)
    markers = f"{len(c.markers)} marker{'s' * (len(c.markers) != 1)} ({c.layout})" if len(c.markers) else "no markers"
    shape, method = course_of(c).shape, ", method moments" if c.method == "moments" else ""
    views = [
        ("Geometry", f"{c.geometry} beam, {markers}{method}"),
        *[("Path", shape.value)] * (shape is not Shape.CIRCLE),
        *_each(
            c,
            "Rays' angles" if shape is Shape.FIXED else f"{name.capitalize()}s",
            pose,
            pose_std if finds_poses(c) else None,
            unit,
        ),
    ]
    shifts = [
        *_each(c, "Shifts", c.shift_px, c.shift_std_px, "px"),
        *_each(c, "Vertical shifts", c.vertical_shift_px, c.vertical_shift_std_px, "px"),
    ]
    axis = [] if shape is Shape.FIXED or abs(c.axis_pitch_deg or 0.0) > _ACROSS_THE_AXIS else _axis(c, shape)
    lines = [*axis, *views] if is_steady(c) and axis else [*views, *shifts, *axis]
    if c.source_to_detector is not None:
        lines += _cone(c, shape) + _handedness(c)
    elif _has_one_pitch(c, shape) and (len(c.markers) or c.axis_pitch_std_deg or round(c.axis_pitch_deg or 0.0, 2)):
        lines += _one("Axis pitch", c.axis_pitch_deg, c.axis_pitch_std_deg, after="°")
    if c.bar_tilt_deg is not None and c.method != "moments":
        lines.append(("Bar tilts", ", ".join(f"{rounded(tilt, None)}°" for tilt in c.bar_tilt_deg)))
    if c.start_blur_px is not None:
        lines.append(("Start's blur", f"{c.start_blur_px:.2f} px, had the start been used as it is"))
    return lines + [("Mean residual", f"{c.residual_px:.2g} px")] * bool(len(c.markers))


def _each(
    calibration: Record, name: str, values: Floats | None, stds: Floats | None, unit: str
) -> list[tuple[str, str]]:
    if values is None:
        return []
    ok = calibration.ok
    known = np.array([]) if stds is None else stds[ok][np.isfinite(stds[ok])]
    std, unit = float(np.median(known)) if known.any() else None, spaced(unit)
    bar = "" if std is None else f", each ± {rounded(std, std)}{unit}"
    ends = dict.fromkeys(rounded(end, std) for end in (values[ok].min(), values[ok].max()))
    return [(name, f"{' to '.join(ends)}{unit}{bar}")]


def _one(
    name: str, number: float | None, std: float | None, before: str = "", after: str = ""
) -> list[tuple[str, str]]:
    bar = f" ± {rounded(std, std)}" if std else ""
    return [] if number is None else [(name, f"{before}{rounded(number, std)}{bar}{after}")]


def _has_one_pitch(c: Record, shape: Shape) -> bool:
    """Whether the axis keeps its angle to the detector, or was fitted as if it did."""
    return c.vectors is None or shape not in (Shape.ROCKING, Shape.FIXED)


def _axis(c: Record, shape: Shape) -> list[tuple[str, str]]:
    """The rotation centre, the tilt, and where the plane in which the source circles meets the detector."""
    if c.rotation_centre_px is None:
        return []
    word, place, std = centre(c)
    lines = _one("Rotation centre", place, std, f"{word} ")
    lines += _one("Axis tilt", c.axis_tilt_deg, c.axis_tilt_std_deg, after="°")
    if _faces_the_axis(c) and shape is not Shape.ROCKING:
        plane = _principal(c)[word == "column"]
        lines += _one("Source's plane", *plane, "" if plane[1] else ", not measured")
    return lines


def _faces_the_axis(c: Record) -> bool:
    """Whether the detector is parallel to the axis, which puts the principal point in the source's plane."""
    return c.principal_row_px is not None and not c.axis_pitch_deg and c.pitch_deg is None


def _principal(c: Record) -> list[tuple[float | None, float | None, str]]:
    """The principal point's column and row, each with its std."""
    across, along = c.principal_column_std_px, c.principal_row_std_px
    if on_its_side(c) and across is None:
        # The one error bar is that of the place along the axis.
        across, along = along, None
    return [(c.principal_column_px, across, "column "), (c.principal_row_px, along, "row ")]


def _cone(c: Record, shape: Shape) -> list[tuple[str, str]]:
    """What was given, or is held by a convention, says so or is left out."""
    unit, std = spaced(c.unit), c.source_to_detector_std
    lines = _one("Source–detector", c.source_to_detector, std, after=unit + ", not measured" * (not std))
    if shape is Shape.FIXED:
        return lines
    if not has_scale(c):
        lines.append(("Source–axis", "not known; --source-to-axis and --pixel-size give the scale"))
    elif c.layout == "measured":
        lines += _one("Source–axis", c.source_to_axis, std and std / enlargement(c), after=unit)
    else:
        scale = "given" if c.start_vectors is None else "start's"
        lines.append(("Source–axis", f"{c.source_to_axis:.5g}{unit}, from the {scale} scale"))
    pitch = c.axis_pitch_deg if _has_one_pitch(c, shape) else None
    for name, angle, bar in (
        ("Axis pitch" if shape is Shape.LEANING else "Detector pitch", pitch, c.axis_pitch_std_deg),
        ("Detector slant", c.detector_slant_deg, c.detector_slant_std_deg),
    ):
        lines += _one(name, angle, bar, after="°") if bar or (len(c.markers) and abs(angle or 0.0) >= 0.005) else []
    point = _principal(c)
    if _faces_the_axis(c):
        del point[not on_its_side(c)]
    parts = [text for place, bar, word in point if bar for _, text in _one("", place, bar, word)]
    return lines + [("Principal point", ", ".join(parts))] * bool(parts)


def _handedness(c: Record) -> list[tuple[str, str]]:
    """No scan shows whether its images are mirrored, so this is a condition. One row has no up and down."""
    viewer = "the source" if (c.source_side or 1.0) > 0 else "behind the detector"
    return [("Handedness", f"true if the images are as seen from {viewer}; else use --mirror")] * (c.detector.rows > 1)


def summary_text(calibration: Record) -> str:
    """The verdict and the figures."""
    return "\n".join([verdict(calibration), *(f"  {name:<17}{text}" for name, text in facts(calibration))])


def choices(calibration: Record) -> list[str]:
    """What was decided, in one line. Of the other notes, only those that a flag could answer."""
    decided = [note.brief for note in calibration.notes if isinstance(note, Decision)]
    others = [note for note in calibration.notes if "--" in note and not isinstance(note, Convention | Decision)]
    return [f"Chosen, unless a flag says otherwise: {', '.join(decided)}.", *others] if decided else others


def summary_html(calibration: Record) -> str:
    """The same with the warnings, for a notebook."""
    rows = [*facts(calibration), *(("Warning", warning) for warning in calibration.warnings)]
    cells = "".join(f'<tr><th>{name}</th><td style="text-align:left">{escape(text)}</td></tr>' for name, text in rows)
    return f"<p><strong>{escape(verdict(calibration))}</strong></p><table>{cells}</table>"
