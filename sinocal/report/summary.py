"""A calibration in a few plain lines, for the terminal, the notebook and the page."""

from html import escape

import numpy as np

from sinocal.beams import poses_of
from sinocal.model import Record
from sinocal.support.arrays import Floats


def verdict(calibration: Record) -> str:
    """One sentence on how far the result can be relied on."""
    solved, views = int(calibration.ok.sum()), calibration.views
    share = f"all {views} views are solved" if solved == views else f"{solved} of {views} views are solved"
    if solved < 0.9 * views:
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


def facts(calibration: Record) -> list[tuple[str, str]]:
    """The headline figures, each with its name."""
    c, ok = calibration, calibration.ok

    def each(name: str, values: Floats | None, stds: Floats | None, unit: str) -> list[tuple[str, str]]:
        if values is None:
            return []
        known = np.array([]) if stds is None else stds[ok][np.isfinite(stds[ok])]
        std, unit = float(np.median(known)) if known.any() else None, spaced(unit)
        bar = "" if std is None else f", each ± {rounded(std, std)}{unit}"
        ends = dict.fromkeys(rounded(end, std) for end in (values[ok].min(), values[ok].max()))
        return [(name, f"{' to '.join(ends)}{unit}{bar}")]

    def one(name: str, number: float | None, std: float | None, form: str) -> list[tuple[str, str]]:
        bar = "" if std is None else f" ± {rounded(std, std)}"
        return [] if number is None else [(name, form.format(rounded(number, std) + bar))]

    name, unit, pose, pose_std = poses_of(c)
    markers = f"{len(c.markers)} marker{'s' * (len(c.markers) != 1)} ({c.layout})" if len(c.markers) else "no markers"
    pitch = c.axis_pitch_deg if len(c.markers) else None
    length = c.unit.replace("{", "{{").replace("}", "}}")
    axis_std = c.source_to_detector_std and c.source_to_detector_std * (c.source_to_axis or 0) / (
        c.source_to_detector or 1
    )
    lines = [
        ("Geometry", f"{c.geometry} beam, {markers}, method {c.method}"),
        *each(f"{name.capitalize()}s", pose, pose_std, unit),
        *each("Shifts", c.shift_px, c.shift_std_px, "px"),
        *each("Vertical shifts", c.vertical_shift_px, c.vertical_shift_std_px, "px"),
        *one("Rotation centre", c.rotation_centre_px, c.rotation_centre_std_px, "column {}"),
        *one("Axis tilt", c.axis_tilt_deg, c.axis_tilt_std_deg, "{}°"),
        *one("Detector pitch" if c.source_to_axis else "Axis pitch", pitch, c.axis_pitch_std_deg, "{}°"),
        *one("Detector slant", c.detector_slant_deg, c.detector_slant_std_deg, "{}°"),
        *one("Source–detector", c.source_to_detector, c.source_to_detector_std, "{} " + length),
        *one("Source–axis", c.source_to_axis, axis_std, "{} " + length),
        *one("Principal point", c.principal_column_px, c.principal_column_std_px, "column {}"),
        *one("", c.principal_row_px, c.principal_row_std_px, "row {}"),
    ]
    if c.bar_tilt_deg is not None and c.method != "moments":
        lines.append(("Bar tilts", ", ".join(f"{rounded(tilt, None)}°" for tilt in c.bar_tilt_deg)))
    return lines + [("Mean residual", f"{c.residual_px:.2g} px")] * bool(len(c.markers))


def summary_text(calibration: Record) -> str:
    """The verdict and the figures."""
    return "\n".join([verdict(calibration), *(f"  {name:<17}{text}" for name, text in facts(calibration))])


def summary_html(calibration: Record) -> str:
    """The same with the warnings, for a notebook."""
    rows = [*facts(calibration), *(("Warning", warning) for warning in calibration.warnings)]
    cells = "".join(f'<tr><th>{name}</th><td style="text-align:left">{escape(text)}</td></tr>' for name, text in rows)
    return f"<p><strong>{escape(verdict(calibration))}</strong></p><table>{cells}</table>"
