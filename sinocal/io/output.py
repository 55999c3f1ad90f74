"""Writing results so that nothing is lost: whole files or none, and never over an input."""

import csv
import fnmatch
import io
import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sinocal.support.errors import InputError
from sinocal.support.printable import printable


@contextmanager
def staged(
    out: str | os.PathLike[str] | None, names: Sequence[str], inputs: Iterable[object] = ()
) -> Iterator[Path | None]:
    """A scratch folder whose files replace those in `out` once the block has written them all. None without `out`.

    `names` are the files that the block may write, and none may be among the `inputs`. The first vouches for
    the rest, so it leaves first and arrives last. If the block fails, the earlier files are renamed so that they
    cannot pass for this run's.
    """
    if out is None:
        yield None
        return
    folder, scratch = Path(out), None
    _protect(folder, names, [Path(item) for item in inputs if isinstance(item, str | os.PathLike)])
    is_new = not os.path.lexists(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".sinocal-", dir=folder))
        yield scratch
        written = sorted(scratch.iterdir(), key=lambda path: path.name == names[0])
        for path in written:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        set_aside(folder, set(names) - {path.name for path in written})
        if len(written) > 1:
            (folder / names[0]).unlink(missing_ok=True)
        for path in written:
            path.replace(folder / path.name)
    except OSError as error:
        set_aside(folder, names)
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Free some space, or choose another --out."
        ) from error
    except Exception:
        set_aside(folder, names)
        raise
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()


def _protect(folder: Path, names: Sequence[str], inputs: list[Path]) -> None:
    for target, path in itertools.product((folder / name for name in names), inputs):
        if _same(target, path):
            raise InputError(f"Writing {target} would overwrite the input {path}. Choose another --out.")
        in_glob = fnmatch.fnmatch(os.path.abspath(target), os.path.abspath(path)) and _same(folder, path.parent)
        if (
            (in_glob or _same(folder, path))
            and target.suffix in (".tif", ".png")
            and not (path / "calibration.json").is_file()
        ):
            raise InputError(f"{target} would land among the frames of {path}. Choose another --out.")
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file, not a folder. Choose another --out.")


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Keep earlier files as NAME.previous.EXT, or NAME.previous-2.EXT and so on where that is taken."""
    present = [folder / name for name in names if os.path.isfile(folder / name)]
    for count in itertools.count(1):
        tag = "previous" if count == 1 else f"previous-{count}"
        kept = [path.with_suffix(f".{tag}{path.suffix}") for path in present]
        if not any(path.exists() for path in kept):
            break
    for path, new in zip(present, kept, strict=True):
        # A folder that cannot be changed has already failed the run with its own message.
        with suppress(OSError):
            path.rename(new)


def _same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with plain newlines. A file name that is not valid Unicode survives as escapes."""
    path.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def csv_text(columns: Mapping[str, Iterable[object]]) -> str:
    """A table with a header. Unknown numbers are empty, and text cannot turn into a spreadsheet formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(map(_cell, column) for column in columns.values()), strict=True))
    return buffer.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return "'" * value.startswith(("=", "+", "-", "@")) + printable(value)
    return value
