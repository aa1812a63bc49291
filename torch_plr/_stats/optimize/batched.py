"""L-BFGS for a batch of problems at once, each with its own history and step length.

`torch.optim.LBFGS` would see a batch as one problem, and move all at the pace of the hardest.
Every step starts from new local coordinates, in which the information is the first guess at the
curvature.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# Tensors whose first dimension is the batch.
State = tuple[Tensor, ...]

_HISTORY = 10
_LONGEST_STEP = 0.6
_BACKTRACK, _SHORTEST_RATE = 0.3, 1e-7
_RELATIVE_ROUNDING = 1e-13


class Slopes(NamedTuple):
    """A `variance`, the inverse of the information, of zero freezes its coordinate.

    No step moves a coordinate by much more than half a unit, unless its variance is above 1.
    """

    loss: Tensor
    slope: Tensor
    variance: Tensor


class Problem(Protocol):
    """`members` says which of the first batch are still being solved."""

    def slopes(self, state: State, members: Tensor) -> Slopes: ...

    def move(self, state: State, step: Tensor, members: Tensor) -> tuple[State, Tensor]:
        """The new state, and the step as far as bounds allowed it."""


class Ends(NamedTuple):
    state: State
    loss: Tensor
    start_loss: Tensor
    is_converged: Tensor
    n_evaluations: Tensor


class Budget(NamedTuple):
    """The steepness at which a problem is solved, and the most evaluations for each."""

    tolerance: float
    most: int
    on_evaluations: Callable[[int], object] = lambda _: None


@torch.no_grad()
def descend(problem: Problem, state: State, budget: Budget) -> Ends:
    members = torch.arange(len(state[0]), device=state[0].device)
    point = problem.slopes(state, members)
    budget.on_evaluations(len(members))
    start_loss = point.loss.nan_to_num(torch.inf, torch.inf, torch.inf)
    ends = Ends(
        tuple(part.clone(memory_format=torch.contiguous_format) for part in state),
        start_loss.clone(),
        start_loss,
        torch.zeros_like(members, dtype=torch.bool),
        torch.zeros_like(members),
    )
    steps = changes = point.slope.new_zeros(len(members), 0, point.slope.shape[1])
    rate = torch.ones_like(point.loss)
    for count in range(1, budget.most + 1):
        steepness = _largest(point.slope.square() * point.variance)
        goes_on = (steepness > budget.tolerance**2) & (rate > _SHORTEST_RATE)
        goes_on &= (steepness + point.loss).isfinite() & (count < budget.most)
        if not goes_on.all():
            over = (~goes_on).nonzero().flatten()
            where = members[over]
            for ended, part in zip(ends.state, state, strict=True):
                ended[where] = part[over]
            ends.loss[where] = point.loss[over].nan_to_num(torch.inf, torch.inf, torch.inf)
            ends.is_converged[where] = steepness[over] <= budget.tolerance**2
            ends.n_evaluations[where] = count
            if len(over) == len(members):
                break
            kept = goes_on.nonzero().flatten()
            members, rate, steps, changes = (t[kept] for t in (members, rate, steps, changes))
            state, point = tuple(t[kept] for t in state), Slopes(*(t[kept] for t in point))

        direction = _direction(point, steps, changes)
        length = rate / (
            _largest(direction / point.variance.clamp_min(1)) / _LONGEST_STEP
        ).clamp_min(1)
        moved, step = problem.move(state, direction * -length.unsqueeze(-1), members)
        trial = problem.slopes(moved, members)
        budget.on_evaluations(len(members))
        change = trial.slope - point.slope
        curvature = torch.linalg.vecdot(step, change)
        allowed = point.loss + _RELATIVE_ROUNDING * point.loss.abs()
        is_lower = (trial.loss <= allowed) & (trial.loss + curvature).isfinite()
        is_usable = (is_lower & (curvature > 0)).unsqueeze(-1)
        steps = torch.cat([steps[:, 1 - _HISTORY :], step.where(is_usable, 0).unsqueeze(1)], 1)
        changes = torch.cat([changes[:, 1 - _HISTORY :], change.where(is_usable, 0)[:, None]], 1)
        if is_lower.all():
            state, point, rate = moved, trial, torch.ones_like(rate)
        else:
            state = _chosen(is_lower, moved, state)
            point = Slopes(*_chosen(is_lower, trial, point))
            rate = torch.where(is_lower, 1, _BACKTRACK * rate)
    return ends


def _direction(point: Slopes, steps: Tensor, changes: Tensor) -> Tensor:
    """The two loops of L-BFGS, as two triangular solves. Pairs of zeros have no effect."""
    if not steps.shape[1]:
        return point.slope * point.variance
    is_free = point.variance > 0
    slope = (point.slope * is_free).unsqueeze(-2)
    products = steps @ changes.mT
    curvatures = products.diagonal(0, -2, -1)
    curvatures.masked_fill_(curvatures == 0, 1)
    first = torch.linalg.solve_triangular(products, (slope @ steps.mT).mT, upper=True).mT
    direction = torch.baddbmm(slope, first, changes, alpha=-1).mul_(point.variance.unsqueeze(-2))
    rest = torch.baddbmm(first * curvatures.unsqueeze(-2), direction, changes.mT, alpha=-1)
    second = torch.linalg.solve_triangular(products.mT, rest.mT, upper=False).mT
    return direction.baddbmm_(second, steps).squeeze(-2).mul_(is_free)


def _chosen(is_new: Tensor, new: State, old: State) -> State:
    return tuple(
        a if a is b else torch.where(is_new.view(-1, *[1] * (a.ndim - 1)), a, b)
        for a, b in zip(new, old, strict=True)
    )


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)
