"""What all figures share. They use no global state of Matplotlib's, so a user's own plots stay as they are."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sinocal.support.arrays import Floats, Mask

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, SKY, GREEN = "#0072B2", "#E69F00", "#56B4E9", "#009E73"
VERMILION, PURPLE, YELLOW = "#D55E00", "#CC79A7", "#F0E442"
GROUP_COLOURS = (ORANGE, SKY, GREEN, PURPLE, YELLOW, BLUE)
GROUP_SHAPES = ("o", "s", "^", "D", "v")
UNGROUPED = "#999999"


def figure(width: float, height: float, top: float = 0.45, bottom: float = 0.55) -> Figure:
    """An empty figure with these margins, all in inches. A layout engine would take longer than the drawing."""
    drawing = Figure(figsize=(width, height), dpi=110)
    drawing.subplots_adjust(0.95 / width, bottom / height, 1 - 0.25 / width, 1 - top / height, 0.2, 0.22)
    return drawing


def png(drawing: Figure) -> bytes:
    """The figure as a PNG file's bytes."""
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def plain(text: str) -> str:
    """The user's words, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def grey_range(values: Floats) -> tuple[float, float]:
    """Limits for a grey scale that outliers do not stretch."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.003, 0.999]) if finite.size else (0.0, 1.0)
    return float(low), float(max(high, low + 1e-6 * abs(low) + 1e-12))


def mark_flagged(axes: Axes, flagged: Mask) -> None:
    """A tick along the bottom for each flagged view."""
    if flagged.any():
        views, edge = np.flatnonzero(flagged), axes.get_xaxis_transform()
        axes.plot(views, np.full(len(views), 0.025), "|", color=VERMILION, transform=edge, label="flagged view")
