"""The one fitting loop: rounds of L-BFGS, with the chart rebased and rescaled in between."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.fitting.chart import Chart
from torch_plr._stats.fitting.objectives import Evaluation, Objective
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.structures import Structure

# Early rounds are short, because the scales change fast. Hard problems then keep their history.
_ROUND_LENGTHS = (10, 10, 20, 20, 40, 40, 80, 80, 160)
_MOST_IDLE_ROUNDS = 4
# On ill-conditioned data, rounding can end all progress a little short of the tolerance.
_STALL_ALLOWANCE = 100
_RELATIVE_ROUNDING = 1e-13


class Summit(NamedTuple):
    """Where a climb ended. `trouble` says why, if that is not a maximum."""

    estimate: Estimate
    loss: float
    trouble: str | None


@dataclass
class Climber:
    weights: Tensor
    tolerance: float
    max_evaluations: int
    on_evaluation: Callable[[], None]

    def climb(
        self, objective: Objective, family: Family, structure: Structure, start: Estimate
    ) -> Summit:
        self._objective, self._budget = objective, self.max_evaluations
        point = self.evaluate(start)
        if not math.isfinite(point.loss):
            return Summit(start, math.inf, "the likelihood is not finite at the starting values")
        idle = 0
        for length in chain(_ROUND_LENGTHS, repeat(_ROUND_LENGTHS[-1])):
            chart = Chart(point.estimate, family, structure, self.weights, objective.is_profiled)
            chart.freeze_pressed_shapes(point.gradient)
            slope = chart.slope_at_origin(point.gradient)
            steepness = _steepness(slope)
            is_stalled = idle == _MOST_IDLE_ROUNDS
            if steepness <= self.tolerance * (_STALL_ALLOWANCE if is_stalled else 1):
                return Summit(point.estimate, point.loss, None)
            if self._budget <= 0 or is_stalled or not math.isfinite(steepness):
                break
            reached = _Round(self, chart, point, slope).run(length, caution=0.1**idle)
            idle = idle + 1 if reached is point else 0
            point = reached
        return Summit(point.estimate, point.loss, self._diagnosis(point, start, steepness))

    def evaluate(self, estimate: Estimate) -> Evaluation:
        self._budget -= 1
        self.on_evaluation()
        return self._objective(estimate)

    def _diagnosis(self, point: Evaluation, start: Estimate, steepness: float) -> str:
        state = f"the largest scaled gradient is {steepness:.1e}, above {self.tolerance:g}"
        logs = point.estimate.log_eigenvalues
        if logs.min() < start.log_eigenvalues.min() + math.log(1e-12):
            return (
                f"an eigenvalue is collapsing to zero, so the likelihood is unbounded ({state}). "
                "Look for tied rows or a very small group, or use shrinkage"
            )
        if self._budget <= 0:
            return (
                f"max_evaluations={self.max_evaluations} was reached ({state}). Raise it, or "
                "continue with start=result"
            )
        return (
            f"no step improves the likelihood ({state}). Raise the tolerance, rescale the "
            "columns, or check that the family's density is smooth and finite"
        )


class _EndRoundError(Exception):
    """Leaves `LBFGS.step`, which can neither stop on our terms nor recover from NaN."""


class _Trial(NamedTuple):
    coordinates: Tensor
    change: float
    slope: Tensor


class _Round:
    def __init__(self, climber: Climber, chart: Chart, point: Evaluation, slope: Tensor) -> None:
        self._climber, self._chart, self._point = climber, chart, point
        self._coordinates = torch.zeros_like(slope)
        self._best = self._latest = _Trial(torch.zeros_like(slope), 0.0, slope)
        self._frozen = chart.shape_scales == 0
        entries = float(climber.weights.sum()) * point.estimate.means.shape[1]
        self._rounding = _RELATIVE_ROUNDING * (abs(point.loss) + entries)

    def run(self, length: int, caution: float) -> Evaluation:
        """The best point that `length` iterations reach."""
        slope = self._best.slope
        # torch shortens its first step to 1 / |slope|_1, where ours should be Fisher scoring's.
        longest = float((slope * self._chart.scales).abs().max())
        first_rate = caution * max(1.0, float(slope.abs().sum())) / max(1.0, longest)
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
        return self._point

    def _closure(self) -> float:
        known = (t for t in (self._latest, self._best) if t.coordinates.equal(self._coordinates))
        self._latest = next(known, None) or self._try(self._coordinates.clone())
        self._coordinates.grad = self._latest.slope
        return self._latest.change

    def _try(self, coordinates: Tensor) -> _Trial:
        if self._climber._budget <= 0:
            raise _EndRoundError
        estimate, pull_back = self._chart.at(coordinates)
        point = self._climber.evaluate(estimate)
        slope = pull_back(point.gradient)
        steepness, gain = _steepness(slope), self._point.loss - point.loss
        if not math.isfinite(steepness + gain):
            raise _EndRoundError
        if abs(gain) < self._rounding:
            # The loss has run out of digits before the gradient has: integrate that instead.
            step = coordinates - self._best.coordinates
            integral = -float((slope + self._best.slope) @ step) / 2
            gain = integral if abs(integral) < self._rounding else gain
        trial = _Trial(coordinates, self._best.change - gain, slope)
        if gain > 0:
            self._best, self._point = trial, point
            # A bound is a kink, which the next round removes by freezing the parameter.
            hit_bound = (self._chart.on_bound(estimate.shapes) & ~self._frozen).any()
            if steepness <= self._climber.tolerance or hit_bound:
                raise _EndRoundError
        return trial


def _steepness(slope: Tensor) -> float:
    return float(slope.abs().max()) if len(slope) else 0.0
