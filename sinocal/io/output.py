"""Writing results so that nothing is lost.

A run writes into a scratch folder, and then moves whole files into place. It replaces only the files that sinocal
wrote for the same scan. Its other files are kept under another name, and any file of the user's stops the run.
"""

import fnmatch
import itertools
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sinocal.io.ledger import LEDGER, ledger_text, own_files
from sinocal.support.errors import InputError, SinocalWarning

_log = logging.getLogger("sinocal")


class WriteError(InputError):
    """The system did not let a file be written or moved."""


class Output:
    """One run's files. `names` are those that it may write. The first of them leaves first, and arrives last."""

    def __init__(self, folder: Path, names: Sequence[str], scratch: Path) -> None:
        self.folder = folder
        self._names = names
        self._scratch = scratch
        self._scan: str | None = None
        self._committed = False

    def begin(self, scan: str) -> None:
        """The input has been read, and `scan` is its digest. From here on, a failure withdraws the earlier result."""
        self._scan = scan

    @contextmanager
    def path(self, name: str) -> Iterator[Path]:
        """Where to write one of the files."""
        with writing(self.folder):
            yield self._scratch / name

    def write(self, name: str, content: str | bytes) -> None:
        with self.path(name) as path:
            path.write_bytes(_encoded(content))

    def commit(self) -> None:
        """Move what has been written into place. The first commit takes the whole earlier result out of the way."""
        assert self._scan is not None
        new = sorted(self._scratch.iterdir(), key=lambda path: path.name == self._names[0])
        if not new:
            return
        with writing(self.folder):
            for path in new:
                _flush(path)
        try:
            earlier = own_files(self.folder, [path.name for path in new] if self._committed else self._names)
            kept = _rename([self.folder / name for name in earlier], self.folder, "previous")
            replace_file(self.folder / LEDGER, ledger_text(self.folder, new, self._scan))
            for path in new:
                path.replace(self.folder / path.name)
        except (OSError, InputError) as error:
            raise self._blocked(error) from error
        self._committed = True
        for (name, scan), path in zip(earlier.items(), kept, strict=True):
            if scan == self._scan:
                with suppress(OSError):
                    path.unlink()
            else:
                _log.info(f"The earlier {name} was kept as {path.name}.")

    def _blocked(self, error: OSError | InputError) -> WriteError:
        """Save the new files under other names, and say what stood in their way."""
        cause = str(error)
        if isinstance(error, OSError):
            name = Path(error.filename or self._names[0]).name
            cause = f"Cannot replace {self.folder / name}: {error.strerror}. Close any program that has it open."
        with writing(self.folder):
            saved = _rename(sorted(self._scratch.iterdir()), self.folder, "new")
        return WriteError(f"{cause} This run's files were saved as {', '.join(path.name for path in saved)}.")

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Commit the result, and then the pictures that the block writes. Their failure costs only them."""
        self.commit()
        try:
            yield
            self.commit()
        except Exception as error:
            warning = f"The pictures could not be made, but the other files are complete. The cause: {error!r}"
            warnings.warn(warning, SinocalWarning, stacklevel=5)

    def withdraw(self) -> None:
        """After a failure: withdraw the earlier result, if the input has been read."""
        if self._scan is not None and not self._committed:
            withdraw(self.folder, self._names)


@contextmanager
def staged(
    out: str | os.PathLike[str] | None,
    names: Sequence[str],
    *,
    images: Iterable[object] = (),
    files: Iterable[object] = (),
) -> Iterator[Output | None]:
    """An `Output`, which is committed when the block ends. None without `out`.

    `images` and `files` are the run's inputs. Bad input and an interrupt leave the earlier result as it is.
    """
    if out is None:
        yield None
        return
    folder = Path(out)
    with writing(folder):
        _require_room(folder, names, _paths(images), _paths(files))
    with _scratch_in(folder) as scratch:
        output = Output(folder, names, scratch)
        try:
            yield output
            output.commit()
        except Exception as error:
            if isinstance(error, WriteError) or not isinstance(error, InputError):
                output.withdraw()
            raise


def replace_file(path: Path, text: str) -> None:
    """Write one file whole, or not at all. The caller has made sure that any earlier one is sinocal's."""
    with _scratch_in(path.parent) as scratch, writing(path):
        new = scratch / path.name
        new.write_bytes(_encoded(text))
        _flush(new)
        new.replace(path)


def withdraw(folder: Path, names: Sequence[str]) -> None:
    """Keep a result under other names, so that it cannot pass for that of a run that failed."""
    # That run has a message of its own.
    with suppress(OSError, InputError):
        if (folder / names[0]).exists():
            _rename([folder / name for name in own_files(folder, names)], folder, "previous")


def _rename(paths: Sequence[Path], folder: Path, word: str) -> list[Path]:
    """To NAME.word.EXT in the folder, or NAME.word-2.EXT and so on where one of those is taken."""
    for count in itertools.count(1):
        tag = word if count == 1 else f"{word}-{count}"
        targets = [folder / f"{path.stem}.{tag}{path.suffix}" for path in paths]
        if not any(map(os.path.lexists, targets)):
            break
    for path, target in zip(paths, targets, strict=True):
        path.rename(target)
    return targets


def remove_scratch(folder: Path, process: int) -> None:
    """Clear up after a process that was killed."""
    for scratch in folder.glob(f".sinocal-{process}-*"):
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    is_new = not os.path.lexists(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".sinocal-{os.getpid()}-", dir=folder))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the system's errors into a `WriteError`."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"Cannot write to {place}: {error.strerror or error}. Free some space, or choose another --out."
        ) from error


def _paths(inputs: Iterable[object]) -> list[Path]:
    return [Path(item) for item in inputs if isinstance(item, str | os.PathLike)]


def _require_room(folder: Path, names: Sequence[str], images: list[Path], files: list[Path]) -> None:
    """Refuse before any work if an output would replace an input or a file of the user's, or join a scan's frames."""
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file, not a folder. Choose another --out.")
    targets = [folder / name for name in names]
    for target, path in itertools.product(targets, images + files):
        if _same(target, path):
            raise InputError(f"Writing {target} would overwrite the input {path}. Choose another --out.")
    for target, path in itertools.product(targets, images):
        in_glob = _same(folder, path.parent) and fnmatch.fnmatch(target.name, path.name)
        if target.suffix in (".tif", ".png") and (in_glob or _same(folder, path)):
            raise InputError(f"{target} would land among the frames of {path}. Choose another --out.")
    own_files(folder, names)


def _same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def _encoded(content: str | bytes) -> bytes:
    """A file name that is not valid Unicode survives as escapes."""
    return content.encode("utf-8", errors="backslashreplace") if isinstance(content, str) else content


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
