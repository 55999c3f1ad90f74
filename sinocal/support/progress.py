"""Progress of stages and long loops. Silent unless the command line has installed a display."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Advance = Callable[[], None]
# From a stage's description and its number of steps, if that is known: a block that shows it while it lasts.
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def stage(description: str, steps: int | None = None) -> Iterator[Advance]:
    """Show a block or a function as a stage, within those under way. It gives a function to call after each step."""
    display = _display.get()
    with nullcontext(lambda: None) if display is None else display(description, steps) as advance:
        yield advance


def tracked(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Yield `items` as the steps of a stage."""
    with stage(description, total) as advance:
        for item in items:
            yield item
            advance()


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send the progress of everything inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
