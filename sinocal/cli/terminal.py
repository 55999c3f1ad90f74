"""What the user sees: progress on a terminal, and warnings and errors without a traceback."""

import atexit
import gc
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO, cast

from sinocal.cli.progress import Stages
from sinocal.support.aside import forking
from sinocal.support.errors import SinocalError, SinocalWarning
from sinocal.support.printable import printable
from sinocal.support.progress import shown_by

_OBJECTS_PER_COLLECTION = 20_000
# A shell adds this to the number of the signal that ended a command.
_SIGNALLED = 128


class _Plain:
    """A stream that writes no control character but the newline, whoever prints to it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(printable(text, "\n"))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def run(app: Callable[[], object]) -> None:
    """Run the command, and turn sinocal's errors into a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    stages = Stages(sys.stderr)
    with (
        forking(),
        _unwinding_on_termination(),
        _telling_notes(),
        _collecting_seldom(),
        warnings.catch_warnings(),
        shown_by(stages) if sys.stderr.isatty() else nullcontext(),
        redirect_stdout(cast(TextIO, _Plain(sys.stdout))),
        redirect_stderr(cast(TextIO, _Plain(sys.stderr))),
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SinocalWarning)
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        try:
            with closing(stages):
                app()
        except SinocalError as error:
            lines = f"Error: {error}", *getattr(error, "__notes__", ())
            print(*map(printable, lines), sep="\n", file=sys.stderr)
            sys.exit(error.exit_status)
        except MemoryError:
            print("Error: the scan does not fit in memory. Bin or crop it, or use a larger machine.", file=sys.stderr)
            sys.exit(2)


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """SIGTERM ends the command as Ctrl-C does: its workers stop, and its scratch folders go."""
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNALLED + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell([record.getMessage()])


@contextmanager
def _telling_notes() -> Iterator[None]:
    """Print what the verbs log."""
    log, handler = logging.getLogger("sinocal"), _Notes()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Searching all that is imported for garbage, again and again and once more at the exit, takes a tenth of a run."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(_skip_last_collections)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _skip_last_collections() -> None:
    # HDF5 crashes at the exit if a virtual dataset is still open, as it is while garbage holds it.
    if "h5py" in sys.modules:
        gc.collect()
    gc.freeze()


def warn(messages: Iterable[str]) -> None:
    """Print warnings."""
    sys.stdout.flush()
    for message in messages:
        print(f"Warning: {printable(message)}", file=sys.stderr)


def tell(notes: Iterable[str]) -> None:
    """Print what was decided."""
    for note in notes:
        print(f"Note: {printable(note)}")


def wrote(folder: Path, *names: str) -> None:
    """Say where the files are."""
    print(f"Wrote {', '.join(name for name in names if (folder / name).exists())} in {printable(str(folder))}")
