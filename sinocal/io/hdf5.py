"""HDF5: Data Exchange, NXtomo, or a named dataset."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sinocal.io.angles import looks_like_radians
from sinocal.io.source import MOST_VIEWS, Source, array_source, cut_short
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

# Holds a row of chunks that span many views, which would otherwise be decoded once for each view.
_CACHE_BYTES = 2**27
_VIEW, _FLAT, _DARK = 0, 1, 2


def open_hdf5(path: Path, dataset: str | None = None) -> Source:
    """The scan in the file, with its flats, darks and angles where the layout names them."""
    file = _open(path)
    detector = "instrument/detector/data"
    entries = [f"/{name}" for name in file if _linked(file, f"{name}/{detector}")]
    wanted = None if dataset is None else "/" + dataset.strip("/")
    if wanted in (None, "/exchange", "/exchange/data") and _linked(file, "exchange/data"):
        return _data_exchange(file["exchange"], path)
    entries = [entry for entry in entries if wanted in (None, entry, f"{entry}/{detector}")]
    if len(entries) == 1:
        return _nxtomo(file[entries[0]], path)
    if wanted is not None and isinstance(file.get(wanted), h5py.Dataset):
        return _images(file, wanted, path)
    found: list[str] = []
    file.visititems(lambda name, item: found.append(f"/{name}") if getattr(item, "ndim", 0) >= 2 else None)
    if wanted is None and len(found) == 1:
        return replace(_images(file, found[0], path), notes=(f"The scan is the dataset {found[0]}.",))
    problem = f"has no dataset {wanted}" if wanted else "does not hold exactly one scan"
    raise InputError(
        f"{path} {problem}. Name one with --dataset: {', '.join((entries or found)[:12]) or 'it has none'}."
    )


def _open(path: Path) -> h5py.File:
    """With the usual lock where that works, since a process cannot open one file both ways."""
    cache = {"rdcc_nbytes": _CACHE_BYTES, "rdcc_nslots": 100_003}
    try:
        return h5py.File(path, "r", **cache)
    except OSError:
        # A scan may lie on a share without locks, or still be open in its writer.
        return h5py.File(path, "r", locking=False, **cache)


def _linked(group: h5py.Group, name: str) -> bool:
    try:
        return group.get(name, getlink=True) is not None
    except (KeyError, ValueError, RuntimeError, OSError):
        return False


def _text(value: Any) -> str:
    words = [word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in np.ravel(value)]
    return ":".join(words).lower()


def _images(group: h5py.Group, name: str, path: Path) -> Source:
    data = group.get(name)
    if not isinstance(data, h5py.Dataset) or data.shape is None:
        raise InputError(f"{path}: {name} is no array, or links to a missing file. Copy the linked files along.")
    label = f"{path}:{data.name}"
    _check_written(data, label, path)
    axes = _text(data.attrs.get("axes", "")).replace(",", ":").replace(" ", "").split(":")
    if len(axes) != data.ndim or "x" not in axes or not (data.ndim == 2 or "y" in axes):
        return array_source(data, label)
    if data.ndim == 2:
        return array_source(data, label).transposed() if axes[0] == "x" else array_source(data, label)
    rows, columns = axes.index("y"), axes.index("x")
    views = 3 - rows - columns

    def image(index: int) -> Any:
        values = data[(slice(None),) * views + (index,)]
        return values if rows < columns else values.T

    return Source(label, data.shape[views], (data.shape[rows], data.shape[columns]), data.dtype, image)


def _check_written(data: h5py.Dataset, label: str, path: Path) -> None:
    """HDF5 fills what is missing with zeros, and says nothing."""
    if data.is_virtual:
        for name, inner in {(part.file_name, part.dset_name) for part in data.virtual_sources()}:
            other = Path(data.file.filename) if name == "." else Path(data.file.filename).parent / name
            present = other.is_file()
            if present:
                with _open(other) as file:
                    present = file.get(inner) is not None
            if not present:
                raise InputError(
                    f"{label} is a virtual dataset whose source {name}:{inner} is missing. Copy it beside {path}."
                )
    elif data.chunks:
        expected = math.prod(-(-size // chunk) for size, chunk in zip(data.shape, data.chunks, strict=True))
        if (written := data.id.get_num_chunks()) < expected:
            raise cut_short(label, f"only {written:,} of its {expected:,} chunks were written")
    elif not data.external and data.id.get_storage_size() < data.nbytes:
        raise cut_short(label, f"it claims the shape {data.shape}, but its pixels were never written")


def _per_image(group: h5py.Group, name: str, count: int) -> Any:
    data = group.get(name)
    usable = isinstance(data, h5py.Dataset) and data.dtype.kind in "iuf" and data.size == count <= MOST_VIEWS
    return np.ravel(data[()]) if usable else None


def _with_angles(source: Source, group: h5py.Group, name: str, angles: Floats | None) -> Source:
    if name not in group:
        return source
    if angles is None or not np.isfinite(angles).all() or np.ptp(angles) == 0:
        warning = f"The file's {name} does not give each view an angle of its own, so it was left out."
        return replace(source, warnings=(*source.warnings, warning))
    unit = _text(group[name].attrs.get("units", group[name].attrs.get("unit", "")))
    note = f"The nominal angles are the file's {name}"
    if unit.startswith("rad") or (not unit.startswith("deg") and looks_like_radians(angles)):
        angles, note = np.degrees(angles.astype(float)), note + ", read as radians"
    return replace(source, angles_deg=angles.astype(float), notes=(*source.notes, note + "."))


def _data_exchange(group: h5py.Group, path: Path) -> Source:
    source = _images(group, "data", path)
    flat, dark = (
        _images(group, name, path) if _linked(group, name) and getattr(group.get(name), "size", None) != 0 else None
        for name in ("data_white", "data_dark")
    )
    views = source.count if source.count > 1 else source.shape[0]
    source = replace(source, name=str(path), flat=flat, dark=dark)
    return _with_angles(source, group, "theta", _per_image(group, "theta", views))


def _nxtomo(entry: h5py.Group, path: Path) -> Source:
    images = _images(entry, "instrument/detector/data", path)
    key = _per_image(entry, "instrument/detector/image_key", images.count)
    if key is None and "instrument/detector/image_key" in entry:
        raise InputError(f"{path}: image_key does not have one entry for each of the {images.count} frames. Repair it.")
    key = np.full(images.count, _VIEW) if key is None else key
    # Some writers mark alignment views, taken after the scan, with −1 in a second key.
    control = _per_image(entry, "instrument/detector/image_key_control", images.count)
    key = key if control is None else np.where(control < 0, control, key)
    views, flats, darks = (np.flatnonzero(key == kind) for kind in (_VIEW, _FLAT, _DARK))
    if not len(views):
        raise InputError(f"{path} holds no views: no frame has the image_key 0. Check the file.")
    flat, dark = (images.select(indices) if len(indices) else None for indices in (flats, darks))
    source = replace(images.select(views), name=str(path), flat=flat, dark=dark)
    angles = _per_image(entry, "sample/rotation_angle", images.count)
    angles = _per_image(entry, "sample/rotation_angle", len(views)) if angles is None else angles[views]
    return _with_angles(source, entry, "sample/rotation_angle", angles)
