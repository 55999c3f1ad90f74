"""Threads for work that spends its time in NumPy, within the limit that the environment sets."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack
from contextvars import copy_context
from functools import cached_property
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this only wait for the interpreter's lock.
_MOST_THREADS = 4
_MOST_PIXELS = 2**25
_WORKER = "sinocal-worker"


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many may work at once. OMP_NUM_THREADS limits them, and a worker starts none of its own."""
    if threading.current_thread().name.startswith(_WORKER):
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(int(asked) if asked.isdecimal() else cores(), _MOST_THREADS), 1)


class _OneBlasThread(ContextDecorator):
    """Our matrices are too small for BLAS's own threads, which only spin on the cores that ours need.

    The limit is the whole process's, so the last of several calls lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._calls, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limit.close()


one_blas_thread = _OneBlasThread()


def streamed(work: Callable[[Item], Result], items: Sequence[Item], pixels: int = 1) -> Iterator[Result]:
    """The results in order, with only a few in memory at once. Fewer threads share work on images of many `pixels`."""
    count = min(threads(), len(items), _MOST_PIXELS // pixels)
    if count <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count, _WORKER) as pool:
        pending = [pool.submit(copy_context().run, work, item) for item in items[: 2 * count]]
        for item in items[2 * count :]:
            yield pending.pop(0).result()
            pending.append(pool.submit(copy_context().run, work, item))
        while pending:
            yield pending.pop(0).result()


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], pixels: int = 1) -> list[Result]:
    """All results, in order."""
    return list(streamed(work, items, pixels))
