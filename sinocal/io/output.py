"""Writing results so that nothing is lost: whole files or none, and never over an input."""

import csv
import io
import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from sinocal.errors import InputError


class Output:
    """A folder that is to receive the files `names`, none of which may be one of the `inputs`."""

    def __init__(self, folder: Path, names: Sequence[str], inputs: Iterable[object] = ()) -> None:
        self.folder, self.names = folder, names
        paths = [Path(item) for item in inputs if isinstance(item, str | Path)]
        for target, path in itertools.product((folder / name for name in names), paths):
            if _same(target, path):
                raise InputError(f"Writing {target} would overwrite the input {path}. Choose another --out.")
            joins_frames = _same(folder, path) or (not os.path.exists(path) and target.match(str(path)))  # noqa: PTH110
            if joins_frames and target.suffix in (".tif", ".png"):
                raise InputError(f"{target} would land among the frames of {path}. Choose another --out.")
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder. Choose another --out.")

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A scratch folder whose files replace the earlier ones once the block has written them all.

        The first of `names` vouches for the rest, so it leaves first and arrives last. If the block fails,
        the earlier files are renamed so that they cannot pass for this run's.
        """
        scratch = None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=".sinocal-", dir=self.folder))
            yield scratch
            written = sorted(scratch.iterdir(), key=lambda path: path.name == self.names[0])
            for path in written:
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            if len(written) > 1:
                (self.folder / self.names[0]).unlink(missing_ok=True)
            self.set_aside(set(self.names) - {path.name for path in written})
            for path in written:
                path.replace(self.folder / path.name)
        except OSError as error:
            self.set_aside(self.names)
            raise InputError(
                f"Cannot write to {self.folder}: {error.strerror or error}. Free some space, or choose another --out."
            ) from error
        except Exception:
            self.set_aside(self.names)
            raise
        finally:
            if scratch is not None:
                shutil.rmtree(scratch, ignore_errors=True)

    def set_aside(self, names: Iterable[str]) -> None:
        """Keep earlier files as NAME.previous.EXT, or NAME.previous-2.EXT and so on where that is taken."""
        present = [path for name in names if os.path.isfile(path := self.folder / name)]  # noqa: PTH113
        for count in itertools.count(1):
            tag = "previous" if count == 1 else f"previous-{count}"
            kept = [path.with_suffix(f".{tag}{path.suffix}") for path in present]
            if not any(path.exists() for path in kept):
                break
        for path, new in zip(present, kept, strict=True):
            try:
                path.rename(new)
            except OSError:
                # A folder that cannot be changed has already failed the run with its own message.
                continue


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
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value
