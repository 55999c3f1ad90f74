"""Reading a scan again as it was read for its calibration."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.io.ledger import digest_of
from sinocal.io.source import Images, Source
from sinocal.model import Reading, Scan
from sinocal.model.reading import NO_FRAMES, OWN
from sinocal.support.arrays import Floats, spread_indices

ROLES = ("flat", "dark")
_DIGESTED_IMAGES, _DIGESTED_SIDE = 3, 256
# Two scans hold one kind of values if their levels differ by less than this share of the highest.
_ALIKE = 0.7

_log = logging.getLogger("sinocal")


def scan_digest(scan: Scan) -> str:
    return scan.reading.digest if scan.reading else _digest(scan.stored, scan.views)


def source_digest(source: Source) -> str:
    return _digest(source.image, source.count)


def mask_digest(mask: Source) -> str:
    """Of every pixel, since an edit may change only a few."""
    return digest_of(*(np.packbits(mask.image(index) == 0).tobytes() for index in range(mask.count)))


def _digest(image: Images, count: int) -> str:
    """It stays the same when the images are saved in another format or type."""
    return digest_of(str(count), *(sample.tobytes() for sample in _samples(image, count)))


def _samples(image: Images, count: int) -> Iterator[Floats]:
    """A grid of pixels in a few images."""
    for index in spread_indices(count, _DIGESTED_IMAGES).tolist():
        values = image(index)
        down, across = (size // _DIGESTED_SIDE + 1 for size in values.shape)
        yield values[::down, ::across].astype(float)


def _levels(source: Source) -> tuple[float, ...]:
    """Only floats need them: whole numbers of one type are a camera's counts."""
    if source.dtype.kind != "f":
        return ()
    values = np.concatenate([sample[np.isfinite(sample)] for sample in _samples(source.image, source.count)])
    return tuple(np.quantile(values, [0.5, 0.99]).tolist()) if values.size else ()


def _is_stored_alike(source: Source, earlier: Reading) -> bool:
    """In the same type and shape, and at like levels, which counts, transmission and attenuation are not."""
    if _stored_as(source) != earlier.stored_as:
        return False
    levels = np.array([_levels(source) or (0.0, 0.0), earlier.levels or (0.0, 0.0)])
    return bool(np.ptp(levels, axis=0).max() <= _ALIKE * np.abs(levels).max())


def recorded(source: Source, reading: Reading, given_frames: dict[str, Source] | None = None) -> Reading:
    """The options with what they were applied to. The `source` is as it is stored."""
    turned = source.transposed() if reading.transpose else source
    frames = {role: _recorded_frames(getattr(reading, role), getattr(source, role)) for role in ROLES}
    if reading.values == "attenuation":
        frames = dict.fromkeys(ROLES)
    frames["mask"] = _recorded_frames(reading.mask, None)
    for role, part in (given_frames or {}).items():
        frames[f"{role}_digest"] = mask_digest(part) if role == "mask" else source_digest(part)
    return replace(
        reading, stored_as=_stored_as(source), levels=_levels(source), digest=source_digest(turned), **frames
    )


def _recorded_frames(given: Any, own: Source | None) -> Any:
    if given is None:
        return OWN if own else None
    if is_word(given, NO_FRAMES):
        return given
    return os.path.abspath(os.path.expanduser(given)) if isinstance(given, str | os.PathLike) else np.asanyarray(given)


def is_word(frames: Any, word: str) -> bool:
    """Whether this word stands in the place of flats or darks, which may be an array."""
    return isinstance(frames, str) and frames == word


def _stored_as(source: Source) -> str:
    return f"{source.dtype.name}, {source.count} x {source.shape[0]} x {source.shape[1]}"


def completed(given: Reading, earlier: Reading, source: Source) -> tuple[Reading, tuple[str, ...]]:
    """The given options, with the `earlier` ones wherever none was given; and any warning.

    Another scan is read likewise if it is stored alike, but it keeps its own flats and darks.
    """
    as_stored = source_digest(source) == earlier.digest
    turned = _digest(lambda index: source.image(index).T, source.count) == earlier.digest
    is_same = as_stored or turned
    taken = _options(replace(earlier, transpose=not as_stored) if is_same else earlier)
    for role in ROLES:
        has_own = getattr(source, role) is not None
        if (is_word(taken.get(role), OWN) and (has_own or not is_same)) or (has_own and not is_same):
            taken.pop(role, None)
    for name in _overruled(given):
        taken.pop(name, None)
    is_alike = is_same or _is_stored_alike(source, earlier)
    if is_alike:
        given = replace(given, exclude=earlier.exclude)
    if not taken:
        return given, ()
    flags = " ".join(_as_flag(name, value) for name, value in taken.items())
    if is_alike:
        _log.info(f"The scan is read as it was for the calibration: {flags}.")
        return replace(given, **taken), ()
    warning = f"This scan is stored otherwise than the calibrated one, so it was read without {flags}."
    return given, (warning,)


def _options(reading: Reading) -> dict[str, Any]:
    """Those that are not at their defaults."""
    options = {role: getattr(reading, role) for role in (*ROLES, "mask") if getattr(reading, role) is not None}
    if reading.transpose:
        options["transpose"] = True
    if reading.values != "auto":
        options["values"] = reading.values
    return options


def _overruled(given: Reading) -> set[str]:
    """The options that were given, and those that cannot go with them."""
    names = set(_options(given))
    if given.values == "attenuation":
        names |= set(ROLES)
    if any(not is_word(getattr(given, role), NO_FRAMES) for role in names & set(ROLES)):
        names.add("values")
    return names


def _as_flag(name: str, value: Any) -> str:
    return f"--{name} {value}" if isinstance(value, str) else f"--{name}"
