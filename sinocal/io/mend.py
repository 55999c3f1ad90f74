"""Stored values that are plainly damaged: counts that wrapped round, and flats or darks with the wrong shutter."""

from dataclasses import replace

import numpy as np

from sinocal.io.source import Source
from sinocal.model import Stored
from sinocal.support.arrays import Floats, Mask, spread_indices

_SAMPLE_FRAMES, _SAMPLE_LINES = 5, 64
# As a share of the way from the darks to the beam.
_LIT, _UNLIT = 0.05, 0.3


def wrapped_round(source: Source, is_flat: bool) -> bool:
    """Whether signed values are unsigned counts: read as such they are far smoother, and no flat is negative."""
    if source.dtype.kind != "i" or source.dtype.itemsize > 2:
        return False
    rows = spread_indices(source.shape[0], 4 * _SAMPLE_LINES)
    lines = np.concatenate([source.image(i)[rows] for i in spread_indices(source.count, _SAMPLE_FRAMES)])
    steps = [np.abs(np.diff(values.astype(np.int32))) for values in (lines, _as_unsigned(lines))]
    signed, unsigned = (np.sum(step > 0.75 * 256**source.dtype.itemsize) for step in steps)
    return bool(signed > 4 * unsigned + 2 or (is_flat and not unsigned and np.median(lines) < 0))


def _as_unsigned(values: Stored) -> Stored:
    return values.astype(f"u{values.itemsize}")


def unwrapped(source: Source) -> Source:
    """With signed integers read as unsigned."""
    if source.dtype.kind != "i" or source.dtype.itemsize > 2:
        return source
    return replace(source, dtype=np.dtype(f"u{source.dtype.itemsize}"), image=lambda i: _as_unsigned(source.image(i)))


def level(values: Stored) -> float:
    """How bright an image usually is."""
    some = np.ravel(values)[:: values.size // 20_000 + 1].astype(float)
    return float(np.mean(some[np.isfinite(some)])) if np.isfinite(some).any() else np.nan


def with_right_shutter(levels: Floats, role: str, beam: float, own: bool) -> Mask:
    """Which flats or darks to keep, given their levels and that of the beam. A file's `own` darks may all go."""
    if role == "flat":
        return ~(levels < _UNLIT * np.fmax.reduce(levels))
    floor = np.fmin.reduce(levels)
    if own and floor > 0.7 * beam:
        return np.zeros(len(levels), dtype=bool)
    lit = _LIT * max(beam - floor, floor * _LIT / 2)
    # Under a dim beam, noise alone spreads the darks that far. Their usual spacing tells it, where a shutter is a jump.
    spacing = np.diff(np.sort(levels[np.isfinite(levels)]))
    spread = 8 * len(levels) * np.quantile(spacing, 0.5, method="lower") if len(spacing) > 1 else 0.0
    return ~(levels - floor > max(lit, min(spread, _UNLIT * (beam - floor)))) | (beam <= floor)
