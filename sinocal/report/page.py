"""report.html: one page that holds all its pictures and works offline."""

import base64
from importlib import resources
from typing import Any

import imageio.v3 as iio
import jinja2
import numpy as np
from skimage.exposure import rescale_intensity

from sinocal import __version__
from sinocal.beams import beam_of, poses_of, shadow_places
from sinocal.correct.course import Shape, course_of
from sinocal.model import Record, Scan
from sinocal.model.status import OK, REASONS
from sinocal.report.markers import small_view
from sinocal.report.plots import geometry_figure, layout_figure, residual_figure
from sinocal.report.style import colour, grey_range, png
from sinocal.report.summary import facts, spaced, verdict
from sinocal.support.arrays import listed, spread_indices
from sinocal.support.progress import tracked

# These keep the page to a few megabytes.
_MOST_FRAMES = 130
_FRAME_PIXELS = 512


def page(calibration: Record, name: str, pictures: dict[str, bytes], scan: Scan | None, no_slice: str) -> str:
    """The page's text, with the PNG `pictures` "markers" and "alignment", or the reason why there is `no_slice`.

    With the `scan` of a stack, the reader can step through its views.
    """
    text = resources.files("sinocal.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(
        text, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    figures = {"layout": layout_figure, "geometry": geometry_figure, "residuals": residual_figure}
    if not len(calibration.markers):
        del figures["layout"]
        if not calibration.range_conditions:
            del figures["residuals"]
    pictures = pictures | {key: png(draw(calibration)) for key, draw in figures.items()}
    flagged = [(word, np.flatnonzero(calibration.status == word)) for word in sorted(set(calibration.status) - {OK})]
    shape = course_of(calibration).shape
    return template.render(
        name=name,
        version=__version__,
        calibration=calibration,
        stepped=poses_of(calibration)[0],
        climbs=shape is Shape.CLIMBING,
        fixed=shape is Shape.FIXED,
        flat=shape is Shape.LEANING or (shape is Shape.FIXED and calibration.vertical_shift_px is not None),
        verdict=verdict(calibration),
        facts=facts(calibration),
        pictures={key: _inline(picture) for key, picture in pictures.items()},
        no_slice=no_slice,
        colours=[colour(marker) for marker in range(len(calibration.markers))],
        flagged=[(word, REASONS.get(word, ""), len(views), listed(views, len(views))) for word, views in flagged],
        frames=_frames(scan, calibration) if scan is not None and scan.rows > 1 and len(calibration.markers) else [],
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
    frames = []
    for view in tracked(views.tolist(), "Drawing the views", len(views)):
        values, factor = small_view(scan, view, _FRAME_PIXELS)
        shades = rescale_intensity(np.nan_to_num(values), in_range=grey_range(values), out_range="uint8")
        solved = calibration.status[view] == OK
        caption = f"{pose[view]:z.2f}{spaced(unit)}" if solved else f"flagged, {calibration.status[view]}"
        picture = _inline(iio.imwrite("<bytes>", shades, extension=".jpg", quality=80), "jpeg")
        size, drawn = (
            [values.shape[1] * factor, len(values) * factor * aspect],
            circles[view].tolist() if solved else [],
        )
        frames.append({"caption": f"View {view}: {caption}", "picture": picture, "size": size, "circles": drawn})
    return frames
