"""report.html: one page that holds all its pictures and works offline."""

import base64
from collections.abc import Callable
from importlib import resources
from typing import Any

import imagecodecs
import jinja2
import numpy as np
from matplotlib.figure import Figure

from sinocal import __version__
from sinocal.beams import beam_of, poses_of, shadow_places
from sinocal.correct.course import Shape, course_of
from sinocal.correct.preview import preview
from sinocal.model import Record, Scan
from sinocal.model.status import OK, REASONS
from sinocal.report.markers import markers_figure, small_view
from sinocal.report.plots import geometry_figure, has_own_geometry, layout_figure, residual_figure
from sinocal.report.slices import alignment_figure
from sinocal.report.style import colour, grey_range, png
from sinocal.report.summary import facts, finds_poses, is_steady, spaced, verdict
from sinocal.support.arrays import listed, spread_indices
from sinocal.support.aside import aside
from sinocal.support.errors import SinocalError
from sinocal.support.progress import stage, tracked
from sinocal.support.threads import streamed

# These keep the page to a few megabytes.
_MOST_FRAMES = 130
_FRAME_PIXELS = 512

Plots = dict[str, Callable[[Record], Figure]]


def report(calibration: Record, name: str, scan: Scan | None) -> tuple[str, dict[str, bytes]]:
    """The page's text, and its pictures as PNGs by name. With the `scan` of a stack, it can step through the views."""
    marked, stack = bool(len(calibration.markers)), scan is not None and scan.rows > 1
    here, there = Plots(), Plots()
    if has_own_geometry(calibration):
        there["geometry"] = geometry_figure
    if marked:
        there["layout"] = layout_figure
    if marked or (calibration.range_conditions and not is_steady(calibration)):
        there["residuals"] = residual_figure
    if marked and calibration.centres is not None:
        markers = markers_figure(scan, calibration.centres, calibration, calibration.sinogram_rows)
        # A stack's slice and views give this process enough to do.
        (there if stack else here)["markers"] = lambda _: markers

    def drawn(plots: Plots) -> dict[str, bytes]:
        return {title: png(draw(calibration)) for title, draw in plots.items()}

    with aside(lambda: drawn(there)) as plotted:
        pictures, no_slice = drawn(here), ""
        if scan is not None:
            try:
                with stage("Reconstructing a slice before and after"):
                    pictures["alignment"] = png(alignment_figure(preview(scan, calibration), calibration))
            except Exception as error:
                # A calibration is worth more than its picture.
                no_slice = str(error) if isinstance(error, SinocalError) else f"{type(error).__name__}: {error}"
        frames = _frames(scan, calibration) if scan is not None and stack and marked else []
        pictures |= plotted()
    return page(calibration, name, pictures, frames, no_slice), pictures


def page(
    calibration: Record, name: str, pictures: dict[str, bytes], frames: list[dict[str, Any]], no_slice: str
) -> str:
    """Its text, with these PNG `pictures`, or the reason why there is `no_slice`."""
    text = resources.files("sinocal.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(
        text, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    flagged = [(word, np.flatnonzero(calibration.status == word)) for word in sorted(set(calibration.status) - {OK})]
    shape = course_of(calibration).shape
    return template.render(
        name=name,
        version=__version__,
        calibration=calibration,
        stepped=poses_of(calibration)[0] if finds_poses(calibration) else None,
        steady=is_steady(calibration),
        climbs=shape is Shape.CLIMBING,
        fixed=shape is Shape.FIXED,
        flat=shape is Shape.LEANING or (shape is Shape.FIXED and calibration.vertical_shift_px is not None),
        verdict=verdict(calibration),
        facts=facts(calibration),
        pictures={key: _inline(picture) for key, picture in pictures.items()},
        no_slice=no_slice,
        colours=[colour(marker) for marker in range(len(calibration.markers))],
        flagged=[(word, REASONS.get(word, ""), len(views), listed(views, len(views))) for word, views in flagged],
        frames=frames,
    )


def _inline(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _frames(scan: Scan, calibration: Record) -> list[dict[str, Any]]:
    """Evenly spread views and some flagged ones, each with its markers' circles as (column, row, radius, seen).

    Those count in a pixel's widths.
    """
    flagged = np.flatnonzero(~calibration.ok)
    views = np.union1d(spread_indices(scan.views, _MOST_FRAMES), flagged[spread_indices(len(flagged), 20)])
    column, row = shadow_places(calibration)
    row = np.full(column.shape, np.mean(calibration.sinogram_rows or 0)) if row is None else row
    radius = 1.8 * beam_of(calibration).stretch() * calibration.markers.radius / calibration.detector.pixel_size
    seen = np.zeros(column.shape)
    if calibration.centres is not None:
        seen[calibration.centres.view, calibration.centres.marker] = 1
    aspect = calibration.detector.pixel_aspect
    circles = np.stack([column + 0.5, (row + 0.5) * aspect, np.fmax(radius, scan.columns / 90), seen], axis=2).round(2)
    _, unit, pose, _ = poses_of(calibration)

    def frame(view: int) -> dict[str, Any]:
        values, factor = small_view(scan, view, _FRAME_PIXELS)
        low, high = grey_range(values)
        shades = ((np.nan_to_num(values) - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8, order="C")
        solved = calibration.status[view] == OK
        caption = f"{pose[view]:z.2f}{spaced(unit)}" if solved else f"flagged, {calibration.status[view]}"
        return {
            "caption": f"View {view}: {caption}",
            "picture": _inline(bytes(imagecodecs.jpeg8_encode(shades, level=80)), "jpeg"),
            "size": [values.shape[1] * factor, len(values) * factor * aspect],
            "circles": circles[view].tolist() if solved else [],
        }

    return list(tracked(streamed(frame, views.tolist()), "Drawing the views", len(views)))
