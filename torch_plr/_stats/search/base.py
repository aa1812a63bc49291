"""What the searches for known groups and for mixtures share."""

import math
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate, as_batch, converted
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.likelihood import Likelihood, Sums
from torch_plr._stats.optimize.elliptical import EllipticalProblem
from torch_plr._stats.optimize.finishing import finish
from torch_plr._stats.optimize.problem import (
    Budget,
    Problem,
    Solution,
    State,
    Status,
    joined,
    select,
)
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.tolerances import NEAR, SAME_LOSS

_MOST_AT_ONCE = 32


class Search:
    """Fits to one data set, which share their work.

    The batched L-BFGS brings starts near their maxima, and torch's finishes the best. Every
    `Solution` here has a batch of estimates as its state. `found` keeps them by `Model.key`.
    """

    most_evaluations = 1000  # For each start of a batch.

    def __init__(
        self,
        moments: Moments,
        sums_of: Callable[[Family], Sums] | None,
        settings: Settings,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self.data, self.settings, self.n_evaluations = moments, settings, 0
        self.found: dict[Hashable, Solution] = {}
        self._sums_of, self._on_evaluations = sums_of, on_evaluations
        # The last evaluation is left for the finishing loop, which gives the verdict.
        most = min(max(1, settings.max_evaluations - 1), self.most_evaluations)
        self.budget = Budget(max(NEAR, settings.tolerance), most, self.count)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """A `start` has this data's groups and columns, and the model's family."""
        raise NotImplementedError

    def shrinkage_targets(self, model: Model) -> Tensor:
        raise NotImplementedError

    def likelihood(self, model: Model, is_penalised: bool = True) -> Likelihood:
        assert self._sums_of is not None, "Only complete normal groups are fitted without rows."
        sums, share = self._sums_of(model.family), self.settings.shrinkage * is_penalised
        return Likelihood(sums, share, self.shrinkage_targets(model) if share else None)

    def problem(
        self, model: Model, rotates: bool = False, likelihood: Likelihood | None = None
    ) -> EllipticalProblem:
        chosen = likelihood or self.likelihood(model)
        return EllipticalProblem(
            model.family, model.structure, lambda _: chosen, self.data.centres(), rotates
        )

    def approach(self, model: Model, starts: Estimate) -> Solution:
        """Bring a batch of starts near their maxima."""
        problem, firsts = self.problem(model), range(0, len(starts.means), _MOST_AT_ONCE)
        parts = (select(starts, slice(first, first + _MOST_AT_ONCE)) for first in firsts)
        return joined([problem.solve_from(part, self.budget) for part in parts])

    def finish(self, model: Model, near: Solution) -> tuple[Solution, str | None]:
        """Take one solution to the tolerance. Also says why, if that fails."""
        problem = self.problem(model, rotates=True)
        return self.finish_on(problem, problem.parameters(near.state), near, problem.estimates)

    def finish_on(
        self, problem: Problem, state: State, near: Solution, estimates: Callable[[State], Estimate]
    ) -> tuple[Solution, str | None]:
        """`finish`, by a problem with its own kind of state."""
        settings, n_values = self.settings, float(self.data.weights.sum()) * self.data.d
        left = max(1, settings.max_evaluations - int(near.n_evaluations))
        solution, norm = finish(
            problem, state, Budget(settings.tolerance, left, self.count), n_values
        )
        solution = solution._replace(state=estimates(solution.state), start_loss=near.start_loss)
        return solution, self._trouble(solution, norm)

    def report(
        self, model: Model, solutions: Solution, index: int, trouble: str | None, before: int
    ) -> Fitted:
        """The fit is member `index` of the `solutions`. `before` is the count at the outset."""
        losses = solutions.loss
        if self.settings.shrinkage:
            # Without the penalty they are not at a maximum, so their small differences would grow.
            plain = self.likelihood(model, is_penalised=False).at(solutions.state).loss
            losses = plain.masked_fill((losses - losses[index]).abs() < SAME_LOSS, plain[index])
        values = tuple((-losses).tolist())
        return Fitted(
            self.data,
            model.family,
            model.structure,
            self.settings.shrinkage,
            solutions.state.member(index, model.structure),
            values[index],
            trouble,
            self.n_evaluations - before,
            values,
            len({f"{loss:.10g}" for loss in solutions.start_loss.tolist()}),
        )

    def count(self, count: int) -> None:
        self.n_evaluations += count
        self._on_evaluations(count)

    def _trouble(self, solution: Solution, norm: float) -> str | None:
        status, settings = int(solution.status), self.settings
        if status == Status.CONVERGED:
            return None
        if solution.loss.isinf():
            return "the likelihood is not finite at the starting values"
        state = f"the largest scaled gradient is {norm:.1e}, above {settings.tolerance:g}"
        if self.data.gaps.n_marginalised and status == Status.STALLED:
            return (
                f"no step improves the likelihood ({state}). With few complete rows it can be "
                "unbounded. Use fewer columns, a simpler structure or shrinkage"
            )
        smallest = self.data.shrunk(settings.shrinkage).smallest_variance(solution.state.components)
        if solution.state.log_eigenvalues.min() < smallest.log() + math.log(1e-12):
            return (
                f"an eigenvalue is collapsing to zero, so the likelihood is unbounded ({state}). "
                "Look for tied rows or a very small group, or use shrinkage"
            )
        if status == Status.OUT_OF_EVALUATIONS:
            return (
                f"max_evaluations={settings.max_evaluations} was reached ({state}). Raise it, "
                "or continue with start=result"
            )
        return (
            f"no step improves the likelihood ({state}). Raise the tolerance, rescale the "
            "columns, or check that the family's density is smooth and finite"
        )


def as_start(estimate: Estimate, model: Model, weights: Tensor) -> Estimate:
    """A batch of one for `model`, from an estimate of its family or of the normal one."""
    shape_parameters = estimate.shape_parameters
    if not shape_parameters.shape[1]:
        n_shapes = len(model.family.shape_parameters(estimate.means.shape[1]))
        shape_parameters = torch.zeros(
            len(shape_parameters),
            n_shapes,
            dtype=shape_parameters.dtype,
            device=shape_parameters.device,
        )
    return as_batch(
        [converted(estimate._replace(shape_parameters=shape_parameters), model.structure, weights)]
    )
