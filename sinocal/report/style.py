"""What all figures share. They use no global state of Matplotlib's, so a user's own plots stay as they are."""

import io
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from skimage.color import rgb2lab

from sinocal.support.arrays import Floats, Mask

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, SKY, GREEN = "#0072B2", "#E69F00", "#56B4E9", "#009E73"
VERMILION, PURPLE, YELLOW = "#D55E00", "#CC79A7", "#F0E442"
_FIRST_COLOURS = (ORANGE, SKY, GREEN, PURPLE, YELLOW, BLUE)
GROUP_SHAPES = ("o", "s", "^", "D", "v")
_UNASSIGNED = "#999999"
# Of red, green and blue each, which leaves thousands of colours to choose from.
_LEVELS = 24
_ENOUGH_PIXELS = 30_000


def colour(label: int) -> str:
    """A marker's own colour, or a group's where the markers have no identity. Grey for −1."""
    if label < len(_FIRST_COLOURS):
        return _UNASSIGNED if label < 0 else _FIRST_COLOURS[label]
    return _palette(2 ** int(label).bit_length())[label]


@cache
def _palette(count: int) -> list[str]:
    """Each further colour is the one that looks least like any before it, as in Glasbey's palettes."""
    rgb = np.indices((_LEVELS,) * 3).reshape(3, -1).T / (_LEVELS - 1)
    lab, colours = rgb2lab(rgb), list(_FIRST_COLOURS)
    # These show on white paper and on a grey view alike.
    shows = (np.abs(lab[:, 0] - 60) < 22) & (np.hypot(*lab[:, 1:].T) > 25)
    rgb, lab = rgb[shows], lab[shows]
    taken = rgb2lab(np.array([to_rgb(name) for name in (*colours, _UNASSIGNED, VERMILION)]))
    distance = np.linalg.norm(lab[:, None] - taken, axis=2).min(axis=1)
    while len(colours) < count:
        best = distance.argmax()
        colours.append(to_hex(rgb[best]))
        distance = np.minimum(distance, np.linalg.norm(lab - lab[best], axis=1))
    return colours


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
    finite = values[np.isfinite(values)][:: values.size // _ENOUGH_PIXELS | 1]
    low, high = np.quantile(finite, [0.003, 0.999]) if finite.size else (0.0, 1.0)
    return float(low), float(max(high, low + 1e-6 * abs(low) + 1e-12))


def mark_flagged(axes: Axes, flagged: Mask) -> None:
    """A tick along the bottom for each flagged view."""
    if flagged.any():
        views, edge = np.flatnonzero(flagged), axes.get_xaxis_transform()
        axes.plot(views, np.full(len(views), 0.025), "|", color=VERMILION, transform=edge, label="flagged view")
