"""The contract between a problem and the two L-BFGS loops, and what they return.

A problem is a batch of minimisations on a manifold. Its state is a named tuple of tensors whose
first dimension is the batch. Steps and gradients are flat, (batch, n), in local coordinates around
the state that they belong to.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_plr._stats.tolerances import SAME_LOSS

State = Any
# From orthogonal matrices (..., d, d) and an angle for each pair of their columns, the new ones.
Rotate = Callable[[Tensor, Tensor], Tensor]


class Point(NamedTuple):
    """The `preconditioner` is the inverse of each coordinate's information. Zero freezes one."""

    loss: Tensor
    gradient: Tensor
    preconditioner: Tensor


class Problem(Protocol):
    def evaluate(self, state: State, members: Tensor) -> Point:
        """`members` says which of the first batch the state still holds."""

    def retract(self, state: State, step: Tensor, rotate: Rotate) -> tuple[State, Tensor]:
        """The state after a step, and the step as far as bounds allowed it."""


class Budget(NamedTuple):
    """The largest gradient at convergence, in standard errors, and each member's evaluations."""

    tolerance: float
    most: int
    on_evaluations: Callable[[int], object] = lambda _: None


class Status(IntEnum):
    CONVERGED = 0
    OUT_OF_EVALUATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    COLLAPSED = 4  # A group of a mixture has too few rows, or is closing in on some.
    ON_TIES = 5  # Most rows of a mixture are in groups that are closing in on tied values.


class Solution(NamedTuple):
    """Where each member of a batch ended. A loss that is not finite is infinite."""

    state: State
    loss: Tensor
    status: Tensor
    n_evaluations: Tensor
    start_loss: Tensor

    @staticmethod
    def at(state: State, loss: Tensor, status: Status = Status.CONVERGED) -> "Solution":
        """For a state that took no iterations."""
        loss = loss.nan_to_num(torch.inf, torch.inf, torch.inf)
        statuses = torch.where(loss.isfinite(), int(status), int(Status.NOT_FINITE))
        return Solution(state, loss, statuses, torch.zeros_like(statuses), loss)

    @property
    def size(self) -> int:
        return len(self.loss)

    def select(self, members: Any) -> "Solution":
        return Solution(select(self.state, members), *(part[members] for part in self[1:]))

    def best_index(self) -> int:
        return int((self.loss <= self.loss.min() + SAME_LOSS).byte().argmax())

    def best(self) -> "Solution":
        index = self.best_index()
        return self.select(slice(index, index + 1))

    def distinct(self, gap: float = SAME_LOSS) -> "Solution":
        """The members that have not failed, best first, and only one of any within `gap`."""
        losses, statuses, kept = self.loss.tolist(), self.status.tolist(), list[int]()
        order = sorted(range(self.size), key=lambda index: losses[index])
        for index in (each for each in order if statuses[each] < Status.NOT_FINITE):
            if not kept or losses[index] - losses[kept[-1]] > gap:
                kept.append(index)
            elif index < kept[-1] and losses[index] - losses[kept[-1]] <= SAME_LOSS:
                kept[-1] = index
        return self.select(torch.tensor(kept, dtype=torch.long).to(self.loss.device))


def select(state: State, members: Any) -> State:
    return type(state)(*(part[members] for part in state))


def chosen(is_new: Tensor, new: State, old: State) -> State:
    """For each member, its part of `new` or of `old`."""
    pairs = zip(new, old, strict=True)
    return type(new)(
        *(
            a if a is b else torch.where(is_new.view(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in pairs
        )
    )


def joined(solutions: Sequence[Solution]) -> Solution:
    if len(solutions) == 1:
        return solutions[0]
    states, *rest = zip(*solutions, strict=True)
    state = type(states[0])(*map(torch.cat, zip(*states, strict=True)))
    return Solution(state, *map(torch.cat, rest))


def largest(values: Tensor) -> Tensor:
    """The largest magnitude along the last dimension, or 0 if that is empty."""
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)
