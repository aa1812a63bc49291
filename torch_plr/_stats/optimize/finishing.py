"""The one fitting loop: rounds of L-BFGS, with the chart rebased and rescaled in between."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.chart import Chart
from torch_plr._stats.optimize.objectives import Evaluation, Objective
from torch_plr._stats.optimize.settings import Settings

# The iterations of each round, and the move of a parameter that ends it sooner because the scales
# are then out of date. A problem that outlasts the short rounds needs a long history instead.
_SHORT_ROUNDS = [(10, 0.25)] * 2 + [(20, 0.25)] * 2 + [(40, 0.25)] * 40
_LONG_ROUND = (160, math.inf)
_MOST_IDLE_ROUNDS = 4
# On ill-conditioned data, rounding can end all progress a little short of the tolerance.
_STALL_ALLOWANCE = 100
_RELATIVE_ROUNDING = 1e-13


class Summit(NamedTuple):
    """Where a climb ended. `trouble` says why, if that is not a maximum."""

    estimate: Estimate
    loss: float
    trouble: str | None
    start_loss: float = math.inf


@dataclass
class Climb:
    """One optimisation, from one start."""

    family: Family
    structure: Structure
    weights: Tensor
    settings: Settings
    on_evaluations: Callable[[int], object]
    objective: Objective
    n_evaluations: int = 0

    def run(self, start: Estimate, origin: Estimate | None = None) -> Summit:
        """`origin` is where the search began, if `start` has been brought near since."""
        point = self.evaluate(start)
        if not math.isfinite(point.loss):
            return Summit(start, math.inf, "the likelihood is not finite at the starting values")
        idle, lowest_loss, lowest_steepness, start_loss = 0, math.inf, math.inf, point.loss
        for length, reach in chain(_SHORT_ROUNDS, repeat(_LONG_ROUND)):
            chart = Chart(
                point.estimate,
                self.family,
                self.structure,
                self.weights,
                self.objective.is_profiled,
            )
            chart.freeze_pressed_shapes(point.gradient)
            slope = chart.slope_at_origin(point.gradient)
            steepness = _largest(slope)

            is_lower = point.loss < lowest_loss - self.rounding(point)
            idle = 0 if is_lower or steepness < 0.9 * lowest_steepness else idle + 1
            lowest_loss = min(lowest_loss, point.loss)
            lowest_steepness = min(lowest_steepness, steepness)
            is_stalled = idle == _MOST_IDLE_ROUNDS
            if steepness <= self.settings.tolerance * (_STALL_ALLOWANCE if is_stalled else 1):
                return Summit(point.estimate, point.loss, None, start_loss)
            if self.is_spent or is_stalled or not math.isfinite(steepness):
                break
            point = _Round(self, chart, point, slope, reach).run(length, caution=0.1**idle)
        trouble = self._diagnosis(point, start if origin is None else origin, steepness)
        return Summit(point.estimate, point.loss, trouble, start_loss)

    @property
    def is_spent(self) -> bool:
        return self.n_evaluations >= self.settings.max_evaluations

    def evaluate(self, estimate: Estimate) -> Evaluation:
        self.n_evaluations += 1
        self.on_evaluations(1)
        return self.objective(estimate)

    def rounding(self, point: Evaluation) -> float:
        """Changes in the loss below this may be noise."""
        entries = float(self.weights.sum()) * point.estimate.means.shape[1]
        return _RELATIVE_ROUNDING * (abs(point.loss) + entries)

    def _diagnosis(self, point: Evaluation, start: Estimate, steepness: float) -> str:
        state = f"the largest scaled gradient is {steepness:.1e}, above {self.settings.tolerance:g}"
        if point.estimate.log_eigenvalues.min() < start.log_eigenvalues.min() + math.log(1e-12):
            return (
                f"an eigenvalue is collapsing to zero, so the likelihood is unbounded ({state}). "
                "Look for tied rows or a very small group, or use shrinkage"
            )
        if self.is_spent:
            return (
                f"max_evaluations={self.settings.max_evaluations} was reached ({state}). Raise it, "
                "or continue with start=result"
            )
        return (
            f"no step improves the likelihood ({state}). Raise the tolerance, rescale the "
            "columns, or check that the family's density is smooth and finite"
        )


class _EndRoundError(Exception):
    """Leaves `LBFGS.step`, which can neither stop on our terms nor recover from NaN."""


class _Trial(NamedTuple):
    """`change` is the loss less that at the chart's origin."""

    coordinates: Tensor
    change: float
    slope: Tensor


class _Round:
    """L-BFGS in one chart."""

    def __init__(
        self, climb: Climb, chart: Chart, point: Evaluation, slope: Tensor, reach: float
    ) -> None:
        self._climb, self._chart, self._point, self._reach = climb, chart, point, reach
        self._coordinates = torch.zeros_like(slope)
        self._best = self._latest = _Trial(torch.zeros_like(slope), 0.0, slope)
        self._is_free = chart.shape_scales != 0
        self._rounding = climb.rounding(point)

    def run(self, length: int, caution: float) -> Evaluation:
        """The best point that `length` iterations reach."""
        slope = self._best.slope
        # torch shortens its first step to 1 / |slope|_1, where ours should be Fisher scoring's.
        longest = _largest(slope * self._chart.scales)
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
        if self._climb.is_spent:
            raise _EndRoundError
        estimate, pull_back = self._chart.at(coordinates)
        point = self._climb.evaluate(estimate)
        gain = self._point.loss - point.loss
        is_far = _largest(coordinates * self._chart.scales) > self._reach
        if is_far and self._rounding <= gain < math.inf and _is_finite(point.gradient):
            self._point = point  # The next chart needs no slope from this one.
            raise _EndRoundError
        slope = pull_back(point.gradient)
        steepness = _largest(slope)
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
            if (
                steepness <= self._climb.settings.tolerance
                or is_far
                # A bound is a kink, which the next round removes by freezing the parameter.
                or (self._chart.on_bound(estimate.shapes) & self._is_free).any()
            ):
                raise _EndRoundError
        return trial


def _is_finite(gradient: Estimate) -> bool:
    return math.isfinite(sum(float(part.sum()) for part in gradient))


def _largest(values: Tensor) -> float:
    return float(values.abs().max()) if len(values) else 0.0
