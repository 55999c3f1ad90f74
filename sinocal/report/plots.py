"""The calibration in figures: the layout, each view's geometry, the residuals and the range conditions."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from sinocal.beams import assumed_poses, beam_of, poses_of, shadow_places, spatial_vectors
from sinocal.correct.course import Shape, course_of
from sinocal.model import Record
from sinocal.report.style import BLUE, ORANGE, VERMILION, colour, figure, mark_flagged, plain
from sinocal.report.summary import finds_poses, has_scale, is_steady, summary_text
from sinocal.support.arrays import Floats


def overview(calibration: Record, drawing: Figure) -> Figure:
    """The layout, or else a cone beam's scanner, beside the views' geometry, in the given figure.

    A steady parallel beam without markers has nothing to plot, and gets its summary.
    """
    has_layout = len(calibration.markers) or calibration.source_to_detector is not None
    count = len(_series(calibration))
    left: FigureBase = drawing
    right: FigureBase = drawing
    if has_layout and count:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(2, 3))[0]
    if has_layout:
        (_layout if len(calibration.markers) else _scanner)(left.subplots(), calibration)
    if count:
        _geometry(list(right.subplots(count, sharex=True, squeeze=False)[:, 0]), calibration)
    elif not has_layout:
        axes = drawing.subplots()
        axes.text(0.5, 0.5, summary_text(calibration), family="monospace", ha="center", va="center", ma="left")
        axes.set_axis_off()
    return drawing


def layout_figure(calibration: Record) -> Figure:
    """The markers seen along x3 and, in 3D, from the side."""
    axes, cone = calibration.markers.position.shape[1] - 1, calibration.source_to_detector is not None
    drawing = figure(12, 4.6)
    panels = drawing.subplots(1, axes + cone, squeeze=False, gridspec_kw={"wspace": 0.3})[0]
    for index in range(axes):
        _layout(panels[index], calibration, 1 + index)
    if cone:
        _scanner(panels[-1], calibration)
    return drawing


def _scanner(axes: Axes, calibration: Record) -> None:
    """The source's path round the sample, with the first view's beam and the distances."""
    vectors, unit, course = (
        spatial_vectors(calibration)[calibration.ok],
        plain(calibration.unit),
        course_of(calibration),
    )
    # A turn is seen along its axis, and a sweep along the direction in which source and detector spread least.
    unseen = np.abs(course.axes[2]).argmax()
    if course.shape is Shape.FIXED and calibration.vertical_shift_px is not None:
        unseen = np.ptp(vectors[:, :2], axis=(0, 1)).argmin()
    shown = np.delete(np.arange(3), unseen)
    vectors = vectors[..., shown]
    source, middle, *steps = vectors[0]
    wide = max(zip(steps, calibration.detector.half_size, strict=True), key=lambda item: np.hypot(*item[0]) * item[1])
    ends = middle + np.outer([-1, 1], wide[0] * wide[1])
    axes.fill(*np.vstack([source, ends]).T, color=ORANGE, alpha=0.25, lw=0, label="first view's beam")
    axes.plot(*ends.T, color="0.2", lw=2, label="detector")
    axes.plot(*vectors[:, 0].T, ".", ms=3, color=VERMILION, label="source")
    x, y = calibration.markers.position[:, shown].T
    axes.scatter(x, y, s=12, c=_colours(calibration), zorder=3)
    to_axis = f"{calibration.source_to_axis:.5g} {unit} to the axis" if has_scale(calibration) else ""
    to_axis = "which does not turn" if course.shape is Shape.FIXED else to_axis
    title = f"Source: {calibration.source_to_detector:.5g} {unit} to the detector,\n"
    axes.set(xlabel=f"x{shown[0] + 1} ({unit})", ylabel=f"x{shown[1] + 1} ({unit})")
    axes.set_title(title + (to_axis or "which is drawn through the axis: the scale is unknown"), fontsize=9)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8, loc="center right" if course.shape is Shape.FIXED else "upper right")


def _colours(calibration: Record) -> list[str]:
    return [colour(marker) for marker in range(len(calibration.markers))]


def geometry_figure(calibration: Record) -> Figure:
    """Every per-view quantity with its error bars."""
    count = len(_series(calibration))
    drawing = figure(12, 1.9 * count + 0.6)
    _geometry(list(drawing.subplots(count, sharex=True, squeeze=False)[:, 0]), calibration)
    return drawing


def residual_figure(calibration: Record) -> Figure:
    """Detected less predicted centres by view, and any range conditions before and after."""
    drawing = figure(12, 3.8)
    if not calibration.range_conditions:
        _residuals(drawing.subplots(), calibration)
        return drawing
    if len(calibration.markers):
        left, right = drawing.subplots(1, 2, width_ratios=(2, 1))
        _residuals(left, calibration)
    else:
        right = drawing.subplots()
    conditions = calibration.range_conditions
    orders = np.array([condition.order for condition in conditions])
    for offset, name, shade, hatch in ((-0.2, "before", ORANGE, "//"), (0.2, "after", BLUE, None)):
        misfits = [max(getattr(condition, name), 1e-9) for condition in conditions]
        right.bar(orders + offset, misfits, 0.4, color=shade, hatch=hatch, label=name)
    right.set(xlabel="order of the moment", ylabel="misfit (relative RMS)", title="Range conditions", xticks=orders)
    right.set_yscale("log")
    right.set_ylim(bottom=max(min((c.after for c in conditions[1:]), default=0.0) / 5, 1e-10))
    right.legend(fontsize=8)
    return drawing


def _residuals(axes: Axes, calibration: Record) -> None:
    centres = calibration.centres
    if centres is not None and centres.marker is not None:
        column, row = shadow_places(calibration)
        series = ((column, centres.column, "column", "."), (row, centres.row, "row", "x"))
        for predicted, found, name, shape in series:
            if predicted is not None and found is not None:
                residual = found - predicted[centres.view, centres.marker]
                axes.plot([], [], shape, ms=2.5, mew=0.6, color="0.3", label=name)
                for marker, shade in enumerate(_colours(calibration)):
                    own = centres.marker == marker
                    axes.plot(centres.view[own], residual[own], shape, ms=2.5, mew=0.6, color=shade)
    axes.axhline(0, color="0.3", lw=0.6)
    mark_flagged(axes, ~calibration.ok)
    axes.set(xlabel="view", ylabel="detected − predicted (px)", title="Residuals")
    axes.legend(loc="upper right", ncols=3, fontsize=8, markerscale=2)


def _layout(axes: Axes, calibration: Record, upward: int = 1) -> None:
    markers, unit = calibration.markers, plain(calibration.unit)
    x, y = markers.position[:, 0], markers.position[:, upward]
    size = np.nan_to_num(markers.radius / np.fmax.reduce(markers.radius, initial=1e-30), nan=1.0)
    axes.scatter(x, y, s=110 * size**2, c=_colours(calibration), edgecolors="0.2")
    for index in range(len(x) if len(x) <= 50 else 0):
        axes.annotate(str(index), (x[index], y[index]), xytext=(7, 5), textcoords="offset points", fontsize=8)
    for label, lines in (landmarks := _landmarks(calibration)).items():
        drawn = lines[..., [0, upward]]
        style = (
            "-"
            if np.ptp(drawn[0], axis=0).max() > 1e-6 * np.ptp(lines[0], axis=0).max()
            else "+"
            if len(drawn) == 1
            else "*"
        )
        shade = VERMILION if style == "*" else "0.2"
        axes.plot(*drawn.reshape(-1, 2).T, style, color=shade, ms=12 if style == "+" else 5, label=label)
    title = "Markers" if upward == 1 else "Markers, from the side"
    axes.set(xlabel=f"x1 ({unit})", ylabel=f"x{upward + 1} ({unit})", title=title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)
    if landmarks:
        axes.legend(fontsize=8)


def _landmarks(calibration: Record) -> dict[str, Floats]:
    """The instrument, by name, as polylines (lines, points, 3) to draw beside the markers."""
    course, position = course_of(calibration), calibration.markers.position
    if course.shape is Shape.FIXED:
        return {}
    if beam_of(calibration).TURNS:
        heights = (position - course.origin) @ course.axes[2] if position.shape[1] == 3 else np.zeros(1)
        ends = course.origin + np.outer([heights.min(initial=0), heights.max(initial=0)], course.axes[2])
        return {"mean axis" if course.shape is Shape.ROCKING else "rotation axis": ends[None]}
    half_width = calibration.detector.columns * calibration.detector.pixel_size / 2
    sources = spatial_vectors(calibration)[calibration.ok, :1]
    return {"detector": np.outer([-half_width, half_width], [0, 1, 0])[None], "sources": sources}


def has_own_geometry(calibration: Record) -> bool:
    """Whether anything was found view by view."""
    return bool(_series(calibration))


def _series(calibration: Record) -> list[tuple[str, Floats, Floats | None]]:
    """The label, values and standard deviations of what was found view by view."""
    c, magnification = calibration, calibration.magnification
    if magnification is not None and np.allclose(magnification[c.ok], 1, rtol=0, atol=1e-9):
        magnification = None
    series = _poses(c)
    if not is_steady(c):
        series.append(("shift (px)", c.shift_px, c.shift_std_px))
        series.append(("vertical shift (px)", c.vertical_shift_px, c.vertical_shift_std_px))
    series += [
        *_off_the_start(c),
        ("rotation (°)", c.rotation_deg, None),
        ("pitch (°)", c.pitch_deg, None),
        ("magnification\nover its mean", magnification, None),
    ]
    return [(label, values, spread) for label, values, spread in series if values is not None]


def _poses(calibration: Record) -> list[tuple[str, Floats | None, Floats | None]]:
    """The angles or sources, if they were found. Error bars show only against a reference, so one is taken out."""
    if not finds_poses(calibration):
        return []
    name, unit, pose, std = poses_of(calibration)
    series: list[tuple[str, Floats | None, Floats | None]] = [(f"{name} ({plain(unit)})", pose, std)]
    departure = pose - assumed_poses(calibration)
    if calibration.nominal_angle_deg is not None:
        series.append((f"less nominal ({plain(unit)})", departure, std))
    elif np.nanstd(departure) < 0.1 * np.nanstd(pose):
        series.append((f"less equal steps ({plain(unit)})", departure, std))
    return [*series, (f"{name} std ({plain(unit)})", std, None)]


def _off_the_start(calibration: Record) -> list[tuple[str, Floats | None, Floats | None]]:
    """How far the shadow of the field's middle lies from the start's, which a path's own large shifts would hide."""
    c, course = calibration, course_of(calibration)
    if c.start_vectors is None or course.shape is Shape.CIRCLE:
        return []
    middle = course.origin[None, : c.markers.position.shape[1]]
    middle = c.markers.position.mean(axis=0, keepdims=True) if len(c.markers) else middle
    found, nominal = shadow_places(c, middle), shadow_places(replace(c, vectors=c.start_vectors), middle)
    return [
        (f"{name} less the\nstart's (px)", (own - start)[:, 0], std)
        for name, own, start, std in zip(
            ("column", "row"), found, nominal, (c.shift_std_px, c.vertical_shift_std_px), strict=True
        )
        if own is not None and start is not None
    ]


def _geometry(panels: list[Axes], calibration: Record) -> None:
    view = np.arange(calibration.views)
    for axes, (label, values, std) in zip(panels, _series(calibration), strict=True):
        if std is not None:
            axes.vlines(view, values - 2 * std, values + 2 * std, color=BLUE, lw=0.7)
        axes.plot(view, values, ".", ms=3, color=BLUE, label="found, ±2 standard deviations")
        mark_flagged(axes, ~calibration.ok)
        axes.set_ylabel(label, fontsize=9)
        axes.grid(alpha=0.25)
        axes.ticklabel_format(axis="y", useOffset=False)
    if calibration.nominal_angle_deg is not None and finds_poses(calibration):
        panels[0].plot(view, calibration.nominal_angle_deg, "--", color=ORANGE, lw=1, label="nominal")
    panels[0].legend(fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    panels[-1].set_xlabel("view")
