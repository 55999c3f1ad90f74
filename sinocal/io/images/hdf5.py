"""HDF5: Data Exchange, NXtomo, or a named dataset."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sinocal.io.images.hdf5_storage import Gaps, open_h5
from sinocal.io.paths import used
from sinocal.io.source import MOST_VIEWS, Source, array_source, looks_like_radians
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

_KEYS = {"view": 0, "flat": 1, "dark": 2}
_EXCHANGE = {"view": "data", "flat": "data_white", "dark": "data_dark"}
_DEGREES_PER = {"deg": 1.0, "°": 1.0, "rad": 180 / np.pi, "mrad": 0.18 / np.pi, "millirad": 0.18 / np.pi}
_DEGREES_PER |= dict.fromkeys(("urad", "µrad", "μrad", "microrad"), 180e-6 / np.pi)


def open_hdf5(path: Path, dataset: str | None = None, role: str = "view") -> Source:
    """The scan in the file, with its flats, darks and angles. A file without views may serve for another `role`."""
    file = open_h5(path)
    wanted = None if dataset is None else "/" + dataset.strip("/")
    scans = list(_scans(file))
    if wanted is not None:
        # The same frames may go by several names.
        target = file.get(wanted)
        scans = [s for s in scans if target is not None and target in (file[s[0]], file.get(f"{s[0]}/{s[1]}"))]
    else:
        scans = [scan for scan in scans if scan[0] == "/exchange"] or scans
    # An entry often shows the bare frames, and its subentry their keys.
    scans = [scan for scan in scans if _near(file[scan[0]], scan[1], "image_key")] or scans
    scans = list({file.get(f"{entry}/{frames}") or entry: (entry, frames) for entry, frames in scans[::-1]}.values())
    if len(scans) == 1:
        entry, frames = scans[0]
        return _data_exchange(file[entry], path, role) if frames == "data" else _nxtomo(file[entry], frames, path, role)
    if wanted is not None and not scans and isinstance(file.get(wanted), h5py.Dataset):
        return _whole(file, wanted, path)
    found: list[str] = []
    file.visititems(lambda name, item: found.append(f"/{name}") if getattr(item, "ndim", 0) >= 2 else None)
    if wanted is None and not scans and len(found) == 1:
        return _whole(file, found[0], path).saying(f"The scan is the dataset {found[0]}.")
    for name in file if wanted is None and not found else ():
        _require_target(file, name, path)
    problem = f"has no dataset {wanted}" if wanted else "does not hold exactly one scan"
    names = sorted(entry for entry, _ in _scans(file)) or found
    raise InputError(f"{path} {problem}. Name one with --dataset: {', '.join(names[:12]) or 'it has none'}.")


def _groups(group: h5py.Group, kind: str = "", name: str = "") -> dict[str, h5py.Group]:
    """The groups in this one, wherever links lead: all, or those of a NeXus class or its usual name."""
    items = {key: item for key in group if isinstance(item := group.get(key), h5py.Group)}
    return {k: v for k, v in items.items() if not kind or k == name or _text(v.attrs.get("NX_class", "")) == kind}


def _scans(file: h5py.File) -> Iterator[tuple[str, str]]:
    """Each entry's or subentry's path, and that of its frames within it."""
    for name, top in _groups(file).items():
        if name.startswith("exchange") and any(_linked(top, frames) for frames in _EXCHANGE.values()):
            yield f"/{name}", "data"
        for place, entry in {f"/{name}": top, **{f"/{name}/{k}": v for k, v in _groups(top).items()}}.items():
            frames = [
                f"{first}/{second}/data"
                for first, instrument in _groups(entry, "nxinstrument", "instrument").items()
                for second, detector in _groups(instrument, "nxdetector", "detector").items()
                if _linked(detector, "data") and getattr(detector.get("data"), "ndim", 2) >= 2
            ]
            frames += ["data/data"] * (not frames and _linked(entry, "data/data") and _linked(entry, "data/image_key"))
            yield from ((place, inner) for inner in frames)


def _linked(group: h5py.Group, name: str) -> bool:
    try:
        return group.get(name, getlink=True) is not None
    except (KeyError, ValueError, RuntimeError, OSError, AttributeError):
        return False


def _require_target(group: h5py.Group, name: str, path: Path) -> None:
    if _linked(group, name) and group.get(name) is None:
        target = getattr(group.get(name, getlink=True), "filename", "another part")
        raise InputError(f"{path}: {name} links to a missing file or dataset ({target}). Copy the linked files along.")


def _near(entry: h5py.Group, frames: str, name: str) -> str | None:
    """Where the entry keeps something that belongs to its frames."""
    samples = [f"{sample}/{name}" for sample in _groups(entry, "nxsample", "sample")]
    places = (f"{frames.rpartition('/')[0]}/{name}", *samples, f"data/{name}")
    return next((place for place in places if _linked(entry, place)), None)


def _text(value: Any) -> str:
    words = [word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in np.ravel(value)]
    return ":".join(words).lower()


def _whole(group: h5py.Group, name: str, path: Path) -> Source:
    source, gaps = _images(group, name, path)
    if not gaps.written.all():
        raise gaps.error
    return source


def _images(group: h5py.Group, name: str, path: Path) -> tuple[Source, Gaps]:
    _require_target(group, name, path)
    data = group.get(name)
    if not isinstance(data, h5py.Dataset) or data.shape is None:
        raise InputError(f"{path}: {name} is no array. Name the frames with --dataset.")
    label = f"{path}:{data.name}"
    gaps, axes = Gaps(data, label), _text(data.attrs.get("axes", "")).replace(",", ":").replace(" ", "").split(":")
    named = len(axes) == data.ndim and "x" in axes and (data.ndim == 2 or "y" in axes)
    # Only whole images can be left out.
    if not gaps.written.all() and gaps.written.any() and (data.ndim != 3 or (named and axes[0] in "xy")):
        raise gaps.error
    if not named or data.ndim == 2:
        source = array_source(data, label)
        return source.transposed() if named and axes[0] == "x" else source, gaps
    rows, columns = axes.index("y"), axes.index("x")
    views = 3 - rows - columns

    def image(index: int) -> Any:
        values = data[(slice(None),) * views + (index,)]
        return values if rows < columns else values.T

    return Source(label, data.shape[views], (data.shape[rows], data.shape[columns]), data.dtype, image), gaps


def _numbers(group: h5py.Group, name: str | None, path: Path) -> Any:
    """A short list, or None."""
    if name is None:
        return None
    _require_target(group, name, path)
    data = group.get(name)
    if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "biuf" or not data.size or data.size > MOST_VIEWS:
        return None
    if data.is_virtual and not (gaps := Gaps(data, f"{path}:{data.name}")).written.all():
        raise gaps.error
    used(Path(data.file.filename))
    return np.ravel(data[()])


def _with_angles(source: Source, group: h5py.Group, name: str | None, angles: Floats | None) -> Source:
    if name is None or name not in group:
        return source
    unit, where = _text(group[name].attrs.get("units", group[name].attrs.get("unit", ""))), f"the file's {name}"
    factor = next((factor for word, factor in _DEGREES_PER.items() if unit.strip().startswith(word)), None)
    if angles is not None and factor is None and np.isfinite(angles).all() and looks_like_radians(angles):
        factor, where = _DEGREES_PER["rad"], f"{where}, read as radians"
    return source.with_angles(None if angles is None else angles.astype(float) * (factor or 1.0), where)


def _written(images: Source, indices: Any, gaps: Gaps, role: str) -> tuple[Source | None, tuple[str, ...]]:
    """Those flats or darks that hold anything, and a note on the others."""
    kept = (
        indices[gaps.written[indices]]
        if len(gaps.written) == images.count
        else indices[: len(indices) * gaps.written.all()]
    )
    note = (
        f"{len(indices) - len(kept)} of the file's {len(indices)} {role} frames were never written, and were left out."
    )
    if len(kept) < len(indices) and "virtual dataset" in str(gaps.error):
        raise gaps.error
    return images.select(kept) if len(kept) else None, (note,) * (len(kept) < len(indices))


def _in_role(parts: dict[str, Source | None], notes: tuple[str, ...], path: Path, role: str) -> Source:
    source = parts["view"] or parts.get(role)
    if source is None:
        held = " and ".join(f"{name}s" for name, part in parts.items() if part) or "nothing"
        raise InputError(f"{path} holds no {role}s, but {held}. Give flats with --flat and darks with --dark.")
    own = {"flat": parts["flat"], "dark": parts["dark"]} if parts["view"] else {}
    return replace(source, name=str(path), **own).saying(*notes)  # type: ignore[arg-type]


def _data_exchange(group: h5py.Group, path: Path, role: str) -> Source:
    parts: dict[str, Source | None] = dict.fromkeys(_EXCHANGE)
    notes: tuple[str, ...] = ()
    for kind, name in _EXCHANGE.items():
        if kind == "view" and _linked(group, name):
            parts[kind] = _whole(group, name, path)
        elif _linked(group, name) and getattr(group.get(name), "size", None) != 0:
            images, gaps = _images(group, name, path)
            parts[kind], note = _written(images, np.arange(images.count), gaps, kind)
            notes += note
    source = _in_role(parts, notes, path, role)
    return _with_angles(source, group, "theta", _numbers(group, "theta", path)) if parts["view"] else source


def _nxtomo(entry: h5py.Group, frames: str, path: Path, role: str) -> Source:
    images, gaps = _images(entry, frames, path)
    names = [_near(entry, frames, name) for name in ("image_key", "image_key_control", "rotation_angle")]
    key, control, angles = (_numbers(entry, name, path) for name in names)
    key, warnings = np.zeros(images.count) if names[0] is None else key, _flips(entry[frames.rpartition("/")[0]])
    count = images.count
    if entry.file.swmr_mode and key is not None:
        count = min(count, len(key), int(np.append(gaps.written, False).argmin()) or count)
        warnings += (f"{path.name} is still being written. Its first {count} frames were read.",)
    elif key is None or len(key) != count:
        raise InputError(f"{path}: image_key does not have one entry for each of the {count} frames. Repair it.")
    # Some writers mark alignment views, taken after the scan, with −1 in a second key.
    key = key if control is None or len(control) != len(key) else np.where(control < 0, control, key)
    indices = {kind: np.flatnonzero(key[:count] == code) for kind, code in _KEYS.items()}
    views = indices["view"]
    if not gaps.written[views if len(gaps.written) == images.count else slice(None)].all():
        raise gaps.error
    (flat, first), (dark, second) = (_written(images, indices[kind], gaps, kind) for kind in ("flat", "dark"))
    parts = {"view": images.select(views) if len(views) else None, "flat": flat, "dark": dark}
    source = _in_role(parts, first + second, path, role).saying(warnings=warnings)
    source = source.shaped(*_sides(entry[frames.rpartition("/")[0]]))
    if angles is not None and len(angles) >= count > 1 and (len(angles) == count or entry.file.swmr_mode):
        angles = angles[views]
    return _with_angles(source, entry, names[2], angles) if len(views) else source


def _sides(detector: h5py.Group) -> tuple[float, float]:
    """A pixel's width and height, where both are given in one unit, and else 0.

    NXtomo's definition names the frames' axes x, y, but ESRF's tools take x from column to column, as is done here.
    """
    names = ("x_pixel_size", "y_pixel_size")
    width, height = (np.ravel(_value(detector, name))[0] for name in names)
    units = {_text(getattr(detector.get(name), "attrs", {}).get("units", "")) for name in names}
    known = len(units) == 1 and isinstance(width, np.number) and isinstance(height, np.number)
    return (float(width), float(height)) if known else (0.0, 0.0)


def _flips(detector: h5py.Group) -> tuple[str, ...]:
    """A warning if the frames are stored mirrored, by the older flags or by half turns among the transformations."""
    flipped = {axis for axis in "xy" if _text(_value(detector, f"{axis}_flipped")) in ("true", "1")}
    for steps in _groups(detector, "nxtransformations", "transformations").values():
        for name in steps:
            attributes = getattr(steps.get(name), "attrs", {})
            if _text(attributes.get("transformation_type", "")) == "rotation":
                angle = float(np.ravel(_value(steps, name))[0]) * _DEGREES_PER.get(
                    _text(attributes.get("units", ""))[:3], 1
                )
                about = "xyz"[int(np.abs(attributes.get("vector", [0, 0, 1])).argmax())]
                flipped ^= set("xy") - {about} if abs(abs(angle) - 180) < 1 else set()
    words = " and ".join({"x": "left to right", "y": "top to bottom"}[axis] for axis in sorted(flipped))
    warning = (
        f"The file says that its frames are flipped {words}. They were read as they are stored, so the geometry fits "
        "the stored frames, and a reconstruction shows the sample flipped likewise."
    )
    return (warning,) * bool(flipped)


def _value(group: h5py.Group, name: str) -> Any:
    data = group.get(name)
    return data[()] if isinstance(data, h5py.Dataset) and 0 < (data.size or 0) <= MOST_VIEWS else 0
