"""A folder or glob of frames, in the order that their names imply."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from sinocal.io.images.dicom_start import is_dicom_file
from sinocal.io.images.files import open_file
from sinocal.io.images.numbering import Numbering, numbering
from sinocal.io.paths import matching_paths
from sinocal.io.source import Response, Source, agreed
from sinocal.model import Stored
from sinocal.support.arrays import Floats, monotonic
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked

# Beside about as many frames of an earlier group, those of a later one are previews.
_FRAME_SUFFIXES = ((".tif", ".tiff"), (".dcm", ".dicom", ".ima"), (".mrc",), (".png",), (".bmp",), (".jpg", ".jpeg"))
_ROLES = {
    "flat": re.compile(r"(?<![a-z])(flat|white|open_?beam)(s|_?fields?)?(?![a-z])|^flat"),
    "dark": re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])|^dark"),
}
_MOST_SAID = 3
_DAY = 86_400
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
    """The frames of that `role`, "view", "flat", "dark" or "mask", as one source. `series` chooses among DICOM's."""
    given, paths = paths, frame_paths(paths)
    if not paths:
        folders = [path.name for path in given if path.name[0] != "." and path.is_dir()][:5]
        raise InputError(
            f"{name} holds no TIFF, DICOM, MRC, PNG, BMP or JPEG frames. Name the folder of frames, or the scan's file."
            + f" Its folders include {', '.join(folders)}; those of flats and darks go to --flat and --dark."
            * bool(folders)
        )
    named = named_frames(paths, role != "view")
    lost = _unrecognised(given, paths)
    if role != "view":
        return _references(named.get(role) or paths, name).saying(warnings=lost)
    views = sorted(set(paths) - {*named["flat"], *named["dark"]})
    if not views:
        raise InputError(f"{name} holds only flats and darks, by their names. Name the folder of the views.")
    flat, dark = (_series(named[k], f"the {k}s in {name}", pages_allowed=True) if named[k] else None for k in _ROLES)
    if is_dicom_file(views[0]):
        from sinocal.io.images.dicom_series import one_series

        views, notes, doubts = one_series(views, name, series)
        source = _series(views, name, pages_allowed=False, is_dicom=True).saying(*notes, warnings=tuple(doubts))
    else:
        source = open_file(views[0]) if _one_ome_set(views, name) else _series(views, name, pages_allowed=False)
        source = without_dataset(source, series)
    return replace(source, flat=flat or source.flat, dark=dark or source.dark).saying(warnings=lost)


def without_dataset(source: Source, dataset: str | None) -> Source:
    """With a warning, if a part was asked for of an input that has none."""
    doubt = f"--dataset was ignored, since {source.name} is neither an HDF5 file nor a folder of DICOM series."
    return source if dataset is None else source.saying(warnings=(doubt,))


def _references(paths: list[Path], name: str) -> Source:
    """Flats or darks, with warnings only on which files they are: their angles and lengths do not matter."""
    doubts: list[str] = []
    if is_dicom_file(paths[0]):
        from sinocal.io.images.dicom_series import reference_series

        paths, doubts = reference_series(paths, name)
    return replace(_series(paths, name, pages_allowed=True), warnings=tuple(doubts))


