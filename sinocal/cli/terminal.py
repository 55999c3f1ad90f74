"""What the user sees: progress on a terminal, and warnings and errors without a traceback."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from sinocal.support.errors import SinocalError, SinocalWarning
from sinocal.support.progress import shown_by


def run(app: Callable[[], object]) -> None:
    """Run the command, and turn sinocal's errors into a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), shown_by(_progress_bar) if sys.stderr.isatty() else nullcontext():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SinocalWarning)
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        try:
            app()
        except SinocalError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(error.exit_status)
        except MemoryError:
            print("Error: the scan does not fit in memory. Bin or crop it, or use a larger machine.", file=sys.stderr)
            sys.exit(2)


def _progress_bar(items: Iterable[Any], description: str, total: int) -> Iterator[Any]:
    from rich.console import Console
    from rich.progress import track

    yield from track(items, description, total=total, console=Console(stderr=True), transient=True)


def warn(messages: Iterable[str]) -> None:
    """Print warnings."""
    sys.stdout.flush()
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def tell(notes: Iterable[str]) -> None:
    """Print what was decided."""
    for note in notes:
        print(f"Note: {note}")


def wrote(folder: Path, *names: str) -> None:
    """Say where the files are."""
    print(f"Wrote {', '.join(name for name in names if (folder / name).exists())} in {folder}")
