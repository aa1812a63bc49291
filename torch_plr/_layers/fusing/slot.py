"""Where a fused pass leaves a layer its share of the kernel's result."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Supply(NamedTuple):
    """The kernel's orthonormal columns `q`, and what they were made from."""

    q: Tensor
    parameter: Tensor
    version: Any
    is_compiled: bool


class Slot:
    """Empty outside a fused pass. `fill` makes a supply that has been put off until it is read."""

    def __init__(self) -> None:
        self.supply: Supply | None = None
        self.fill: Callable[[], None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Slot, ()