def _unrecognised(given: list[Path], frames: list[Path]) -> tuple[str, ...]:
    """A warning for files named like the frames. Without a suffix, one that is cut short cannot be told as DICOM."""
    patterns = {path: re.sub(r"\d[\d.]*", "0", path.name) for path in given}
    usual = {patterns[path] for path in frames}
    lost = sorted(path.name for path in set(given) - set(frames) if patterns[path] in usual and not path.is_dir())
    if not lost:
        return ()
    more = f" and {len(lost) - 1} more" if len(lost) > 1 else ""
    return (f"Named like the frames, but cut short or no image, and so left out: {lost[0]}{more}. Check the copy.",)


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
    numbers, by = numbering([pieces[path] for path in paths], _references_beside(paths[0])), ""
    if len({header.rank for header in headers.values()} - {None}) == len(paths):
        paths.sort(key=lambda path: headers[path].rank or 0)
        numbers = Numbering(np.array([headers[path].rank for path in paths], dtype=float))
    else:
        timed = _by_time(headers)
        if not pages_allowed:
            _refuse_strangers(paths, pieces, name, are_timed=bool(timed))
        if timed and timed != paths:
            paths, by = timed, " That is the order of their times, not of their names."
            numbers = None
    shape, first = Counter(header.shape for header in headers.values()).most_common(1)[0][0], headers[paths[0]]
    for path in paths:
        if (other := headers[path].shape) != shape:
            raise InputError(
                f"{path} is {other[0]} × {other[1]} pixels, but the other frames are {shape[0]} × {shape[1]}. "
                "Move it out of the folder, or select the views with a glob."
            )
    ends = np.cumsum([headers[path].count for path in paths])
    gaps = () if pages_allowed or numbers is None else numbers.warnings(paths)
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
    spans = {part.response.span if part.response else None for part in parts}
    span = spans.pop() if len(spans) == 1 else None
    note = f"The {len(paths)} files were read in the order {paths[0].name}, {paths[1].name} … {paths[-1].name}.{by}"
    source = replace(
        first,
        name=name,
        count=int(ends[-1]),
        dtype=np.result_type(*{part.dtype for part in parts}),
        image=image,
        response=Response(lambda index: image(index, True), converts, said, span) if said else None,
        angles_deg=None,
        notes=(note, *first.notes),
        warnings=first.warnings + gaps,
        steps=numbers.steps if numbers and gaps and ends[-1] == len(paths) else None,
    )
    if not is_dicom:
        return _with_angles(_with_lengths(source, parts), parts)
    notes = [note for note in dict.fromkeys(n for part in parts for n in part.notes) if note not in source.notes]
    doubts = [
        doubt for doubt in dict.fromkeys(w for part in parts for w in part.warnings) if doubt not in source.warnings
    ]
    if said and not all(part.response for part in parts):
        doubts.insert(
            0, f"Only some files in {name} say how their values follow the beam. The rest are taken as intensities."
        )
    joined = _joined_runs(_runs(parts), name)
    source = _with_lengths(source.saying(*notes[:_MOST_SAID], warnings=(*doubts[:_MOST_SAID], *joined)), parts)
    if first.count > 1:
        return _with_angles(source, parts)
    from sinocal.io.images.dicom_geometry import with_arm

    return with_arm(source, *_arm(parts), "the frames' headers")


def _references_beside(frame: Path) -> list[Path]:
    """The flats and darks in its folder, also those that a glob leaves out."""
    return [path for named in named_frames(matching_paths(str(frame.parent))).values() for path in named]


def _by_time(headers: dict[Path, Source]) -> list[Path]:
    """The files in the order of their times, if each has its own."""
    moments = {header.moment: path for path, header in headers.items() if header.moment is not None}
    if len(moments) < len(headers):
        return []
    times = sorted(moments)
    # Where the date is missing or stands still, midnight shows as a pause of most of a day.
    pause = int(np.argmax(np.diff(times))) + 1
    if times[0] // _DAY == times[-1] // _DAY and times[pause] - times[pause - 1] > _DAY / 2:
        times = times[pause:] + times[:pause]
    return [moments[time] for time in times]


def _with_lengths(source: Source, parts: list[Source]) -> Source:
    """With the lengths that its files state."""
    words = {
        "pixel_size": "pixel's width",
        "source_to_detector": "distance from source to detector",
        "source_to_axis": "distance from source to axis",
    }
    stated = {what: np.array([getattr(p.instrument, key) for p in parts], dtype=float) for key, what in words.items()}
    (width, far, near), doubts = agreed(stated, source.name)
    if width:
        source = source.measuring(width, width * (source.instrument.pixel_aspect or 1), far, near)
    return source.saying(warnings=doubts)


