"""The steps that the searches for known groups and for mixtures share."""

import math
from collections.abc import Callable, Hashable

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

# Gives a family's sums over all the rows, wherever those are held.
SumsOf = Callable[[Family], Sums]

_MOST_STARTS_AT_ONCE = 32
# An eigenvalue below this share of the data's smallest variance is on its way to zero.
_COLLAPSED_SHARE = 1e-12


class Evaluations:
    """Counts the evaluations of the likelihood by one or more searches, and tells of progress."""

    def __init__(self, advance: Callable[[int], object]) -> None:
        self.total, self._advance = 0, advance

    def add(self, count: int) -> None:
        self.total += count
        self._advance(count)


class Search:
    """Fits of any models to one data set, which share their work.

    A subclass chooses the starts. Then `approach` brings them all near their maxima by the batched
    L-BFGS, `finish` takes the best to the tolerance by `torch.optim.LBFGS`, and `report` records
    it. Every `Solution` here has a batch of estimates as its state, and a loss is a negative
    log-likelihood.

    Attributes:
        moments: the moments of the data, without shrinkage.
        found: the solutions of each model that has been searched, by `Model.key`.
        evaluations: those of all models together.
        budget: when `approach` stops.
    """

    most_evaluations = 1000  # For each start in `approach`.

    def __init__(
        self,
        moments: Moments,
        sums_of: SumsOf | None,
        settings: Settings,
        evaluations: Evaluations,
    ) -> None:
        """A subclass that has no rows passes None for `sums_of`, and overrides `likelihood`."""
        self.moments = moments
        self.settings = settings
        self.found: dict[Hashable, Solution] = {}
        self.evaluations = evaluations
        self._sums_of = sums_of
        # The last evaluation is left for `finish`, which gives the verdict.
        most = min(max(1, settings.max_evaluations - 1), self.most_evaluations)
        self.budget = Budget(max(NEAR, settings.tolerance), most, evaluations.add)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """Fit `model`. A `start` has this data's groups and columns, and the model's family."""
        raise NotImplementedError

    def shrinkage_targets(self, model: Model) -> Tensor:
        """The variances towards which shrinkage pulls the groups. They broadcast to (k, d)."""
        raise NotImplementedError

    def likelihood(self, model: Model, is_penalised: bool = True) -> Likelihood:
        """The likelihood of all the rows, with any shrinkage if it `is_penalised`."""
        assert self._sums_of is not None, "Only complete normal groups are fitted without rows."
        sums = self._sums_of(model.family)
        if is_penalised and self.settings.shrinkage:
            return Likelihood(
                sums, self.settings.shrinkage, self.shrinkage_targets(model), model.noise
            )
        return Likelihood(sums, noise=model.noise)

    def problem(
        self, model: Model, rotates: bool = False, likelihood: Likelihood | None = None
    ) -> EllipticalProblem:
        """Pose the maximisation of a `likelihood`, by default that of all the rows.

        If it `rotates`, components move only by rotations, as the PLR map needs.
        """
        chosen = likelihood or self.likelihood(model)
        total = float(self.moments.weights.sum()) if model.noise else None
        return EllipticalProblem(
            model.family, model.structure, lambda _: chosen, self.moments.centres(), rotates, total
        )

    def approach(self, model: Model, starts: Estimate) -> Solution:
        """Bring a batch of starts near their maxima, by the batched L-BFGS."""
        problem, solutions = self.problem(model), []
        for first in range(0, len(starts.means), _MOST_STARTS_AT_ONCE):
            some = select(starts, slice(first, first + _MOST_STARTS_AT_ONCE))
            solutions.append(problem.solve_from(some, self.budget))
        return joined(solutions)

    def finish(self, model: Model, near: Solution) -> tuple[Solution, str | None]:
        """Take a batch of one to the tolerance, by `torch.optim.LBFGS` on the PLR map.

        The second value says why it did not converge, and is None if it did.
        """
        problem = self.problem(model, rotates=True)
        return self._finish_on(problem, problem.parameters(near.state), near, problem.estimates)

    def report(
        self, model: Model, solutions: Solution, index: int, trouble: str | None, before: int
    ) -> Fitted:
        """Record member `index` of the `solutions` as the fit, and where the others ended.

        `before` is what `evaluations.total` was when this fit began.
        """
        losses = solutions.loss
        if self.settings.shrinkage:
            losses = self._losses_without_penalty(model, solutions, index)
        log_likelihoods = tuple((-losses).tolist())
        distinct_starts = {f"{loss:.10g}" for loss in solutions.start_loss.tolist()}
        return Fitted(
            moments=self.moments,
            family=model.family,
            structure=model.structure,
            shrinkage=self.settings.shrinkage,
            estimate=solutions.state.member(index, model.structure),
            log_likelihood=log_likelihoods[index],
            trouble=trouble,
            n_evaluations=self.evaluations.total - before,
            start_log_likelihoods=log_likelihoods,
            n_distinct_starts=len(distinct_starts),
            noise=model.noise,
        )

    def _finish_on(
        self, problem: Problem, state: State, near: Solution, estimates: Callable[[State], Estimate]
    ) -> tuple[Solution, str | None]:
        """Finish `near`, which is `state` in the problem's own terms. `estimates` converts back."""
        evaluations_left = max(1, self.settings.max_evaluations - int(near.n_evaluations))
        budget = Budget(self.settings.tolerance, evaluations_left, self.evaluations.add)
        n_values = float(self.moments.weights.sum()) * self.moments.d
        solution, largest_gradient = finish(problem, state, budget, n_values)
        solution = solution._replace(state=estimates(solution.state), start_loss=near.start_loss)
        return solution, self._why_not_converged(solution, largest_gradient)

    def _losses_without_penalty(self, model: Model, solutions: Solution, index: int) -> Tensor:
        """Evaluate the plain likelihood. Members at the same maximum as `index` get its value.

        They are at no maximum of the plain likelihood, so their small differences would grow there
        and make starts that agree seem not to.
        """
        plain = self.likelihood(model, is_penalised=False).at(solutions.state).loss
        is_same_maximum = (solutions.loss - solutions.loss[index]).abs() < SAME_LOSS
        return plain.masked_fill(is_same_maximum, plain[index])

    def _why_not_converged(self, solution: Solution, largest_gradient: float) -> str | None:
        """Name the likeliest cause and its cure, for a batch of one."""
        status, settings = int(solution.status), self.settings
        if status == Status.CONVERGED:
            return None
        if solution.loss.isinf():
            return "the likelihood is not finite at the starting values"
        shortfall = (
            f"the largest scaled gradient is {largest_gradient:.1e}, above {settings.tolerance:g}"
        )
        if self.moments.has_gaps and status == Status.STALLED:
            return (
                f"no step improves the likelihood ({shortfall}). With few complete rows it can be "
                "unbounded. Use fewer columns, a simpler structure or shrinkage"
            )
        smallest = self.moments.shrunk(settings.shrinkage).smallest_variance(
            solution.state.components
        )
        if solution.state.log_eigenvalues.min() < smallest.log() + math.log(_COLLAPSED_SHARE):
            return (
                "an eigenvalue is collapsing to zero, so the likelihood is unbounded "
                f"({shortfall}). Look for tied rows or a very small group, or use shrinkage"
            )
        if status == Status.OUT_OF_EVALUATIONS:
            return (
                f"max_evaluations={settings.max_evaluations} was reached ({shortfall}). Raise it, "
                "or continue with start=result"
            )
        return (
            f"no step improves the likelihood ({shortfall}). Raise the tolerance, rescale the "
            "columns, or check that the family's density is smooth and finite"
        )


def as_start(estimate: Estimate, model: Model, weights: Tensor) -> Estimate:
    """Turn an estimate of the model's family, or of the normal one, into a batch of one for it.

    The density stays the same if the model can hold it. The groups' `weights` (k,) pool whatever
    the model ties and the estimate does not.
    """
    k, n_given = estimate.shape_parameters.shape
    if n_given == 0:  # In a family that contains the normal, zeros give it.
        n_needed = len(model.family.shape_parameters(estimate.means.shape[1]))
        zeros = estimate.shape_parameters.new_zeros(k, n_needed)
        estimate = estimate._replace(shape_parameters=zeros)
    return as_batch([converted(estimate, model.structure, weights)])
