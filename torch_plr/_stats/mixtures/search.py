"""Fit mixtures: find starts by EM, take the best to their maxima, and keep the best sound one."""

import math
from collections.abc import Callable, Hashable, Sequence

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.mixtures import diagnosis, nesting
from torch_plr._stats.mixtures.e_step import GeneralEStep
from torch_plr._stats.mixtures.em import EM
from torch_plr._stats.mixtures.exploring import Effort, Tally, explore, plain_fit
from torch_plr._stats.mixtures.m_step import as_estimates, with_better_axes
from torch_plr._stats.mixtures.subsample import N_FIRST_PARTITIONS, Subsample
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.structures import named
from torch_plr._stats.optimize.problem import Budget, Solution, concatenated, joined, select
from torch_plr._stats.search.base import Evaluations, Search, SumsOf
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.tolerances import NEAR, ROUGH, SAME_LOSS

THOROUGH = Effort(
    n_partitions=36, n_short_steps=17, n_long_runs=10, n_long_steps=60, n_rounds=3, n_maxima=4
)
LIGHT = Effort(
    N_FIRST_PARTITIONS, n_short_steps=3, n_long_runs=4, n_long_steps=8, n_rounds=0, n_maxima=1
)
# In a table, this many models with the smallest BIC get the thorough search.
_N_CONTENDERS = 4
# Where a subsample stands for many rows, this many of its maxima go on to all of them.
_N_MAXIMA_ON_MANY_ROWS = 2
_SCREENING = Budget(ROUGH, 40)
_MOST_STEPS_ON_ALL_ROWS = 20
_EXACT_ROTATION = Budget(NEAR / 10, 2000)


class CollapseError(ValueError):
    """Every start of a mixture has closed in on a few rows or on tied values."""


