"""The one way in: any input becomes a scan of attenuation, and every guess on the way is announced."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.io.counts import Counts, few_counts, mean_around
from sinocal.io.defects import mask_defects
from sinocal.io.images.files import open_file
from sinocal.io.images.folder import frame_paths, open_frames, with_indexed
from sinocal.io.instruments.scanners import is_protocol, open_scanner
from sinocal.io.mend import level, unwrapped, with_right_shutter, wrapped_round
from sinocal.io.paths import matching_paths
from sinocal.io.source import Source, array_source
from sinocal.model import LARGEST_ATTENUATION, Exposure, Scan, Stored
from sinocal.support.arrays import Floats, Mask, spread_indices
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked

PeakTest = Callable[[Floats], bool]

VALUES = ("auto", "attenuation", "intensity")
_SAMPLE_LINES = 48
_SAMPLE_FRAMES = 5
# Dark subtraction leaves a few intensities below zero, but not this share.
_MOST_NEGATIVE = 0.05
# The share of the usual light that is left beside an opaque shadow.
_OPAQUE_RIM = 0.05
# With more photons in a pixel than this, zeros that the light fades towards are opaque shadows.
_BRIGHT = 30
# A dead pixel shows once its neighbours have had this many photons.
_ENOUGH_PHOTONS, _MOST_COUNTED_FRAMES, _MOST_COUNTED_LINES = 40, 96, 512


def open_source(given: Any, dataset: str | None = None, role: str = "view") -> Source:
    """An array, a file, a scanner's own file, a folder or a glob as stored images: its views, flats or darks."""
    if not isinstance(given, str | os.PathLike):
        return array_source(given, "array" if role == "view" else role)
    text = os.fsdecode(given)
    paths, is_folder = with_indexed(matching_paths(text)), os.path.isdir(os.path.expanduser(text))
    if not paths and not is_folder:
        raise InputError(f"Cannot read {text}: no such file or folder was found. Check the path.")
    if role == "view" and (is_folder or len(paths) == 1) and (protocols := list(filter(is_protocol, paths))):
        return open_scanner(protocols)
    # A scanner that writes one file per scan keeps previews beside it.
    files = (
        [path for path in paths if path.suffix.lower() == ".txrm"] if is_folder and len(frame_paths(paths)) < 8 else []
    )
    if len(files) == 1 or (len(paths) == 1 and not is_folder):
        return open_file((files or paths)[0], dataset, role)
    return open_frames(paths, text, role, dataset)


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


def read_scan(
    given: Any,
    has_peaks: PeakTest,
    *,
    flat: Any = None,
    dark: Any = None,
    values: str = "auto",
    transpose: bool = False,
    dataset: str | None = None,
) -> Scan:
    """Read and normalise. A sinogram is loaded whole; a stack stays on disk.

    `has_peaks` says whether the markers are peaks in some lines of the stored values.
    """
    if values not in VALUES:
        raise InputError(f"--values must be auto, attenuation or intensity, not '{values}'.")
    if values == "attenuation" and not (flat is None and dark is None):
        raise InputError("Flats and darks apply to intensities, but --values says attenuation. Leave one out.")
    source = open_source(given, dataset)
    is_sinogram = source.count == 1 or source.shape[1 if transpose else 0] == 1
    given_ones = {"flat": flat, "dark": dark} if values != "attenuation" else {}
    references = {role: getattr(source, role) if g is None else _reference(g, role) for role, g in given_ones.items()}
    references = {role: frames for role, frames in references.items() if frames}
    source, references = _as_stated(source, references, values, has_peaks)
    source = source.transposed() if transpose else source
    notes, warnings = list(source.notes), list(source.warnings)
    shape = (1, source.shape[1]) if is_sinogram else source.shape
    if any(wrapped_round(part, role == "flat") for role, part in {"view": source, **references}.items()):
        notes.append("The counts are stored as signed integers and wrap round, so they were read as unsigned.")
        source, references = unwrapped(source), {role: unwrapped(part) for role, part in references.items()}
    fields: dict[str, Floats] = {}
    for role, frames in references.items():
        frames = _as_views(frames, shape, role, transpose)
        beam = level(fields["flat"]) if "flat" in fields else _brightest(source)
        levels = np.array([level(frames.image(index)) for index in range(frames.count)])
        keep = np.flatnonzero(with_right_shutter(levels, role, beam, given_ones[role] is None))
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
    scan = (_sinogram if is_sinogram else _stack)(source, fields, values, has_peaks)
    # The rows of a sinogram's image are views, whose spacing says nothing of the pixels.
    instrument = replace(source.instrument, pixel_aspect=None) if is_sinogram else source.instrument
    scan = replace(scan, name=source.name, angles_deg=source.angles_deg, instrument=instrument)
    return replace(scan, notes=(*notes, *filter(None, scan.notes)), warnings=(*warnings, *scan.warnings))


