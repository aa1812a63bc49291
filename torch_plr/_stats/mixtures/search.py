"""Fit mixtures: choose the starts, check the nested models, and keep the best sound maximum."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import is_diagonal
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.mixtures import diagnosis
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.exploring import LIGHT, THOROUGH, Effort, Explorer, Tally
from torch_plr._stats.mixtures.initialisation import Partitioner
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.likelihood import Sums
from torch_plr._stats.optimize.problem import Budget, Solution, Status, joined, select
from torch_plr._stats.search.base import Search, as_start
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.tolerances import NEAR, ROUGH, SAME_LOSS

# How many ends of EM go on to L-BFGS: on all the rows, and where those are many.
_MOST_ENDS, _MOST_ON_MANY_ROWS = 4, 2
_SCREENING = Budget(ROUGH, 40)
_FULL_DATA_STEPS, _EXACT_ROTATION = 20, Budget(NEAR / 10, 2000)
# In a table, this many models with the smallest BIC get the whole search.
_CONTENDERS = 4


class CollapseError(ValueError):
    pass


class MixtureSearch(Search):
    """`moments` are those of all the rows as one group, of which there are `n_rows`.

    Starts are sought on the `subsamples`, one for each number of groups. `found` holds only sound
    solutions, best first, and `tallies` counts their starts.
    """

    most_evaluations = 400

    def __init__(
        self,
        moments: Moments,
        sums_of: Callable[[Family], Sums],
        settings: Settings,
        on_evaluations: Callable[[int], object],
        subsamples: dict[int, Rows],
        n_rows: int,
        seed: int,
    ) -> None:
        super().__init__(moments, sums_of, settings, on_evaluations)
        self.tallies: dict[Hashable, Tally] = {}
        self._subsamples, self._n_rows, self._seed = subsamples, n_rows, seed
        self._explorers: dict[int, Explorer] = {}
        self._searched: dict[int, dict[Hashable, Model]] = {}
        self._efforts: dict[Hashable, Effort] = {}
        n_starts = settings.n_starts
        self._effort = THOROUGH._replace(n_partitions=n_starts or THOROUGH.n_partitions)
        if n_starts == 1:
            self._effort = self._effort._replace(n_rounds=0)

    def survey(self, models: Sequence[Model], on_models: Callable[[int], object]) -> None:
        """Search a table of models, smaller ones first: all lightly, and the contenders in full."""
        is_large = self.settings.n_starts is None and len(models) > _CONTENDERS
        for model in models:
            self._search(model, LIGHT if is_large else self._effort)
            on_models(1)
        while waiting := [
            model
            for model in sorted(models, key=self._bic)[:_CONTENDERS]
            if self._efforts[model.key()] is LIGHT
        ]:
            self._search(waiting[0], self._effort)
        for model in models:  # A nested model may have risen since.
            self._restart_from_nested(model)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        before, key = self.n_evaluations, model.key()
        if start is not None:
            self.tallies[key] = Tally(1)
            self.found[key] = self._sound(
                model, self.approach(model, self._widened(start.estimate, model))
            )
        elif key not in self.found:
            self._search(model, self._effort)
        ends, trouble = self.found[key], None
        while ends.size:
            best, trouble = self.finish(model, ends.select(slice(1)))
            rest = ends.select(slice(1, None))
            if self._sound(model, best).size:
                ends = joined([best, rest])
                break
            ends = rest
        explorer, tally = self._explorer(model.k), self.tallies[key]
        if not ends.size:
            raise CollapseError(diagnosis.why_all_collapsed(model, explorer.degeneracy))
        bound = self._nested_bound(model)
        if bound is not None and bound.loss < ends.loss[0] - SAME_LOSS:
            ends, trouble = joined([bound, ends]), diagnosis.AT_A_NESTED_FIT
        self.found[key] = ends
        fitted = self.report(model, ends, 0, trouble, before)._replace(
            n_distinct_starts=tally.n_distinct
        )
        rivals = [
            (each, self.found[each.key()]) for each in self._smaller(model) if each.k == model.k
        ]
        notes, warnings = diagnosis.caveats(
            model,
            float(ends.loss[0]),
            rivals,
            tally,
            explorer,
            self.settings.shrinkage,
            self.data.columns,
        )
        return fitted._replace(notes=notes, warnings=warnings)

    def shrinkage_targets(self, model: Model) -> Tensor:
        return self._explorer(model.k).shrinkage_targets

    def _search(self, model: Model, effort: Effort) -> None:
        key, explorer = model.key(), self._explorer(model.k)
        if key in self.found and self._efforts[key] in (effort, self._effort):
            return
        tally = self.tallies.setdefault(key, Tally())
        plain = explorer.plain_fit(model.structure) if self.settings.n_starts is None else None
        if model.family is not NORMAL:
            self._search(model._replace(family=NORMAL), effort)
        smaller = model.structure.next_smaller(self.data.d, with_partial=False)
        if smaller and self.settings.n_starts != 1 and (plain is None or explorer.is_small):
            self._search(model._replace(structure=smaller), effort)
        if model.family is not NORMAL:
            starts = self._starts_from_normal(model, effort, is_plain=plain is not None)
        elif plain is not None:
            tally.n_starts += LIGHT.n_partitions
            starts = plain.state
        else:
            ends = explorer.explore(model.structure, self._hints(model), effort, tally)
            starts = select(ends.state, slice(1 if effort is LIGHT else _MOST_ENDS))
        found = self._refined(model, starts, effort, is_plain=plain is not None)
        self.found[key] = (
            joined([self.found[key], found]).distinct() if key in self.found else found
        )
        self._searched.setdefault(model.k, {})[key] = model
        self._efforts[key] = effort
        self._restart_from_nested(model)

    def _refined(self, model: Model, starts: Estimate, effort: Effort, is_plain: bool) -> Solution:
        """Take the best `starts` to their maxima on all the rows."""
        explorer = self._explorer(model.k)
        most = 1 if effort is LIGHT else _MOST_ON_MANY_ROWS if explorer.is_subsample else _MOST_ENDS
        if len(starts.means) > most:
            problem = self.problem(model, likelihood=explorer.likelihood(model.family))
            screened = problem.solve_from(starts, _SCREENING._replace(on_evaluations=self.count))
            starts = select(self._sound(model, screened).state, slice(most))
        if not len(starts.means):
            return Solution.at(starts, starts.means.new_empty(0))
        if model.family is NORMAL and (explorer.is_subsample or is_plain):
            near = self._after_full_data_em(model, starts, is_plain)
            if (
                self.settings.n_starts == 1 and near.size == 1
            ):  # There is nothing to rank it against.
                return self._sound(model, near)
            starts = near.state
        return self._sound(model, self.approach(model, starts))

    def _after_full_data_em(self, model: Model, starts: Estimate, is_plain: bool) -> Solution:
        """For groups that are well apart one step is exact, where L-BFGS would take many passes."""
        structure = model.structure
        em = self._explorer(model.k).em()._replace(likelihood=self.likelihood(model))
        loss, statistics = em.expect(starts)
        runs = Solution.at(statistics, loss, Status.OUT_OF_EVALUATIONS)
        if not is_plain:
            # By then it is within a standard error or so of the maximum, where L-BFGS does better.
            gain, move = (
                structure.n_parameters(model.k, self.data.d) / 2,
                math.sqrt(self.data.sizes[0] / model.k) / 10,
            )
            runs = em._replace(least_gain=gain, least_move=move).proceed(
                structure, runs, _FULL_DATA_STEPS
            )
        return em.estimates(structure, runs, _EXACT_ROTATION)

    def _starts_from_normal(self, model: Model, effort: Effort, is_plain: bool) -> Estimate:
        """The normal maxima, those of EM under a t, and those of smaller models of this family."""
        explorer, d, tally = self._explorer(model.k), self.data.d, self.tallies[model.key()]
        normal = model._replace(family=NORMAL)
        parts, theirs = (
            [self.found[normal.key()].select(slice(_MOST_ENDS))],
            self.tallies[normal.key()],
        )
        tally.n_starts += theirs.n_starts
        tally.n_collapsed += theirs.n_collapsed
        tally.n_on_ties, tally.n_distinct = theirs.n_on_ties, theirs.n_distinct
        # With heavy tails, no group need be spent on the outliers.
        is_light_tailed = isinstance(model.family, Leptokurtic)
        if not parts[0].size or not (is_plain or is_light_tailed):
            brief = effort._replace(stages=LIGHT.stages, n_rounds=0)
            robust = explorer.explore(model.structure, [], brief, tally, is_robust=True)
            parts.append(robust.select(slice(_MOST_ENDS if self.settings.n_starts != 1 else 1)))
        starts = joined(parts).state
        kurtosis = starts.means.new_full((model.k,), 0.1 * d * (d + 2))
        shape_parameters = model.family.starting_shapes(kurtosis, d).expand(
            len(starts.means), -1, -1
        )
        batches = [starts._replace(shape_parameters=shape_parameters)]
        smaller = model.structure.next_smaller(d, with_partial=False)
        nested = (
            None if smaller is None else self.found.get(model._replace(structure=smaller).key())
        )
        if smaller is not None and nested is not None and nested.size:
            batches.append(self._widened(nested.state.member(0, smaller), model))
        return Estimate(*map(torch.cat, zip(*batches, strict=True)))

    def _hints(self, model: Model) -> list[Estimate]:
        """The best normal fits of any structure with as many groups, and of this with one fewer."""
        others = (other for other in self._neighbours(model) if other.family is NORMAL)
        return [self.found[other.key()].state.member(0, other.structure) for other in others]

    def _neighbours(self, model: Model) -> list[Model]:
        """The models with a solution and as many groups, and this one with a group fewer."""
        others = [*self._searched.get(model.k, {}).values(), model._replace(k=model.k - 1)]
        return [
            other for other in others if other.key() in self.found and self.found[other.key()].size
        ]

    def _smaller(self, model: Model) -> Iterator[Model]:
        """The `_neighbours` that are nested in this one."""
        for other in self._neighbours(model):
            is_within = other.family is model.family or (
                other.family is NORMAL and model.family.contains_normal
            )
            is_same = other.key() == model.key()
            if is_within and not is_same and model.structure.contains(other.structure, self.data.d):
                yield other

    def _nested_bound(self, model: Model) -> Solution | None:
        """The best fit of a nested model that is sound in this one's terms and beats its fits."""
        own = self.found[model.key()]
        bar = float(own.loss[0]) - SAME_LOSS if own.size else math.inf
        candidates = [
            (loss, index, other)
            for other in self._smaller(model)
            for index, loss in enumerate(self.found[other.key()].loss.tolist())
            if loss < bar
        ]
        for loss, index, other in sorted(candidates, key=lambda each: each[0]):
            batch = self._widened(
                self.found[other.key()].state.member(index, other.structure), model
            )
            if not self._explorer(model.k).degeneracy.status_of(model.structure, batch):
                return Solution.at(batch, batch.means.new_tensor([loss]))
        return None

    def _restart_from_nested(self, model: Model) -> None:
        if (bound := self._nested_bound(model)) is not None:
            self.tallies[model.key()].n_starts += 1
            more = self._sound(model, self.approach(model, bound.state))
            self.found[model.key()] = joined([self.found[model.key()], more]).distinct()

    def _widened(self, estimate: Estimate, model: Model) -> Estimate:
        """A batch of one for `model`, with the same density if the model can hold that."""
        if (k := len(estimate.means)) < model.k:  # The largest group counts twice, as two halves.
            largest = int(estimate.log_proportions.argmax())
            estimate = estimate.of_groups([*range(k), largest])
            estimate.log_proportions[[largest, k]] -= math.log(2)
        return as_start(estimate, model, estimate.proportions())

    def _sound(self, model: Model, solutions: Solution) -> Solution:
        status = self._explorer(model.k).degeneracy.status_of(model.structure, solutions.state)
        solutions = solutions._replace(status=solutions.status.maximum(status))
        return self.tallies[model.key()].sound(solutions, SAME_LOSS)

    def _bic(self, model: Model) -> float:
        found, k, d = self.found[model.key()], model.k, self.data.d
        count = k * (d + 1 + len(model.family.shape_parameters(d))) + model.structure.n_parameters(
            k, d
        )
        return (
            2 * float(found.loss[0]) + count * math.log(self.data.sizes[0])
            if found.size
            else math.inf
        )

    def _explorer(self, k: int) -> Explorer:
        if k not in self._explorers:
            rows, shrinkage = self._subsamples[k], self.settings.shrinkage
            partitioner = Partitioner(rows, spheres=not is_diagonal(self.data.covariances))
            degeneracy = Degeneracy(partitioner.variances, self.data.sizes[0], shrinkage > 0)
            self._explorers[k] = Explorer(
                rows,
                k,
                degeneracy,
                partitioner,
                shrinkage,
                self._seed,
                rows.size < self._n_rows,
                self.count,
            )
        return self._explorers[k]
