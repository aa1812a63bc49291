"""Fit known groups: choose the starts, maximise from each, finish the best, and report it."""

from collections.abc import Iterator
from itertools import islice

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate, as_batch, in_standard_form
from torch_plr._stats.models.structures import CPC
from torch_plr._stats.optimize.problem import Solution, joined
from torch_plr._stats.search.base import Evaluations, Search, SumsOf, as_start
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.search.starts import Guide
from torch_plr._stats.tolerances import SAME_LOSS

# Between unrelated matrices and CPC lie d - 2 partial models. With more columns they are skipped.
_MOST_COLUMNS_FOR_PARTIAL_CHAIN = 10
# A nested model must be better by this much to be worth a further start.
_LEAST_GAIN_OF_NESTED = SAME_LOSS / 1000


class Multistart(Search):
    """The search for known groups, as far as `MomentSearch` and `RowSearch` share it.

    Only a problem that `is_small` tries several starts by default. Nested models are fitted too,
    so that no model ends below them, unless the user asks for one start. With `always_nest`, for
    models that will be tested against each other, they are fitted even then.
    """

    def __init__(
        self,
        moments: Moments,
        sums_of: SumsOf | None,
        settings: Settings,
        evaluations: Evaluations,
        guide: Guide,
        is_small: bool,
        always_nest: bool,
    ) -> None:
        super().__init__(moments, sums_of, settings, evaluations)
        self.guide = guide
        self._is_small = is_small
        self._always_nest = always_nest

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """Fit `model`. A `start` counts as one of the starts, and replaces the nested models."""
        before = self.evaluations.total
        if start is None:
            solutions = self.solutions(model)
        else:
            given = self.guide.start_from(start.estimate, start.structure, model)
            others = islice(self._starts(model), (self.settings.n_starts or 1) - 1)
            solutions = self.approach(model, as_batch([given, *others]))
        return self.conclude(model, solutions, before)

    def solutions(self, model: Model) -> Solution:
        """Where each start of `model` ends, near its maximum. A model is searched only once."""
        if model.key() not in self.found:
            self.found[model.key()] = self._search(model)
        return self.found[model.key()]

    def best_estimate(self, model: Model) -> Estimate:
        return self.solutions(model).best().state.member(0, model.structure)

    def conclude(self, model: Model, solutions: Solution, before: int) -> Fitted:
        """Finish the best of the `solutions`, and report it with its components in order."""
        index = solutions.best_index()
        best, trouble = self.finish(model, solutions.best())
        fitted = self.report(model, _with_member(solutions, index, best), index, trouble, before)
        estimate = in_standard_form(fitted.estimate, model.structure, self.guide.moments)
        return fitted._replace(estimate=estimate)

    def shrinkage_targets(self, model: Model) -> Tensor:
        return self.moments.shrinkage_targets().unsqueeze(-1)

    def _search(self, model: Model) -> Solution:
        """Maximise from each start, and again from any nested model that does better than all."""
        starts = list(islice(self._starts(model), self._n_starts(model)))
        solutions = self.approach(model, as_batch(starts))
        if self.settings.n_starts == 1 and not self._always_nest:
            return solutions
        for smaller in self._nested_models(model):
            nested = self._solutions_of_nested(smaller).best()
            if nested.loss < solutions.loss.min() - _LEAST_GAIN_OF_NESTED:
                estimate = nested.state.member(0, smaller.structure)
                start = as_start(estimate, model, self.guide.moments.weights)
                solutions = joined([solutions, self.approach(model, start)])
        return solutions

    def _starts(self, model: Model) -> Iterator[Estimate]:
        """Yield the starts, the most promising first. Each is computed when it is asked for."""
        if model.structure.common is None:
            yield from self.guide.starts(model)
        else:
            # Partial CPC has one start: any other could end up sharing other components.
            cpc = self.best_estimate(Model(model.family, CPC))
            yield self.guide.start_from(cpc, CPC, model)

    def _n_starts(self, model: Model) -> int:
        if self.settings.n_starts is not None:
            return self.settings.n_starts
        has_local_maxima = (
            model.structure.has_local_maxima and self.moments.k > 1 and self.moments.d > 1
        )
        if has_local_maxima and self._is_small:
            return self.guide.n_default_starts
        return 1

    def _nested_models(self, model: Model) -> list[Model]:
        """The next smaller models, below whose maxima this one must not end."""
        raise NotImplementedError

    def _solutions_of_nested(self, model: Model) -> Solution:
        return self.solutions(model)

    def _with_smaller_structure(self, model: Model) -> Model | None:
        """The model with the next smaller structure, if there is one that is worth fitting."""
        structure = model.structure.next_smaller(self.moments.d)
        is_partial = model.structure.common is not None
        if structure is None or (is_partial and structure == CPC):  # CPC was its start.
            return None
        smaller = Model(model.family, structure)
        is_in_long_chain = (
            structure.common is not None and self.moments.d > _MOST_COLUMNS_FOR_PARTIAL_CHAIN
        )
        if not is_in_long_chain or smaller.key() in self.found:
            return smaller
        # Go straight to CPC at the chain's end, unless the model has started from there.
        return None if is_partial else Model(model.family, CPC)


def _with_member(solutions: Solution, index: int, member: Solution) -> Solution:
    """Put a batch of one in the place of member `index`."""
    if solutions.size == 1:
        return member
    earlier, later = solutions.select(slice(index)), solutions.select(slice(index + 1, None))
    return joined([earlier, member, later])