def _sinogram(source: Source, fields: dict[str, Floats], values: str, has_peaks: PeakTest) -> Scan:
    stored = np.concatenate([source.image(i) for i in range(source.count)]) if source.count > 1 else source.image(0)
    lines = stored[spread_indices(len(stored), _SAMPLE_LINES)]
    stuck = (lines == lines[0]).all(axis=0) if len(lines) >= 8 else None
    exposure, note = _exposure(
        np.where(stuck, np.nan, lines) if stuck is not None else lines, source, fields, values, has_peaks
    )
    stored, lines = (_unwhitened(part, source, exposure) for part in (stored, lines))
    exposure, counts = _floored(exposure, _light(lines, exposure.dark))
    notes = [note]
    if counts:
        views = _light(stored, exposure.dark)[:, None]
        exposure, said = _counted(exposure, counts, views[spread_indices(len(views), _MOST_COUNTED_LINES)], fields)
        stored = np.where(np.concatenate([counts.strays(view) for view in views]), np.float32(np.nan), stored)
        dead = np.broadcast_to(exposure.dead is not None and exposure.dead, stored.shape)
        exposure, notes = replace(exposure, dead=dead), [note, *said]
    attenuation = exposure.attenuation(stored)
    warnings = mask_defects(attenuation, stuck, few_counts=counts is not None)
    return replace(Scan.of(attenuation), notes=tuple(notes), warnings=warnings)


def _stack(source: Source, fields: dict[str, Floats], values: str, has_peaks: PeakTest) -> Scan:
    seen = spread_indices(source.count, _SAMPLE_FRAMES)
    frames, rows = [source.image(index) for index in seen], spread_indices(source.shape[0], 2 * _SAMPLE_LINES)
    lines = np.array([frame[rows] for frame in frames])
    exposure, note = _exposure(np.concatenate(lines), source, fields, values, has_peaks, is_stack=True)
    dark = exposure.dark
    light = _light(_unwhitened(lines, source, exposure), dark if isinstance(dark, float) else dark[rows])
    exposure, counts = _floored(exposure, light)
    notes = [note]
    if counts:
        enough = int(np.clip(_ENOUGH_PHOTONS / counts.usual, 2 * _SAMPLE_FRAMES, _MOST_COUNTED_FRAMES))
        views = (_unwhitened(source.image(i), source, exposure) for i in spread_indices(source.count, enough))
        exposure, said = _counted(exposure, counts, (_light(view, dark) for view in views), fields)
        notes += said
    else:
        exposure = replace(exposure, dead=_stuck_pixels(frames))

    def mended(frame: Stored) -> Stored:
        frame = _unwhitened(frame, source, exposure)
        if counts and (strays := counts.strays(_light(frame, dark))).any():
            return np.where(strays, np.float32(np.nan), frame)
        return frame

    # A dead row may lie between those that are sampled.
    share = np.median([np.isnan(exposure.attenuation(mended(f), ... if counts else rows)).mean() for f in frames])
    masked = (
        f"Pixels without a usable value (dead, {'' if counts else 'zero, '}negative, NaN or infinite) were masked: "
        f"about {share * source.shape[0] * source.shape[1]:.0f} per view."
    )
    scan = Scan(source.count, *source.shape, lambda index: mended(source.image(index)), exposure)
    return replace(scan, notes=tuple(notes), warnings=(masked,) if share else ())


