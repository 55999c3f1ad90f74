"""A folder or glob of frames, in the order that their names imply."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from sinocal.io.images.dicom_start import is_dicom_file
from sinocal.io.images.files import open_file
from sinocal.io.source import Response, Source, agreed
from sinocal.model import Stored
from sinocal.support.arrays import listed
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked

# Beside about as many frames of an earlier group, those of a later one are previews.
_FRAME_SUFFIXES = ((".tif", ".tiff"), (".dcm", ".dicom", ".ima"), (".mrc",), (".png",), (".bmp",), (".jpg", ".jpeg"))
_ROLES = {
    "flat": re.compile(r"(?<![a-z])(flat|white|open_?beam)(s|_?fields?)?(?![a-z])|^flat"),
    "dark": re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])|^dark"),
}
_MOST_SAID = 3
_SIGNED = re.compile(r"((?:(?<![\d-])-|\+)?\d+(?:\.\d+)?)")
_UNSIGNED = re.compile(r"(\d+(?:\.\d+)?)")


def frame_paths(paths: list[Path]) -> list[Path]:
    """The image files among `paths`, without previews and the system's hidden companions."""
    files = [path for path in paths if path.name[0] != "." and not _is_index(path) and not path.is_dir()]
    groups = [[path for path in files if path.suffix.lower() in group] for group in _FRAME_SUFFIXES]
    known = {path for group in groups for path in group}
    groups[1] += [path for path in files if path not in known and path.is_file() and is_dicom_file(path)]
    frames = next(group for group in groups if 2 * len(group) >= max(map(len, groups)))
    # Flats and darks may be of another type than the views.
    others = [path for group in groups[:4] if group is not frames for path in group]
    stems = {path.stem for path in frames}
    return frames + [
        p for p in others if p.stem not in stems and any(r.search(p.stem.lower()) for r in _ROLES.values())
    ]


def _is_index(path: Path) -> bool:
    return path.name.upper() == "DICOMDIR"


def with_indexed(paths: list[Path]) -> list[Path]:
    """With the files that a DICOMDIR among them lists, if the frames do not lie beside it."""
    indices = [path for path in paths if _is_index(path) and path.is_file()]
    if not indices or any(map(is_dicom_file, frame_paths(paths))):
        return paths
    from sinocal.io.images.dicom_series import listed_files

    return [*indices, *dict.fromkeys(path for index in indices for path in listed_files(index))]


def named_frames(paths: list[Path], wanted: bool = False) -> dict[str, list[Path]]:
    """The flats and the darks, by their names. Unless they are what is `wanted`, they are expected to be few."""
    named = {}
    for kind, pattern in _ROLES.items():
        # A word that every name holds, as in white_oak_001.tif, names the sample.
        matching = [path for path in paths if pattern.search(path.stem.lower())]
        leading = [path for path in matching if path.stem.lower().startswith(kind)]
        named[kind] = matching if len(matching) < len(paths) / 2 or wanted else leading
    return named


def open_frames(paths: list[Path], name: str, role: str = "view", series: str | None = None) -> Source:
    """The frames of that `role`, "view", "flat" or "dark", as one source. `series` chooses among DICOM's."""
    paths = frame_paths(paths)
    if not paths:
        raise InputError(
            f"{name} holds no TIFF, DICOM, MRC, PNG, BMP or JPEG frames. Name the folder of frames, or the scan's file."
        )
    named = named_frames(paths, role != "view")
    if role != "view":
        return _one_series(named[role] or paths, name, None, pages_allowed=True)
    views = sorted(set(paths) - {*named["flat"], *named["dark"]})
    if not views:
        raise InputError(f"{name} holds only flats and darks, by their names. Name the folder of the views.")
    flat, dark = (_series(named[k], f"the {k}s in {name}", pages_allowed=True) if named[k] else None for k in _ROLES)
    source = open_file(views[0]) if _one_ome_set(views, name) else _one_series(views, name, series, pages_allowed=False)
    return replace(source, flat=flat or source.flat, dark=dark or source.dark)


def _one_series(paths: list[Path], name: str, series: str | None, *, pages_allowed: bool) -> Source:
    if not is_dicom_file(paths[0]):
        return _series(paths, name, pages_allowed=pages_allowed)
    from sinocal.io.images.dicom_series import one_series

    paths, notes, warnings = one_series(paths, name, series, choosable=not pages_allowed)
    return _series(paths, name, pages_allowed=pages_allowed, is_dicom=True).saying(*notes, warnings=tuple(warnings))


def _one_ome_set(views: list[Path], name: str) -> bool:
    """Whether the first file's metadata give the order of all. A glob may pick a part of such a set."""
    if views[0].suffix.lower() not in _FRAME_SUFFIXES[0]:
        return False
    from sinocal.io.images.tiff import ome_set

    members, names = ome_set(views[0]), {path.name for path in views}
    return names == members or (names < members and Path(name).is_dir())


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


