"""Fit known groups: choose the starts, check the nested models, and keep the best maximum."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import count, islice
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import (
    Estimate,
    as_batch,
    converted,
    eigenvectors,
    estimate_along,
    in_standard_form,
    normal_estimate,
    pooled_axes,
    spectra_along,
)
from torch_plr._stats.models.family import NORMAL, Family, Normal
from torch_plr._stats.models.likelihood import Likelihood, Sums, moment_sums
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.optimize.problem import Solution, joined
from torch_plr._stats.optimize.rotations import Axes, RotationProblem, normal_loss, normal_spectra
from torch_plr._stats.search.base import Search, as_start
from torch_plr._stats.search.basin_hopping import hop
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.tolerances import SAME_LOSS

# A problem is small if one evaluation from every default start takes fewer multiplications.
_SMALL_WORK = 3e7
_WORK_A_ROW, _WORK_A_GROUP = 50, 100_000  # Overheads, counted as multiplications.
_MOST_GROUP_STARTS = 20
_MOST_COLUMNS_FOR_PARTIAL_CHAIN = 10
# The normal family on the moments alone, which only guides the starts of rows with gaps.
_ON_MOMENTS = Normal()


class GroupSearch(Search):
    """Starts come from the `guide`: the moments or, for rows with gaps, an estimate of them."""

    def __init__(
        self,
        moments: Moments,
        sums_of: Callable[[Family], Sums] | None,
        settings: Settings,
        on_evaluations: Callable[[int], object] = lambda _: None,
        always_nest: bool = False,
        guide: Moments | None = None,
        excess_kurtosis: Tensor | None = None,
    ) -> None:
        super().__init__(moments, sums_of, settings, on_evaluations)
        self.moments = guide or moments.shrunk(settings.shrinkage)
        self._always_nest, self._n_rows = always_nest, sum(moments.sizes)
        self._kurtosis = 0 * moments.weights if excess_kurtosis is None else excess_kurtosis
        self._on_moments = _ON_MOMENTS if moments.gaps.n_marginalised else NORMAL

    @cached_property
    def pooled_axes(self) -> Tensor:
        return pooled_axes(CPC, self.moments.covariances, self.moments.weights)

    @cached_property
    def along_pooled_axes(self) -> Tensor:
        """The covariances in a basis where a small variance is no difference of large numbers."""
        return self.moments.covariances_along(self.pooled_axes)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """With `start`, that takes the place of the first start and of the nested models."""
        before = self.n_evaluations
        if start is None:
            return self.conclude(model, self._solutions(model), before)
        more = islice(self._starts(model), (self.settings.n_starts or 1) - 1)
        first = self._warm_start(start.estimate, start.structure, model)
        return self.conclude(model, self.approach(model, as_batch([first, *more])), before)

    def conclude(self, model: Model, solutions: Solution, before: int) -> Fitted:
        """Finish the best of the `solutions`."""
        index = solutions.best_index()
        best, trouble = self.finish(model, solutions.best())
        parts = [solutions.select(slice(index)), best, solutions.select(slice(index + 1, None))]
        fitted = self.report(
            model, joined(parts) if solutions.size > 1 else best, index, trouble, before
        )
        return fitted._replace(
            estimate=in_standard_form(fitted.estimate, model.structure, self.moments)
        )

    def shrinkage_targets(self, model: Model) -> Tensor:
        return self.data.shrinkage_targets().unsqueeze(-1)

    def likelihood(self, model: Model, is_penalised: bool = True) -> Likelihood:
        if model.family is not self._on_moments:
            return super().likelihood(model, is_penalised)
        moments = self.moments if is_penalised else self.data
        return Likelihood(moment_sums(moments, self._axes_for(model.structure)))

    def approach(self, model: Model, starts: Estimate) -> Solution:
        if model.family is not self._on_moments:
            return super().approach(model, starts)
        structure, moments, size = model.structure, self.moments, len(starts.means)
        if structure.has_closed_form:
            spectra = normal_spectra(
                structure, moments.covariances, moments.weights, self._axes_for(structure)
            )
            exact = as_batch([normal_estimate(moments.centres(), *spectra)] * size)
            loss = normal_loss(exact.log_eigenvalues.sum(-1), moments.weights, moments.d)
            return Solution.at(exact, loss)
        problem = RotationProblem.of(structure, self.along_pooled_axes, moments.weights, size)
        solution = problem.solve(self.pooled_axes.mT @ starts.components[:, 0], self.budget)
        return solution._replace(state=self.along(solution.state, structure))

    def finish(self, model: Model, near: Solution) -> tuple[Solution, str | None]:
        structure = model.structure
        if model.family is not self._on_moments or structure.has_closed_form:
            return super().finish(model, near)
        problem = RotationProblem.of(structure, self.along_pooled_axes, self.moments.weights, 1)
        state = Axes(self.pooled_axes.mT @ near.state.components[:, 0])
        return self.finish_on(problem, state, near, lambda axes: self.along(axes, structure))

    def along(self, state: Axes, structure: Structure) -> Estimate:
        """The normal maxima for a batch of shared axes, which are in the basis `pooled_axes`."""
        moments = self.moments
        components, logs = spectra_along(
            state.axes, structure, self.along_pooled_axes, moments.weights
        )
        if structure.n_common(moments.d) == moments.d:
            components = (self.pooled_axes @ state.axes).unsqueeze(1).expand_as(components)
        else:
            components = self.pooled_axes @ components
        return normal_estimate(moments.centres().expand_as(logs), components, logs)

    def _axes_for(self, structure: Structure) -> Tensor:
        if structure.is_diagonal:
            return pooled_axes(structure, self.moments.covariances, self.moments.weights)
        return self.pooled_axes

    def _solutions(self, model: Model) -> Solution:
        if model.key() not in self.found:
            starts = list(islice(self._starts(model), self._n_starts(model)))
            found = self.approach(model, as_batch(starts))
            for smaller in self._nested(model):
                nested = self._solutions(smaller).best()
                if nested.loss < found.loss.min() - SAME_LOSS / 1000:
                    start = as_start(
                        nested.state.member(0, smaller.structure), model, self.moments.weights
                    )
                    found = joined([found, self.approach(model, start)])
            if self.settings.n_starts != 1 and model.family.smooth_shape_limits(self.moments.d):
                hops = hop(
                    self.problem(model), found.best(), self.budget, self._is_small(model.family)
                )
                found = joined([found, *hops])
            self.found[model.key()] = found
        return self.found[model.key()]

    def _best(self, model: Model) -> Estimate:
        return self._solutions(model).best().state.member(0, model.structure)

    def _n_starts(self, model: Model) -> int:
        if self.settings.n_starts is not None:
            return self.settings.n_starts
        k, d = self.moments.k, self.moments.d
        has_choice = model.structure.has_local_maxima and k > 1 and d > 1
        return 1 + min(k, _MOST_GROUP_STARTS) if has_choice and self._is_small(model.family) else 1

    def _is_small(self, family: Family) -> bool:
        k, d = self.moments.k, self.moments.d
        work: float = k * d**3
        if family is not self._on_moments:
            work += self._n_rows * (d * d + _WORK_A_ROW) + k * _WORK_A_GROUP
        return (1 + min(k, _MOST_GROUP_STARTS)) * work <= _SMALL_WORK

    def _starts(self, model: Model) -> Iterator[Estimate]:
        """The pooled eigenvectors, those of each group from the largest, then random ones."""
        moments, (family, structure, _) = self.moments, model
        shape_parameters, axes = (
            family.starting_shapes(self._kurtosis, moments.d),
            self._axes_for(structure),
        )
        if structure.common is not None:
            # Any other start could end up sharing other components than those asked for.
            yield self._warm_start(self._best(Model(family, CPC)), CPC, model)
            return
        if family is not self._on_moments and not self._is_small(family):
            yield self._best(Model(self._on_moments, structure))._replace(
                shape_parameters=shape_parameters
            )
        yield estimate_along(axes, structure, moments)._replace(shape_parameters=shape_parameters)
        if structure.has_local_maxima:
            order = moments.weights.argsort(descending=True, stable=True)
            for groups in order.split(
                _MOST_GROUP_STARTS if self._is_small(self._on_moments) else 1
            ):
                bases = eigenvectors(moments.covariances[groups])
                logs = spectra_along(bases, structure, moments.covariances, moments.weights)[1]
                for own, each in zip(bases, logs, strict=True):
                    yield normal_estimate(moments.centres(), own, each)._replace(
                        shape_parameters=shape_parameters
                    )
        lower, _, upper = family.shape_bounds(moments.d, shape_parameters)
        for seed in count():
            draw: dict[str, Any] = {
                "generator": torch.Generator().manual_seed(seed),
                "device": "cpu",
            }
            turned = axes
            if not structure.is_diagonal:
                turned = (
                    axes @ torch.linalg.qr(torch.randn(axes.shape, **draw).to(shape_parameters)).Q
                )
            shape_parameters = torch.lerp(
                lower, upper, 0.9 * torch.rand(shape_parameters.shape, **draw).to(shape_parameters)
            )
            yield estimate_along(turned, structure, moments)._replace(
                shape_parameters=shape_parameters
            )

    def _warm_start(self, estimate: Estimate, origin: Structure, model: Model) -> Estimate:
        """An estimate for `model`, with any components that are to be shared at the front."""
        d, structure, weights = self.moments.d, model.structure, self.moments.weights
        if structure.common is not None:
            wanted = structure
            if 0 < origin.n_common(d) < d and structure.contains(origin, d):
                wanted = structure.within(origin)
            else:
                estimate = in_standard_form(converted(estimate, CPC, weights), CPC, self.moments)
            estimate = estimate.reordered(wanted.order(d))
        return as_start(estimate, model, weights).member(0, structure)

    def _nested(self, model: Model) -> Iterator[Model]:
        """The next smaller models, below whose maxima this one must not end."""
        (family, structure, _), d = model, self.moments.d
        is_quick = family is self._on_moments
        if (self.settings.n_starts == 1 and not self._always_nest) or (
            is_quick and structure.has_closed_form
        ):
            return
        if family.contains_normal and not isinstance(family, Normal):
            yield Model(NORMAL, structure)
        smaller, is_partial = structure.next_smaller(d), structure.common is not None
        if smaller is None or (is_partial and smaller == CPC):  # That one was the start.
            return
        is_known = Model(family, smaller).key() in self.found
        if smaller.common is not None and d > _MOST_COLUMNS_FOR_PARTIAL_CHAIN and not is_known:
            if is_partial:
                return
            smaller = CPC
        if is_quick or self._always_nest or self._is_small(family):
            yield Model(family, smaller)
