"""report.html: one page that holds all its pictures and works offline."""

import base64
import io
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.image import imsave

from sinocal import __version__
from sinocal.arrays import listed, spread_indices
from sinocal.calibration import Calibration, shadow_stretch
from sinocal.progress import tracked
from sinocal.report.markers import small_view
from sinocal.report.plots import geometry_figure, layout_figure, residual_figure
from sinocal.report.style import grey_range, png
from sinocal.report.summary import facts, verdict
from sinocal.scan import Scan
from sinocal.status import OK, REASONS

# These keep the page to a few megabytes.
_MOST_FRAMES = 130
_FRAME_PIXELS = 512


def page(calibration: Calibration, name: str, markers_png: bytes, scan: Scan | None) -> str:
    """The page's text. With the `scan` of a stack, the reader can step through its views."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(
        resources.files("sinocal.report").joinpath("page.html").read_text(encoding="utf-8")
    )
    figures = {"layout": layout_figure, "geometry": geometry_figure, "residuals": residual_figure}
    flagged = [(word, np.flatnonzero(calibration.status == word)) for word in sorted(set(calibration.status) - {OK})]
    return template.render(
        name=name,
        version=__version__,
        calibration=calibration,
        verdict=verdict(calibration),
        facts=facts(calibration),
        pictures={"markers": _inline(markers_png)}
        | {key: _inline(png(draw(calibration))) for key, draw in figures.items()},
        flagged=[(word, REASONS.get(word, ""), len(views), listed(views, len(views))) for word, views in flagged],
        frames=_frames(scan, calibration) if scan is not None and scan.rows > 1 else [],
    )


def _inline(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _frames(scan: Scan, calibration: Calibration) -> list[dict[str, Any]]:
    """Evenly spread views and some flagged ones, each with its markers' circles as (column, row, radius, seen)."""
    flagged = np.flatnonzero(~calibration.ok)
    views = np.union1d(spread_indices(scan.views, _MOST_FRAMES), flagged[spread_indices(len(flagged), 20)])
    column, row = calibration.project()
    row = np.full(column.shape, np.mean(calibration.sinogram_rows or 0)) if row is None else row
    radius = 1.8 * shadow_stretch(calibration) * calibration.markers.radius / calibration.detector.pixel_size
    seen = np.zeros(column.shape)
    if calibration.centres is not None:
        seen[calibration.centres.view, calibration.centres.marker] = 1
    circles = np.stack([column + 0.5, row + 0.5, np.fmax(radius, scan.columns / 90), seen], axis=2).round(2)
    pose, unit = (
        (calibration.angle_deg, "°") if calibration.source is None else (calibration.source, f" {calibration.unit}")
    )
    frames = []
    for view in tracked(views.tolist(), "Drawing the views", len(views)):
        values, factor = small_view(scan, view, _FRAME_PIXELS)
        buffer = io.BytesIO()
        imsave(buffer, values, cmap="gray", format="jpeg", pil_kwargs={"quality": 80}, **grey_range(values))  # type: ignore[arg-type]
        solved = calibration.status[view] == OK
        frames.append(
            {
                "caption": f"View {view}: "
                + (f"{np.asarray(pose)[view]:.2f}{unit}" if solved else f"flagged, {calibration.status[view]}"),
                "picture": _inline(buffer.getvalue(), "jpeg"),
                "size": [values.shape[1] * factor, len(values) * factor],
                "circles": circles[view].tolist() if solved else [],
            }
        )
    return frames