def _series(paths: list[Path], name: str, *, pages_allowed: bool, is_dicom: bool = False) -> Source:
    pieces = _pieces(paths)
    paths = sorted(paths, key=lambda p: [float(x) if i % 2 else x for i, x in enumerate(pieces[p])])
    if len(paths) == 1:
        return open_file(paths[0])
    # Only the headers are kept, since thousands of files cannot stay open.
    headers = {
        path: replace(open_file(path, among_frames=True), flat=None, dark=None).through(lambda _: np.zeros)
        for path in tracked(paths, "Checking frames", len(paths))
    }
    if len({header.rank for header in headers.values()} - {None}) == len(paths):
        paths.sort(key=lambda path: headers[path].rank or 0)
        pieces = {path: ["", str(headers[path].rank), ""] for path in paths}
    elif len({header.moment for header in headers.values()} - {None}) == len(paths):
        paths.sort(key=lambda path: headers[path].moment or "")
        pieces = {path: [] for path in paths}
    elif not pages_allowed:
        _refuse_strangers(paths, pieces, name)
    shape, first = Counter(header.shape for header in headers.values()).most_common(1)[0][0], headers[paths[0]]
    for path in paths:
        if (other := headers[path].shape) != shape:
            raise InputError(
                f"{path} is {other[0]} × {other[1]} pixels, but the other frames are {shape[0]} × {shape[1]}. "
                "Move it out of the folder, or select the views with a glob."
            )
    ends = np.cumsum([headers[path].count for path in paths])
    opened: dict[int, Source] = {}

    def image(index: int, as_intensity: bool = False) -> Stored:
        which = int(np.searchsorted(ends, index, side="right"))
        source = opened.get(which) or open_file(paths[which], among_frames=True)
        if source.count > 1:
            opened.clear()
            opened[which] = source
        return (source.as_intensity() if as_intensity else source).image(index - int(ends[which]) + source.count)

    parts = [headers[path] for path in paths]
    said = " ".join(dict.fromkeys(part.response.note for part in parts if part.response))
    converts = any(part.response.converts for part in parts if part.response)
    note = f"The {len(paths)} files were read in the order {paths[0].name}, {paths[1].name} … {paths[-1].name}."
    source = replace(
        first,
        name=name,
        count=int(ends[-1]),
        dtype=np.result_type(*{part.dtype for part in parts}),
        image=image,
        response=Response(lambda index: image(index, True), converts, said) if said else None,
        angles_deg=None,
        notes=(note, *first.notes),
        warnings=first.warnings + (() if pages_allowed else _gaps([pieces[path] for path in paths], paths)),
    )
    if not is_dicom:
        return _with_geometry(source, parts)
    notes = [note for note in dict.fromkeys(n for part in parts for n in part.notes) if note not in source.notes]
    doubts = [
        doubt for doubt in dict.fromkeys(w for part in parts for w in part.warnings) if doubt not in source.warnings
    ]
    joined = _joined_runs(parts, name) if not pages_allowed and first.count > 1 else ()
    return _with_geometry(source.saying(*notes[:_MOST_SAID], warnings=(*doubts[:_MOST_SAID], *joined)), parts)


def _with_geometry(source: Source, parts: list[Source]) -> Source:
    """With the angles and the lengths that its files state."""
    words = {
        "pixel_size": "pixel's width",
        "source_to_detector": "distance from source to detector",
        "source_to_axis": "distance from source to axis",
    }
    stated = {what: np.array([getattr(p.instrument, key) for p in parts], dtype=float) for key, what in words.items()}
    (width, far, near), doubts = agreed(stated, source.name)
    if width:
        source = source.measuring(width, width * (source.instrument.pixel_aspect or 1), far, near)
    source = source.saying(warnings=doubts)
    angles = [part.angles_deg for part in parts if part.angles_deg is not None]
    if not angles:
        return source
    # A gantry's angles start again at 360°.
    return source.with_angles(np.unwrap(np.concatenate(angles), period=360), "the frames' headers")


def _joined_runs(parts: list[Source], name: str) -> tuple[str, ...]:
    """A C-arm puts several runs in one series. They are one scan only if each goes on where the last one ended."""
    angles = [part.angles_deg for part in parts if part.angles_deg is not None]
    if len(angles) < len(parts):
        return (f"The {len(parts)} files in {name} were joined, though each may be a run of its own. If so, name one.",)
    for before, after, part in zip(angles, angles[1:], parts[1:], strict=False):
        step, jump = np.median(np.diff(before)), (after[0] - before[-1] + 180) % 360 - 180
        if np.ptp(before) > 350 or not (0 < jump * step < 3 * step**2 and (after[-1] - after[0]) * step > 0):
            raise InputError(
                f"{name} holds several runs, which are never joined: the angles of {Path(part.name).name} do not "
                "follow those of the file before. Name one file."
            )
    return ()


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
