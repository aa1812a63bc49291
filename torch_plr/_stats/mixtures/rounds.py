"""Explore the maxima of many normal models, in a few rounds on subsamples of the rows.

A round makes new starts for all the models, races them as one batch, and adds the winners to a
pool. A model's best run in the pool is its leader.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from itertools import chain

import numpy as np

from torch_plr._stats.data.rows import weighted_sum
from torch_plr._stats.mixtures import starts
from torch_plr._stats.mixtures.partitions import N_FIRST_PARTITIONS
from torch_plr._stats.mixtures.plans import Heats, Plan
from torch_plr._stats.mixtures.runs import Cell, Runs, join
from torch_plr._stats.mixtures.starts import Subsample
from torch_plr._stats.tolerances import SAME_ROUGH_LOSS

# Clusters are plainly separate if so many partitions agree, and minus the log-probability of a
# row's most probable group is on average below this.
_N_AGREEING, _PLAIN_ENTROPY = 3, 1e-3


def explore(
    subsamples: Sequence[Subsample],
    cells: Sequence[Cell],
    contenders: Callable[[Runs], list[Cell]],
    plan: Plan,
    given: Sequence[Runs] = (),
) -> Runs:
    """Return the pool of the `cells`. `contenders` picks, by their leaders, those that matter."""
    # 1. Every model starts from k-means, and from any runs that are given.
    pool = _Pool(subsamples[0], size=plan.n_finalists + 2)
    pool.race(chain(given, starts.from_k_means(pool.rows, cells, plan.n_partitions)), plan.heats)

    # 2. Exchanges: every model starts from the leaders with as many groups, one fewer and one more.
    for index in plan.exchanges:
        pool.move_to(subsamples[index])
        pool.race(starts.from_neighbours(pool.rows, pool.leaders(), pool.news(), cells), plan.heats)

    # 3. Contests: the contenders start again around their best runs, for as long as that gains.
    pool.move_to(subsamples[-1])
    records = dict.fromkeys(cells, np.inf)  # Each one's loss before its last contest.
    for _ in range(plan.n_contests):
        leaders, rows = pool.leaders(), pool.rows
        losses, least = leaders.losses_by_cell(), rows.least_gain
        chosen = [c for c in contenders(leaders) if losses[c] < records[c] - least]
        chosen = [(code, k) for code, k in chosen if k > 1 or rows.em.noise]
        if not chosen:
            break
        newcomers = [c for c in chosen if records[c] == np.inf and plan.n_late_partitions]
        records |= {cell: losses[cell] for cell in chosen}
        parents = pool.runs.take(pool.runs.are_of(chosen)).best(plan.n_parents, 0)
        late = starts.from_k_means(rows, newcomers, plan.n_late_partitions)
        near = chain(starts.lent(pool.news(), chosen), starts.around(rows, parents, plan))
        pool.race(chain(late, near), plan.contest_heats, chosen)
    return pool.runs


class _Pool:
    """Each model's `size` best `runs` so far, on some `rows`."""

    runs: Runs

    def __init__(self, rows: Subsample, size: int) -> None:
        self.rows, self._size = rows, size
        self._is_empty, self._passed_on = True, np.empty(0)

    def leaders(self) -> Runs:
        return self.runs.best(1, 0)

    def news(self) -> Runs:
        """Return the leaders that have changed since the last call."""
        leaders = self.leaders()
        is_new, self._passed_on = ~np.isin(leaders.losses, self._passed_on), leaders.losses
        return leaders.take(is_new)

    def move_to(self, rows: Subsample) -> None:
        if rows is not self.rows:  # Losses on other rows cannot be compared.
            self.rows, runs = rows, self.runs._replace(losses=self.runs.losses + np.inf)
            self._keep([rows.em.climb(runs, 2, rows.least_gain)])

    def race(self, entrants: Iterable[Runs], heats: Heats, chosen: Container[Cell] = ()) -> None:
        """Give all entrants two steps, and ever fewer of them more (Biernacki and others, 2003).

        The last heat also takes the pool's runs of the `chosen` models that are still climbing.
        """
        em = self.rows.em
        field: list[Runs] = []
        for batch in starts.in_batches(entrants):
            for cell in batch.cells():
                em.tallies[cell].n_starts += 1
            field = [join([*field, em.steps(batch, 2)]).best(heats[0][0], SAME_ROUGH_LOSS)]
        if not field:
            return
        resting, climbing = [], []
        if not self._is_empty:
            goes_on = ~self.runs.is_converged & self.runs.are_of(chosen)
            resting, climbing = [self.runs.take(~goes_on)], [self.runs.take(goes_on)]
        (runs,) = field
        for heat, (count, n_cycles) in enumerate(heats, 1):
            runs = runs.best(count, SAME_ROUGH_LOSS)
            if heat == len(heats):
                runs = join([runs, *climbing])
            runs = em.climb(runs, n_cycles, self.rows.least_gain)
        self._keep([*resting, runs])

    def _keep(self, parts: list[Runs]) -> None:
        self.runs, self._is_empty = join(parts).best(self._size, SAME_ROUGH_LOSS), False


def plain_fit(rows: Subsample, cell: Cell) -> Runs | None:
    """Return the run, if the clusters are so plainly separate that exploring would be wasted.

    Several of the first partitions must agree, be the best, and leave hardly a row in doubt.
    """
    code, k = cell
    labels, votes, _ = rows.partitioner.first_partitions(k)
    if votes.max() < _N_AGREEING:
        return None
    runs = rows.em.steps(starts.from_partitions(rows, labels, k, np.full(len(labels), code)), 1)
    best = runs.take([index := int(runs.losses.argmin())])
    if votes[index] < _N_AGREEING or np.isinf(best.losses[0]):
        return None
    ((_, log_joint),) = starts.with_log_joints(rows, best)
    entropy = -weighted_sum(log_joint[0].log_softmax(0).amax(0), rows.partitioner.weights)
    if not entropy < _PLAIN_ENTROPY * rows.em.degeneracy.n_rows:
        return None
    rows.em.tallies[cell].n_starts += N_FIRST_PARTITIONS
    return best
