"""A nominal geometry as users give it, checked and converted once."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sinocal.beams import beam_of
from sinocal.beams.beam import Pose
from sinocal.beams.upright import as_given, cone_through, steadied, upright, vectors_of
from sinocal.beams.vectors import in_space, unit, with_rows
from sinocal.io.tables.calibration_file import read_calibration
from sinocal.io.tables.start_file import WIDTHS, holds_calibration, read_vectors
from sinocal.model import Detector, Record, Trajectory
from sinocal.support.arrays import Floats, Mask, listed, wrapped
from sinocal.support.errors import InputError

# Rounding leaves a detector's sides this far from a right angle, as a cosine, and its pixels this share off one size.
_SKEW, _UNEVEN = 0.02, 0.02
# Rays that meet the detector at less than this sine only graze it.
_GRAZING = 0.1
# In widths of the detector: no source is nearer to it, and no direction of rays is as long.
_NEAREST_SOURCE = 0.1
# In degrees: how far angles may differ and be the same, if both were stated, and if one set was fitted.
_SAME_ANGLES, _SAME_AS_FITTED = 0.01, 1.0
# A calibration whose views stray from a circle by less than this share of the detector's width has a steady geometry.
_CIRCULAR = 0.05


@dataclass(frozen=True, eq=False)
class Start:
    """The trajectory for each of the scan's views, and the size of a pixel in its `unit`, if that has a name."""

    trajectory: Trajectory
    pixel_size: float
    pixel_aspect: float
    unit: str | None = None
    notes: tuple[str, ...] = ()

    def options(self) -> dict[str, Any]:
        """What it says in place of the verbs' keywords."""
        path, point = self.trajectory, self.trajectory.point_source
        far = abs(path.distance) * self.pixel_size if point else None
        return {
            "angles": None,
            "beam": "cone" if point else "parallel",
            "source_to_detector": far,
            "source_to_axis": far and far / max(path.enlargement, 1),
            "axis_tilt": float(np.degrees(cone_through(path.vectors, point).tilt)),
            "axis_pitch": None,
        }

    def set_aside(self, stated: dict[str, Any]) -> tuple[str, ...]:
        """A warning if other nominal values were given too, and differ."""
        own = self.options() | {"pixel_size": self.pixel_size, "pixel_aspect": self.pixel_aspect}
        sizes = ("pixel_size", "pixel_aspect", "source_to_detector", "source_to_axis")
        other = [n for n in sizes if stated.get(n) and not np.isclose(stated[n], own[n] or 0, rtol=_UNEVEN)]
        cone = cone_through(self.trajectory.vectors, self.trajectory.point_source)
        turns = {
            "axis_tilt": own["axis_tilt"],
            "axis_pitch": np.copysign(np.degrees(cone.pitch), stated.get("axis_pitch") or 1),
        }
        other += [name for name, degrees in turns.items() if abs((stated.get(name) or degrees) - degrees) > 3]
        if stated["angles"] is not None:
            leads = (np.exp(1j * (sense * np.radians(stated["angles"]) - self.trajectory.angle)) for sense in (1, -1))
            if min(np.angle(z / z[0]).std() for z in leads) > np.radians(_SAME_AS_FITTED):
                other.append("angles")
        names = ", ".join(name.replace("_", " ") for name in other)
        return (f"The start differs from what was stated beside it, which was set aside: {names}.",) * bool(other)


def as_start(given: Any, views: int, detector: Detector, angles_deg: Floats | None, beam: str) -> Start:
    """From a calibration, an array or a file. `angles_deg` are the scan's."""
    name = "The start"
    if isinstance(given, str | os.PathLike):
        path, name = Path(given), f"The start {given}"
        if holds_calibration(path):
            given = read_calibration(path / "calibration.json" if path.is_dir() else path)
        else:
            given = read_vectors(path)
    if isinstance(given, Record):
        return _from_calibration(given, name, views, detector, angles_deg, beam)
    table = _table(given, name, views, detector.rows)
    known, point = np.asarray(np.isfinite(table).all(axis=1)), beam != "parallel"
    if known.sum() < max(0.5 * views, 2):
        raise InputError(f"{name} has numbers for only {known.sum()} of {views} views. Fill in the others.")
    dimensions = table.shape[1] // 6
    pixel = float(np.median(np.linalg.norm(in_space(table[known], 1.0)[:, 2], axis=1)))
    vectors = in_space(table, pixel)
    _require_geometry(vectors, known, name, point, detector.columns * pixel)
    aspect = float(np.median(_aspects(vectors[known])))
    aspect = 1.0 if abs(aspect - 1) < 1e-3 else aspect
    vectors = with_rows(vectors, 1 / aspect) / pixel
    vectors[:, 0] = vectors[:, 0] if point else unit(vectors[:, 0])
    gaps = np.flatnonzero(~known)
    note = f"The start lacks numbers for view{'s' * (len(gaps) > 1)} {listed(gaps, 4)}. Its neighbours stood in."
    trajectory = _completed(upright(vectors[known], point, dimensions), known)
    return Start(trajectory, pixel, aspect, notes=(note,) * bool(len(gaps)))


