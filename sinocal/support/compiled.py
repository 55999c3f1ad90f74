"""Loops that NumPy cannot make fast. Importing this module loads numba, which takes a third of a second."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numba
from numba.core import caching, event, serialize

from sinocal.support.progress import stage


def compiled(function: Callable[..., Any]) -> Any:
    """Compiled when it is first called, and kept on disk for later runs. It releases the interpreter's lock."""
    kernel: Any = numba.njit(nogil=True, fastmath=True, error_model="numpy")(function)
    # Numba raises if there is no folder for the cache.
    with suppress(RuntimeError):
        kernel._cache = _OptionalCache(function)
    return kernel


class _CheckedCode(caching.CompileResultCacheImpl):
    """Machine code with a checksum, since damaged code would crash the process or compute something else."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(result))
        return hashlib.sha256(code).digest(), code

    def rebuild(self, context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, code = payload
        return super().rebuild(context, pickle.loads(code)) if hashlib.sha256(code).digest() == checksum else None


class _OptionalCache(caching.FunctionCache):
    """A cache that is full or damaged only costs the time to compile."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # An empty index lets the new code be saved.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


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
