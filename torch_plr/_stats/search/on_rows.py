"""The search for known groups of any family, from their rows."""

from collections.abc import Iterator

from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.optimize.problem import Solution, joined
from torch_plr._stats.search.base import SumsOf
from torch_plr._stats.search.basin_hopping import hop
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.multistart import Multistart
from torch_plr._stats.search.on_moments import MomentSearch

# The overheads of one evaluation, counted as multiplications.
_WORK_A_ROW, _WORK_A_GROUP = 50, 100_000


class RowSearch(Multistart):
    """Fits models whose likelihood takes a pass over the rows for each evaluation.

    `on_moments` is the search of the same data's moments, which takes no such pass. This one asks
    it only for normal fits: as starts for large problems and, if they are exact, as nested models.
    """

    def __init__(self, sums_of: SumsOf, on_moments: MomentSearch) -> None:
        moments, guide = on_moments.moments, on_moments.guide
        work = sum(moments.sizes) * (moments.d**2 + _WORK_A_ROW) + moments.k * _WORK_A_GROUP
        super().__init__(
            moments,
            sums_of,
            on_moments.settings,
            on_moments.evaluations,
            guide,
            guide.is_small(work),
            on_moments._always_nest,
        )
        self._on_moments = on_moments

    def _solutions_of_nested(self, model: Model) -> Solution:
        is_exact = model.family._needs_only_moments(self.moments.has_gaps)
        return (self._on_moments if is_exact else self).solutions(model)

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
