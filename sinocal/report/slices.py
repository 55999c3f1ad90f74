"""A slice before and after calibration."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sinocal.correct.align import aligned_views
from sinocal.correct.reconstruct import Slice, back_project
from sinocal.model import Record, Scan
from sinocal.report.style import figure, grey_range, plain
from sinocal.support.arrays import spread_indices

_MOST_VIEWS, _PIXELS = 400, 480


def before_and_after(before: Slice, after: Slice, calibration: Record) -> Figure:
    """Both on one grey scale, which is set by the object rather than by its dense markers."""
    drawing, unit = figure(12, 6), plain(calibration.unit)
    drawing.set_layout_engine("constrained")
    inside = after.values[after.values != 0]
    low, high = np.quantile(inside, [0.01, 0.985]) if inside.size else (0.0, 1.0)
    nominal = "equal steps" if calibration.nominal_angle_deg is None else "nominal angles"
    panels = drawing.subplots(1, 2, sharex=True, sharey=True)
    limits = (low - 0.3 * (high - low), high + 0.3 * (high - low))
    titles = (f"Before: {nominal}, no shifts", "After calibration")
    for axes, part, title in zip(panels, (before, after), titles, strict=True):
        image = axes.imshow(part.values, cmap="gray", extent=part.extent, clim=limits)
        axes.set(title=title, xlabel=f"x1 ({unit})")
    panels[0].set_ylabel(f"x2 ({unit})")
    drawing.colorbar(image, ax=panels, shrink=0.8, label=f"attenuation (1/{unit})")
    return drawing


def alignment_figure(scan: Scan, calibration: Record) -> Figure:
    """A sinogram and its slice, without the shifts and with them."""
    sample = np.flatnonzero(calibration.ok)[spread_indices(int(calibration.ok.sum()), _MOST_VIEWS)]
    each: dict[str, Any] = {
        name: values[sample] for name, values in vars(calibration).items() if isinstance(values, np.ndarray)
    }
    after = replace(calibration, **each)
    few = Scan(len(sample), scan.rows, scan.columns, lambda index: scan.stored(int(sample[index])), scan.exposure)
    upright = after.axis_tilt_deg and 90.0 * round(after.axis_tilt_deg / 90)
    still = np.zeros(len(sample))
    lift = None if after.vertical_shift_px is None else still
    before = replace(after, shift_px=still, vertical_shift_px=lift, axis_tilt_deg=upright)
    drawing, row, order = figure(12, 10), scan.rows // 2, np.argsort(np.asarray(after.angle_deg))
    panels = drawing.subplots(2, 2, height_ratios=(2, 3), gridspec_kw={"hspace": 0.25})
    limits: list[tuple[float, float]] = []
    for index, known, title in ((1, after, "After calibration"), (0, before, "Before: no shifts")):
        lines = np.concatenate(list(aligned_views(few, known, range(row, row + 1))))
        part = back_project(lines, replace(known, shift_px=still, vertical_shift_px=None), -(-scan.columns // _PIXELS))
        limits = limits or [grey_range(lines), grey_range(part.values)]
        panels[0, index].imshow(lines[order], cmap="gray", aspect="auto", clim=limits[0])
        panels[0, index].set(title=title, xlabel="column", ylabel="views, by angle")
        panels[1, index].imshow(part.values, cmap="gray", extent=part.extent, clim=limits[1])
        panels[1, index].set(xlabel=f"x1 ({plain(calibration.unit)})", ylabel=f"x2 ({plain(calibration.unit)})")
    return drawing
