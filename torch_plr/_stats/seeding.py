"""Random draws that a seed repeats on every device, and that leave the global generator alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import torch

_generator: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)
_GLOBAL_GENERATOR_LOCK = threading.RLock()


def check_seed(seed: Any) -> None:
    if seed is not None and not (isinstance(seed, Integral) and abs(int(seed)) < 2**63):
        raise ValueError(f"Expected seed to be a whole number or None. Got {seed!r}.")


def generator() -> torch.Generator | None:
    """Return this thread's generator inside `seeded`, or else None, which means the global one."""
    return _generator.get()


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Give the block a private `generator` that follows `seed`. A seed of None changes nothing.

    Draw on the CPU, and then move the result.
    """
    check_seed(seed)
    with _using(generator() if seed is None else torch.Generator().manual_seed(int(seed))):
        yield


@contextmanager
def through_global_generator() -> Iterator[None]:
    """Let code that takes no generator, such as a user's, continue the draws of `seeded`.

    The global generator has the private one's state during the block, and its own again afterwards.
    Threads take turns at this, but one that draws without a seed meanwhile still interferes.
    """
    private = generator()
    if private is None:
        yield
        return
    with _GLOBAL_GENERATOR_LOCK, torch.random.fork_rng(devices=[]), _using(None):
        torch.set_rng_state(private.get_state())
        yield
        private.set_state(torch.get_rng_state())


@contextmanager
def _using(chosen: torch.Generator | None) -> Iterator[None]:
    token = _generator.set(chosen)
    try:
        yield
    finally:
        _generator.reset(token)
