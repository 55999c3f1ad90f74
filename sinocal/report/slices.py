"""A slice before and after calibration."""

import numpy as np
from matplotlib.figure import Figure

from sinocal.correct.reconstruct import Slice
from sinocal.model import Record
from sinocal.report.style import figure, plain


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
