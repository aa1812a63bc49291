"""Take starts to their summits: many as one batch, and the best to the end by `Climb`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate, as_batch, eigenvectors, estimate_along
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget, Ends
from torch_plr._stats.optimize.elliptical import FactoredProblem
from torch_plr._stats.optimize.finishing import Climb, Summit
from torch_plr._stats.optimize.objectives import (
    GroupLikelihood,
    NormalObjective,
    ProfiledObjective,
    RowObjective,
    RowSums,
)
from torch_plr._stats.optimize.rotations import Rotations, tied_matrices
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.search.basin_hopping import hops

# A batch stops this steep, about 1e-6 below its summits.
_NEAR = 3e-4
# Summits this close are the same one. The first is kept, so that rounding does not choose.
SAME_LOSS = 1e-7
_SAME_ROUGH_LOSS = 1e-4
_MOST_AT_ONCE, _MOST_EVALUATIONS = 32, 1000


class Rough(NamedTuple):
    """Where a batch left one start. Its estimate is made only if it is needed.

    It has a `summit` if it has been finished already.
    """

    loss: float
    start_loss: float
    n_evaluations: int
    estimate: Callable[[], Estimate]
    origin: Estimate
    summit: Summit | None = None


class Climber:
    """Climbs on one data set. `moments` are the shrunken ones."""

    def __init__(
        self,
        data: Moments,
        sums: RowSums | None,
        settings: Settings,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self._data, self.moments = data, data.shrunk(settings.shrinkage)
        self._sums, self._settings, self._on_evaluations = sums, settings, on_evaluations
        self.n_evaluations = 0
        self.budget = batch_budget(settings, _MOST_EVALUATIONS)._replace(on_evaluations=self._count)

    @cached_property
    def pooled_axes(self) -> Tensor:
        return eigenvectors(self.moments.pool(self.moments.covariances))

    @cached_property
    def along_pooled_axes(self) -> Tensor:
        """The covariances in a basis where a small variance is no difference of large numbers."""
        return self.moments.covariances_along(self.pooled_axes)

    def climb(
        self, family: Family, structure: Structure, start: Estimate, rough: Rough | None = None
    ) -> Summit:
        weights, axes = self.moments.weights, self.pooled_axes
        spent, origin = (0, None) if rough is None else (rough.n_evaluations, rough.origin)
        climb = partial(Climb, family, structure, weights, self._settings, self._count)
        if not isinstance(family, Normal):
            summit = climb(RowObjective(self._likelihood()), spent).run(start, origin)
        else:
            objective = ProfiledObjective(self.along_pooled_axes, weights, structure)
            summit = climb(objective, spent).run(start.turned(axes.mT), origin)
            summit = summit._replace(estimate=summit.estimate.turned(axes))
        return summit

    def approach(
        self, family: Family, structure: Structure, starts: Sequence[Estimate]
    ) -> list[Rough]:
        if len(starts) == 1:  # A batch of one has no overhead to share.
            summit = self.climb(family, structure, starts[0])
            return [
                Rough(summit.loss, summit.start_loss, 0, lambda: summit.estimate, starts[0], summit)
            ]
        found: list[Rough] = []
        for first in range(0, len(starts), _MOST_AT_ONCE):
            origins = starts[first : first + _MOST_AT_ONCE]
            batch = as_batch(origins)
            if isinstance(family, Normal) and not structure.ties_shape:
                d, n_common = self.moments.d, structure.n_common(self.moments.d)
                is_shared = torch.arange(d, device=batch.means.device) < n_common
                masks = None if n_common == d else is_shared.expand(len(origins), d)
                problem = Rotations(self.along_pooled_axes, self.moments.weights, masks)
                ends = problem.solve(self.pooled_axes.mT @ batch.components[:, 0], self.budget)
                found += _roughs(ends, partial(self._rotated, structure, ends), origins)
            else:
                rows = self._problem(family, structure)
                ends = rows.solve(rows.factored(batch), self.budget)
                found += _roughs(ends, partial(_member, rows, structure, ends), origins)
        return found

    def hop(
        self, family: Family, structure: Structure, best: Rough, is_thorough: bool
    ) -> list[Rough]:
        """New starts from across the troughs of the density, if the best one has met any."""
        if family.smooth_shape_limits(self.moments.d) is None:
            return []
        problem = self._problem(family, structure)
        start = problem.factored(as_batch([best.estimate()]))
        return [
            rough
            for ends in hops(problem, start, best.loss, self.budget, is_thorough)
            for rough in _roughs(
                ends, partial(_member, problem, structure, ends), [best.origin] * len(ends.loss)
            )
        ]

    def finish(self, family: Family, structure: Structure, roughs: Sequence[Rough]) -> Summit:
        rough = lowest(roughs)
        return rough.summit or self.climb(family, structure, rough.estimate(), rough)

    def tied_axes(self, structure: Structure) -> Tensor:
        """Those of the normal maximum, which is unique, for equal or proportional matrices."""
        shared, _ = tied_matrices(structure, self.along_pooled_axes, self.moments.weights)
        return self.pooled_axes @ eigenvectors(shared)

    def normal_along(self, axes: Tensor, structure: Structure) -> Estimate:
        no_shapes = axes.new_zeros(self.moments.k, 0)
        return estimate_along(axes, structure, self.moments, no_shapes)

    def unpenalised_loss(self, family: Family, estimate: Estimate) -> float:
        if isinstance(family, Normal) or self._sums is None:
            return NormalObjective(self._data, self.pooled_axes)(estimate).loss
        return RowObjective(GroupLikelihood(self._data, self._sums))(estimate).loss

    def _likelihood(self, *_: Tensor) -> GroupLikelihood:
        assert self._sums is not None, "Only the normal family is fitted without rows."
        return GroupLikelihood(self._data, self._sums, self._settings.shrinkage)

    def _problem(self, family: Family, structure: Structure) -> FactoredProblem:
        moments = self.moments
        return FactoredProblem(family, structure, self._likelihood, moments.weights, moments.d)

    def _rotated(self, structure: Structure, ends: Ends, index: int) -> Estimate:
        return self.normal_along(self.pooled_axes @ ends.state[0][index], structure)

    def _count(self, count: int) -> None:
        self.n_evaluations += count
        self._on_evaluations(count)


def batch_budget(settings: Settings, most: int) -> Budget:
    """The last evaluation is left for `Climb`, which gives the verdict."""
    return Budget(max(_NEAR, settings.tolerance), min(max(1, settings.max_evaluations - 1), most))


def lowest(roughs: Sequence[Rough]) -> Rough:
    least = min(rough.loss for rough in roughs)
    return next(rough for rough in roughs if rough.loss <= least + _SAME_ROUGH_LOSS)


def _member(problem: FactoredProblem, structure: Structure, ends: Ends, index: int) -> Estimate:
    state = tuple(part[index : index + 1] for part in ends.state)
    return problem.estimates(state).member(0, structure)


def _roughs(
    ends: Ends, estimate: Callable[[int], Estimate], origins: Sequence[Estimate]
) -> list[Rough]:
    facts = zip(
        *(t.tolist() for t in (ends.loss, ends.start_loss, ends.n_evaluations)), strict=True
    )
    return [
        Rough(loss, start_loss, count, partial(estimate, index), origins[index])
        for index, (loss, start_loss, count) in enumerate(facts)
    ]