def _table(given: Any, name: str, views: int, rows: int) -> Floats:
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The start must be a file, a calibration or an array of numbers ({error}).") from error
    table = table.reshape(len(table), -1) if table.shape[1:] in ((4, 3), (3, 2)) else np.atleast_2d(table)
    if table.ndim != 2 or table.shape[1] not in WIDTHS:
        turned = table.ndim == 2 and table.shape[1] == views and len(table) in WIDTHS
        raise InputError(
            f"{name} has {table.shape[-1]} columns, but ASTRA's vectors have 12, or 6 for one row of pixels. "
            + ("Transpose it, so that each view is a row." if turned else "Write those numbers alone, a view to a row.")
        )
    if len(table) != views:
        raise InputError(
            f"{name} has {len(table)} rows, but the scan has {views} views. Give one row per view, without those of "
            "flats and darks."
        )
    if table.shape[1] == 6 and rows > 1:
        raise InputError(
            f"{name} has 6 columns, which describe one row of pixels, but the scan has {rows}. Give all 12."
        )
    if table.shape[1] == 12 and rows == 1:
        heights = np.abs(table[:, [2, 5, 8]] - [*table[0, [2]], table[0, 2], 0])
        if np.nanmax(heights, initial=0) > 1e-3 * np.nanmax(np.abs(table[:, 6:9]), initial=0):
            raise InputError(
                f"{name} has 12 columns and leaves the plane of its first two axes, but the scan has one row of "
                "pixels. Give the 6 numbers of fanflat_vec or parallel_vec."
            )
        table = table[:, [0, 1, 3, 4, 6, 7]]
    return np.where(np.isfinite(table), table, np.nan)


def _aspects(vectors: Floats) -> Floats:
    return np.asarray(np.linalg.norm(vectors[:, 3], axis=1) / np.linalg.norm(vectors[:, 2], axis=1))


def _require_geometry(vectors: Floats, known: Mask, name: str, point: bool, width: float) -> None:
    first, middle, u, w = vectors[known].swapaxes(0, 1)
    order = "Each row holds the source, the detector's middle, and the steps to the next column and the next row."

    def require(good: Mask, fault: str, remedy: str = order) -> None:
        if not good.all():
            views = np.flatnonzero(known)[~good]
            raise InputError(
                f"{name} makes no geometry: in view{'s' * (len(views) > 1)} {listed(views, 4)} {fault}. {remedy}"
            )

    size, normal = np.linalg.norm([u, w], axis=2), unit(np.cross(u, w))
    require((size > 1e-6 * size.max()).all(axis=0), "a step from pixel to pixel has no length")
    require(np.abs(np.sum(unit(u) * unit(w), axis=1)) < _SKEW, "the columns and the rows are not at right angles")
    aspect = _aspects(vectors[known])
    require((aspect > 0.1) & (aspect < 10), "a pixel is over ten times as long as wide")
    if point:
        apart = np.abs(np.sum((middle - first) * normal, axis=1))
        directions = np.allclose(np.linalg.norm(first, axis=1), 1, atol=1e-2) and not (apart > width).any()
        require(
            (apart > _NEAREST_SOURCE * width) & (not directions),
            "the source lies at the detector",
            "If each row begins with the rays' direction, give --beam parallel.",
        )
        require(np.abs(size[0] / np.median(size[0]) - 1) < _UNEVEN, "the pixels have another size than in the rest")
    else:
        length = np.linalg.norm(first, axis=1)
        require(
            length < max(_NEAREST_SOURCE * width, 10),
            "the rays' direction is as long as a source's distance",
            "Leave out --beam parallel.",
        )
    require(np.abs(aspect / np.median(aspect) - 1) < _UNEVEN, "the pixels have another shape than in the rest")
    ray = unit(middle - first if point else first)
    require(np.abs(np.sum(ray * normal, axis=1)) > _GRAZING, "the rays run along the detector")
    seen = np.concatenate([unit(u), ray, (first / width) * point], axis=1)
    if np.ptp(seen, axis=0).max() < 1e-3:
        raise InputError(f"{name} has the same rays in every view, so it is no scan. Give each view its own vectors.")


