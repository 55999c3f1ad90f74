"""From stored values to attenuation: how they follow the beam, and which pixels have none."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sinocal.io.beam_off import UsualLight, sampled_rows
from sinocal.io.counts import Counts, few_counts, is_dim_beam, mean_around
from sinocal.io.defects import LARGE_SHARE, is_large_loss, lost_pixels, mask_and_describe
from sinocal.io.outline import object_sign
from sinocal.io.source import Source
from sinocal.model import LARGEST_ATTENUATION, Decision, Exposure, Scan, Stored
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.errors import InputError

PeakTest = Callable[[Floats], bool]

SAMPLE_LINES = 48
_SAMPLE_FRAMES = 5
# Dark subtraction leaves a few intensities below zero, but not this share.
_MOST_NEGATIVE = 0.05
# The share of the usual light that is left beside an opaque shadow.
_OPAQUE_RIM = 0.05
# With more photons in a pixel than this, zeros that the light fades towards are opaque shadows.
_BRIGHT = 30
# A dead pixel shows once its neighbours have had this many photons.
_ENOUGH_PHOTONS, _MOST_COUNTED_FRAMES, _MOST_COUNTED_LINES = 40, 96, 512


def normalised_sinogram(
    source: Source, fields: dict[str, Floats], values: str, has_peaks: PeakTest, ignored: Mask | None
) -> Scan:
    """Loaded whole. `fields` holds the mean flat and dark. The `ignored` pixels are NaN already, and no defects."""
    stored = np.concatenate([source.image(i) for i in range(source.count)]) if source.count > 1 else source.image(0)
    lines = stored[spread_indices(len(stored), SAMPLE_LINES)]
    stuck = (lines == lines[0]).all(axis=0) if len(lines) >= 8 else None
    changing = lines if stuck is None else np.where(stuck, np.nan, lines)
    exposure, note = _exposure(changing, source, fields, values, has_peaks, list(lines[:, None]))
    stored, lines = (_unwhitened(part, source, exposure) for part in (stored, lines))
    is_off = UsualLight.of(lines[:, None]).is_off(stored[:, None]) & (exposure.beam is not None)
    if is_off.any():
        stored = np.where(is_off[:, None], np.float32(np.nan), stored)
        lines = stored[~is_off][spread_indices(int(np.sum(~is_off)), SAMPLE_LINES)]
    exposure, counts = _floored(exposure, _light(lines, exposure.dark))
    notes = [note]
    if counts:
        views = _light(stored, exposure.dark)[:, None]
        exposure, said = _counted(exposure, counts, views[spread_indices(len(views), _MOST_COUNTED_LINES)], fields)
        stored = np.where(np.concatenate([counts.strays(view) for view in views]), np.float32(np.nan), stored)
        dead = np.broadcast_to(exposure.dead is not None and exposure.dead, stored.shape)
        exposure, notes = replace(exposure, dead=dead), [note, *said]
    attenuation = exposure.attenuation(stored)
    wanted = np.ones(attenuation.shape, dtype=bool) if ignored is None else ~ignored
    unusable = wanted & np.isnan(attenuation)
    defects = mask_and_describe(attenuation, stuck, few_counts=counts is not None)
    if count := lost_pixels(attenuation, unusable):
        zero = "dead" if counts else "zero"
        defects = (f"{count} pixels without a usable value ({zero}, negative, NaN or infinite) were masked.", *defects)
    return _saying(Scan.of(attenuation), notes, defects, is_large_loss(attenuation, wanted))


def _saying(scan: Scan, notes: list[str], defects: tuple[str, ...], are_many: bool) -> Scan:
    if are_many:
        return replace(scan, notes=tuple(notes), warnings=defects)
    return replace(scan, notes=(*notes, *defects))


def normalised_stack(
    source: Source, fields: dict[str, Floats], values: str, has_peaks: PeakTest, ignored: Mask | None
) -> Scan:
    """Judged from a few views, and left on disk."""
    rows = spread_indices(source.shape[0], 2 * SAMPLE_LINES)
    frames = list(_some_frames(source))
    sample = np.array([sampled_rows(frame) for frame in frames])
    lit = [frame for frame, off in zip(frames, UsualLight.of(sample).is_off(sample), strict=True) if not off]
    exposure, counts, marked, note = _judged(source, lit, rows, fields, values, has_peaks)
    usual = UsualLight.of(_unwhitened(sample, source, exposure))
    notes, dark = [note], exposure.dark
    if counts:
        enough = int(np.clip(_ENOUGH_PHOTONS / counts.usual, 2 * _SAMPLE_FRAMES, _MOST_COUNTED_FRAMES))
        views = (_unwhitened(frame, source, exposure) for frame in _some_frames(source, enough))
        exposure, said = _counted(exposure, counts, (_less(view, dark) for view in views), fields)
        notes += said
    wanted = np.ones(source.shape, dtype=bool) if ignored is None else ~ignored
    marked = marked | ~wanted
    if marked.any():
        exposure = replace(exposure, dead=marked if exposure.dead is None else marked | exposure.dead)

    def mended(frame: Stored) -> Stored:
        frame = _unwhitened(frame, source, exposure)
        if exposure.beam is not None and usual.is_off(sampled_rows(frame)[None])[0]:
            return np.full(frame.shape, np.nan, np.float32)
        if counts and (strays := counts.strays(_less(frame, dark))).any():
            return np.where(strays, np.float32(np.nan), frame)
        return frame

    # A dead row may lie between those that are sampled.
    part = slice(None) if counts else rows
    lost = [np.count_nonzero(np.isnan(exposure.attenuation(mended(frame), part)) & wanted[part]) for frame in lit]
    share = float(np.median(lost)) / max(int(wanted[part].sum()), 1)
    defects = (
        f"Pixels without a usable value (dead, {'' if counts else 'zero, '}negative, NaN or infinite) were masked: "
        f"about {share * np.count_nonzero(wanted):.0f} per view."
    )
    scan = Scan(source.count, *source.shape, lambda index: mended(source.image(index)), exposure)
    return _saying(scan, notes, (defects,) if share else (), share > LARGE_SHARE)


def _some_frames(source: Source, count: int = _SAMPLE_FRAMES) -> Iterator[Stored]:
    return map(source.image, spread_indices(source.count, count).tolist())


def _judged(
    source: Source, frames: list[Stored], rows: Ints, fields: dict[str, Floats], values: str, has_peaks: PeakTest
) -> tuple[Exposure, Counts | None, Mask, str]:
    """From these rows of a few frames: the exposure, the counts if they are few, the marked pixels, and a note."""
    same = _unchanging(frames)
    marked = _marked(frames[0], same, np.array([frame[rows] for frame in frames])[:, ~same[rows]])
    first = frames[0]
    if marked.any():
        frames = [np.where(marked, np.float32(np.nan), frame) for frame in frames]
    lines = np.array([frame[rows] for frame in frames])
    exposure, note = _exposure(np.concatenate(lines), source, fields, values, has_peaks, frames)
    dark = exposure.dark if isinstance(exposure.dark, float) else exposure.dark[rows]
    exposure, counts = _floored(exposure, _light(_unwhitened(lines, source, exposure), dark))
    return exposure if counts else replace(exposure, dead=_stuck_pixels(first, same)), counts, marked, note


def _exposure(
    lines: Stored,
    source: Source,
    fields: dict[str, Floats],
    values: str,
    has_peaks: PeakTest,
    frames: Sequence[Stored],
) -> tuple[Exposure, str]:
    """How to turn the stored values into attenuation, judged from some lines of them, and a note on it.

    The lines are from these `frames`, which in a sinogram have one row.
    """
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
    signed = bool(np.mean(finite < 0) > _MOST_NEGATIVE)
    if values == "intensity" and signed and not fields:
        raise InputError(
            f"{np.mean(finite < 0):.0%} of the values are negative, so they are no intensities. Leave out --values."
        )
    if values == "auto" and not fields:
        rises, reason = _polarity(lines, frames, source, signed, has_peaks)
        if rises and source.white is not None:
            beam_level = source.white - float(np.quantile(finite, 0.001))
            note = f"The file is {source.white_tag} and {reason}, so it was inverted into intensity."
            return Exposure(beam_level, sign=-1.0), _decided("inverted intensity", note)
        if rises:
            return Exposure(), _decided("attenuation", f"The values were taken as attenuation, since {reason}.")
        if signed:
            note = f"The values are signed and {reason}, so they were negated."
            return Exposure(sign=-1.0), _decided("negated attenuation", note)
    brightest = float(np.quantile(finite, 0.999) - np.nanmedian(dark))
    # Transmission is already relative to the beam.
    beam_level = 1.0 if 0 < np.median(finite) <= 1 and brightest < 1.5 else max(brightest, 1e-30)
    note = f"No flat field was given, so the values were taken as intensity under an open beam of {beam_level:.5g}."
    note = f"{note} {ignored}".rstrip()
    return Exposure(beam_level, dark), _decided("intensity without a flat", note) if values == "auto" else note


def _decided(values: str, note: str) -> Decision:
    return Decision.of(f"{values} (--values)", f"{note} --values overrides this.")


def _polarity(
    lines: Floats, frames: Sequence[Stored], source: Source, signed: bool, has_peaks: PeakTest
) -> tuple[bool, str]:
    """Whether the values rise with the attenuation, and what shows it.

    The object's outline goes before small details, which may be pores as well as markers.
    """
    dips = False, "small details show as dips"
    if source.response:
        return dips
    finite = lines[np.isfinite(lines)]
    is_stack = len(frames[0]) > 1
    is_plain = source.white is None
    are_counts = is_stack and is_plain and np.median(finite) > LARGEST_ATTENUATION
    if is_plain and not (are_counts or signed):
        # Masked rows and columns would pass for a collimator's shadow.
        has_values = np.any([np.isfinite(frame).any(axis=0) for frame in frames], axis=0)
        shown = lines[np.isfinite(lines).any(axis=1)][:, has_values]
        if is_dim_beam(shown, frames if is_stack else list(lines[:, None])):
            return dips
    if sign := object_sign(frames):
        return sign > 0, f"the object is {'brighter' if sign > 0 else 'darker'} than the air beside it"
    if np.mean(finite == 0) < 0.2:
        lines = np.where(lines == 0, np.nan, lines)
    return (True, "small details show as peaks") if not are_counts and has_peaks(lines) else dips


def _light(stored: Stored, dark: Floats | float) -> Floats:
    with np.errstate(all="ignore"):
        return stored.astype(np.float32) - dark


def _less(stored: Stored, dark: Floats | float) -> Stored:
    """The light, without a copy of the frame where there is no dark."""
    return stored if isinstance(dark, float) and not dark and stored.dtype.kind != "b" else _light(stored, dark)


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
    exposure: Exposure, counts: Counts, views: Iterable[Stored], fields: dict[str, Floats]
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


def _unchanging(frames: list[Stored]) -> Mask:
    """The pixels that hold one value in all frames, if those are enough to tell."""
    same = np.full(frames[0].shape, len(frames) >= _SAMPLE_FRAMES)
    for frame in frames[1:]:
        same &= frame == frames[0]
    return same


def _marked(first: Stored, same: Mask, changing: Stored) -> Mask:
    """Pixels that always hold a value far from all that change, as a detector marks its gaps with −1 or 65535."""
    changing = changing[np.isfinite(changing)]
    held = same & (first != 0)
    # Without noise, whatever stands still is unchanging.
    if not changing.size or not 0 < held.sum() < (~same).sum():
        return np.zeros_like(same)
    low, high = np.quantile(changing.astype(float), [0.001, 0.999])
    return np.asarray(held & (low >= 0) & ((first < 0) | (first > 4 * high)))


def _stuck_pixels(first: Stored, same: Mask) -> Mask | None:
    """Pixels that never change although they differ greatly from a neighbour."""
    if not 0 < same.mean() < 0.05:
        return None
    middle = first[len(first) // 2].astype(float)
    usual = np.median(np.abs(np.diff(middle[np.isfinite(middle)]))) if np.isfinite(middle).sum() > 1 else 0.0
    row, column = np.nonzero(same)
    sides = [first[row, np.clip(column + step, 0, first.shape[1] - 1)].astype(float) for step in (-3, 3)]
    with np.errstate(invalid="ignore"):
        same[row, column] = np.maximum(*(np.abs(first[row, column] - side) for side in sides)) > 8 * usual
    return same if same.any() else None