class MixtureSearch(Search):
    """The search for mixtures of one data set, in which models share their work.

    `moments` are those of all the rows as one group, of which there are `n_rows`. Starts are sought
    on the `subsamples`, one for each number of groups. `found` holds only sound maxima, best first,
    and `tallies` counts their starts.
    """

    most_evaluations = 400

    def __init__(
        self,
        moments: Moments,
        sums_of: SumsOf,
        settings: Settings,
        evaluations: Evaluations,
        subsamples: dict[int, Rows],
        n_rows: int,
        seed: int,
    ) -> None:
        super().__init__(moments, sums_of, settings, evaluations)
        self.tallies: dict[Hashable, Tally] = {}
        self._rows, self._n_rows, self._seed = subsamples, n_rows, seed
        self._subsamples: dict[int, Subsample] = {}
        self._searched: dict[int, dict[Hashable, Model]] = {}  # By number of groups.
        self._efforts: dict[Hashable, list[Effort]] = {}
        self._full_effort = THOROUGH
        if settings.n_starts == 1:
            self._full_effort = THOROUGH._replace(n_partitions=1, n_rounds=0, n_maxima=1)
        elif settings.n_starts is not None:
            self._full_effort = THOROUGH._replace(n_partitions=settings.n_starts)

    def run(self, model: Model, start: Fitted | None = None) -> Fitted:
        """Search the model, unless that is done or there is a `start`, and finish its best fit."""
        n_evaluations_before, key = self.evaluations.total, model.key()
        if start is not None:
            self.tallies[key] = Tally(n_starts=1)
            near = self.approach(model, nesting.start_from_fit(start.estimate, model))
            self.found[key] = self._sound(model, near)
        elif key not in self.found:
            self._search(model, self._full_effort)

        self.found[key], trouble = self._finish_best(model)
        if (bound := self._better_nested_fit(model)) is not None:
            self.found[key], trouble = joined([bound, self.found[key]]), diagnosis.AT_A_NESTED_FIT

        tally, subsample = self.tallies[key], self._subsample(model.k)
        fitted = self.report(model, self.found[key], 0, trouble, n_evaluations_before)
        rivals = [each for each in self._nested(model) if each.model.k == model.k]
        loss = float(self.found[key].loss[0])
        notes, warnings = diagnosis.caveats(
            model, loss, rivals, tally, subsample, self.settings.shrinkage, self.moments.columns
        )
        return fitted._replace(n_distinct_starts=tally.n_distinct, notes=notes, warnings=warnings)

    def survey(self, models: Sequence[Model], on_models: Callable[[int], object]) -> None:
        """Search a table of models, smaller ones first: all lightly, and the contenders in full."""
        begins_lightly = self.settings.n_starts is None and len(models) > _N_CONTENDERS
        for model in models:
            self._search(model, LIGHT if begins_lightly else self._full_effort)
            on_models(1)
        while waiting := self._contenders_searched_lightly(models):
            self._search(waiting[0], self._full_effort)
        for model in models:  # A nested model may have risen since.
            self._restart_from_nested(model)

    def shrinkage_targets(self, model: Model) -> Tensor:
        return self._subsample(model.k).shrinkage_targets

    # The search of one model.

    def _search(self, model: Model, effort: Effort) -> None:
        """Add to the model's maxima what a search with this effort finds."""
        key = model.key()
        efforts = self._efforts.setdefault(key, [])
        if effort in efforts or self._full_effort in efforts:
            return
        efforts.append(effort)
        self.tallies.setdefault(key, Tally())
        if model.family._is_normal:
            starts = self._starts_by_em(model, effort)
        else:
            starts = self._starts_from_normal(model, effort)
        self._keep(model, self._maximise(model, starts, effort))
        self._restart_from_nested(model)
        if self.found[key].size == 0 and (tied := self._more_tied(model)) is not None:
            # Every start has collapsed. A lesser maximum of that model may have no small group.
            self._search(tied, effort)
            self._restart_from_nested(model)

    def _starts_by_em(self, model: Model, effort: Effort) -> Estimate:
        """Return the best ends of EM for a normal model."""
        subsample, tally = self._subsample(model.k), self.tallies[model.key()]
        if subsample.is_large and self.settings.n_starts is None:
            plain = plain_fit(subsample, model.structure)
            if plain is not None:
                tally.n_starts += N_FIRST_PARTITIONS
                return plain.state
        self._search_more_tied(model, effort)  # Its fit comes back among the neighbours.
        hints = nesting.hints_from(self._neighbours(model))
        ends = explore(subsample, model.structure, hints, effort, tally)
        return select(ends.state, slice(effort.n_maxima))

    def _starts_from_normal(self, model: Model, effort: Effort) -> Estimate:
        """Return the normal maxima and, for a family with heavy tails, those of EM under a t."""
        normal, tally = model._replace(family=NORMAL), self.tallies[model.key()]
        self._search(normal, effort)
        tally.take_over(self.tallies[normal.key()])
        ends = self.found[normal.key()].select(slice(THOROUGH.n_maxima))
        # Under a t, no group need be spent on the outliers.
        if ends.size == 0 or not model.family._has_light_tails:
            brief = LIGHT._replace(n_partitions=effort.n_partitions)
            subsample = self._subsample(model.k)
            robust = explore(subsample, model.structure, [], brief, tally, is_robust=True)
            ends = joined([ends, robust.select(slice(self._full_effort.n_maxima))])
        d = self.moments.d
        mild_kurtosis = ends.loss.new_full((model.k,), 0.1 * d * (d + 2))
        shape_parameters = model.family.starting_shapes(mild_kurtosis, d)
        starts = [ends.state._replace(shape_parameters=shape_parameters.expand(ends.size, -1, -1))]
        if (tied := self._search_more_tied(model, effort)) is not None:
            starts.append(nesting.start_from_fit(tied, model))
        return concatenated(starts)

    def _search_more_tied(self, model: Model, effort: Effort) -> Estimate | None:
        """Search the model with more of its matrices tied, and return any best fit.

        That search has no rounds of new starts, and begins in turn with a model that is tied more.
        Its fit is one more start. Its groups may also be smaller than this model's can be, so it
        shows a far cluster that this one would miss in silence.
        """
        tied = self._more_tied(model)
        if tied is None:
            return None
        self._search(tied, effort._replace(n_rounds=0, n_maxima=1))
        maxima = self.found[tied.key()]
        return maxima.state.member(0, tied.structure) if maxima.size else None

    def _maximise(self, model: Model, starts: Estimate, effort: Effort) -> Solution:
        """Take the best `starts` to their maxima on all the rows, and return the sound ones."""
        subsample, n_maxima = self._subsample(model.k), effort.n_maxima
        if subsample.is_thinned:
            n_maxima = min(n_maxima, _N_MAXIMA_ON_MANY_ROWS)
        if len(starts.means) > n_maxima:  # Rank them by a rough fit to the subsample.
            problem = self.problem(model, likelihood=subsample.likelihood(model.family))
            screened = problem.solve_from(
                starts, _SCREENING._replace(on_evaluations=self.evaluations.add)
            )
            starts = select(self._sound(model, screened).state, slice(n_maxima))
        if len(starts.means) == 0:
            return Solution.at(starts, starts.means.new_empty(0))
        if model.family._is_normal and subsample.is_large:
            near = self._after_em_on_all_rows(model, starts)
            if self.settings.n_starts == 1:  # There is nothing to rank it against.
                return self._sound(model, near)
            starts = near.state
        return self._sound(model, self.approach(model, starts))

    def _after_em_on_all_rows(self, model: Model, starts: Estimate) -> Solution:
        """Bring normal starts within about a standard error of their maxima, by EM.

        For groups that are well apart one step is exact, where L-BFGS would take many passes.
        """
        structure, n_rows = model.structure, self.moments.sizes[0]
        em = EM(
            structure,
            GeneralEStep(self.likelihood(model), starts.means.new_empty(0)),
            self._subsample(model.k).degeneracy,
            self.evaluations.add,
            least_gain=structure.n_parameters(model.k, self.moments.d) / 2,
            least_move=math.sqrt(n_rows / model.k) / 10,
        )
        runs = em.proceed(em.begin_at(starts), _MOST_STEPS_ON_ALL_ROWS)
        statistics = with_better_axes(structure, runs.state, _EXACT_ROTATION)
        return runs._replace(state=as_estimates(structure, statistics))

    def _finish_best(self, model: Model) -> tuple[Solution, str | None]:
        """Take the best maximum to the tolerance or, if it then collapses, the next best.

        Returns:
            The maxima with that one first, and the reason if it did not converge.
        """
        maxima = self.found[model.key()]
        for index in range(maxima.size):
            best, trouble = self.finish(model, maxima.select(slice(index, index + 1)))
            if self._sound(model, best).size:
                return joined([best, maxima.select(slice(index + 1, None))]), trouble
        raise CollapseError(diagnosis.why_all_collapsed(model, self._subsample(model.k).degeneracy))

    def _sound(self, model: Model, solutions: Solution) -> Solution:
        """Return the distinct solutions that have not collapsed, best first."""
        status = self._subsample(model.k).degeneracy.status_of(model.structure, solutions.state)
        solutions = solutions._replace(status=solutions.status.maximum(status))
        return self.tallies[model.key()].sound(solutions, SAME_LOSS)

    def _keep(self, model: Model, maxima: Solution) -> None:
        key = model.key()
        if key in self.found:
            maxima = joined([self.found[key], maxima]).distinct()
        self.found[key] = maxima
        self._searched.setdefault(model.k, {})[key] = model

    def _subsample(self, k: int) -> Subsample:
        if k not in self._subsamples:
            rows, shrinkage = self._rows[k], self.settings.shrinkage
            is_thinned = rows.size < self._n_rows
            self._subsamples[k] = Subsample(
                rows, k, self.moments, is_thinned, shrinkage, self._seed, self.evaluations.add
            )
        return self._subsamples[k]

    # Other models.

    def _more_tied(self, model: Model) -> Model | None:
        """Tie the groups' shapes and orientations or, if those are tied already, their volumes.

        Returns:
            That model, or None if nothing is left to tie or there is to be only one start.
        """
        code = model.structure.code
        if "V" not in code or self.settings.n_starts == 1:
            return None
        volume, others = code[0], code[1:]
        tied = volume + others.replace("V", "E") if "V" in others else "E" + others
        return model._replace(structure=named(tied))

    def _neighbours(self, model: Model) -> list[nesting.Neighbour]:
        searched = list(self._searched.get(model.k, {}).values())
        return nesting.neighbours_of(model, searched, self.found)

    def _nested(self, model: Model) -> list[nesting.Neighbour]:
        neighbours = self._neighbours(model)
        return [each for each in neighbours if nesting.is_nested(each.model, model, self.moments.d)]

    def _better_nested_fit(self, model: Model) -> Solution | None:
        maxima, degeneracy = self.found[model.key()], self._subsample(model.k).degeneracy
        return nesting.better_nested_fit(model, maxima, self._nested(model), degeneracy)

    def _restart_from_nested(self, model: Model) -> None:
        """If a nested model has a better fit, search from that too."""
        if (bound := self._better_nested_fit(model)) is not None:
            self.tallies[model.key()].n_starts += 1
            self._keep(model, self._sound(model, self.approach(model, bound.state)))

    def _contenders_searched_lightly(self, models: Sequence[Model]) -> list[Model]:
        contenders = sorted(models, key=self._bic)[:_N_CONTENDERS]
        return [each for each in contenders if self._full_effort not in self._efforts[each.key()]]

    def _bic(self, model: Model) -> float:
        maxima, k, d = self.found[model.key()], model.k, self.moments.d
        if maxima.size == 0:
            return math.inf
        return 2 * float(maxima.loss[0]) + model.n_parameters(k, d) * math.log(
            self.moments.sizes[0]
        )
