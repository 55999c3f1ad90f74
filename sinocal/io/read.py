"""The one way in: any input becomes a scan of attenuation, and every guess on the way is announced."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from sinocal.io.exclude import in_their_places, included_views, only_views
from sinocal.io.images.files import open_file
from sinocal.io.images.folder import frame_paths, open_frames, with_indexed, without_dataset
from sinocal.io.instruments.scanners import is_protocol, open_scanner
from sinocal.io.mask import ignored_pixels, without_pixels
from sinocal.io.mend import level, unwrapped, with_right_shutter, wrapped_round
from sinocal.io.normalise import SAMPLE_LINES, PeakTest, normalised_sinogram, normalised_stack
from sinocal.io.paths import matching_paths
from sinocal.io.reading import ROLES, completed, is_word, mask_digest, recorded, source_digest
from sinocal.io.source import Source, array_source
from sinocal.model import Reading, Scan
from sinocal.model.reading import IN_MEMORY, NO_FRAMES, OWN
from sinocal.support.arrays import Floats, listed, spread_indices
from sinocal.support.errors import InputError
from sinocal.support.progress import stage, tracked

VALUES = ("auto", "attenuation", "intensity")
_WHOLE_SCAN_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".st", ".mrcs", ".txrm")
_PREVIEW_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg")
_LEAST_FRAMES = 8


def open_source(given: Any, dataset: str | None = None, role: str = "view") -> Source:
    """An array, a file, a scanner's own file, a folder or a glob as stored images: its views, or another `role`."""
    if not isinstance(given, str | os.PathLike):
        return array_source(given, "array" if role == "view" else role)
    text = os.fsdecode(given)
    paths, is_folder = with_indexed(matching_paths(text)), os.path.isdir(os.path.expanduser(text))
    if not paths and not is_folder:
        raise InputError(f"Cannot read {text}: no such file or folder was found. Check the path.")
    if role == "view" and (is_folder or len(paths) == 1) and (protocols := list(filter(is_protocol, paths))):
        return without_dataset(open_scanner(protocols), dataset)
    if len(paths) == 1 and not is_folder:
        source = open_file(paths[0], dataset, role)
    elif file := _whole_scan(paths, text, role):
        source = open_file(file, dataset, role).saying(f"Of the files in {text}, {file.name} was read.")
    else:
        return open_frames(paths, text, role, dataset).saying(warnings=_passed_over(paths) if role == "view" else ())
    # The angles and lengths of flats and darks do not matter.
    return source if role == "view" else replace(source, warnings=())


def _scan_files(paths: list[Path]) -> list[Path]:
    return [p for p in paths if p.suffix.lower() in _WHOLE_SCAN_SUFFIXES and p.name[0] != "." and not p.is_dir()]


def _whole_scan(paths: list[Path], name: str, role: str) -> Path | None:
    """The one file among these that holds a whole scan, unless they are frames. Previews may lie beside it."""
    if not (scans := _scan_files(paths)):
        return None
    frames, zeiss = frame_paths(paths), [path for path in scans if path.suffix.lower() == ".txrm"]
    # A few pictures are usual as flats or darks.
    previews = all(role == "view" and path.suffix.lower() in _PREVIEW_SUFFIXES for path in frames)
    if len(frames) >= _LEAST_FRAMES or not (zeiss or previews):
        return None
    if len(scans := zeiss or scans) > 1:
        raise InputError(
            f"{name} holds no frames, but {len(scans)} files that may be scans, such as {scans[0].name}. Name one, or "
            f"give `sinocal batch` the pattern {scans[0].with_name('*' + scans[0].suffix)}."
        )
    return scans[0]


def _passed_over(paths: list[Path]) -> tuple[str, ...]:
    """One image beside a file that may be a whole scan could be its preview."""
    if not (scans := _scan_files(paths)) or len(frames := frame_paths(paths)) != 1:
        return ()
    warning = f"{frames[0].name} was read, and {scans[0].name} was left out. If that is the scan, name it."
    return (warning,)


