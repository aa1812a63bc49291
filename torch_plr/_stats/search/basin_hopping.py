"""Basin hopping, for a density with a ring of zeros.

Near the paper's bound on beta the leptokurtic density falls to zero on a ring. No descent takes a
row across it, so each way of having the rows inside and outside is a maximum of its own. With the
shape parameters held back the ring fills in and rows can cross, and then they are let go again.
"""

import torch
from torch import Tensor

from torch_plr._stats.optimize.elliptical import EllipticalProblem, Parameters
from torch_plr._stats.optimize.problem import Budget, Solution, select
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.tolerances import SAME_MAXIMUM

# How far short of their upper bound the shape parameters are held, as shares of the way down to
# the smooth limit. The hold is eased in stages, which multiply these shares.
_HELD_BACK = (1.0, 0.5, 0.25, 0.1)
_STAGES = (1.0, 0.3)
# The sizes of the perturbations, in standard errors of each parameter.
_FIRST_SIZES, _LATER_SIZES = (0.0, 0.7, 2.0), (0.4, 0.8, 1.5)
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 8, 2


def hop(
    problem: EllipticalProblem, start: Solution, budget: Budget, is_thorough: bool
) -> list[Solution]:
    """Run rounds of new starts around the best maximum so far, and return where each ended.

    Nothing is done unless a shape parameter is beyond its smooth limit. If the search is not
    thorough, it is one round of one start. `start` is a batch of one. It and the results have
    estimates as their state.
    """
    best, best_loss = problem.parameters(start.state), float(start.loss)
    d = best.means.shape[-1]
    smooth = best.shape_parameters.new_tensor(problem.family.smooth_shape_limits(d))
    generator = torch.Generator().manual_seed(0)
    rounds: list[Solution] = []
    n_idle = 0
    for _ in range(_MOST_ROUNDS if is_thorough else 1):
        if not (best.shape_parameters > smooth).any():
            break
        plan = _plan(is_first=not rounds, is_thorough=is_thorough)
        shares, sizes = best.shape_parameters.new_tensor(plan).unbind(1)
        starts = _perturbed(problem, select(best, [0] * len(plan)), sizes, generator)
        ends = _solve_held_back(problem, starts, smooth, shares, budget)
        rounds.append(ends._replace(state=problem.estimates(ends.state)))

        lowest = ends.loss.min(0)
        loss = float(lowest.values)
        n_idle = 0 if loss < best_loss - SAME_MAXIMUM else n_idle + 1
        if loss < best_loss:
            best, best_loss = select(ends.state, [int(lowest.indices)]), loss
        all_came_back = float(ends.loss.max()) < best_loss + SAME_MAXIMUM
        if all_came_back or n_idle == _MOST_IDLE_ROUNDS:
            break
    return rounds


def _plan(is_first: bool, is_thorough: bool) -> list[tuple[float, float]]:
    """For each start of a round: the share by which it is held back, and its perturbation."""
    sizes = _FIRST_SIZES if is_first else _LATER_SIZES
    if not is_thorough:
        return [(_HELD_BACK[0], sizes[0])]
    return [(share, size) for size in sizes for share in _HELD_BACK]


def _perturbed(
    problem: EllipticalProblem, state: Parameters, sizes: Tensor, generator: torch.Generator
) -> Parameters:
    """Move each member by normal noise, of `sizes` (batch,) standard errors in each coordinate."""
    members = torch.arange(len(sizes), device=sizes.device)
    variance = problem.evaluate(state, members).preconditioner.nan_to_num(0, 0)
    noise = torch.randn(variance.shape, generator=generator, dtype=variance.dtype, device="cpu")
    step = (noise.to(variance) * variance.sqrt() * sizes.unsqueeze(-1)).clamp(-0.5, 0.5)
    moved, _ = problem.retract(state, step, by_cayley)
    return moved


def _solve_held_back(
    problem: EllipticalProblem, state: Parameters, smooth: Tensor, shares: Tensor, budget: Budget
) -> Solution:
    """Descend briefly under lowered bounds on the shape parameters, then fully under the true."""
    true_limits = state.limits
    brief = budget._replace(tolerance=0.1, max_evaluations=min(budget.max_evaluations, 25))
    for stage in _STAGES:
        limits = torch.lerp(true_limits, smooth, stage * shares[:, None, None])
        held = state._replace(
            shape_parameters=state.shape_parameters.minimum(limits), limits=limits
        )
        state = problem.solve(held, brief).state
    return problem.solve(state._replace(limits=true_limits), budget)
