"""The picture of what was detected: centres over the scan, the fitted tracks, and the flagged views."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from skimage.measure import block_reduce

from sinocal.beams import on_its_side, poses_of, shadow_places
from sinocal.model import Centres, Record, Scan
from sinocal.report.style import GROUP_SHAPES, VERMILION, colour, figure, grey_range, plain
from sinocal.support.arrays import Floats, Ints, filled, spread_indices, whole

_MOST_LINES = 1200
_MOST_DOTS = 12_000
_MOST_IN_LEGEND = 16


def markers_figure(
    scan: Scan | None, centres: Centres, calibration: Record | None, band: tuple[int, int] | None, refused: bool = False
) -> Figure:
    """`band` holds the rows of a stack that served as the sinogram."""
    drawing = figure(12, 6, top=0.8 if refused else 0.4, bottom=1.1)
    if refused:
        drawing.suptitle("Not calibrated: these are the candidates that were seen", color=VERMILION)
    if centres.row is None:
        left, right = drawing.subplots(1, 2)
        _in_scan_order(left, None if scan is None else scan.sinogram(*(band or ())), centres)
        if not refused:
            _flags(left, centres, calibration)
        _tracks(right, centres, calibration)
        handles = left.get_legend_handles_labels()
    else:
        axes = drawing.subplot_mosaic(
            "AAD;BBD" if scan is not None and scan.columns > 1.6 * scan.rows else "AD;BD", gridspec_kw={"hspace": 0.4}
        )
        filed = (scan and scan.instrument.pixel_aspect) or 1.0
        aspect = filed if calibration is None else calibration.detector.pixel_aspect
        solved = np.unique(centres.view) if len(centres) else np.arange(centres.views)
        for name, view in zip("AB", (solved[0], solved[len(solved) // 2]), strict=True):
            _frame(axes[name], scan, centres, int(view), aspect)
        right, handles = axes["D"], ([], [])
        _tracks(right, centres, calibration)
    legend = dict(zip(*right.get_legend_handles_labels()[::-1], strict=True)) | dict(zip(*handles[::-1], strict=True))
    if legend:
        style: dict[str, Any] = {"ncols": min(len(legend), 9), "frameon": False, "markerscale": 2, "fontsize": 9}
        drawing.legend(legend.values(), legend.keys(), loc="lower center", **style)
    return drawing


def labels(centres: Centres) -> tuple[Ints, str]:
    """What colours each centre, and the word for it."""
    if centres.marker is not None:
        return centres.marker, "marker"
    return (np.full(len(centres), -1) if centres.group is None else centres.group), "group"


def _dots(axes: Axes, centres: Centres, x: Floats, y: Floats | Ints) -> None:
    label, word = labels(centres)
    most_views = max(_MOST_DOTS * centres.views // max(len(centres), 1), 2)
    shown = np.isin(centres.view, spread_indices(centres.views, most_views))
    size = np.clip(400 / centres.views, 2.6, 4)
    names = np.unique(label)
    for name in names:
        own = shown & (label == name)
        text = "detected" if name < 0 and len(names) == 1 else "unassigned" if name < 0 else f"{word} {name}"
        kind = name if centres.group is None else centres.group[label == name][0]
        shape, entry = GROUP_SHAPES[kind % len(GROUP_SHAPES)], text if len(names) <= _MOST_IN_LEGEND else None
        axes.plot(x[own], y[own], shape, color=colour(name), ms=size, mew=0, label=entry)


def _in_scan_order(axes: Axes, sinogram: Floats | None, centres: Centres) -> None:
    if sinogram is not None:
        lines = sinogram[spread_indices(len(sinogram), _MOST_LINES)]
        lines = lines - np.nan_to_num(filled(lines)).mean(axis=1, keepdims=True)
        factor = lines.shape[1] // _MOST_LINES + 1
        lines = block_reduce(filled(lines)[:, : lines.shape[1] // factor * factor], (1, factor), np.mean)
        extent = (-0.5, sinogram.shape[1] - 0.5, len(sinogram) - 0.5, -0.5)
        axes.imshow(lines, cmap="gray", aspect="auto", extent=extent, interpolation="nearest", clim=grey_range(lines))
    _dots(axes, centres, centres.column, centres.view)
    axes.set(xlabel="column (px)", ylabel="view", title="Detected centres, in the scan's order")
    axes.set_ylim(centres.views - 0.5, -0.5)


def _flags(axes: Axes, centres: Centres, calibration: Record | None) -> None:
    flagged = ~np.isin(np.arange(centres.views), centres.view) if calibration is None else ~calibration.ok
    if flagged.any():
        views, edge = np.flatnonzero(flagged), axes.get_yaxis_transform()
        text = "view without centres" if calibration is None else "flagged view"
        axes.plot(0 * views + 1.015, views, "_", color=VERMILION, ms=8, clip_on=False, transform=edge, label=text)


def _tracks(axes: Axes, centres: Centres, calibration: Record | None) -> None:
    if calibration is None:
        _dots(axes, centres, centres.column, centres.view)
        axes.set(xlabel="column (px)", ylabel="view", title="The centres alone")
    else:
        name, unit, pose, _ = poses_of(calibration)
        order = np.flatnonzero(calibration.ok)[np.argsort(pose[calibration.ok])]
        column, row = shadow_places(calibration)
        # An axis that lies along the rows moves the markers along the columns' other side.
        upright = row is None or not on_its_side(calibration)
        fitted, found = (column, centres.column) if upright else (row, centres.row)
        shift = calibration.shift_px if upright else calibration.vertical_shift_px
        assert fitted is not None and found is not None and shift is not None
        lines = axes.plot((fitted - shift[:, None])[order], pose[order], color="0.25", lw=0.4, zorder=3)
        lines[0].set_label("fitted track")
        _dots(axes, centres, found - shift[centres.view], pose[centres.view])
        across = f"{'column' if upright else 'row'} less the view's shift (px)"
        axes.set(xlabel=across, ylabel=f"{name} ({plain(unit)})", title="Calibrated, with the fitted tracks")
    axes.invert_yaxis()


def small_view(scan: Scan, view: int, longest: int) -> tuple[Floats, int]:
    """A view binned to at most `longest` pixels a side, and the factor."""
    factor = min(-(-max(scan.rows, scan.columns) // longest), scan.rows, scan.columns)
    return whole(scan.exposure.coarse(scan.stored(view), factor)), factor


def _frame(axes: Axes, scan: Scan | None, centres: Centres, view: int, aspect: float) -> None:
    here = centres.select(centres.view == view)
    place = np.column_stack([here.column, np.asarray(here.row)])
    colours = [colour(label) for label in labels(here)[0]]
    if scan is None:
        axes.scatter(place[:, 0], place[:, 1], c=colours, s=14)
        axes.invert_yaxis()
    else:
        values, factor = small_view(scan, view, 900)
        extent = (-0.5, values.shape[1] * factor - 0.5, len(values) * factor - 0.5, -0.5)
        axes.imshow(values, cmap="gray", extent=extent, clim=grey_range(values))
        size = np.maximum(3.6 * np.nan_to_num(np.asarray(here.radius_px, dtype=float)), scan.columns / 40)
        rings = EllipseCollection(size, size / aspect, 0, units="xy", offsets=place, offset_transform=axes.transData)
        rings.set(facecolor="none", edgecolor=colours)
        axes.add_collection(rings, autolim=False)
    axes.set(xlabel="column (px)", ylabel="row (px)", title=f"View {view}", aspect=aspect)
