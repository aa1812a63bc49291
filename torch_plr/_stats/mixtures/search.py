"""Choose the starts of a mixture, climb from them, and keep the best maximum that is sound."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.mixtures.data import Rows
from torch_plr._stats.mixtures.degeneracy import fewest_rows, is_collapsed
from torch_plr._stats.mixtures.exploring import Explorer, Finds
from torch_plr._stats.mixtures.likelihood import (
    Mixed,
    MixtureLikelihood,
    MixtureSums,
    mixture_sums,
    normalised,
    proportions,
)
from torch_plr._stats.mixtures.settling import settled
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.family import NORMAL, Family, Normal
from torch_plr._stats.models.structures import Common, Partial, Structure
from torch_plr._stats.optimize.batched import Budget
from torch_plr._stats.optimize.elliptical import FactoredProblem
from torch_plr._stats.optimize.finishing import Climb
from torch_plr._stats.optimize.objectives import RowObjective
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.search.multistart import Outcome
from torch_plr._stats.search.optimiser import batch_budget

_MOST_ENDS, _MOST_EARLY, _MOST_ON_ALL_ROWS = 4, 6, 2
_BRIEF, _MOST_EVALUATIONS = Budget(0.05, 40), 400
_SAME_LOSS = 1e-4


@dataclass(frozen=True, eq=False)
class Model:
    k: int
    family: Family
    structure: Structure

    def key(self) -> Hashable:
        """A user's family need not be hashable."""
        return self.k, id(self.family), self.structure


class Tally(NamedTuple):
    n_starts: int
    n_collapsed: int


class Found(NamedTuple):
    """The last shape parameter of the estimate is the log-proportion."""

    outcome: Outcome
    tally: Tally


class CollapseError(ValueError):
    pass


class _Peak(NamedTuple):
    loss: float
    estimate: Estimate
    n_evaluations: int = 0


class _Survey(NamedTuple):
    """Sound `peaks`, best first, and the best of the smaller models in this one's terms."""

    peaks: list[_Peak]
    floor: _Peak | None
    tally: Tally
    n_distinct: int


