"""calibration.json and views.csv."""

import json
import math
import os
from dataclasses import asdict, astuple, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from sinocal.beams import BEAMS
from sinocal.beams.axis import centre_on_detector, lies_along_rows
from sinocal.io.ledger import is_calibration
from sinocal.io.output import replace_file
from sinocal.io.tables.csv_text import csv_text
from sinocal.io.text import read_text
from sinocal.model import Attempt, Detector, Freedom, Markers, RangeCondition, Reading, Record
from sinocal.model.reading import IN_MEMORY
from sinocal.model.status import OK
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

FORMAT = 2
# The record's types say where a field goes, so that a new one needs no line here.
_ROWS = ("vectors", "start_vectors")
_PER_VIEW = tuple(f.name for f in fields(Record) if f.type in (Floats, Floats | None) and f.name not in _ROWS)
_SCALARS = tuple(item.name for item in fields(Record) if item.type == float | None)
_AXES = ("x1", "x2", "x3")


def _strict(value: Any) -> Any:
    """Plain Python values, with None for what JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _view_columns(calibration: Record, *more: str) -> dict[str, list[Any]]:
    columns = {name: getattr(calibration, name) for name in ("status", *_PER_VIEW, *more)}
    return {name: values.tolist() for name, values in columns.items() if values is not None}


def calibration_text(calibration: Record) -> str:
    """Strict JSON, with one line for each marker and each view."""
    markers, columns = calibration.markers, _view_columns(calibration, *_ROWS)
    optional = {name: getattr(calibration, name) for name in (*_SCALARS, "bar_tilt_deg", "sinogram_rows")}
    document = {
        "format": FORMAT,
        "geometry": calibration.geometry,
        "method": calibration.method,
        "layout": calibration.layout,
        "unit": calibration.unit,
        "detector": {k: v for k, v in asdict(calibration.detector).items() if (k, v) != ("pixel_aspect", 1)},
        "rotation_centre_px": None,
        **{name: value for name, value in optional.items() if value is not None},
        "residual_px": calibration.residual_px,
        "reading": calibration.reading and _reading_entries(calibration.reading),
        "warnings": calibration.warnings,
        "notes": calibration.notes,
        "range_conditions": [asdict(condition) for condition in calibration.range_conditions],
        "attempts": [asdict(attempt) for attempt in calibration.attempts],
        "markers": [
            dict(zip(_AXES, position, strict=False)) | {"radius": radius, "height": height, "group": group}
            for position, radius, height, group in zip(*astuple(markers), strict=True)
        ],
        "views": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
    }
    entries = []
    for key, value in _strict(document).items():
        text = json.dumps(value)
        if isinstance(value, list) and value and isinstance(value[0], dict | str):
            text = "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        entries.append(f'  "{key}": {text}')
    return "{\n" + ",\n".join(entries) + "\n}\n"


def _reading_entries(reading: Reading) -> dict[str, Any]:
    return {name: IN_MEMORY if isinstance(value, np.ndarray) else value for name, value in vars(reading).items()}


def write_calibration(calibration: Record, path: Path) -> None:
    """Write the file whole, or not at all. Only another calibration is replaced."""
    if os.path.lexists(path) and not is_calibration(path):
        raise InputError(f"{path} is there already, and is no calibration. Move it, or choose another name.")
    replace_file(path, calibration_text(calibration))


def views_text(calibration: Record) -> str:
    """The views as a table."""
    return csv_text({"view": range(calibration.views), **_view_columns(calibration)})


def read_calibration(path: Path) -> Record:
    """Read a calibration of any released format."""
    text = read_text(path, "calibration")
    try:
        document = json.loads(text)
        version = int(document["format"])
        if version == 1:
            return _from_format_1(_calibration(document))
        if version == FORMAT:
            return _calibration(document)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError, OverflowError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is not a calibration: {cause}. Give the calibration.json of a run.") from error
    raise InputError(f"{path} has the format {version}, but this sinocal reads up to format {FORMAT}. Upgrade sinocal.")


def _from_format_1(calibration: Record) -> Record:
    """For an axis along the rows, format 1 counted the centre as a column of the view turned upright."""
    column, std = calibration.rotation_centre_px, calibration.rotation_centre_std_px
    detector, tilt = calibration.detector, np.radians(calibration.axis_tilt_deg or 0.0)
    if column is None or not lies_along_rows(tilt):
        return calibration
    offset = (column - detector.middle_column) * (-1 if np.cos(tilt) < 0 else 1)
    row = centre_on_detector(offset / detector.pixel_aspect, tilt, detector)
    return replace(calibration, rotation_centre_px=row, rotation_centre_std_px=std and std / detector.pixel_aspect)


def _reading(entries: dict[str, Any]) -> Reading:
    names = [f.name for f in fields(Reading) if f.name not in ("transpose", "levels", "exclude")]
    texts = {name: str(entries[name]) for name in names if entries.get(name) is not None}
    levels = tuple(map(float, entries.get("levels", ())))
    exclude = tuple(map(int, entries.get("exclude", ())))
    return Reading(transpose=bool(entries.get("transpose")), levels=levels, exclude=exclude, **texts)


def _column(entries: list[dict[str, Any]], key: str) -> Any:
    return np.array([np.nan if entry.get(key) is None else float(entry[key]) for entry in entries])


def _rows(views: list[dict[str, Any]], key: str, width: int) -> Floats:
    rows = [view.get(key) or [None] * width for view in views]
    if any(len(row) != width for row in rows):
        raise ValueError(f"a view's {key} are not {width} numbers")
    return np.array(rows, dtype=float)


def _calibration(document: dict[str, Any]) -> Record:
    views, markers, geometry = document["views"], document.get("markers") or [], document["geometry"]
    if geometry not in BEAMS:
        raise ValueError(f"the geometry '{geometry}' is unknown")
    status = np.array([view["status"].strip().lower() for view in views], dtype=object)
    required = ["shift_px", BEAMS[geometry][1].STEPPED[1]]
    names = {*required, "shift_std_px", *(name for name in _PER_VIEW if any(name in view for view in views))}
    values: dict[str, Any] = {name: _column(views, name) for name in names}
    for name in {*required, "vertical_shift_px", "rotation_deg", "magnification", "pitch_deg"} & names:
        if not np.isfinite(values[name][status == OK]).all():
            raise ValueError(f"an ok view has no {name}")
        values[name][status != OK] = np.nan
    if not (status == OK).any():
        raise ValueError("no view is ok")
    for name in (name for name in _ROWS if any(name in view for view in views)):
        values[name] = _rows(views, name, 12 if "vertical_shift_px" in names else 6)
        if not np.isfinite(values[name][status == OK]).all():
            raise ValueError(f"an ok view has no {name}")
    values |= {name: float(document[name]) for name in _SCALARS if document.get(name) is not None}
    values |= {name: tuple(document[name]) for name in ("bar_tilt_deg", "sinogram_rows") if document.get(name)}
    if "distance" in BEAMS[geometry][1].RIG_KEYS and "distance" not in values:
        raise KeyError("distance")
    if Freedom.PERSPECTIVE in BEAMS[geometry][1].COMMON and not values.get("source_to_detector", 0) > 0:
        raise KeyError("source_to_detector")
    size = document["detector"]
    pixel = {name: float(size.get(name, 1)) for name in ("pixel_size", "pixel_aspect")}
    detector = Detector(int(size["columns"]), int(size.get("rows") or 1), **pixel)
    for name in (name for name, value in pixel.items() if not 0 < value < np.inf):
        raise ValueError(f"its {name} is not a size")
    return Record(
        geometry=geometry,
        method=str(document.get("method", "")),
        layout=str(document.get("layout", "")),
        unit=str(document.get("unit", "px")),
        detector=detector,
        markers=Markers(
            np.column_stack([_column(markers, axis) for axis in _AXES[: 2 + ("vertical_shift_px" in names)]]),
            _column(markers, "radius"),
            _column(markers, "height"),
            np.nan_to_num(_column(markers, "group"), nan=-1).astype(int),
        ),
        status=status,
        residual_px=float(_column([document], "residual_px")[0]),
        range_conditions=tuple(
            RangeCondition(int(entry["order"]), *(float(_column([entry], key)[0]) for key in ("before", "after")))
            for entry in document.get("range_conditions", ())
        ),
        attempts=tuple(
            Attempt(str(entry["hypothesis"]), str(entry["outcome"]), entry.get("score") and float(entry["score"]))
            for entry in document.get("attempts") or ()
        ),
        reading=_reading(document["reading"]) if document.get("reading") else None,
        notes=tuple(map(str, document.get("notes", ()))),
        warnings=tuple(map(str, document.get("warnings", ()))),
        **values,
    )