def describe(given: Any, *, transpose: bool = False, dataset: str | None = None) -> dict[str, Any]:
    """The shape, type and range of the stored values, and what else the input holds."""
    source = open_source(given, dataset)
    source = source.transposed() if transpose else source
    low, high, total, finite = np.inf, -np.inf, 0.0, 0
    for index in tracked(range(source.count), "Reading", source.count):
        image = source.image(index)
        values = image[np.isfinite(image)] if image.dtype.kind == "f" else image
        if values.size:
            low, high = min(low, values.min().item()), max(high, values.max().item())
            total, finite = total + values.sum(dtype=float), finite + values.size
    views, rows = (source.count, source.shape[0]) if source.count > 1 else (source.shape[0], 1)
    number = float if source.dtype.kind == "f" else int
    angles, known = source.angles_deg, source.instrument
    return {
        "views": views,
        "rows": rows,
        "columns": source.shape[1],
        "dtype": source.dtype.name,
        "min": number(low) if finite else None,
        "max": number(high) if finite else None,
        "mean": float(total / finite) if finite and np.isfinite(total) else None,
        "not_finite": views * rows * source.shape[1] - finite,
        "flats": source.flat.count if source.flat else 0,
        "darks": source.dark.count if source.dark else 0,
        "angles_deg": None if angles is None else [float(angles[0]), float(angles[-1])],
        **{name: getattr(known, name) for name in ("unit", "pixel_size", "source_to_detector", "source_to_axis")},
        "pixel_aspect": known.pixel_aspect if rows > 1 else None,
        "axis_tilt_deg": known.axis_tilt_deg,
        "notes": [*source.notes, *([source.response.note] if source.response else [])],
        "warnings": [*source.warnings, *filter(None, [known.angles_fault])],
    }


@stage("Opening the scan")
def read_scan(given: Any, has_peaks: PeakTest, reading: Reading, earlier: Reading | None = None) -> Scan:
    """Read and normalise. A sinogram is loaded whole; a stack stays on disk.

    `has_peaks` says whether the markers are peaks in some lines of the stored values. The `earlier` reading, from a
    calibration, fills in the options that were not given.
    """
    if reading.values not in VALUES:
        raise InputError(f"--values must be auto, attenuation or intensity, not '{reading.values}'.")
    frames = {role: getattr(reading, role) for role in ROLES}
    if reading.values == "attenuation" and any(f is not None and not is_word(f, NO_FRAMES) for f in frames.values()):
        raise InputError("Flats and darks apply to intensities, but --values says attenuation. Leave one out.")
    mask = reading.mask
    source, dataset = _opened(given, reading.dataset, earlier.dataset if earlier else None)
    reading = replace(reading, dataset=dataset)
    if source.count == 1:
        source = source.through(cache)
    if earlier:
        reading, doubts = completed(reading, earlier, source)
        source = source.saying(warnings=doubts)
    own, named = {}, {}
    for role in ROLES if reading.values != "attenuation" else ():
        chosen = getattr(reading, role)
        if chosen is None:
            own[role] = getattr(source, role)
        elif is_word(chosen, NO_FRAMES):
            continue
        elif earlier and frames[role] is None:
            named[role] = _earlier_reference(earlier, role)
        else:
            named[role] = _reference(chosen, role)
    if reading.mask is not None and not is_word(reading.mask, NO_FRAMES):
        named["mask"] = _earlier_mask(earlier) if earlier and mask is None else open_source(reading.mask, role="mask")
    references = {role: part for role in ROLES if (part := named.get(role) or own.get(role))}
    scan = _normalised(source, references, named.get("mask"), reading, has_peaks)
    return replace(scan, reading=recorded(source, replace(reading, exclude=scan.excluded), named))


def _opened(given: Any, dataset: str | None, earlier_dataset: str | None) -> tuple[Source, str | None]:
    """The source and its dataset. A calibration's dataset serves only where the input has it."""
    if dataset is None and earlier_dataset is not None:
        with suppress(InputError):
            return open_source(given, earlier_dataset), earlier_dataset
    return open_source(given, dataset), dataset