class MixtureSearch:
    """Fits to one data set, which share their work.

    Starts are sought on the `explored` rows for each number of groups. `sums_of` covers all rows.
    """

    def __init__(
        self,
        explored: dict[int, Rows],
        n_rows: int,
        sums_of: Callable[[Family], MixtureSums],
        settings: Settings,
        seed: int,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self._explored, self._n_rows, self._sums_of = explored, n_rows, sums_of
        self._settings, self._seed, self._on_evaluations = settings, seed, on_evaluations
        self._budget = batch_budget(settings, _MOST_EVALUATIONS)
        self._nests = settings.n_starts != 1
        self._n_evaluations = 0
        self._explorers: dict[int, Explorer] = {}
        self._finds: dict[tuple[int, Structure], Finds] = {}
        self._surveys: dict[Hashable, _Survey] = {}

    def run(self, model: Model, start: tuple[Estimate, Structure] | None = None) -> Found:
        before = self._n_evaluations
        survey = self._survey(model) if start is None else self._warm(model, *start)
        tally, ends, trouble = survey.tally, list(survey.peaks), None
        while ends:
            weights = self._n_rows * proportions(ends[0].estimate.shapes)
            objective = RowObjective(self._likelihood(model))
            options = (weights, self._settings, self._count, objective, ends[0].n_evaluations)
            summit = Climb(Mixed(model.family), model.structure, *options).run(ends[0].estimate)
            ends[0], trouble = _Peak(summit.loss, summit.estimate), summit.trouble
            if self._is_sound(model, as_batch([summit.estimate]), self._n_rows):
                break
            tally, ends = tally._replace(n_collapsed=tally.n_collapsed + 1), ends[1:]
        if not ends:
            raise CollapseError(self._why_all_collapsed(model))
        if survey.floor is not None and survey.floor.loss < ends[0].loss - _SAME_LOSS:
            ends.insert(0, survey.floor)
            trouble = (
                "every climb from the best smaller model collapsed, and no other start got as "
                "high, so these are that model's estimates. Use the smaller model, or shrinkage"
            )
        losses = [peak.loss for peak in ends]
        if self._settings.shrinkage:
            plain = RowObjective(MixtureLikelihood(self._sums_of(model.family)))
            losses = [plain(peak.estimate).loss for peak in ends]
        estimate = ends[0].estimate._replace(shapes=normalised(ends[0].estimate.shapes))
        values, count = tuple(-loss for loss in losses), self._n_evaluations - before
        return Found(Outcome(estimate, values[0], trouble, count, values, survey.n_distinct), tally)

    def _survey(self, model: Model) -> _Survey:
        if model.key() in self._surveys:
            return self._surveys[model.key()]
        smaller = [(each, self._best(each)) for each in self._smaller(model)]
        known = [(each, peak) for each, peak in smaller if peak is not None]
        floors = [_Peak(peak.loss, _widened(peak.estimate, each, model)) for each, peak in known]
        if isinstance(model.family, Normal):
            hints = [peak.estimate for _, peak in known]
            finds = self._explorer(model.k).explore(model.structure, hints)
            self._finds[model.k, model.structure] = finds
            starts = _members(finds.ends, model.structure)[:_MOST_ENDS]
        else:
            self._survey(Model(model.k, NORMAL, model.structure))
            finds = self._finds[model.k, model.structure]
            starts = self._starts_from_normal(model, finds)
        n_collapsed, n_starts = finds.n_collapsed, finds.n_starts
        is_partial = self._explored[model.k].block.shape[1] < self._n_rows
        if len(starts) > (_MOST_ON_ALL_ROWS if is_partial else _MOST_ENDS):
            peaks, lost = self._climb(model, starts, _BRIEF, self._explored[model.k])
            kept = peaks[: _MOST_ON_ALL_ROWS if is_partial else _MOST_ENDS]
            starts, n_collapsed = [peak.estimate for peak in kept], n_collapsed + lost
        if is_partial and starts and model.family is NORMAL and not self._settings.shrinkage:
            batch = settled(self._likelihood(model), model.structure, as_batch(starts), self._count)
            starts = _members(batch, model.structure)
        peaks, lost = self._climb(model, starts, self._budget)
        higher = [f.estimate for f in floors if not peaks or f.loss < peaks[0].loss - _SAME_LOSS]
        more, also_lost = self._climb(model, higher, self._budget)
        n_starts += len(higher) + (0 if isinstance(model.family, Normal) else len(starts))
        tally = Tally(n_starts, min(n_starts, n_collapsed + lost + also_lost))
        floor = min(floors, key=lambda peak: peak.loss, default=None)
        self._surveys[model.key()] = _Survey(_ranked(peaks + more), floor, tally, finds.n_distinct)
        return self._surveys[model.key()]

    def _best(self, model: Model) -> _Peak | None:
        peaks, floor, *_ = self._survey(model)
        return min(filter(None, [*peaks[:1], floor]), key=lambda peak: peak.loss, default=None)

    def _smaller(self, model: Model) -> Iterator[Model]:
        k, family, structure = model.k, model.family, model.structure
        nested = _next_smaller(structure, self._explored[k].block.shape[0])
        if nested is not None and (self._nests or Model(k, family, nested).key() in self._surveys):
            yield Model(k, family, nested)
        if family.contains_normal and not isinstance(family, Normal):
            yield Model(k, NORMAL, structure)
        if Model(k - 1, family, structure).key() in self._surveys:
            yield Model(k - 1, family, structure)

    def _starts_from_normal(self, model: Model, finds: Finds) -> list[Estimate]:
        """Early ones too: with heavy tails, no group need be spent on the outliers."""
        normal = _members(finds.ends, model.structure)[:_MOST_ENDS]
        if self._nests or not normal:
            normal += _members(finds.early, model.structure)[:_MOST_EARLY]
        d = finds.ends.means.shape[-1]
        if self._nests and (nested := _next_smaller(model.structure, d)):
            normal += _members(self._finds[model.k, nested].ends, nested)[:1]
        kurtosis = finds.ends.means.new_full((model.k,), 0.1 * d * (d + 2))
        shapes = model.family.starting_shapes(kurtosis, d)
        starts = [each._replace(shapes=torch.cat([shapes, each.shapes], -1)) for each in normal]
        smaller = (self._best(each) for each in self._smaller(model) if each.family is model.family)
        return starts + [
            peak.estimate for peak in smaller if peak and len(peak.estimate.means) == model.k
        ]

    def _warm(self, model: Model, estimate: Estimate, origin: Structure) -> _Survey:
        d = estimate.means.shape[-1]
        if not model.structure.contains(origin, d):
            explorer = self._explorer(model.k)
            runs = explorer.em.begin(model.structure, explorer.memberships(estimate).unsqueeze(0))
            if runs.loss.isinf():
                return _Survey([], None, Tally(1, 1), 1)
            normal = explorer.em.estimates(model.structure, runs).member(0, model.structure)
            estimate = normal._replace(shapes=estimate.shapes)
        peaks, lost = self._climb(model, [estimate], self._budget)
        return _Survey(peaks, None, Tally(1, lost), 1)

    def _climb(
        self, model: Model, starts: list[Estimate], budget: Budget, rows: Rows | None = None
    ) -> tuple[list[_Peak], int]:
        """The sound ends, best first, and the number that collapsed."""
        if not starts:
            return [], 0
        batch, likelihood = as_batch(starts), self._likelihood(model, rows)
        means, d = batch.means, batch.means.shape[-1]
        problem = FactoredProblem(
            Mixed(model.family), model.structure, lambda _: likelihood, means, d
        )
        ends = problem.solve(problem.factored(batch), budget._replace(on_evaluations=self._count))
        estimates = problem.estimates(ends.state)
        n_rows = self._n_rows if rows is None else rows.block.shape[1]
        is_sound = self._is_sound(model, estimates, n_rows) & ends.loss.isfinite()
        losses, counts = ends.loss.tolist(), ends.n_evaluations.tolist()
        peaks = [
            _Peak(losses[index], estimates.member(index, model.structure), counts[index])
            for index in is_sound.nonzero().flatten().tolist()
        ]
        return _ranked(peaks), len(starts) - len(peaks)

    def _is_sound(self, model: Model, batch: Estimate, n_rows: int) -> Tensor:
        shares, overall = proportions(batch.shapes), self._explorer(model.k).em.overall
        pooled = (batch.scale_matrices() * shares[..., None, None]).sum(1)
        is_shrunk, counts = self._settings.shrinkage > 0, n_rows * shares
        return ~is_collapsed(
            model.structure, n_rows, counts, batch.whiteners(), pooled, overall, is_shrunk
        )

    def _likelihood(self, model: Model, rows: Rows | None = None) -> MixtureLikelihood:
        sums = (
            self._sums_of(model.family)
            if rows is None
            else partial(mixture_sums, rows, model.family)
        )
        return MixtureLikelihood(sums, self._settings.shrinkage, self._explorer(model.k).em.target)

    def _explorer(self, k: int) -> Explorer:
        if k not in self._explorers:
            self._explorers[k] = Explorer(
                self._explored[k], k, self._settings, self._seed, self._count
            )
        return self._explorers[k]

    def _count(self, count: int) -> None:
        self._n_evaluations += count
        self._on_evaluations(count)

    def _why_all_collapsed(self, model: Model) -> str:
        d = self._explored[model.k].block.shape[0]
        needed = fewest_rows(
            model.structure, d, model.k, self._n_rows, self._settings.shrinkage > 0
        )
        return (
            f"Every start of the {model.structure.name} mixture of {model.k} groups collapsed: a "
            f"group was left with fewer than {needed} of the {self._n_rows} rows, or closed in on "
            "duplicates or tied values, where the likelihood is unbounded. Use fewer groups, a "
            'simpler structure such as "equal", or shrinkage, as in shrinkage=0.01. If there '
            'are outliers, use family="student-t".'
        )


def _next_smaller(structure: Structure, d: int) -> Structure | None:
    """Mixtures have no partial structure."""
    nested = structure.nested(d)
    return Common() if isinstance(nested, Partial) else nested


def _members(batch: Estimate, structure: Structure) -> list[Estimate]:
    return [batch.member(index, structure) for index in range(len(batch.means))]


def _ranked(peaks: list[_Peak]) -> list[_Peak]:
    """Best first, and each maximum once. Of equal ones the first is kept, not the luckiest."""
    kept: list[_Peak] = []
    for peak in peaks:
        if all(abs(peak.loss - other.loss) > _SAME_LOSS for other in kept):
            kept.append(peak)
    return sorted(kept, key=lambda peak: peak.loss)


def _widened(estimate: Estimate, smaller: Model, model: Model) -> Estimate:
    """The same density, in the parameters of the larger model."""
    k, d = estimate.means.shape
    components, shapes = estimate.group_components(), normalised(estimate.shapes)
    padding = shapes.new_zeros(k, len(model.family.shape_parameters(d)) + 1 - shapes.shape[1])
    wide = Estimate(
        estimate.means, components, estimate.log_eigenvalues, torch.cat([padding, shapes], 1)
    )
    if smaller.k < model.k:  # The largest group counts twice, with half its proportion.
        largest = int(shapes[:, -1].argmax())
        wide = Estimate(*(part[[*range(k), largest]] for part in wide))
        wide.shapes[[largest, k], -1] -= math.log(2)
    return as_batch([wide]).member(0, model.structure)
