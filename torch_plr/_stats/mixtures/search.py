"""Fit a table of mixtures: all together by EM, and then one at a time by L-BFGS where need be.

No model ends below a nested one that was searched with it. A lone fit is searched with its normal
form, and with two simpler normal structures.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.mixtures import diagnosis
from torch_plr._stats.mixtures.em import Tally
from torch_plr._stats.mixtures.runs import RUN_CODES, STRUCTURES, Cell
from torch_plr._stats.mixtures.together import MixtureRows, Together
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.noise import STARTING_SHARE
from torch_plr._stats.models.starting_values import with_mild_tails
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Budget, Solution, Status, concatenated, joined, select
from torch_plr._stats.search.base import Evaluations, Search, SumsOf, as_start
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.tolerances import ROUGH, SAME_LOSS

_SCREENING = Budget(ROUGH, 40)
# A run that EM has left short creeps along a flat ridge, where L-BFGS takes hundreds of passes over
# the rows to gain little. So it is followed only if its log-likelihood is this near to the best.
_WITHIN_REACH = 20.0
_contains = cache(Structure.contains)  # A table asks this thousands of times.


class CollapseError(ValueError):
    """Every start of a mixture has closed in on a few rows or on tied values."""


class MixtureSearch(Search):
    """The search for the `models` of one data set, which are listed with smaller ones first.

    `moments` are those of all the rows as one group. `found` holds only sound maxima, best first.
    """

    most_evaluations = 400

    def __init__(
        self,
        moments: Moments,
        sums_of: SumsOf,
        settings: Settings,
        evaluations: Evaluations,
        models: Sequence[Model],
        rows: MixtureRows,
        seed: int,
    ) -> None:
        super().__init__(moments, sums_of, settings, evaluations)
        self._asked, self._is_whole, self._is_table = models, rows.is_whole, len(models) > 1
        together = Together(self, rows, seed)
        self._together = {False: together}  # By whether the models have noise.
        self._degeneracy, self._partitioner = together.degeneracy, together.partitioner
        self._searched: dict[Hashable, Model] = {}
        self._troubles: dict[Hashable, str | None] = {}

    def search(self, finishes: bool, on_models: Callable[[int], object]) -> None:
        """Find every model's maxima. Unless it `finishes` them, they stop a little short."""
        if self._asked[0].noise:  # A model with noise must not end below itself without.
            without = [model._replace(noise=None) for model in self._asked]
            self._search(without, finishes, lambda _: None)
            self._together[True] = self._together[False].with_noise(self._asked[0].noise)
        self._search(self._asked, finishes, on_models)

    def begin_at(self, start: Fitted) -> None:
        """In place of a search, finish the one model from this `start`."""
        (model,) = self._asked
        if model.noise:
            self._together[True] = self._together[False].with_noise(model.noise)
        self.tally(model).n_starts += 1
        near = self.approach(model, _start_from_fit(start.estimate, model))
        self.found[model.key()] = self._sound(model, near)
        self._settle(model, finishes=True)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """Take a model that `search` has left a little short to the tolerance."""
        key, rough = model.key(), self.found[model.key()]
        if key not in self._troubles:
            self._settle(model, finishes=True)
        if self.found[key].size == 0:
            self.found[key], self._troubles[key] = rough, diagnosis.COLLAPSING
        return self.fitted(model)

    def fitted(self, model: Model) -> Fitted:
        """Report the model's best maximum as it stands, with any caveats."""
        maxima, tally = self.found[model.key()], self.tally(model)
        if maxima.size == 0:
            raise CollapseError(diagnosis.why_all_collapsed(model, self._degeneracy))
        fitted = self.report(model, maxima, 0, self._troubles.get(model.key()), before=0)
        rivals = [(each, self.found[each.key()]) for each in self._simpler(model)]
        rows, loss = self._partitioner, float(maxima.loss[0])
        notes, warnings = diagnosis.caveats(
            model, fitted, loss, rivals, tally, rows, self._degeneracy
        )
        # Starts can be said to agree only if several were followed on all the rows.
        are_compared = self._is_whole and not self._is_table and self.settings.n_starts != 1
        n_distinct = tally.n_starts if are_compared and model.k > 1 else 1
        return fitted._replace(n_distinct_starts=n_distinct, notes=notes, warnings=warnings)

    def tally(self, model: Model) -> Tally:
        return self._together[bool(model.noise)].tallies[_cell(model)]

    def shrinkage_targets(self, model: Model) -> Tensor:
        return self._partitioner.shrinkage_targets(model.k)

    def _search(
        self, models: Sequence[Model], finishes: bool, on_models: Callable[[int], object]
    ) -> None:
        """Do as `search`, for models that all have noise or all have none."""
        noise, cells = models[0].noise, list(dict.fromkeys(map(_cell, models)))
        together = self._together[bool(noise)]
        others = [m for m in models if not m.family._is_normal]
        normal = together.normal_ends(cells, are_starts=bool(others))
        with_outliers = [
            m for m in others if not m.family._has_light_tails or _cell(m) not in normal
        ]
        robust = (
            together.robust_ends([*dict.fromkeys(map(_cell, with_outliers))])
            if with_outliers
            else {}
        )

        asked = {model.key() for model in models}
        ordered = sorted({*cells, *normal}, key=_nested_first)
        for model in [*(Model(NORMAL, STRUCTURES[code], k, noise) for code, k in ordered), *others]:
            if model.family._is_normal:
                maxima = normal.get(_cell(model), _NONE)
                is_short = _cell(model) in cells and _may_still_gain(maxima)
                if is_short and (maxima.size > 1 or self._is_table):
                    maxima = self._sound(model, self.approach(model, maxima.state))
            else:
                ends = [each[_cell(model)] for each in (normal, robust) if _cell(model) in each]
                maxima = self._in_its_family(model, ends) if ends else _NONE
            self.found[model.key()] = maxima
            self._settle(model, finishes and model.key() in asked)
            has_lost_all = _cell(model) in normal and self.found[model.key()].size == 0
            if has_lost_all and model.family._is_normal:  # They collapsed only after EM.
                for again in together.patient_ends([_cell(model)]).values():
                    self.found[model.key()] = self._sound(model, self.approach(model, again.state))
                    self._settle(model, finishes and model.key() in asked)
            if model.key() in asked:
                on_models(1)

    def _in_its_family(self, model: Model, ends: list[Solution]) -> Solution:
        """Take the `ends` of EM, under the normal and perhaps a t, near to the model's maxima."""
        normal = model._replace(family=NORMAL)
        needs_more = self._is_whole and not self._is_table and len(ends) == 1
        simpler = self._simpler(normal) if needs_more else []
        fits = [self.found[each.key()].state.member(0, each.structure) for each in simpler]
        starts = concatenated(
            [*(e.state for e in ends), *(_start_from_fit(f, normal) for f in fits)]
        )
        starts = with_mild_tails(starts, model.family)
        if len(ends) > 1 and not self._is_whole:  # Drop the worst, by a fit to the subsample.
            some = self._together[bool(model.noise)].likelihood(
                model.family, model.k, self._partitioner.rows
            )
            budget = _SCREENING._replace(on_evaluations=self.evaluations.add)
            screened = self.problem(model, likelihood=some).solve_from(starts, budget)
            starts = select(self._sound(model, screened).state, slice(len(starts.means) - 1))
        return self._sound(model, self.approach(model, starts)) if len(starts.means) else _NONE

    def _settle(self, model: Model, finishes: bool) -> None:
        """Make sure that the model ends no lower than those nested in it, and perhaps finish it."""
        key, maxima = model.key(), self.found[model.key()]
        if (bound := self._better_nested_fit(model, maxima)) is not None:
            self.tally(model).n_starts += 1
            starts = bound.state
            if model.noise:  # From no noise at all, L-BFGS could not tell that some is better.
                logs = starts.log_proportions + math.log(1 - STARTING_SHARE)
                starts = concatenated([starts, starts._replace(log_proportions=logs)])
            again = self._sound(model, self.approach(model, starts))
            maxima = joined([maxima, again]).distinct() if maxima.size else again
        is_doubtful = maxima.size and maxima.status[0] != Status.CONVERGED and self._is_table
        while (finishes or is_doubtful) and maxima.size:
            best, self._troubles[key] = self.finish(model, maxima.select(slice(1)))
            maxima = maxima.select(slice(1, None))
            if self._sound(model, best).size:  # If it has collapsed, the next best is tried.
                maxima = joined([best, maxima])
                break
        if (bound := self._better_nested_fit(model, maxima)) is not None:
            maxima = joined([bound, maxima]) if maxima.size else bound
            self._troubles[key] = diagnosis.AT_A_NESTED_FIT
        self.found[key] = maxima
        self._searched[key] = model

    def _sound(self, model: Model, solutions: Solution) -> Solution:
        """Return the distinct solutions that have not collapsed, best first."""
        statuses = self._degeneracy.status_of(model.structure, solutions.state)
        solutions = solutions._replace(status=solutions.status.maximum(statuses))
        for status in solutions.status.tolist():
            self.tally(model).count(status)
        return solutions.distinct()

    def _nested(self, model: Model) -> Iterator[Model]:
        """Yield the special cases that have a maximum, with as many groups or one fewer."""
        for other in self._searched.values():
            is_in_family = other.family is model.family or (
                other.family._is_normal and model.family.contains_normal
            )
            if (
                model.k - 1 <= other.k <= model.k
                and is_in_family
                and (model.noise or not other.noise)
                and _contains(model.structure, other.structure, self.moments.d)
                and other.key() != model.key()
                and self.found[other.key()].size
            ):
                yield other

    def _simpler(self, model: Model) -> list[Model]:
        """Return the nested models that have the same groups and noise."""
        return [m for m in self._nested(model) if m.k == model.k and m.noise is model.noise]

    def _better_nested_fit(self, model: Model, maxima: Solution) -> Solution | None:
        """Return the best nested fit that beats the model's own `maxima`, restated for the model.

        A fit is passed over if it has a group that is too small for the model's structure.
        """
        loss_to_beat = float(maxima.loss[0]) - SAME_LOSS if maxima.size else math.inf
        candidates = [
            (loss, index, other)
            for other in self._nested(model)
            for index, loss in enumerate(self.found[other.key()].loss.tolist())
            if loss < loss_to_beat
        ]
        for loss, index, other in sorted(candidates, key=lambda candidate: candidate[0]):
            fit = self.found[other.key()].state.member(index, other.structure)
            start = _start_from_fit(fit, model)
            if self._degeneracy.status_of(model.structure, start) == Status.CONVERGED:
                return Solution.at(start, start.means.new_tensor([loss]))
        return None


_NONE = Solution.at(Estimate(*torch.empty(5, 0, device="cpu")), torch.empty(0, device="cpu"))


def _may_still_gain(ends: Solution) -> bool:
    """Whether any of the `ends`, best first, has not converged and could become the best."""
    is_near = ends.loss <= ends.loss[:1] + _WITHIN_REACH
    return bool((is_near & (ends.status != Status.CONVERGED)).any())


def _cell(model: Model) -> Cell:
    return RUN_CODES.index(model.structure.code), model.k


def _nested_first(cell: Cell) -> tuple[int, ...]:
    return cell[1], sum("IEV".index(letter) for letter in RUN_CODES[cell[0]]), cell[0]


def _start_from_fit(estimate: Estimate, model: Model) -> Estimate:
    """Turn the fit of another model into a starting point for `model`, as a batch of one.

    If `model` has one more group, the largest is split into equal halves, which keeps the density.
    """
    k = len(estimate.means)
    if k < model.k:
        largest = int(estimate.log_proportions.argmax())
        estimate = estimate.of_groups([*range(k), largest])
        estimate.log_proportions[[largest, k]] -= math.log(2)
    return as_start(estimate, model, estimate.proportions())