def _normalised(
    source: Source, references: dict[str, Source], mask: Source | None, reading: Reading, has_peaks: PeakTest
) -> Scan:
    """`references` are the flats and the darks, as far as there are any. Excluded views are never looked at."""
    transpose, values = reading.transpose, reading.values
    own = {role for role in references if getattr(reading, role) is None}
    source = source.transposed() if transpose else source
    is_sinogram = source.count == 1 or source.shape[0] == 1
    views = source.count if source.count > 1 else source.shape[0]
    included = included_views(reading.exclude, views)
    if len(included) < views:
        source = only_views(source, included)
    source, references = _as_stated(source, references, values, has_peaks)
    notes, warnings = list(source.notes), list(source.warnings)
    warnings += [doubt for role, part in references.items() if role not in own for doubt in part.warnings]
    shape = (1, source.shape[1]) if is_sinogram else source.shape
    if any(wrapped_round(part, role == "flat") for role, part in {"view": source, **references}.items()):
        notes.append("The counts are stored as signed integers and wrap round, so they were read as unsigned.")
        source, references = unwrapped(source), {role: unwrapped(part) for role, part in references.items()}
    ignored = None
    if mask:
        ignored = ignored_pixels(mask, views, shape, transpose)
        notes.append(f"The mask leaves out {100 * ignored.mean():.3g}% of the pixels.")
        ignored = ignored[included] if is_sinogram else ignored
        source = without_pixels(source, ignored)
    fields: dict[str, Floats] = {}
    for role, frames in references.items():
        frames = _as_views(frames, shape, role, transpose)
        beam = level(fields["flat"]) if "flat" in fields else _brightest(source)
        levels = np.array([level(frames.image(index)) for index in range(frames.count)])
        keep = np.flatnonzero(with_right_shutter(levels, role, beam, role in own))
        if len(keep) < frames.count:
            shutter = "open" if role == "dark" else "closed"
            warnings.append(
                f"{frames.count - len(keep)} of the {frames.count} {role} frames were taken with the shutter "
                f"{shutter}, and were left out."
            )
        if len(keep):
            fields[role] = _mean_frame(frames.select(keep))
            plural, verb = ("s", "were") if len(keep) > 1 else ("", "was")
            notes.append(f"{len(keep)} {role} frame{plural} from {frames.name} {verb} used.")
    scan = (normalised_sinogram if is_sinogram else normalised_stack)(source, fields, values, has_peaks, ignored)
    if is_sinogram and len(blank := included[np.isnan(scan.sinogram()).all(axis=1)]):
        warnings.append(f"Blank views, without a usable signal: {listed(blank)}.")
    scan = in_their_places(scan, included, views)
    # The rows of a sinogram's image are views, whose spacing says nothing of the pixels.
    instrument = replace(source.instrument, pixel_aspect=None) if is_sinogram else source.instrument
    scan = replace(scan, name=source.name, angles_deg=source.angles_deg, instrument=instrument, steps=source.steps)
    return replace(scan, notes=(*notes, *filter(None, scan.notes)), warnings=(*warnings, *scan.warnings))


def _reference(given: Any, role: str) -> Source:
    """Flats or darks. A file that holds its own, beside views, gives those."""
    source = open_source(given, role=role)
    return getattr(source, role) or source


def _earlier_reference(earlier: Reading, role: str) -> Source:
    """The flats or darks that a calibration records."""
    stored = getattr(earlier, role)
    remedy = f"Give them with --{role}, or give --{role} none to do without."
    if is_word(stored, OWN) or is_word(stored, IN_MEMORY):
        place = "came with the scan" if stored == OWN else "were given as an array"
        raise InputError(f"The calibration used {role} frames that {place}, and they are not here. {remedy}")
    try:
        frames = _reference(stored, role)
    except InputError as error:
        raise InputError(
            f"The calibration used the {role} frames in {stored}, which cannot be read. {remedy}"
        ) from error
    if source_digest(frames) != getattr(earlier, f"{role}_digest"):
        raise InputError(f"The {role} frames that the calibration used have changed since. {remedy}")
    return frames


def _earlier_mask(earlier: Reading) -> Source:
    """The mask that a calibration records."""
    remedy = "Give it with --mask, or give --mask none to do without."
    if is_word(earlier.mask, IN_MEMORY):
        raise InputError(f"The calibration used a mask that was given as an array, and it is not here. {remedy}")
    try:
        mask = open_source(earlier.mask, role="mask")
    except InputError as error:
        raise InputError(f"The calibration used the mask in {earlier.mask}, which cannot be read. {remedy}") from error
    if mask_digest(mask) != earlier.mask_digest:
        raise InputError(f"The mask that the calibration used has changed since. {remedy}")
    return mask