def _reference(given: Any, role: str) -> Source:
    """Flats or darks. A file that holds its own, beside views, gives those."""
    source = open_source(given, role=role)
    return getattr(source, role) or source


def _as_stated(
    source: Source, references: dict[str, Source], values: str, has_peaks: PeakTest
) -> tuple[Source, dict[str, Source]]:
    """The views, flats and darks as intensities, where their files say how. `--values` has the last word."""
    if values != "auto":
        overruled = [f"{source.response.note} But --values overrides this."] if source.response else []
        return replace(source, response=None).saying(*overruled), references
    if source.response:
        doubts = tuple(
            f"The {role} frames in {part.name} do not say how their values follow the beam, as the views do. "
            "They were taken as intensities."
            for role, part in references.items()
            if not part.response and source.response.converts
        )
        source = source.as_intensity().saying(f"{source.response.note} --values overrides this.", warnings=doubts)
    references = {role: part.as_intensity() for role, part in references.items()}
    if source.white is None or not references:
        return source, references
    view = source.image(source.count // 2)
    backwards = all(
        part.white is not None and (level(part.image(0)) < level(view)) == (role == "flat")
        for role, part in references.items()
    )
    if not (backwards and has_peaks(view[spread_indices(len(view), 2 * _SAMPLE_LINES)].astype(np.float32))):
        return source, references
    note = (
        f"The files are {source.white_tag} and the markers are peaks, so they were inverted. --values overrides this."
    )
    return _inverted(source).saying(note), {role: _inverted(part) for role, part in references.items()}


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
    for index in range(frames.count):
        image = frames.image(index)
        trusted = np.isfinite(image)
        total += np.where(trusted, image, 0)
        count += trusted
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)


def _exposure(
    lines: Stored, source: Source, fields: dict[str, Floats], values: str, has_peaks: PeakTest, is_stack: bool = False
) -> tuple[Exposure, str]:
    """How to turn the stored values into attenuation, judged from some lines of them, and a note on it."""
    dark = fields.get("dark", 0.0)
    ignored = "" if source.white is None else f"The file's {source.white_tag} tag was ignored."
    if "flat" in fields:
        with np.errstate(invalid="ignore"):
            beam = fields["flat"] - dark
        if not np.mean(beam > 0) > 0.25:
            raise InputError("The flats are no brighter than the darks. Check that --flat and --dark are not swapped.")
        return Exposure(np.where(beam > 0, beam, np.float32(np.nan)), dark), ignored
    with np.errstate(over="ignore"):
        lines = np.where(np.isfinite(lines), lines, np.nan).astype(np.float32)
    finite = lines[np.isfinite(lines)]
    if values == "attenuation" or not finite.size:
        return Exposure(), ""
    signed = np.mean(finite < 0) > _MOST_NEGATIVE
    if values == "intensity" and signed and not fields:
        raise InputError(
            f"{np.mean(finite < 0):.0%} of the values are negative, so they are no intensities. Leave out --values."
        )
    override = "--values overrides this."
    if values == "auto" and not fields:
        few = few_counts(lines)
        # Behind a collimator photons are few too, but that says nothing of the field.
        if few and not (few.steps and np.quantile(finite, 0.99) < 3 * _BRIGHT * few.quantum):
            few = None
        many = np.median(finite) > LARGEST_ATTENUATION
        counts = source.response or (is_stack and source.white is None and (many or few))
        if few:
            lines = few.evened(lines)
        elif np.mean(finite == 0) < 0.2:
            lines = np.where(lines == 0, np.nan, lines)
        if not counts and has_peaks(lines):
            if source.white is not None:
                beam_level = source.white - float(np.quantile(finite, 0.001))
                note = f"The file is {source.white_tag} and its markers are peaks, so it was inverted into intensity."
                return Exposure(beam_level, sign=-1.0), f"{note} {override}"
            return Exposure(), f"The values were taken as attenuation, since the markers are peaks. {override}"
        if signed:
            return Exposure(
                sign=-1.0
            ), f"The values are signed and the markers are dips, so they were negated. {override}"
    brightest = float(np.quantile(finite, 0.999) - np.nanmedian(dark))
    # Transmission is already relative to the beam.
    beam_level = 1.0 if 0 < np.median(finite) <= 1 and brightest < 1.5 else max(brightest, 1e-30)
    note = f"The values were taken as intensity, with an open beam of {beam_level:.5g} for want of a flat."
    return Exposure(beam_level, dark), " ".join(filter(None, [note, ignored, override if values == "auto" else ""]))


