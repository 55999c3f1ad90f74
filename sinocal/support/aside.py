"""Work in plain Python, done on another core while this process goes on.

That takes a fork, which only the command may risk: it knows all its threads, and a library does not.
"""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from sinocal.support.threads import threads

Result = TypeVar("Result")

_may_fork = ContextVar("may_fork", default=False)


@contextmanager
def forking() -> Iterator[None]:
    """Allow it within the block."""
    token = _may_fork.set(True)
    try:
        yield
    finally:
        _may_fork.reset(token)


@contextmanager
def aside(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Gives a function that waits for the result. The `work` must read no open file, and show no progress.

    If the other process cannot be had or fails, this one does the work, and meets any error itself.
    """
    if not (_may_fork.get() and sys.platform == "linux" and threads() > 1):
        yield work
        return
    import multiprocessing

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)

    def send() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        ours.close()
        with suppress(Exception):
            theirs.send(work())

    def result() -> Result:
        try:
            return ours.recv()
        except (EOFError, OSError):
            return work()

    process = context.Process(target=send, daemon=True)
    with theirs, suppress(OSError):
        process.start()
    try:
        yield result
    finally:
        ours.close()
        if process.pid:
            process.kill()
            process.join()
