"""Views that the user leaves out. They keep their places in the scan, as NaN."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.io.source import Source
from sinocal.model import Scan, Stored
from sinocal.support.arrays import Ints
from sinocal.support.errors import InputError

_RANGE = re.compile(r"([0-9]{1,9})(?:[-–]([0-9]{1,9}))?")


def included_views(exclude: Any, views: int) -> Ints:
    """The views that are left by a text such as "0-5,17", or by a sequence of view numbers."""
    included = np.ones(views, dtype=bool)
    for part in _parts(exclude):
        match = _RANGE.fullmatch(re.sub(r"\s*([-–])\s*", r"\1", part))
        if not match:
            raise InputError(f"--exclude cannot take '{part[:40]}'. Give view numbers from 0 and ranges, as in 0-5,17.")
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"The range {part} in --exclude runs backwards. Give {last}-{first}.")
        if last >= views:
            raise InputError(f"--exclude names view {last}, but there are {views}. Count them from 0 to {views - 1}.")
        included[first : last + 1] = False
    if views and not included.any():
        raise InputError(f"--exclude leaves none of the {views} views. Name only those to leave out.")
    return np.flatnonzero(included)


def _parts(exclude: Any) -> list[str]:
    if exclude is None:
        return []
    parts = exclude.split(",") if isinstance(exclude, str) else map(str, exclude if np.iterable(exclude) else [exclude])
    return [part.strip() for part in parts if part.strip()]


def others(included: Ints, views: int) -> tuple[int, ...]:
    """The excluded views."""
    return tuple(np.setdiff1d(np.arange(views), included).tolist())


def only_views(source: Source, included: Ints) -> Source:
    """The stored images of these views. One image is a sinogram, whose rows are the views."""
    if source.count > 1:
        return source.select(included)
    part = replace(source, shape=(len(included), source.shape[1]))
    return part.through(lambda image: lambda index: image(index)[included])


def in_their_places(scan: Scan, included: Ints, views: int) -> Scan:
    """A scan that holds only the `included` views, as one of all `views`."""
    if len(included) == views:
        return scan
    places = {view: place for place, view in enumerate(included.tolist())}
    return _excluding(replace(scan, views=views, stored=lambda view: scan.stored(places[view])), included)


def without_views(scan: Scan, exclude: Any) -> Scan:
    """A scan that is already read, with more views left out."""
    asked = others(included_views(exclude, scan.views), scan.views)
    if not asked:
        return scan
    return _excluding(scan, included_views([*asked, *scan.excluded], scan.views))


def _excluding(scan: Scan, included: Ints) -> Scan:
    kept = set(included.tolist())

    def stored(view: int) -> Stored:
        if view % scan.views in kept:
            return scan.stored(view % scan.views)
        return np.full((scan.rows, scan.columns), np.nan, np.float32)

    excluded = others(included, scan.views)
    reading = scan.reading and replace(scan.reading, exclude=excluded)
    result = replace(scan, stored=stored, excluded=excluded, reading=reading, _sinogram=None)
    return replace(result, _sinogram=np.asarray(result)) if scan.rows == 1 else result