def _with_angles(source: Source, parts: list[Source]) -> Source:
    angles = [part.angles_deg for part in parts if part.angles_deg is not None]
    if not angles:
        return source
    # A gantry's angles start again at 360°.
    return source.with_angles(np.unwrap(np.concatenate(angles), period=360), "the frames' headers")


def _arm(frames: list[Source]) -> tuple[Floats, Floats]:
    """The primary and the secondary angles of single frames, and NaN where there is none."""
    primary = [None if frame.angles_deg is None else frame.angles_deg[0] for frame in frames]
    return np.array(primary, dtype=float), np.array([frame.secondary_deg for frame in frames], dtype=float)


def _runs(parts: list[Source]) -> list[list[Source]]:
    """The files of each sweep. Those of single frames share an acquisition, or count their instances anew."""
    if parts[0].count > 1:
        return [[part] for part in parts]
    angles = _run_angles(parts)
    if angles is not None and np.ptp(angles) <= 360 and monotonic(angles):
        return [parts]
    ranks: Counter[int | None] = Counter()
    acquisitions, rounds = defaultdict(list), defaultdict(list)
    for part in parts:
        ranks[part.rank] += 1
        acquisitions[part.acquisition].append(part)
        rounds[ranks[part.rank]].append(part)
    # Either number may just as well be the same in every frame, or count them.
    sweeps = ([run for run in runs.values() if len(run) > 2] for runs in (acquisitions, rounds))
    return next((runs for runs in sweeps if len(runs) > 1), [parts])


def _run_angles(run: list[Source]) -> Floats | None:
    if run[0].count > 1:
        return run[0].angles_deg
    known = [np.unwrap(angles, period=360) for angles in _arm(run) if np.isfinite(angles).all() and np.ptp(angles)]
    return max(known, key=np.ptp, default=None)


def _joined_runs(runs: list[list[Source]], name: str) -> tuple[str, ...]:
    """A C-arm puts several runs in one series. They are one scan only if each goes on where the last one ended."""
    angles = [known for run in runs if (known := _run_angles(run)) is not None]
    remedy = "Name one file." if runs[0][0].count > 1 else "Select one with a glob in quotes."
    if len(angles) < len(runs) > 1:
        return (f"The {len(runs)} runs in {name} were joined, though each may be a scan. If so, {remedy.lower()}",)
    for before, after, run in zip(angles, angles[1:], runs[1:], strict=False):
        step, jump = np.median(np.diff(before)), (after[0] - before[-1] + 180) % 360 - 180
        if np.ptp(before) > 350 or not (0 < jump * step < 3 * step**2 and (after[-1] - after[0]) * step > 0):
            raise InputError(
                f"{name} holds several runs, which are never joined: the angles from {Path(run[0].name).name} on do "
                f"not follow those before. {remedy}"
            )
    return ()


def _refuse_strangers(paths: list[Path], pieces: dict[Path, list[str]], name: str, *, are_timed: bool) -> None:
    """A preview or a second series among numbered frames would pass for views."""
    patterns = {path: tuple(part.rstrip("-+") for part in pieces[path][::2]) for path in paths}
    usual, count = Counter(patterns.values()).most_common(1)[0]
    strangers = [path for path in paths if patterns[path] != usual]
    # Frames that have times may have random names.
    if strangers and count > 2 and not (are_timed and 2 * len(set(patterns.values())) > len(paths)):
        example = next(path for path in paths if patterns[path] == usual)
        raise InputError(
            f"{name} mixes {strangers[0].name} with frames named like {example.name}, so the views are unclear. "
            "Move the other images out, or select the views with a glob in quotes."
        )
    if not are_timed and (repeated := [(a, b) for a, b in pairwise(paths) if pieces[a] == pieces[b]]):
        raise InputError(
            f"{repeated[0][0]} and {repeated[0][1].name} are the same frame twice. Select one kind with a glob."
        )
