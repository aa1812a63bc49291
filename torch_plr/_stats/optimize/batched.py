"""L-BFGS for a batch of problems at once, each with its own history and step length.

`torch.optim.LBFGS` would see a batch as one problem, and move all at the pace of the hardest.
Every step starts from new local coordinates, in which the information is the first guess at the
curvature.
"""

import torch
from torch import Tensor

from torch_plr._stats.optimize.problem import (
    Budget,
    Point,
    Problem,
    Solution,
    State,
    Status,
    chosen,
    largest,
    select,
)
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.tolerances import RELATIVE_ROUNDING

_HISTORY = 10
# No step moves a coordinate further than this, unless its preconditioner is above 1.
_LONGEST_STEP = 0.6
_BACKTRACK, _SHORTEST_RATE = 0.3, 1e-7


@torch.no_grad()
def minimise(problem: Problem, state: State, budget: Budget) -> Solution:
    """Run L-BFGS on every member of `state`, until each converges, stalls or spends the budget.

    A pass makes one evaluation. A member whose loss would rise stays where it is, and tries a
    shorter step in the next pass. A member that has ended leaves the batch.
    """
    members = torch.arange(len(state[0]), device=state[0].device)
    point = problem.evaluate(state, members)
    budget.on_evaluations(len(members))
    kept_state = type(state)(*(part.clone(memory_format=torch.contiguous_format) for part in state))
    ends = Solution.at(kept_state, point.loss)
    ends = ends._replace(loss=ends.loss.clone())
    steps = changes = point.gradient.new_zeros(len(members), 0, point.gradient.shape[1])
    rate = torch.ones_like(point.loss)
    for count in range(1, budget.max_evaluations + 1):
        squared_norm = largest(point.gradient.square() * point.preconditioner)
        is_finite, is_open = (
            (squared_norm + point.loss).isfinite(),
            squared_norm > budget.tolerance**2,
        )
        goes_on = is_open & is_finite & (rate > _SHORTEST_RATE)
        if count == budget.max_evaluations or not goes_on.all():
            status = torch.where(goes_on, int(Status.OUT_OF_EVALUATIONS), int(Status.STALLED))
            status = torch.where(is_open, status, int(Status.CONVERGED))
            status = torch.where(is_finite, status, int(Status.NOT_FINITE))
            for ended, part in zip(ends.state, state, strict=True):
                ended[members] = part
            ends.loss[members] = point.loss.nan_to_num(torch.inf, torch.inf, torch.inf)
            ends.status[members], ends.n_evaluations[members] = status, count
            kept = goes_on.nonzero().flatten()
            if count == budget.max_evaluations or not len(kept):
                break
            members, rate, steps, changes = (t[kept] for t in (members, rate, steps, changes))
            state, point = select(state, kept), select(point, kept)

        direction = _direction(point, steps, changes)
        excess = largest(direction / point.preconditioner.clamp_min(1)) / _LONGEST_STEP
        length = rate / excess.clamp_min(1)
        moved, step = problem.retract(state, direction * -length.unsqueeze(-1), by_cayley)
        trial = problem.evaluate(moved, members)
        budget.on_evaluations(len(members))
        change = trial.gradient - point.gradient
        curvature = torch.linalg.vecdot(step, change)
        allowed = point.loss + RELATIVE_ROUNDING * point.loss.abs()
        is_lower = (trial.loss <= allowed) & (trial.loss + curvature).isfinite()
        is_usable = (is_lower & (curvature > 0)).unsqueeze(-1)
        steps = torch.cat([steps[:, 1 - _HISTORY :], step.where(is_usable, 0).unsqueeze(1)], 1)
        changes = torch.cat([changes[:, 1 - _HISTORY :], change.where(is_usable, 0)[:, None]], 1)
        if is_lower.all():
            state, point, rate = moved, trial, torch.ones_like(rate)
        else:
            state, point = chosen(is_lower, moved, state), chosen(is_lower, trial, point)
            rate = torch.where(is_lower, 1, _BACKTRACK * rate)
    return ends


def _direction(point: Point, steps: Tensor, changes: Tensor) -> Tensor:
    """Multiply the gradient by L-BFGS's inverse Hessian, giving (batch, n).

    `steps` and the gradient's `changes` are (batch, history, n), and pairs of zeros have no effect.
    The usual two loops are done as two triangular solves.
    """
    if not steps.shape[1]:
        return point.gradient * point.preconditioner
    is_free = point.preconditioner > 0
    gradient = (point.gradient * is_free).unsqueeze(-2)
    products = steps @ changes.mT
    curvatures = products.diagonal(0, -2, -1)
    curvatures.masked_fill_(curvatures == 0, 1)
    first = torch.linalg.solve_triangular(products, (gradient @ steps.mT).mT, upper=True).mT
    direction = torch.baddbmm(gradient, first, changes, alpha=-1).mul_(
        point.preconditioner.unsqueeze(-2)
    )
    rest = torch.baddbmm(first * curvatures.unsqueeze(-2), direction, changes.mT, alpha=-1)
    second = torch.linalg.solve_triangular(products.mT, rest.mT, upper=False).mT
    return direction.baddbmm_(second, steps).squeeze(-2).mul_(is_free)
