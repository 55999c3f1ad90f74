"""Loops that NumPy cannot make fast. Importing this module loads numba, which takes a third of a second."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numba
from numba.core import event

from sinocal.support.progress import stage


def compiled(function: Callable[..., Any]) -> Any:
    """Compiled when it is first called, and kept on disk for later runs. It releases the interpreter's lock."""
    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder for the cache can be written to.
        return numba.njit(**options)(function)


class _Announcer(event.Listener):
    """Compiling takes seconds, so it shows as a stage. Numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._depth, self._shown = 0, ExitStack()

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._shown.enter_context(stage("Compiling, on the first run only"))
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._shown.close()


event.register("numba:compile", _Announcer())
