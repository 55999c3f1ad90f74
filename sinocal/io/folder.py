"""A folder or glob of frames, in the order that their names imply."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from sinocal.io.files import open_file
from sinocal.io.source import Source
from sinocal.model import Stored
from sinocal.support.arrays import listed
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked

# Beside frames of an earlier group, those of a later one are previews.
_FRAME_SUFFIXES = ((".tif", ".tiff", ".png"), (".bmp",), (".jpg", ".jpeg"))
_ROLES = {
    "flat": re.compile(r"(?<![a-z])(flat|white|open_?beam)(s|_?fields?)?(?![a-z])|^flat"),
    "dark": re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])|^dark"),
}
_SIGNED = re.compile(r"((?:(?<![\d-])-|\+)?\d+(?:\.\d+)?)")
_UNSIGNED = re.compile(r"(\d+(?:\.\d+)?)")


def frame_paths(paths: list[Path]) -> list[Path]:
    """The image files among `paths`, without the system's hidden companions."""
    files = [path for path in paths if path.name[0] != "." and not path.is_dir()]
    return next(filter(None, ([p for p in files if p.suffix.lower() in group] for group in _FRAME_SUFFIXES)), [])


def open_frames(paths: list[Path], name: str, role: str | None = None) -> Source:
    """The frames as one source. With a `role`, "flat" or "dark", the frames of that role are wanted."""
    paths = frame_paths(paths)
    if not paths:
        raise InputError(
            f"{name} holds no TIFF, PNG, BMP or JPEG frames. Name the folder of frames, or the scan's file."
        )
    named = {}
    for kind, pattern in _ROLES.items():
        # A word that every name holds, as in white_oak_001.tif, names the sample.
        matching = [path for path in paths if pattern.search(path.stem.lower())]
        leading = [path for path in matching if path.stem.lower().startswith(kind)]
        named[kind] = matching if len(matching) < len(paths) / 2 or role else leading
    if role is not None:
        return _series(named[role] or paths, name, pages_allowed=True)
    views = sorted(set(paths) - {*named["flat"], *named["dark"]})
    if not views:
        raise InputError(f"{name} holds only flats and darks, by their names. Name the folder of the views.")
    flat, dark = (_series(named[k], f"the {k}s in {name}", pages_allowed=True) if named[k] else None for k in _ROLES)
    return replace(_series(views, name, pages_allowed=False), flat=flat, dark=dark)


def _pieces(paths: list[Path]) -> dict[Path, list[str]]:
    """Each name cut into text and numbers. A hyphen is a minus sign only where some names lack it."""
    stems = {path: str(path.with_suffix("")).lower() for path in paths}
    signed = {path: _SIGNED.split(stem) for path, stem in stems.items()}
    if len({len(parts) for parts in signed.values()}) == 1:
        for place, column in enumerate(zip(*signed.values(), strict=True)):
            hyphens = place % 2 and all(number.startswith("-") for number in column)
            for parts in signed.values() if hyphens else ():
                if not parts[place - 1].endswith(("_", " ", "/")) and parts[place - 1]:
                    parts[place] = parts[place][1:]
        return signed
    return {path: _UNSIGNED.split(stem) for path, stem in stems.items()}


def _series(paths: list[Path], name: str, *, pages_allowed: bool) -> Source:
    pieces = _pieces(paths)
    paths = sorted(paths, key=lambda p: [float(x) if i % 2 else x for i, x in enumerate(pieces[p])])
    if len(paths) == 1:
        return open_file(paths[0])
    if not pages_allowed:
        _refuse_strangers(paths, pieces, name)
    first = open_file(paths[0])
    # Only the headers are kept, since thousands of files cannot stay open.
    headers = [(s.count, s.shape, s.dtype) for s in map(open_file, tracked(paths, "Checking frames", len(paths)))]
    shape = Counter(shape for _, shape, _ in headers).most_common(1)[0][0]
    for path, (_, other, _) in zip(paths, headers, strict=True):
        if other != shape:
            raise InputError(
                f"{path} is {other[0]} × {other[1]} pixels, but the other frames are {shape[0]} × {shape[1]}. "
                "Move it out of the folder, or select the views with a glob."
            )
    ends = np.cumsum([count for count, _, _ in headers])
    opened = {0: first}

    def image(index: int) -> Stored:
        which = int(np.searchsorted(ends, index, side="right"))
        source = opened.get(which) or open_file(paths[which])
        if source.count > 1:
            opened.clear()
            opened[which] = source
        return source.image(index - int(ends[which]) + source.count)

    dtype = np.result_type(*{dtype for _, _, dtype in headers})
    note = f"The {len(paths)} files were read in the order {paths[0].name}, {paths[1].name} … {paths[-1].name}."
    warnings = () if pages_allowed else _gaps([pieces[path] for path in paths], paths)
    return Source(
        name, int(ends[-1]), shape, dtype, image, white=first.white, notes=(note, *first.notes), warnings=warnings
    )


def _refuse_strangers(paths: list[Path], pieces: dict[Path, list[str]], name: str) -> None:
    """A preview or a second series among numbered frames would pass for views."""
    patterns = {path: tuple(part.rstrip("-+") for part in pieces[path][::2]) for path in paths}
    usual, count = Counter(patterns.values()).most_common(1)[0]
    strangers = [path for path in paths if patterns[path] != usual]
    if strangers and count > 2:
        example = next(path for path in paths if patterns[path] == usual)
        raise InputError(
            f"{name} mixes {strangers[0].name} with frames named like {example.name}, so the views are unclear. "
            "Move the other images out, or select the views with a glob in quotes."
        )
    if repeated := [(a, b) for a, b in pairwise(paths) if pieces[a] == pieces[b]]:
        raise InputError(
            f"{repeated[0][0]} and {repeated[0][1].name} are the same frame twice. Select one kind with a glob."
        )


def _gaps(pieces: list[list[str]], paths: list[Path]) -> tuple[str, ...]:
    """A warning for the numbers that an otherwise regular series skips."""
    if len({len(parts) for parts in pieces}) > 1:
        return ()
    for column in list(zip(*pieces, strict=True))[1::2]:
        numbers = np.array(column, dtype=float)
        steps = np.diff(numbers)
        if not steps.any():
            continue
        step = steps.min()
        regular = step > 0 and np.mean(np.isclose(steps, step)) > 0.5
        skips = np.flatnonzero((steps > 1.5 * step) & regular)
        if not len(skips):
            return ()
        where = f"the first between {paths[skips[0]].name} and {paths[skips[0] + 1].name}"
        if step == 1 and not (numbers % 1).any() and np.ptp(numbers) < 10 * len(numbers):
            missing = np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers).astype(int)
            where = f"{listed(missing)} missing, {where}"
        return (f"The frames' numbering has a gap: {where}. Views are counted without the missing frames.",)
    return ()
