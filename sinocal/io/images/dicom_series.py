"""Which of a folder's DICOM files are the views: one series, without the reports and scouts beside it."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from sinocal.io.images.dicom_header import Header
from sinocal.io.images.files import reading
from sinocal.io.paths import used
from sinocal.support.errors import InputError
from sinocal.support.progress import tracked

_MOST_LISTED = 8


@dataclass(frozen=True)
class _File:
    """`kind` tells apart the images that one series may mix: scouts, screenshots, and the two planes of a biplane."""

    path: Path
    frames: int
    uid: str
    number: str
    description: str
    kind: str


def listed_files(index: Path) -> list[Path]:
    """The files that a DICOMDIR lists and that are there. A disc's names may be shown in lower case."""
    with reading(index), warnings.catch_warnings(action="ignore"):
        records = Header(used(index)).top.get("DirectoryRecordSequence") or ()
        names = [name for record in records if (name := record.get("ReferencedFileID"))]
    paths = []
    for name in (Path(name) if isinstance(name, str) else Path(*name) for name in names):
        if not name.is_absolute() and ".." not in name.parts:
            paths += [path for spelt in (name, str(name).lower()) if used(path := index.parent / spelt).is_file()][:1]
    return paths


def reference_series(paths: list[Path], name: str) -> tuple[list[Path], list[str]]:
    """The files of flats or darks, with warnings. Each exposure may be a series of its own."""
    groups = _grouped(_images(paths, name)[0])
    taken = [group for group in groups if not (_is_picture(group) or "Secondary Capture" in group[0].kind)] or groups
    doubts = []
    if aside := [group for group in groups if group not in taken]:
        doubts.append(f"Of the DICOM series in {name}, scouts and screenshots were left out: {_listing(aside)}.")
    if len({_frames(group) for group in taken}) > 1:
        doubts.append(
            f"The DICOM series in {name} differ in length, but were averaged: {_listing(taken)}. "
            "If some hold other images, select the right ones with a glob in quotes."
        )
    return [file.path for group in taken for file in group], doubts


def one_series(paths: list[Path], name: str, choice: str | None) -> tuple[list[Path], list[str], list[str]]:
    """The files of the series, with notes and warnings on the others. `choice` is its number, description or UID."""
    files, notes = _images(paths, name)
    doubts = []
    singles = [file for file in files if file.frames == 1]
    # Some anonymisers give every file a fresh UID, and then only the numbers tell the series apart.
    if len({file.uid for file in singles}) == len(singles) > max(2, 2 * len({file.number for file in singles}) - 1):
        files = [replace(file, uid="") if file.frames == 1 else file for file in files]
        doubts.append(f"Each image in {name} has a series UID of its own, so the series were told by their numbers.")
    groups = _grouped(files)
    if choice is not None:
        if not (chosen := [group for group in groups if _is_named(group[0], choice)]):
            raise InputError(f"{name} has no DICOM series '{choice}'. Give --dataset one of these: {_listing(groups)}.")
    elif len(groups) > 2 and all(_frames(group) == 1 for group in groups) and len({f.kind for f in files}) == 1:
        chosen = groups = [files]
        doubts.append(f"Each image in {name} is a DICOM series of its own. They were taken as the views of one scan.")
    else:
        chosen = groups
    main = max(chosen, key=lambda group: (not _is_picture(group), _frames(group)))
    rivals = [group for group in chosen if group is main or not _is_minor(group, main)]
    if len(rivals) > 1:
        numbered = len({group[0].number for group in rivals}) == len(rivals)
        way = "its number" if numbered else "its UID"
        remedy = f"--dataset and {way}, or " if len({(g[0].uid, g[0].number) for g in rivals}) > 1 else ""
        raise InputError(
            f"{name} holds {len(rivals)} DICOM series, which are never joined: {_listing(rivals, not numbered)}. "
            f"Choose one with {remedy}a glob in quotes."
        )
    if aside := [group for group in groups if group is not main]:
        left_out = f"Of the DICOM series in {name}, {_listing([main])} was read. Left out: {_listing(aside)}."
        (doubts if choice is None else notes).append(left_out)
    return [file.path for file in main], notes, doubts


def _images(paths: list[Path], name: str) -> tuple[list[_File], list[str]]:
    """The files that hold images, and a note on the others."""
    found = {path: _look(path) for path in tracked(paths, "Sorting series", len(paths))}
    if not (files := [file for file in found.values() if file]):
        raise InputError(f"{name} holds DICOM files, but none has an image. Name the folder of the views.")
    others = _some([path.name for path, file in found.items() if not file])
    return files, [f"DICOM files without an image, such as reports, were left out: {others}."] if others else []


def _look(path: Path) -> _File | None:
    with reading(path), warnings.catch_warnings(action="ignore"):
        header = Header(used(path))
        if not header.has_image():
            return None
        uid, number, description = (
            "" if (value := header.stated(keyword)) is None else str(value)
            for keyword in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
        )
        marks = str(header.stated("ImageType"))
        kinds = [mark.lower() for mark in ("LOCALIZER", "SCREEN", "BIPLANE A", "BIPLANE B") if mark in marks]
        return _File(path, header.count, uid, number, description, ", ".join([header.kind.name, *kinds]))


def _grouped(files: list[_File]) -> list[list[_File]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.uid, file.number, file.kind, file.frames > 1].append(file)
    return list(groups.values())


def _is_named(file: _File, choice: str) -> bool:
    return choice.strip().lower() in {file.uid, file.number, file.description.lower()} - {""}


def _frames(group: list[_File]) -> int:
    return sum(file.frames for file in group)


def _is_picture(group: list[_File]) -> bool:
    return "localizer" in group[0].kind or "screen" in group[0].kind


def _is_minor(group: list[_File], main: list[_File]) -> bool:
    """Whether these are scouts or screenshots beside a scan, and no scan themselves."""
    few = _frames(group) <= (5 if "Secondary Capture" in group[0].kind else 2) and 2 * _frames(group) < _frames(main)
    return few or (_is_picture(group) and not _is_picture(main) and _frames(group) < _frames(main))


def _listing(groups: list[list[_File]], with_uids: bool = False) -> str:
    def described(group: list[_File]) -> str:
        first, frames = group[0], _frames(group)
        title = first.uid if with_uids or not first.number else first.number
        about = [first.description and repr(first.description), f"{frames} image{'s' * (frames > 1)}"]
        return f"series {title} ({', '.join(filter(None, about))}, from {first.path.name})"

    return _some([described(group) for group in groups])


def _some(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + (", …" if len(items) > _MOST_LISTED else "")
