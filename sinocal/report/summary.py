"""A calibration in a few plain lines, for the terminal, the notebook and the page."""

from html import escape

import numpy as np

from sinocal.calibration import Calibration


def verdict(calibration: Calibration) -> str:
    """One sentence on how far the result can be relied on."""
    solved, views = int(calibration.ok.sum()), calibration.views
    share = f"all {views} views are solved" if solved == views else f"{solved} of {views} views are solved"
    if solved < 0.9 * views:
        return f"Partly calibrated: {share}."
    count = len(calibration.warnings)
    return f"Calibrated: {share}" + (f", with {count} warning{'s' * (count > 1)}." if count else ".")


def facts(calibration: Calibration) -> list[tuple[str, str]]:
    """The headline figures, each with its name."""
    c, ok = calibration, calibration.ok

    def usual(std: np.ndarray | None, unit: str) -> str:
        known = np.array([]) if std is None else std[ok][np.isfinite(std[ok])]
        return f", each ± {np.median(known):.2g}{unit}" if known.any() else ""

    def span(values: np.ndarray, unit: str) -> str:
        return f"{values[ok].min():.2f} to {values[ok].max():.2f}{unit}"

    def value(number: float, std: float | None, unit: str, digits: int = 2) -> str:
        return f"{number:.{digits}f}" + ("" if std is None else f" ± {std:.2g}") + unit

    lines = [
        (
            "Geometry",
            f"{c.geometry} beam, {len(c.markers)} marker{'s' * (len(c.markers) != 1)} ({c.layout}), method {c.method}",
        )
    ]
    if c.angle_deg is not None:
        lines.append(("Angles", span(c.angle_deg, "°") + usual(c.angle_std_deg, "°")))
    if c.source is not None:
        lines.append(("Sources", span(c.source, f" {c.unit}") + usual(c.source_std, f" {c.unit}")))
    lines.append(("Shifts", span(c.shift_px, " px") + usual(c.shift_std_px, " px")))
    if c.vertical_shift_px is not None:
        lines.append(("Vertical shifts", span(c.vertical_shift_px, " px") + usual(c.vertical_shift_std_px, " px")))
    if c.rotation_centre_px is not None:
        lines.append(("Rotation centre", "column " + value(c.rotation_centre_px, c.rotation_centre_std_px, "")))
    if c.axis_tilt_deg is not None:
        lines.append(("Axis tilt", value(c.axis_tilt_deg, c.axis_tilt_std_deg, "°", 3)))
        lines.append(("Axis pitch", value(c.axis_pitch_deg or 0.0, c.axis_pitch_std_deg, "°", 3)))
    if c.bar_tilt_deg is not None and c.method != "moments":
        lines.append(("Bar tilts", ", ".join(f"{tilt:.2f}°" for tilt in c.bar_tilt_deg)))
    return [*lines, ("Mean residual", f"{c.residual_px:.2g} px")]


def summary_text(calibration: Calibration) -> str:
    """The verdict and the figures."""
    return "\n".join([verdict(calibration), *(f"  {name:<17}{text}" for name, text in facts(calibration))])


def summary_html(calibration: Calibration) -> str:
    """The same with the warnings, for a notebook."""
    rows = [*facts(calibration), *(("Warning", warning) for warning in calibration.warnings)]
    cells = "".join(f'<tr><th>{name}</th><td style="text-align:left">{escape(text)}</td></tr>' for name, text in rows)
    return f"<p><strong>{escape(verdict(calibration))}</strong></p><table>{cells}</table>"
