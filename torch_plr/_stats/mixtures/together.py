"""Fit many mixtures together by EM: explore on subsamples, and then climb on all the rows."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torch_plr._stats.data.diagonal import as_dense, diagonal_of, is_diagonal
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.e_step import EStep, GeneralEStep, NormalEStep, RowTerms, terms_for
from torch_plr._stats.mixtures.em import EM, Tally
from torch_plr._stats.mixtures.partitions import N_FIRST_PARTITIONS, Partitioner
from torch_plr._stats.mixtures.plans import N_CONTENDERS, choose_plan, to_the_end
from torch_plr._stats.mixtures.rounds import explore, plain_fit
from torch_plr._stats.mixtures.runs import RUN_CODES, STRUCTURES, Cell, Runs
from torch_plr._stats.mixtures.starts import Subsample
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import Likelihood, row_sums
from torch_plr._stats.models.noise import STARTING_SHARE, Noise
from torch_plr._stats.models.student import StudentT
from torch_plr._stats.optimize.problem import Budget, Solution, Status
from torch_plr._stats.optimize.rotations import normal_maxima, normal_spectra
from torch_plr._stats.search.base import Search
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.tolerances import NEAR, SAME_LOSS, SAME_ROUGH_LOSS

_MOST_WORK_IF_SMALL = 1e6  # Multiplications in one E-step of one run.
_ROBUST_DEGREES_OF_FREEDOM = 4
# A step that moves a run by less, in standard errors, leaves it well within 0.01 of its maximum.
_CLOSE = 1e-3


class MixtureRows(NamedTuple):
    """The rows of a search."""

    all: Rows | None  # None if they are on several processes.
    subsamples: Sequence[Rows]  # To explore on, smallest first.
    is_whole: bool  # Whether the last of those holds every row.


class Together:
    """EM for the models of a `search`, which gives the likelihood of all the rows."""

    def __init__(self, search: Search, rows: MixtureRows, seed: int) -> None:
        self._search, self._rows, self._seed = search, rows, seed
        may_sphere = not is_diagonal(search.moments.covariances)
        self._partitioners = [Partitioner(each, may_sphere, seed) for each in rows.subsamples]
        self.partitioner, is_shrunk = self._partitioners[0], search.settings.shrinkage > 0
        self.degeneracy = Degeneracy(self.partitioner.variances, search.moments.sizes[0], is_shrunk)
        self.tallies: defaultdict[Cell, Tally] = defaultdict(Tally)
        self._noise: Noise | None = None
        self._leaders: list[Runs] = []  # Those without noise, from which models with it start.
        self._is_plain, self._n_cells = False, 1

    def with_noise(self, noise: Noise) -> "Together":
        """Return EM for the same rows, with noise beside the groups."""
        noisy = copy(self)
        noisy._noise, noisy.tallies = noise, defaultdict(Tally)
        noisy._partitioners = [each.with_noise() for each in self._partitioners]
        noisy._leaders = [
            each._replace(
                state=each.state._replace(counts=(1 - STARTING_SHARE) * each.state.counts)
            )
            for each in self._leaders
        ]
        return noisy

    def normal_ends(self, cells: list[Cell], are_starts: bool) -> dict[Cell, Solution]:
        """Return the best ends of EM for the `cells`, and for any simpler models that matter.

        Those all do if the ends `are_starts` for other families, which may rank them otherwise.
        """
        n_starts, are_many = self._search.settings.n_starts, len(cells) > N_CONTENDERS
        tied = [] if n_starts == 1 or are_many else [each for c in cells for each in _tied(c)]
        every, self._n_cells = list(dict.fromkeys([*cells, *tied])), len(cells)
        subsamples, is_large = self._subsamples(every, NORMAL)
        plan = choose_plan(n_starts, len(cells), is_large, bool(self._noise))
        contenders = partial(self._contenders, cells)

        may_be_plain = is_large and n_starts is None and len(cells) == 1 and not self._noise
        if self._is_plain:
            pool = self._leaders[0]
        elif may_be_plain and (plain := plain_fit(subsamples[0], cells[0])):
            pool, self._is_plain = plain, True
        else:
            pool = explore(subsamples, every, contenders, plan, self._leaders)
        self._leaders = [pool.best(1, 0)]

        keeps_simpler = tied and (are_starts or self._are_telling(pool, cells))
        counts = dict.fromkeys(every if keeps_simpler else cells, 1)
        counts |= dict.fromkeys(contenders(self._leaders[0]), plan.n_finalists)
        finalists = pool.take(pool.ranks() < [counts.get(cell, 0) for cell in pool.cells()])
        ends = self._on_all_rows(finalists, len(cells) == 1, is_large)
        if ends.keys() >= set(cells):
            return ends
        return ends | self.patient_ends([cell for cell in every if cell not in ends])

    def patient_ends(self, cells: list[Cell]) -> dict[Cell, Solution]:
        """Search again, with no race, where the winners have all collapsed.

        A run that is about to collapse climbs fastest, and may have put the sound ones out.
        """
        subsamples, is_large = self._subsamples(cells, NORMAL)
        plan = choose_plan(self._search.settings.n_starts, self._n_cells, is_large)
        pool = explore(subsamples, cells, lambda _: [], to_the_end(plan))
        return self._on_all_rows(
            pool.best(1, 0) if self._n_cells > N_CONTENDERS else pool, False, is_large
        )

    def robust_ends(self, cells: list[Cell]) -> dict[Cell, Solution]:
        """Return the best ends of EM under a t, in which no group need be spent on outliers."""
        (rows, *_), is_large = self._subsamples(cells, StudentT())
        plan = choose_plan(self._search.settings.n_starts, len(cells), is_large)
        few = min(plan.n_partitions, N_FIRST_PARTITIONS)
        pool = explore([rows], cells, lambda _: [], plan._replace(n_partitions=few, exchanges=()))
        return dict(self._as_solutions(pool.best(max(1, plan.n_finalists - 1), SAME_ROUGH_LOSS)))

    def likelihood(self, family: Family, k: int, rows: Rows | None) -> Likelihood:
        """Return the penalised likelihood of k groups on some `rows`, or the normal one on all."""
        whole = self._search.likelihood(Model(NORMAL, STRUCTURES[0], k, self._noise))
        return whole if rows is None else whole._replace(sums=partial(row_sums, [rows], family))

    def _subsamples(self, cells: list[Cell], family: Family) -> tuple[list[Subsample], bool]:
        """Set up EM on each subsample, and say whether the work is large."""
        terms = _terms(cells)
        generator = torch.Generator().manual_seed(self._seed)
        found = []
        for each in self._partitioners:
            is_whole = self._rows.is_whole and each is self._partitioners[-1]
            stands_for = 1 if is_whole else self.degeneracy.n_rows / each.rows.size
            em = self._em(each.rows, terms, family)
            found.append(Subsample(each, em, generator, stands_for * SAME_ROUGH_LOSS / 2))
        (d, n), k = self._partitioners[-1].x.shape, max(k for _, k in cells)
        work = n * k * d * (d if terms == "products" else 4)
        return found, not self._rows.is_whole or work > _MOST_WORK_IF_SMALL

    def _contenders(self, cells: list[Cell], leaders: Runs) -> list[Cell]:
        """Pick the `cells` with the best BIC, or all if the user has asked for `n_starts`."""
        (d, m), n, bic = self._partitioners[-1].x.shape, self.degeneracy.n_rows, {}
        # Each row of a subsample stands for n / m, and so does what a parameter overfits there.
        price = math.log(n) + (0 if self._rows.is_whole else 2 * (n / m - 1))
        for (code, k), loss in leaders.losses_by_cell().items():
            bic[code, k] = 2 * loss + price * Model(NORMAL, STRUCTURES[code], k).n_parameters(k, d)
        ranked = sorted(bic.keys() & cells, key=bic.__getitem__)
        is_alone = len({k for _, k in cells}) == 1  # Exchanges have nothing to split or dissolve.
        return ranked if is_alone or self._search.settings.n_starts else ranked[:N_CONTENDERS]

    def _are_telling(self, pool: Runs, asked: list[Cell]) -> bool:
        """Whether a simpler model rivals those asked for, or has a group too small for them."""
        leaders = pool.best(1, 0)
        losses = leaders.losses_by_cell()
        worst = max(losses.pop(cell, math.inf) for cell in asked)
        fewest = max(self.degeneracy.fewest_rows(STRUCTURES[code]) for code, _ in asked)
        is_rivalled = min(losses.values(), default=math.inf) < worst + 1
        return is_rivalled or bool((leaders.state.counts < fewest).any())

    def _on_all_rows(self, runs: Runs, is_lone: bool, is_large: bool) -> dict[Cell, Solution]:
        """Climb to the maxima. If the work `is_large`, runs pay only for the terms they need."""
        rows = self._rows.subsamples[-1] if self._rows.is_whole else self._rows.all
        cells = runs.cells()
        kinds = [_terms([cell]) for cell in cells] if is_large else [_terms(cells)] * runs.size
        ends: dict[Cell, Solution] = {}
        for terms in dict.fromkeys(kinds):
            em, some = self._em(rows, terms, NORMAL), runs.take([kind == terms for kind in kinds])
            if terms == "squares":
                variances = diagonal_of(some.state.covariances).unsqueeze(1)
                some = some._replace(state=some.state._replace(covariances=variances))
            is_dear = is_lone and is_large and terms == "products"
            if is_dear or not isinstance(em.e_step, NormalEStep):
                some = em.climb(some, 5, least_move=1)  # From there L-BFGS needs fewer passes.
                some = some._replace(is_converged=np.zeros_like(some.is_converged))
            else:
                tolerance = self._search.settings.tolerance / 3  # EM is quicker than `finish` here.
                n_cycles = 20 if is_large else 60  # On a flat ridge, L-BFGS takes over.
                limit = tolerance if is_lone else _CLOSE
                some = em.climb(some, n_cycles, least_move=_CLOSE, if_best=limit)
            ends.update(self._as_solutions(some.best(some.size, SAME_LOSS)))
        return ends

    def _em(self, rows: Rows | None, terms: RowTerms, family: Family) -> EM:
        """Set up EM on the `rows`, under the normal family or a t with fixed tails."""
        centre, variances = self.partitioner.centre, self.degeneracy.variances
        is_plain = family._is_normal and not (
            self.degeneracy.is_shrunk or self._search.moments.has_gaps
        )
        e_step: EStep
        if is_plain and rows is not None and NormalEStep.suits(rows, centre, variances, terms):
            e_step = NormalEStep(rows, centre, terms, self._noise)
        else:  # The t's shape parameter is the reciprocal of its degrees of freedom.
            shapes = centre.new_tensor(
                [] if family._is_normal else [1 / _ROBUST_DEGREES_OF_FREEDOM]
            )
            spreads = variances.sqrt().unsqueeze(0)
            whole = centre, spreads if terms == "squares" else as_dense(spreads)
            e_step = GeneralEStep(partial(self.likelihood, family), rows, shapes, whole)
        return EM(e_step, self.degeneracy, self.tallies, self._search.evaluations.add, self._noise)

    def _as_solutions(self, runs: Runs) -> Iterator[tuple[Cell, Solution]]:
        return as_solutions(runs, self.degeneracy.n_rows if self._noise else None)


def _terms(cells: list[Cell]) -> RowTerms:
    return terms_for([STRUCTURES[code] for code, _ in cells])


def _tied(cell: Cell) -> Iterator[Cell]:
    """Tie the groups' shapes and orientations, and then their volumes too.

    The groups of those models may be smaller, so they show a far cluster that this one would miss.
    """
    code, k = RUN_CODES[cell[0]], cell[1]
    for tied in (code[0] + code[1:].replace("V", "E"), code.replace("V", "E")):
        yield RUN_CODES.index(tied), k


def as_solutions(runs: Runs, total: float | None = None) -> Iterator[tuple[Cell, Solution]]:
    """Take a whole M-step for each model's runs, which stand together, and give eigenvectors.

    With noise, the groups' proportions are their shares of the `total` weight.
    """
    cells = runs.cells()
    for code, k in dict.fromkeys(cells):
        own, structure = runs.take([cell == (code, k) for cell in cells]), STRUCTURES[code]
        statistics = own.state.counts, own.state.means, own.state.covariances
        counts, means, covariances = (each.unflatten(0, (-1, k)) for each in statistics)
        axes, is_exact = own.state.axes, own.is_converged & (not structure.has_local_maxima)
        if structure.has_local_maxima:
            axes = normal_maxima(
                structure, covariances, counts, axes, Budget(NEAR / 10, 2000)
            ).state.axes
        elif not structure.is_diagonal:
            axes = as_dense(torch.ones_like(means[:, :1]))
        components, logs = normal_spectra(structure, covariances, counts, axes)
        log_proportions = (counts / (total or counts.sum(-1, keepdim=True))).log().unsqueeze(-1)
        estimates = Estimate(means, components, logs, means[..., :0], log_proportions)
        ends = Solution.at(estimates, means.new_tensor(own.losses))
        if_short = ends.status.new_tensor(~is_exact) * int(Status.OUT_OF_EVALUATIONS)
        yield (code, k), ends._replace(status=ends.status.maximum(if_short))
