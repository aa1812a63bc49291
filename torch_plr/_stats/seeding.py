"""Random draws that a seed repeats on every device, and that leave the global generator alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import torch


def check_seed(seed: Any) -> None:
    if seed is not None and not (isinstance(seed, Integral) and abs(int(seed)) < 2**63):
        raise ValueError(f"Expected seed to be a whole number or None. Got {seed!r}.")


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Make the CPU's draws inside the block follow `seed`, and restore its generator afterwards.

    Draw on the CPU, and then move the result. If `seed` is None, the draws come from the global
    generator and advance it.
    """
    check_seed(seed)
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(int(seed))
        yield
