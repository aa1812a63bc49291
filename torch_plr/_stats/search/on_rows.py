"""The search for known groups of any family, from their rows."""

from collections.abc import Callable, Iterator

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.optimize.problem import Solution, joined
from torch_plr._stats.search.base import SumsOf
from torch_plr._stats.search.basin_hopping import hop
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.multistart import Multistart
from torch_plr._stats.search.on_moments import MomentSearch
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.search.starts import Guide

# The overheads of one evaluation, counted as multiplications.
_WORK_A_ROW, _WORK_A_GROUP = 50, 100_000


class RowSearch(Multistart):
    """Fits models whose likelihood takes a pass over the rows for each evaluation.

    A `MomentSearch` on the guide's moments takes no such pass. For rows without gaps its fits are
    exact, so normal models are handed to it. With or without gaps, they start large problems.
    """

    def __init__(
        self,
        moments: Moments,
        sums_of: SumsOf,
        settings: Settings,
        on_evaluations: Callable[[int], object],
        guide: Guide,
        always_nest: bool = False,
    ) -> None:
        work = sum(moments.sizes) * (moments.d**2 + _WORK_A_ROW) + moments.k * _WORK_A_GROUP
        super().__init__(
            moments, sums_of, settings, on_evaluations, guide, guide.is_small(work), always_nest
        )
        self._on_moments = MomentSearch(moments, settings, self.count, guide, always_nest)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        if self._needs_only_moments(model):
            return self._on_moments.run(model, start)
        return super().run(model, start)

    def solutions(self, model: Model) -> Solution:
        if self._needs_only_moments(model):
            return self._on_moments.solutions(model)
        return super().solutions(model)

    def _needs_only_moments(self, model: Model) -> bool:
        return model.family._needs_only_moments(self.moments.has_gaps)

    def _search(self, model: Model) -> Solution:
        """Search as usual, then hop between maxima if the family's density can trap rows."""
        solutions = super()._search(model)
        if self.settings.n_starts == 1 or not model.family.smooth_shape_limits(self.moments.d):
            return solutions
        hops = hop(self.problem(model), solutions.best(), self.budget, is_thorough=self._is_small)
        return joined([solutions, *hops])

    def _starts(self, model: Model) -> Iterator[Estimate]:
        """A large problem has one start by default, so it begins with the best normal fit."""
        if not self._is_small and model.structure.common is None:
            normal = self._on_moments.best_estimate(Model(NORMAL, model.structure))
            yield normal._replace(shape_parameters=self.guide.shape_parameters(model.family))
        yield from super()._starts(model)

    def _nested_models(self, model: Model) -> list[Model]:
        nested = []
        if model.family.contains_normal and not model.family._is_normal:
            nested.append(Model(NORMAL, model.structure))
        smaller = self._with_smaller_structure(model)
        if smaller is not None and (self._is_small or self._always_nest):
            nested.append(smaller)
        return nested
