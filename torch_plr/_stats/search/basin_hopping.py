"""Search across the maxima of a density that has a trough.

Near the paper's bound on beta the leptokurtic density falls to zero on a ring. No climb takes a
row across it, so each way of having the rows inside and outside is a maximum of its own. With the
shapes held back the ring fills in and rows can cross, and then the shapes are let go again.
"""

import torch
from torch import Tensor

from torch_plr._stats.optimize.batched import Budget, Ends
from torch_plr._stats.optimize.elliptical import Factored, FactoredProblem

# How far short of the upper bound shapes are held, as shares of the way down to the smooth limit.
_HELD_BACK = (1.0, 0.5, 0.25, 0.1)
# The jolts, in standard errors of each parameter.
_FIRST_JOLTS, _LATER_JOLTS = (0.0, 0.7, 2.0), (0.4, 0.8, 1.5)
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 8, 2
_GAIN = 1e-3


def smooth_limits(problem: FactoredProblem, state: Factored) -> Tensor | None:
    """The family's, if some shape of `state` lies beyond them."""
    limits = problem.family.smooth_shape_limits(state.means.shape[-1])
    if limits is None or not (state.shapes > state.shapes.new_tensor(limits)).any():
        return None
    return state.shapes.new_tensor(limits)


def hops(
    problem: FactoredProblem, best: Factored, loss: float, budget: Budget, is_thorough: bool
) -> list[Ends]:
    """Rounds of new starts around the best maximum so far, which is a batch of one."""
    rounds: list[Ends] = []
    generator, idle = torch.Generator().manual_seed(0), 0
    while len(rounds) < (_MOST_ROUNDS if is_thorough else 1) and idle < _MOST_IDLE_ROUNDS:
        smooth = smooth_limits(problem, best)
        if smooth is None:
            break
        jolts = _LATER_JOLTS if rounds else _FIRST_JOLTS
        plan = [(share, jolt) for jolt in jolts for share in _HELD_BACK]
        shares, sizes = best.shapes.new_tensor(plan if is_thorough else plan[:1]).unbind(1)
        starts = _jolted(problem, best.select([0] * len(shares)), sizes, generator)
        for stage in (1.0, 0.3):
            limits = torch.lerp(best.limits, smooth, stage * shares[:, None, None])
            starts = starts._replace(shapes=starts.shapes.minimum(limits), limits=limits)
            brief = budget._replace(tolerance=0.1, most=min(budget.most, 25))
            starts = Factored(*problem.solve(starts, brief).state)
        ends = problem.solve(starts._replace(limits=best.limits.expand_as(starts.limits)), budget)
        rounds.append(ends)
        lowest, index = (value.item() for value in ends.loss.min(0))
        idle = 0 if lowest < loss - _GAIN else idle + 1
        if lowest < loss:
            best, loss = Factored(*ends.state).select([int(index)]), lowest
        if float(ends.loss.max()) < loss + _GAIN:  # All came back: there is one maximum here.
            break
    return rounds


def _jolted(
    problem: FactoredProblem, state: Factored, sizes: Tensor, generator: torch.Generator
) -> Factored:
    members = torch.arange(len(sizes), device=sizes.device)
    variance = problem.slopes(state, members).variance.nan_to_num(0, 0)
    noise = torch.randn(variance.shape, generator=generator, dtype=variance.dtype, device="cpu")
    step = (noise.to(variance) * variance.sqrt() * sizes.unsqueeze(-1)).clamp(-0.5, 0.5)
    return Factored(*problem.move(state, step, members)[0])
