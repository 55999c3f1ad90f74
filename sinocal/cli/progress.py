"""The stages that are under way, drawn on a terminal and wiped when they end."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, TextIO

from sinocal.support.progress import Advance

if TYPE_CHECKING:
    from rich.progress import Progress


class Stages:
    """A line for each stage, under the one that it is part of."""

    def __init__(self, terminal: TextIO) -> None:
        self._terminal, self._lock = terminal, threading.Lock()

    @cached_property
    def _lines(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        return Progress(
            *columns, console=Console(file=self._terminal), transient=True, refresh_per_second=4, redirect_stdout=False
        )

    @contextmanager
    def __call__(self, description: str, steps: int | None) -> Iterator[Advance]:
        with self._lock:
            lines = self._lines
            task = lines.add_task("  " * len(lines.tasks) + description, total=None if steps == 1 else steps)
            lines.start()
        try:
            yield partial(lines.advance, task)
        finally:
            with self._lock:
                lines.remove_task(task)
                if not lines.tasks:
                    lines.stop()

    def close(self) -> None:
        """An error can leave a loop's stage open."""
        if "_lines" in vars(self):
            self._lines.stop()
