"""A slice before and after calibration, and at other rotation centres."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from sinocal.beams import on_its_side
from sinocal.correct.course import Course, Shape
from sinocal.correct.preview import CirclePreview, Preview, SlabPreview
from sinocal.correct.reconstruct import Slice
from sinocal.correct.slab import LAYERS
from sinocal.model import Record
from sinocal.report.style import BLUE, ORANGE, figure, grey_range, plain
from sinocal.report.summary import centre, is_steady, rounded

# The strip has so many slices on each side of the centre that was found.
_NEIGHBOURS = 2
# In inches: the rows of a figure. Square slices need the space for their labels besides.
_SINOGRAMS, _SLICES, _LABELS, _STRIP = 3.4, 5.1, 1.2, 3.0


def before_and_after(before: Slice, after: Slice, calibration: Record, course: Course) -> Figure:
    """Both on one grey scale."""
    drawing = figure(12, 6)
    drawing.set_layout_engine("constrained")
    panels = drawing.subplots(1, 2, sharex=True, sharey=True)
    image = _pair(list(panels), before, after, calibration, course)
    if calibration.vertical_shift_px is not None:
        drawing.suptitle(f"Slices at {_height(after, calibration, course)}", fontsize=9, color="0.3")
    drawing.colorbar(image, ax=panels, shrink=0.8, label=f"attenuation (1/{plain(calibration.unit)})")
    return drawing


def alignment_figure(seen: Preview, calibration: Record) -> Figure:
    """The slices. A circle has their sinograms above if there are no markers, and a steady stage's strip below."""
    circle = seen if isinstance(seen, CirclePreview) else None
    bare, steady = bool(circle) and not len(calibration.markers), bool(circle) and is_steady(calibration)
    pair = _LABELS + _SLICES * min(np.divide(*seen.after.values.shape), 1)
    height = _SINOGRAMS * bare + pair + _STRIP * steady
    drawing = figure(12, height)

    def row(count: int, bottom: float, size: float, gap: float) -> list[Axes]:
        margins = {"bottom": bottom / height, "top": (bottom + size) / height, "wspace": gap}
        return list(drawing.subplots(1, count, gridspec_kw=margins))

    slices = row(2, _STRIP * steady + _LABELS / 2, pair - _LABELS, 0.15)
    _pair(slices, seen.before, seen.after, calibration, seen.course)
    if isinstance(seen, SlabPreview):
        slices[0].set_ylabel(f"along the axis ({plain(calibration.unit)})")
        for axes in slices:
            axes.set_xlabel(f"across the axis ({plain(calibration.unit)})")
    where = _where(seen, calibration)
    slices[0].annotate(where, (0, 1), (0, 26), "axes fraction", "offset points", size=9, color="0.3")
    if circle and bare:
        _sinograms(row(2, height - _SINOGRAMS + 0.5, _SINOGRAMS - 0.9, 0.15), circle)
    if circle and steady:
        _strip(row(2 * _NEIGHBOURS + 1, 0.15, _STRIP - 0.85, 0.04), slices[1], circle, calibration)
    return drawing


def _pair(panels: list[Axes], before: Slice, after: Slice, calibration: Record, course: Course) -> AxesImage:
    """The grey scale is set by the object rather than by its dense markers."""
    inside, unit = after.values[after.values != 0], plain(calibration.unit)
    low, high = np.quantile(inside, [0.01, 0.985]) if inside.size else (0.0, 1.0)
    limits = (low - 0.1 * (high - low), high + 0.3 * (high - low))
    titles, names = (f"Before: {_assumed(calibration, course)}", "After calibration"), course.names()
    across, up = (
        name + f" {'−' if offset > 0 else '+'} {abs(offset):.4g}" * bool(abs(offset) > after.pixel_size)
        for name, offset in zip(names[:2], course.offsets, strict=False)
    )
    for axes, part, title in zip(panels, (before, after), titles, strict=True):
        image = axes.imshow(part.values, cmap="gray", extent=part.extent, clim=limits)
        axes.set(title=title, xlabel=f"{across} ({unit})")
    panels[0].set_ylabel(f"{up} ({unit})")
    return image


def _assumed(calibration: Record, course: Course) -> str:
    if calibration.start_vectors is not None:
        return "the start's geometry"
    if calibration.vectors is not None:
        return "the same, for want of a start"
    nominal = "equal steps" if calibration.nominal_angle_deg is None else "nominal angles"
    return f"{nominal}, {'a steady climb' if course.shape is Shape.CLIMBING else 'no shifts'}"


def _height(part: Slice, calibration: Record, course: Course) -> str:
    """As --height takes it."""
    height = rounded(part.height + course.offsets[2], part.pixel_size / 2)
    return f"{course.names()[2]} = {height} {plain(calibration.unit)}"


def _where(seen: Preview, calibration: Record) -> str:
    text = f"Slices from {seen.scan.views} views" + f", binned by {seen.factor}" * (seen.factor > 1)
    if calibration.vertical_shift_px is None:
        return text
    if isinstance(seen, SlabPreview):
        thickness = np.ptp(LAYERS) * seen.after.pixel_size
        return f"{text}: a smoothed slab in the specimen's plane, {thickness:.3g} {plain(calibration.unit)} thick"
    if not isinstance(seen, CirclePreview):
        return f"{text}, at {_height(seen.after, calibration, seen.course)}"
    column, row = (seen.facing.axis_pixels(seen.height).mean(axis=0) + 0.5) * seen.factor - 0.5
    return text + (f", at column {column:z.0f}" if on_its_side(calibration) else f", at row {row:z.0f}")


def _sinograms(panels: list[Axes], seen: CirclePreview) -> None:
    both = seen.sinograms()
    limits = grey_range(both[1][0])
    for axes, (lines, u), title in zip(panels, both, ("Sinogram before", "Sinogram after"), strict=True):
        axes.imshow(lines, cmap="gray", aspect="auto", clim=limits, extent=(u[0], u[-1], len(lines), 0))
        axes.set(title=title, xlabel="from the axis (px)", yticks=[])
    panels[0].set_ylabel("views, by angle")


def _strip(panels: list[Axes], whole: Axes, seen: CirclePreview, calibration: Record) -> None:
    """A step of less than a binned pixel would not show, and one within the error bar would tell nothing."""
    word, found, std = centre(calibration)
    step = np.ceil(np.fmax(seen.factor, 2 * (std or 0.0)))
    errors = step * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    parts = seen.at_centres(errors)
    limits = grey_range(parts[_NEIGHBOURS].values)
    for axes, part, error in zip(panels, parts, errors, strict=True):
        axes.imshow(part.values, cmap="gray", clim=limits, interpolation="bicubic")
        axes.set(xticks=[], yticks=[])
        remark = f"{error:+g} px".replace("-", "−") if error else "found"
        title = f"{word} {rounded(found + error, None)} ({remark})"
        axes.set_title(title, fontsize=10, color="black" if error else BLUE, weight="normal" if error else "bold")
    heading = "The marked square at other rotation centres. The middle one should be the sharpest."
    panels[_NEIGHBOURS].annotate(heading, (0.5, 1.17), xycoords="axes fraction", ha="center", fontsize=12)
    left, right, bottom, top = parts[0].extent
    whole.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, color=ORANGE))
