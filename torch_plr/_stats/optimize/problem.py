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
    """What a problem knows about a state: its loss, with first and rough second derivatives."""

    loss: Tensor  # (batch,)
    gradient: Tensor  # (batch, n)
    preconditioner: Tensor  # (batch, n): each coordinate's inverse information. Zero freezes it.


class Problem(Protocol):
    def evaluate(self, state: State, members: Tensor) -> Point:
        """Evaluate a state, which may hold only part of the batch that the loop began with.

        `members` holds their places in that batch, in rising order.
        """

    def retract(self, state: State, step: Tensor, rotate: Rotate) -> tuple[State, Tensor]:
        """Return the state after a step, and the step as far as bounds allowed it."""


class Budget(NamedTuple):
    """When a loop stops, and whom it tells of its progress."""

    tolerance: float  # The largest gradient at convergence, in standard errors.
    max_evaluations: int  # The most evaluations for each member.
    on_evaluations: Callable[[int], object] = lambda _: None  # Is given each number just made.


class Status(IntEnum):
    """Why a member stopped. Where two reasons hold, the later one is reported."""

    CONVERGED = 0
    OUT_OF_EVALUATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    COLLAPSED = 4  # A group of a mixture has too few rows, or is closing in on some.
    ON_TIES = 5  # Most rows of a mixture are in groups that are closing in on tied values.


# A member that ended in one of these ways has no estimate worth keeping.
FAILURES = (Status.NOT_FINITE, Status.COLLAPSED, Status.ON_TIES)


class Solution(NamedTuple):
    """Where each member of a batch ended.

    All but the `state` are (batch,). `status` holds values of `Status`, and a loss that is not
    finite is held as infinity.
    """

    state: State
    loss: Tensor
    status: Tensor
    n_evaluations: Tensor
    start_loss: Tensor

    @staticmethod
    def at(state: State, loss: Tensor, status: Status = Status.CONVERGED) -> "Solution":
        """Wrap a state that took no iterations, with `status` wherever its loss is finite."""
        loss = loss.nan_to_num(torch.inf, torch.inf, torch.inf)
        statuses = torch.where(loss.isfinite(), int(status), int(Status.NOT_FINITE))
        return Solution(state, loss, statuses, torch.zeros_like(statuses), loss)

    @property
    def size(self) -> int:
        return len(self.loss)

    def select(self, members: Any) -> "Solution":
        state, *rest = self
        return Solution(select(state, members), *(part[members] for part in rest))

    def best_index(self) -> int:
        """Return the place of the first member whose loss ties with the lowest."""
        return int((self.loss <= self.loss.min() + SAME_LOSS).byte().argmax())

    def best(self) -> "Solution":
        """Return the best member, as a batch of one."""
        index = self.best_index()
        return self.select(slice(index, index + 1))

    def distinct(self, within: float = SAME_LOSS) -> "Solution":
        """Keep the members that have not failed, best first, and one of any losses this close."""
        losses, statuses = self.loss.tolist(), self.status.tolist()
        usable = [index for index, status in enumerate(statuses) if status not in FAILURES]
        kept: list[int] = []
        for index in sorted(usable, key=lambda index: losses[index]):
            if not kept or losses[index] - losses[kept[-1]] > within:
                kept.append(index)
            elif index < kept[-1] and losses[index] - losses[kept[-1]] <= SAME_LOSS:
                kept[-1] = index  # Of two that tie, the earlier: rounding must not choose.
        return self.select(torch.tensor(kept, dtype=torch.long).to(self.loss.device))


def select(state: State, members: Any) -> State:
    """Index every tensor of a named tuple along the batch."""
    return type(state)(*(part[members] for part in state))


def concatenated(states: Sequence[State]) -> State:
    """Join named tuples of tensors along the batch."""
    return type(states[0])(*map(torch.cat, zip(*states, strict=True)))


def chosen(is_new: Tensor, new: State, old: State) -> State:
    """Take each member from `new` where `is_new` (batch,) is true, and otherwise from `old`."""
    parts = []
    for new_part, old_part in zip(new, old, strict=True):
        if new_part is old_part:
            parts.append(new_part)
        else:
            mask = is_new.view(-1, *[1] * (new_part.ndim - 1))
            parts.append(torch.where(mask, new_part, old_part))
    return type(new)(*parts)


def joined(solutions: Sequence[Solution]) -> Solution:
    """Concatenate solutions into one batch."""
    if len(solutions) == 1:
        return solutions[0]
    states, *rest = zip(*solutions, strict=True)
    return Solution(concatenated(states), *map(torch.cat, rest))


def largest(values: Tensor) -> Tensor:
    """Return the largest magnitude along the last dimension, or 0 if that is empty."""
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)
