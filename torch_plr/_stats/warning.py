"""Warn of something that makes a conclusion doubtful, and keep messages short."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

# The message and category of each warning that was held back.
Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held", default=None)
_MOST_LISTED = 12


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Raise a warning that points at the user's own line, however deep in the library it arose."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    caller, level = inspect.currentframe(), 1
    while caller is not None and caller.f_globals.get("__name__", "").startswith("torch_plr."):
        caller, level = caller.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect the library's warnings in place of raising them. Other threads are not affected."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listed(labels: Iterable[object]) -> str:
    """Write labels or names as a list for a message, cut short if there are many."""
    shown = [repr(label) for label in islice(labels, _MOST_LISTED + 1)]
    if len(shown) > _MOST_LISTED:
        shown[-1] = "..."
    return f"[{', '.join(shown)}]"
