"""Whether the object is brighter or darker than the air beside it, where air shows on both sides.

A beam between dark borders looks like a bright object. But it fills much of the detector, and its outline stays put.
An object's outline moves as it turns, unless it is round about the axis: its profile then follows a circle's chords.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from sinocal.model import Stored
from sinocal.model.scan import LARGEST_VALUE
from sinocal.support.arrays import Floats, whole

# Views are averaged down to about this many cells a side. Fewer than the second number show no outline.
_CELLS, _LEAST_CELLS = 128, 24
# As shares of a view's range: air lies below the first, and the object surely above the second.
_AIR, _OBJECT = 0.1, 0.2
# The share of the views that must have air on both sides.
_WITH_AIR = 0.75
# Air is level within this share of the range over so many cells, unlike a beam that fades towards the edges.
_FLAT, _MARGIN = 0.05, 4
# An object thins out towards its outline. Above this share of the range, that is a collimator's edge or a padding's.
_STEP = 0.65
# The RMS difference from a circle's chords, as a share of the range. No Gaussian or flat-topped beam comes so near.
_ROUND = 0.06
# A beam without sharp edges fills more than this share of the detector's width or height.
_COMPACT = 0.6


def object_sign(views: Sequence[Stored]) -> int:
    """1 if the object is brighter than the air, −1 if darker, and 0 if these (rows, columns) views do not tell."""
    cells = np.array([_cells(view) for view in views])
    cells = cells[np.isfinite(cells).all(axis=(1, 2))]
    if len(cells) < 3:
        return 0
    inverted = -np.log(cells) if cells.min() > 0 else -cells
    return int(_shows_bright_object(cells)) - int(_shows_bright_object(inverted))


def _cells(view: Stored) -> Floats:
    """Binned, and without zingers. A blank view is NaN."""
    down, across = (max(size // _CELLS, 1) for size in view.shape)
    with np.errstate(all="ignore"):
        values = view[::down, : view.shape[1] // across * across].astype(np.float32)
        values = whole(np.where(np.abs(values) < LARGEST_VALUE, values, np.nan))
    binned = np.median(values.reshape(len(values), -1, across), axis=2)
    return np.asarray(ndimage.median_filter(binned, (min(len(binned), 3), 3), mode="mirror"))


def _shows_bright_object(cells: Floats) -> bool:
    """The axis may lie along the rows or the columns, so the views' silhouettes are taken both ways."""
    silhouettes = [scaled for axis in (1, 2) if (scaled := _between_air(cells.max(axis=axis))) is not None]
    if len(silhouettes) == 2 and all(np.mean(scaled.mean(axis=0) >= _AIR) < _COMPACT for scaled in silhouettes):
        return True
    return any((_moves(scaled) and _moves(scaled[:, ::-1])) or _is_round(scaled) for scaled in silhouettes)


def _between_air(profiles: Floats) -> Floats | None:
    """The (views, cells) profiles, scaled from 0 to 1, if they thin out towards level air on both sides."""
    height = np.ptp(profiles, axis=1, keepdims=True)
    if profiles.shape[1] < _LEAST_CELLS or not height.all():
        return None
    scaled = (profiles - profiles.min(axis=1, keepdims=True)) / height
    has_air = (scaled[:, [0, 1, -2, -1]] < _AIR).all(axis=1)
    if has_air.mean() < _WITH_AIR:
        return None
    scaled = scaled[has_air]
    mean = scaled.mean(axis=0)
    is_level = max(np.ptp(mean[:_MARGIN]), np.ptp(mean[-_MARGIN:])) < _FLAT
    return scaled if is_level and np.median([_rim(profile) for profile in scaled]) < _STEP else None


def _within_outline(profile: Floats) -> Floats:
    """Scaled to a height of 1."""
    scaled = (profile - profile.min()) / np.ptp(profile)
    inside = np.flatnonzero(scaled >= _AIR)
    return np.asarray(scaled[inside[0] : inside[-1] + 1])


def _rim(profile: Floats) -> float:
    """The level just inside the outline, at the end where that is lower."""
    span = _within_outline(profile)
    width = len(span) // 32 + 1
    return float(min(span[:width].max(), span[-width:].max()))


def _moves(scaled: Floats) -> bool:
    """Whether the object reaches, in some views, well into what is air at the left of many others."""
    object_begins = np.quantile(np.argmax(scaled >= _OBJECT, axis=1), 0.1)
    air_ends = np.quantile(np.argmax(scaled >= _AIR, axis=1), 0.6)
    return bool(object_begins + 1 < air_ends)


def _is_round(scaled: Floats) -> bool:
    span = _within_outline(scaled.mean(axis=0))
    place = (2 * np.arange(len(span)) + 1) / len(span) - 1
    chords = np.sqrt(1 - place**2)
    misfit = span - chords * (span @ chords) / (chords @ chords)
    return bool(np.sqrt(np.mean(misfit**2)) < _ROUND)
