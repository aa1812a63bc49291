"""Basin hopping, for a density with a ring of zeros.

Near the paper's bound on beta the leptokurtic density falls to zero on a ring. No descent takes a
row across it, so each way of having the rows inside and outside is a maximum of its own. With the
shapes held back the ring fills in and rows can cross, and then the shapes are let go again.
"""

import torch
from torch import Tensor

from torch_plr._stats.optimize.elliptical import EllipticalProblem, Parameters
from torch_plr._stats.optimize.problem import Budget, Solution, select
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.tolerances import SAME_MAXIMUM

# How far short of the upper bound shapes are held, as shares of the way down to the smooth limit.
_HELD_BACK = (1.0, 0.5, 0.25, 0.1)
# The sizes of the perturbations, in standard errors of each parameter.
_FIRST_SIZES, _LATER_SIZES = (0.0, 0.7, 2.0), (0.4, 0.8, 1.5)
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 8, 2


def hop(
    problem: EllipticalProblem, start: Solution, budget: Budget, is_thorough: bool
) -> list[Solution]:
    """Rounds of new starts around the best maximum so far, if a shape is beyond its smooth limit.

    `start` is a batch of one. It and the results have estimates as their state.
    """
    best, loss = problem.parameters(start.state), float(start.loss)
    smooth = best.shape_parameters.new_tensor(
        problem.family.smooth_shape_limits(best.means.shape[-1])
    )
    rounds: list[Solution] = []
    generator, idle = torch.Generator().manual_seed(0), 0
    while len(rounds) < (_MOST_ROUNDS if is_thorough else 1) and idle < _MOST_IDLE_ROUNDS:
        if not (best.shape_parameters > smooth).any():
            break
        plan = [
            (share, size)
            for size in (_LATER_SIZES if rounds else _FIRST_SIZES)
            for share in _HELD_BACK
        ]
        shares, sizes = best.shape_parameters.new_tensor(plan if is_thorough else plan[:1]).unbind(
            1
        )
        starts = _perturbed(problem, select(best, [0] * len(shares)), sizes, generator)
        for stage in (1.0, 0.3):
            limits = torch.lerp(best.limits, smooth, stage * shares[:, None, None])
            starts = starts._replace(
                shape_parameters=starts.shape_parameters.minimum(limits), limits=limits
            )
            brief = budget._replace(tolerance=0.1, most=min(budget.most, 25))
            starts = problem.solve(starts, brief).state
        ends = problem.solve(starts._replace(limits=best.limits.expand_as(starts.limits)), budget)
        rounds.append(ends._replace(state=problem.estimates(ends.state)))
        lowest, index = (value.item() for value in ends.loss.min(0))
        idle = 0 if lowest < loss - SAME_MAXIMUM else idle + 1
        if lowest < loss:
            best, loss = select(ends.state, [int(index)]), lowest
        if float(ends.loss.max()) < loss + SAME_MAXIMUM:  # All came back: there is one maximum.
            break
    return rounds


def _perturbed(
    problem: EllipticalProblem, state: Parameters, sizes: Tensor, generator: torch.Generator
) -> Parameters:
    members = torch.arange(len(sizes), device=sizes.device)
    variance = problem.evaluate(state, members).preconditioner.nan_to_num(0, 0)
    noise = torch.randn(variance.shape, generator=generator, dtype=variance.dtype, device="cpu")
    step = (noise.to(variance) * variance.sqrt() * sizes.unsqueeze(-1)).clamp(-0.5, 0.5)
    return problem.retract(state, step, by_cayley)[0]
