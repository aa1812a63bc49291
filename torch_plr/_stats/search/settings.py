"""The options that every way of fitting shares."""

from dataclasses import dataclass
from numbers import Integral, Real

from torch_plr._stats.tolerances import CONVERGED

TOLERANCE = CONVERGED
MAX_EVALUATIONS = 5000


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that steer the search, checked. `n_starts=None` lets it choose."""

    shrinkage: float = 0.0
    n_starts: int | None = None
    tolerance: float = TOLERANCE
    max_evaluations: int = MAX_EVALUATIONS

    def __post_init__(self) -> None:
        if not (isinstance(self.shrinkage, Real) and 0 <= float(self.shrinkage) < 1):
            raise ValueError(f"Expected shrinkage from 0 to below 1. Got {self.shrinkage!r}.")
        if not (isinstance(self.tolerance, Real) and self.tolerance > 0):
            raise ValueError(f"Expected a positive tolerance. Got {self.tolerance!r}.")
        _check_count("max_evaluations", self.max_evaluations)
        if self.n_starts is not None:
            _check_count("n_starts", self.n_starts)


def _check_count(name: str, count: int) -> None:
    if not (isinstance(count, Integral) and count >= 1):
        raise ValueError(f"Expected {name} to be a whole number from 1. Got {count!r}.")
