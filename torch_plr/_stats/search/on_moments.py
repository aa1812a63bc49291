"""The search for normal groups, whose likelihood needs only their means and covariances."""

from functools import cached_property, partial

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate, as_batch, normal_estimate, spectra_along
from torch_plr._stats.models.likelihood import Likelihood, moment_sums
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.optimize.rotations import Axes, RotationProblem, normal_loss, normal_spectra
from torch_plr._stats.search.base import Evaluations
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.multistart import Multistart
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.search.starts import Guide


class MomentSearch(Multistart):
    """Fits normal models to the moments of the `guide`: by default `moments`, after shrinkage.

    Most structures have a closed form. For the others, the means and eigenvalues have one once the
    shared axes are given, so only those axes are searched. They are held in the basis of the pooled
    eigenvectors, where a small variance is no difference of large numbers.
    """

    def __init__(
        self,
        moments: Moments,
        settings: Settings,
        evaluations: Evaluations,
        guide: Guide | None = None,
        always_nest: bool = False,
    ) -> None:
        if guide is None:
            guide = Guide(moments.shrunk(settings.shrinkage))
        super().__init__(moments, None, settings, evaluations, guide, guide.is_small(), always_nest)

    @cached_property
    def covariances_in_pooled_basis(self) -> Tensor:
        """P'SP (k, d, d), for each group's matrix S and the pooled eigenvectors P."""
        return self.guide.moments.covariances_along(self.guide.pooled_axes)

    def likelihood(self, model: Model, is_penalised: bool = True) -> Likelihood:
        # For normal groups, the penalty is the same as shrinking their matrices.
        moments = self.guide.moments if is_penalised else self.moments
        return Likelihood(moment_sums(moments, self.guide.axes_for(model.structure)))

    def approach(self, model: Model, starts: Estimate) -> Solution:
        structure, n_starts = model.structure, len(starts.means)
        if structure.has_closed_form:
            return self._closed_form(structure, n_starts)
        problem = self._rotation_problem(structure, n_starts)
        solution = problem.solve(self._axes_in_pooled_basis(starts), self.budget)
        return solution._replace(state=self.estimates_along(solution.state, structure))

    def finish(self, model: Model, near: Solution) -> tuple[Solution, str | None]:
        structure = model.structure
        if structure.has_closed_form:
            return super().finish(model, near)
        problem = self._rotation_problem(structure, 1)
        state = Axes(self._axes_in_pooled_basis(near.state))
        estimates = partial(self.estimates_along, structure=structure)
        return self._finish_on(problem, state, near, estimates)

    def estimates_along(self, state: Axes, structure: Structure) -> Estimate:
        """Return the normal maxima for given shared axes (batch, d, d) in the pooled basis."""
        moments, basis = self.guide.moments, self.guide.pooled_axes
        components, logs = spectra_along(
            state.axes, structure, self.covariances_in_pooled_basis, moments.weights
        )
        if structure.n_common(moments.d) == moments.d:  # One product serves all groups.
            components = (basis @ state.axes).unsqueeze(1).expand_as(components)
        else:
            components = basis @ components
        return normal_estimate(moments.centres().expand_as(logs), components, logs)

    def _nested_models(self, model: Model) -> list[Model]:
        if model.structure.has_closed_form:  # That is the highest maximum already.
            return []
        smaller = self._with_smaller_structure(model)
        return [] if smaller is None else [smaller]

    def _closed_form(self, structure: Structure, n_starts: int) -> Solution:
        """Return the one maximum, as the end of every start."""
        moments = self.guide.moments
        components, logs = normal_spectra(
            structure, moments.covariances, moments.weights, self.guide.axes_for(structure)
        )
        maxima = as_batch([normal_estimate(moments.centres(), components, logs)] * n_starts)
        loss = normal_loss(maxima.log_eigenvalues.sum(-1), moments.weights, moments.d)
        return Solution.at(maxima, loss)

    def _rotation_problem(self, structure: Structure, n_starts: int) -> RotationProblem:
        weights = self.guide.moments.weights
        return RotationProblem.of(structure, self.covariances_in_pooled_basis, weights, n_starts)

    def _axes_in_pooled_basis(self, batch: Estimate) -> Tensor:
        """The first group's components (batch, d, d), of which the leading ones are shared."""
        return self.guide.pooled_axes.mT @ batch.components[:, 0]
