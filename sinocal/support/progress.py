"""Progress of long loops. Silent unless the command line has installed a display."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Display = Callable[[Iterable[Any], str, int], Iterable[Any]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def tracked(items: Iterable[Item], description: str, total: int) -> Iterable[Item]:
    """Yield `items`, advancing the display, if there is one."""
    display = _display.get()
    return items if display is None else display(items, description, total)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send the progress of everything inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
