"""Finish one solution by `torch.optim.LBFGS` on the PLR map, in rounds.

Each round takes new coordinates around the best point so far, in units of standard errors, where
the Hessian is near the identity whatever the units of the data. A round ends before it has gone far
enough for those to be out of date.
"""

import math
from contextlib import suppress
from itertools import chain, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.optimize.problem import (
    Budget,
    Point,
    Problem,
    Solution,
    State,
    Status,
    largest,
)
from torch_plr._stats.optimize.retractions import by_plr
from torch_plr._stats.tolerances import RELATIVE_ROUNDING

# The iterations of each round. A problem that outlasts the short ones needs a long history.
_SHORT_ROUNDS, _LONG_ROUND = [10] * 2 + [20] * 2 + [40] * 40, 160
_LONGEST_MOVE = 0.25
_MOST_IDLE_ROUNDS = 4
# On ill-conditioned data, rounding can end all progress a little short of the tolerance.
_STALL_ALLOWANCE = 100


def finish(
    problem: Problem, state: State, budget: Budget, n_values: float
) -> tuple[Solution, float]:
    """Take a batch of one to the tolerance. Also return its largest gradient, in standard errors.

    The loss is a sum over `n_values` numbers, which tells how large its rounding is.
    """
    run = _Run(problem, state, budget)
    start_loss, status, norm = run.point.loss, Status.NOT_FINITE, math.nan
    idle, lowest_loss, lowest_norm = 0, math.inf, math.inf
    for length in chain(_SHORT_ROUNDS, repeat(_LONG_ROUND)):
        loss = float(run.point.loss)
        norm = float(largest(run.point.gradient * run.point.preconditioner.sqrt()))
        if not math.isfinite(loss + norm):
            break
        rounding = RELATIVE_ROUNDING * (abs(loss) + n_values)
        idle = 0 if loss < lowest_loss - rounding or norm < 0.9 * lowest_norm else idle + 1
        lowest_loss, lowest_norm = min(lowest_loss, loss), min(lowest_norm, norm)
        is_stalled = idle == _MOST_IDLE_ROUNDS
        if norm <= budget.tolerance * (_STALL_ALLOWANCE if is_stalled else 1):
            status = Status.CONVERGED
            break
        if run.is_spent or is_stalled:
            status = Status.OUT_OF_EVALUATIONS if run.is_spent else Status.STALLED
            break
        _Round(run, rounding).iterate(length, caution=0.1**idle)
    solution = Solution.at(run.state, run.point.loss, status)
    return solution._replace(
        n_evaluations=solution.n_evaluations + run.count, start_loss=start_loss
    ), norm


class _Run:
    """Keeps the best state so far, and counts the evaluations."""

    def __init__(self, problem: Problem, state: State, budget: Budget) -> None:
        self.problem, self.budget, self.count = problem, budget, 0
        self._members = torch.zeros(1, dtype=torch.long, device=state[0].device)
        self.state, self.point = state, self.evaluate(state)

    @property
    def is_spent(self) -> bool:
        return self.count >= self.budget.max_evaluations

    def evaluate(self, state: State) -> Point:
        self.count += 1
        self.budget.on_evaluations(1)
        return self.problem.evaluate(state, self._members)


class _EndRoundError(Exception):
    """Leaves `LBFGS.step`, which can neither stop on our terms nor recover from NaN."""


class _Trial(NamedTuple):
    """A point that a round has tried. `change` is its loss less that at the round's origin."""

    coordinates: Tensor
    change: float
    gradient: Tensor


class _Round:
    """One run of L-BFGS, in coordinates around the best state so far.

    A trial's gradient is in its own local coordinates. Those agree with the origin's to first
    order, and the two gradients vanish together.
    """

    def __init__(self, run: _Run, rounding: float) -> None:
        self._run, self._rounding, self._origin = run, rounding, run.state
        self._scales = run.point.preconditioner[0].sqrt()
        gradient = run.point.gradient[0] * self._scales
        self._coordinates = torch.zeros_like(gradient)
        self._best = self._latest = _Trial(torch.zeros_like(gradient), 0.0, gradient)

    def iterate(self, length: int, caution: float) -> None:
        """Take up to `length` iterations. The first is Fisher scoring's step, times `caution`."""
        gradient = self._best.gradient
        # torch shortens its first step to 1 / |gradient|_1, which the numerator undoes. The
        # denominator keeps that step from moving any parameter by more than 1.
        longest = float(largest(gradient * self._scales))
        first_rate = caution * max(1.0, float(gradient.abs().sum())) / max(1.0, longest)
        optimizer = torch.optim.LBFGS(
            [self._coordinates],
            tolerance_grad=0,
            tolerance_change=0,
            history_size=40,
            line_search_fn="strong_wolfe",
        )
        with suppress(_EndRoundError):
            for rate, iterations in ((first_rate, 1), (1.0, length - 1)):
                settings = {"lr": rate, "max_iter": iterations, "max_eval": 2 * iterations + 20}
                optimizer.param_groups[0].update(settings)
                optimizer.step(self._closure)

    @torch.no_grad()
    def _closure(self) -> float:
        """Give torch the loss and gradient at its coordinates, reusing a trial if one is there."""
        known = (t for t in (self._latest, self._best) if t.coordinates.equal(self._coordinates))
        self._latest = next(known, None) or self._try(self._coordinates.clone())
        self._coordinates.grad = self._latest.gradient
        return self._latest.change

    def _try(self, coordinates: Tensor) -> _Trial:
        """Evaluate at `coordinates`, keep the state if it is the best, and end the round if due."""
        run, wanted = self._run, coordinates * self._scales
        if run.is_spent:
            raise _EndRoundError
        state, (step,) = run.problem.retract(self._origin, wanted.unsqueeze(0), by_plr)
        point, is_clamped = run.evaluate(state), step != wanted
        gradient = (point.gradient[0] * self._scales).masked_fill_(is_clamped, 0)
        gain, norm = float(run.point.loss - point.loss), float(largest(gradient))
        if not math.isfinite(norm + gain):
            raise _EndRoundError
        if abs(gain) < self._rounding:
            # The loss has run out of digits before the gradient has: integrate that instead.
            move = coordinates - self._best.coordinates
            integral = -float((gradient + self._best.gradient) @ move) / 2
            gain = integral if abs(integral) < self._rounding else gain
        trial = _Trial(coordinates, self._best.change - gain, gradient)
        if gain > 0:
            self._best, run.state, run.point = trial, state, point
            # A bound is a kink, which the next round removes by freezing the parameter.
            if norm <= run.budget.tolerance or largest(step) > _LONGEST_MOVE or is_clamped.any():
                raise _EndRoundError
        return trial
