"""Many scans at once, each into a folder of its own. It imports no NumPy, so workers start sooner."""

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sinocal import __version__
from sinocal.api.batch_job import RECORD, Job, Row, earlier_row, write_record
from sinocal.api.batch_summary import NOT_RUN, SUMMARY, update_summary
from sinocal.api.batch_workers import in_processes, on_cluster
from sinocal.io.ledger import read_object
from sinocal.io.output import WriteError, writing
from sinocal.io.paths import matching_paths, stamp
from sinocal.support.errors import InputError
from sinocal.support.printable import printable
from sinocal.support.progress import tracked
from sinocal.support.threads import cores

_FILE_OPTIONS = ("start", "rig", "flat", "dark", "mask", "angles")
# Fewer single images than this are sinograms, and no views of one scan.
_LEAST_FRAMES = 8


def run_batch(
    inputs: Sequence[str], out: Path, options: dict[str, Any], workers: int | None, scheduler: str | None
) -> list[Row]:
    """Calibrate what is not done yet, and keep summary.csv up to date. `options` are those of `calibrate`."""
    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError("--workers must be 1 or more, and is for the local pool: a cluster has its own.")
    options = {
        k: str(Path(v).absolute()) if k in _FILE_OPTIONS and v and matching_paths(v) else v for k, v in options.items()
    }
    names = {os.path.abspath(name): name for text in inputs for name in _expanded(text)}
    # A summary.csv of the user's stops the batch before any work.
    update_summary(out, [])
    folders = _claimed_folders(list(names), out.absolute())
    jobs = [Job(source, folder, options, _fingerprint(source, options)) for source, folder in folders.items()]
    rows: dict[str, Row] = {}

    def enter(job: Job, result: Row) -> Row:
        labels = {"input": printable(names[job.source]), "status": printable(result["status"])}
        rows[job.source] = result | labels | {"folder": job.folder.name}
        return rows[job.source]

    for job in jobs:
        enter(job, earlier_row(job) or {"status": NOT_RUN})
    update_summary(out, list(rows.values()))
    if waiting := [job for job in jobs if "skipped" not in rows[job.source]]:
        finished = in_processes(waiting, workers or cores()) if scheduler is None else on_cluster(waiting, scheduler)
        with closing(finished):
            for job, result in tracked(finished, "Calibrating", len(waiting)):
                # A spreadsheet may hold the summary open for a while.
                with suppress(WriteError):
                    update_summary(out, [enter(job, result)])
        update_summary(out, list(rows.values()))
    return list(rows.values())


def _expanded(text: str) -> list[str]:
    """The scans that a pattern names, where no shell has expanded it. A pattern of frames stays one scan."""
    paths = [] if os.path.exists(text) else matching_paths(text)
    if len(paths) >= _LEAST_FRAMES and not any(path.is_dir() for path in paths):
        from sinocal.io.images.files import open_file

        with suppress(InputError):
            some = [open_file(path, among_frames=True) for path in (paths[0], paths[len(paths) // 2], paths[-1])]
            if {(part.count, part.shape) for part in some} == {(1, some[0].shape)}:
                return [text]
    return [str(path) for path in paths] or [text]


def _claimed_folders(sources: list[str], out: Path) -> dict[str, Path]:
    """A scan's own name where that is unique and free, and else with a hash of its path."""
    stems = {source: _stem(source) for source in sources}
    uses = Counter(stem.lower() for stem in stems.values())
    folders = {}
    for source, stem in stems.items():
        plain = out / stem
        hashed = out / f"{stem}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:8]}"
        is_unique = uses[stem.lower()] == 1 and stem != SUMMARY and not hashed.exists()
        is_own = read_object(plain / RECORD).get("input") == source
        folders[source] = plain if is_own or (is_unique and _claim(plain, source)) else hashed
    return folders


def _stem(source: str) -> str:
    path = Path(source).parent if re.search(r"[*?]", Path(source).name) else Path(source)
    return re.sub(r"[^\w.+-]", "_", path.name if path.is_dir() else path.stem).strip(".")[:100] or "scan"


def _claim(folder: Path, source: str) -> bool:
    """Only one process can make a folder, so a batch that runs beside this one takes another."""
    with writing(folder.parent):
        try:
            folder.mkdir()
        except FileExistsError:
            return False
    write_record(folder, source)
    return True


def _stamps(text: str) -> list[object]:
    try:
        return [(str(path), stamp(path)) for path in matching_paths(text)]
    except InputError:
        return []


def _fingerprint(source: str, options: dict[str, Any]) -> str:
    """Changes with the version, the options, and the size or times of any file that the result depends on."""
    files = [_stamps(text) for text in (source, *(options.get(name) for name in _FILE_OPTIONS)) if text]
    return hashlib.sha256(json.dumps([__version__, options, files], sort_keys=True).encode()).hexdigest()