def _as_stated(
    source: Source, references: dict[str, Source], values: str, has_peaks: PeakTest
) -> tuple[Source, dict[str, Source]]:
    """The views, flats and darks as intensities, where their files say how. `--values` has the last word."""
    if values != "auto":
        return replace(source, response=None), references
    if source.response:
        doubts = tuple(
            f"The {role} frames in {part.name} do not say how their values follow the beam, as the views do. "
            "They were taken as intensities."
            for role, part in references.items()
            if not part.response and source.response.converts
        )
        doubts += tuple(
            f"The {role} frames in {part.name} state no sign, unlike the views. They were taken to rise with the beam."
            for role, part in references.items()
            if part.response and part.response.span and not source.response.span
        )
        source = source.as_intensity().saying(f"{source.response.note} --values overrides this.", warnings=doubts)
    references = {role: part.as_intensity() for role, part in references.items()}
    if source.response and source.response.span:
        unsigned = {role: part for role, part in references.items() if part.response and part.response.span}
        if not _is_backwards(source, unsigned, has_peaks):
            return source.saying("By the images, the logarithms were taken to rise with the beam."), references
        note = "Small details show as peaks, so the logarithms were taken to fall with the beam."
        return _reciprocal(source).saying(note), references | {role: _reciprocal(p) for role, p in unsigned.items()}
    all_white = all(part.white is not None for part in (source, *references.values()))
    if not (references and all_white and _is_backwards(source, references, has_peaks)):
        return source, references
    note = (
        f"The files are {source.white_tag} and small details are peaks, so they were inverted. --values overrides this."
    )
    return _inverted(source).saying(note), {role: _inverted(part) for role, part in references.items()}


def _is_backwards(source: Source, references: dict[str, Source], has_peaks: PeakTest) -> bool:
    """Whether the values fall with the beam: flats lie below the views, darks above, and the markers are peaks."""
    view = source.image(source.count // 2)
    if not all((level(part.image(0)) < level(view)) == (role == "flat") for role, part in references.items()):
        return False
    if len(view) == 1:
        view = np.concatenate([source.image(index) for index in spread_indices(source.count, SAMPLE_LINES)])
    return has_peaks(view[spread_indices(len(view), 2 * SAMPLE_LINES)].astype(np.float32))


def _reciprocal(source: Source) -> Source:
    span = np.float32(source.response.span if source.response else None)
    return replace(source, image=lambda i: span / source.image(i))


def _inverted(source: Source) -> Source:
    white = np.float32(source.white)
    return replace(source, dtype=np.dtype(np.float32), white=None, image=lambda i: white - source.image(i))


def _brightest(source: Source) -> float:
    values = source.image(source.count // 2)
    return float(np.quantile(values[np.isfinite(values)], 0.9)) if np.isfinite(values).any() else np.nan


def _as_views(frames: Source, shape: tuple[int, int], role: str, transpose: bool) -> Source:
    """Flats or darks in the shape of one view. Those of a sinogram may be the rows of one image."""
    if transpose and (shape[0] > 1 or frames.shape[0] == shape[1]):
        frames = frames.transposed()
    if frames.shape != shape and not (shape[0] == 1 == frames.count and frames.shape[1] == shape[1]):
        raise InputError(
            f"The {role} frames in {frames.name} are {frames.shape[0]} × {frames.shape[1]} pixels, but a view is "
            f"{shape[0]} × {shape[1]}. Give --{role} frames with the scan's own crop and binning."
        )
    return frames if frames.shape == shape else array_source(frames.image(0)[:, None], frames.name)


def _mean_frame(frames: Source) -> Floats:
    total, count = np.zeros(frames.shape), np.zeros(frames.shape, dtype=np.int32)
    for index in tracked(range(frames.count), "Averaging the flats and darks", frames.count):
        image = frames.image(index)
        trusted = np.isfinite(image)
        total += np.where(trusted, image, 0)
        count += trusted
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)
