"""Threads for work that spends its time in NumPy, within the limit that the environment sets."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this only wait for the interpreter's lock.
_MOST_THREADS = 4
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


def streamed(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results in order, with only a few in memory at once."""
    count = min(threads(), len(items))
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


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """All results, in order."""
    return list(streamed(work, items))