def _completed(trajectory: Trajectory, known: Mask) -> Trajectory:
    """With a view that has no vectors between its neighbours."""
    if known.all():
        return trajectory
    cone, index = cone_through(trajectory.vectors, trajectory.point_source), np.arange(len(known))
    pose = np.column_stack([np.interp(index, index[known], column) for column in cone.pose.T])
    # Beyond the ends, the angles go on at their usual pace.
    beyond = index - index.clip(*index[known][[0, -1]])
    pose[:, Pose.STEPPED] += beyond * np.median(np.diff(cone.pose[:, Pose.STEPPED]) / np.diff(index[known]))
    vectors = vectors_of(cone.with_pose(pose), trajectory.point_source)
    return upright(as_given(trajectory, vectors), trajectory.point_source, trajectory.dimensions)


def _from_calibration(
    old: Record, name: str, views: int, detector: Detector, angles_deg: Floats | None, beam: str
) -> Start:
    own, geometry = old.detector, beam_of(old)
    if (own.columns, own.rows) != (detector.columns, detector.rows):
        raise InputError(
            f"{name} is for {own.rows} rows of {own.columns} columns, but the scan has {detector.rows} of "
            f"{detector.columns}. Use a calibration with the same crop, binning and --transpose."
        )
    if beam != "auto" and (beam == "cone") != geometry.POINT_SOURCE:
        raise InputError(f"{name} is a {old.geometry} beam. Leave out --beam.")
    vectors = in_space(geometry.vectors(1.0), 1.0)[old.ok]
    trajectory, notes = upright(vectors, geometry.POINT_SOURCE, 1 + (own.rows > 1)), tuple[str, ...]()
    if old.views == views and (angles_deg is None or _same_angles(old, angles_deg)):
        trajectory = _completed(trajectory, old.ok)
    elif angles_deg is None:
        raise InputError(
            f"{name} has {old.views} views, but the scan has {views}. Give the scan's --angles, to which its steady "
            "geometry is then carried over."
        )
    else:
        trajectory = _carried_over(trajectory, old, np.radians(angles_deg), name)
        notes = ("The start has other angles than the scan, so its steady geometry was carried over to the scan's.",)
    return Start(trajectory, own.pixel_size, own.pixel_aspect, old.unit, notes)


def _same_angles(old: Record, angles_deg: Floats) -> bool:
    if old.angle_deg is None:
        return True
    if old.nominal_angle_deg is not None:
        return bool(np.nanmax(np.abs(angles_deg - old.nominal_angle_deg)) < _SAME_ANGLES)
    return bool(np.std((angles_deg - old.angle_deg)[old.ok]) < _SAME_AS_FITTED)


def _carried_over(trajectory: Trajectory, old: Record, angle: Floats, name: str) -> Trajectory:
    point = trajectory.point_source
    cone = cone_through(trajectory.vectors, point)
    steady = steadied(cone)
    turns, moves = (np.abs(cone.pose - steady.pose)[:, part] for part in ([Pose.ROTATION, Pose.NOD], Pose.BOTH_SHIFTS))
    if not trajectory.turns or max(turns.mean() / 2, moves.mean() / old.detector.columns) > _CIRCULAR / 2:
        raise InputError(
            f"{name} has other views than the scan, and is no circle, so it cannot be carried over to them. Give "
            "vectors for the scan's own views."
        )
    pose = np.tile(steady.pose[0], (len(angle), 1))
    lead = wrapped(cone.pose[:, Pose.STEPPED] - np.radians(np.asarray(old.angle_deg)[old.ok]))
    pose[:, Pose.STEPPED] = angle + np.angle(np.exp(1j * lead).mean())
    return replace(trajectory, vectors=vectors_of(cone.with_pose(pose), point), angle=pose[:, Pose.STEPPED])