def _light(stored: Stored, dark: Floats | float) -> Floats:
    with np.errstate(all="ignore"):
        return stored.astype(np.float32) - dark


def _floored(exposure: Exposure, light: Floats) -> tuple[Exposure, Counts | None]:
    """Pixels without light are defects, unless photons are few, or it fades towards them as at an opaque shadow."""
    if exposure.beam is None:
        return exposure, None
    floor, counts = _opaque_floor(light), few_counts(light)
    if counts and (counts.steps or floor is None or counts.usual < _BRIGHT):
        opaque = floor is not None and counts.usual >= _BRIGHT
        return replace(exposure, floor=counts.floor), replace(counts, opaque=opaque)
    return replace(exposure, floor=floor), None


def _opaque_floor(light: Floats) -> float | None:
    lit, unlit = light > 0, light <= 0
    rim = np.append(light[..., 1:][lit[..., 1:] & unlit[..., :-1]], light[..., :-1][lit[..., :-1] & unlit[..., 1:]])
    if not len(rim):
        return None
    usual = float(np.median(light[lit]))
    fading = rim[rim < _OPAQUE_RIM * usual]
    return max(float(fading.min()) / 2, 1e-5 * usual) if len(fading) > 0.3 * len(rim) else None


def _counted(
    exposure: Exposure, counts: Counts, views: Iterable[Floats], fields: dict[str, Floats]
) -> tuple[Exposure, list[str]]:
    """With the dead pixels of a scan that has few photons, and a flat without chance zeros. Notes come second."""
    dead = counts.dead(views)
    notes = ["Some pixels get so few photons that a count of zero is data. It was taken as half a photon."]
    if "flat" in fields:
        beam = _light(fields["flat"], exposure.dark)
        alive = ~dead & np.isfinite(beam)
        if (own := few_counts(beam)) and (alive & (beam <= 0) & ~own.strays(beam)).any():
            smooth = mean_around(beam, alive)
            exposure = replace(exposure, beam=np.where(smooth > 0, smooth, np.float32(np.nan)))
            notes.append("The flat has so few photons that it holds zeros, so it was smoothed.")
    return replace(exposure, dead=dead if dead.any() else None), notes


def _unwhitened(stored: Stored, source: Source, exposure: Exposure) -> Stored:
    inverted = source.white is not None and exposure.beam is not None and exposure.sign < 0
    white_type = stored.dtype if stored.dtype.kind != "i" else np.float32
    return np.asarray(source.white, dtype=white_type) - stored if inverted else stored


def _stuck_pixels(frames: list[Stored]) -> Mask | None:
    """Pixels that never change although they differ greatly from a neighbour."""
    if len(frames) < _SAMPLE_FRAMES:
        return None
    first = frames[0]
    same = np.ones(first.shape, dtype=bool)
    for frame in frames[1:]:
        same &= frame == first
    if not 0 < same.mean() < 0.05:
        return None
    middle = first[len(first) // 2].astype(float)
    usual = np.median(np.abs(np.diff(middle[np.isfinite(middle)]))) if np.isfinite(middle).sum() > 1 else 0.0
    row, column = np.nonzero(same)
    sides = [first[row, np.clip(column + step, 0, first.shape[1] - 1)].astype(float) for step in (-3, 3)]
    with np.errstate(invalid="ignore"):
        same[row, column] = np.maximum(*(np.abs(first[row, column] - side) for side in sides)) > 8 * usual
    return same if same.any() else None
