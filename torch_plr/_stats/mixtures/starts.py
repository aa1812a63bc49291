"""The starts of EM: from k-means, from other models' runs, and around a model's own.

Each function yields a few runs at a time, which bounds the memory. A partition or a log-density
counts any noise as its first group, so the moves need not know of it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal
from torch_plr._stats.mixtures.em import EM
from torch_plr._stats.mixtures.m_step import DIAGONAL, SHARED_AXES, maximise
from torch_plr._stats.mixtures.partitions import N_FIRST_PARTITIONS, Partitioner
from torch_plr._stats.mixtures.plans import Plan
from torch_plr._stats.mixtures.runs import Cell, Runs, join, new_runs
from torch_plr._stats.models.estimate import eigenvectors
from torch_plr._stats.models.noise import noise_levels, with_noise

_MOST_ENTRIES = 2**21  # In any one tensor, roughly.


class Subsample(NamedTuple):
    """Weighted rows that stand for all, with the means to make starts and run EM on them."""

    partitioner: Partitioner
    em: EM
    generator: torch.Generator
    least_gain: float  # Below this, a gain is not worth pursuing.


def in_batches(starts: Iterable[Runs]) -> Iterator[Runs]:
    waiting: list[Runs] = []
    for runs in (each for each in starts if each.size):
        waiting.append(runs)
        if sum(each.state.covariances.numel() for each in waiting) > _MOST_ENTRIES / 4:
            yield join(waiting)
            waiting = []
    if waiting:
        yield join(waiting)


def from_k_means(rows: Subsample, cells: Sequence[Cell], count: int) -> Iterator[Runs]:
    partitioner, has_noise = rows.partitioner, bool(rows.em.noise)
    for k in dict.fromkeys(k for _, k in cells):
        make = partitioner.with_isolated_rows_as_noise if has_noise else partitioner.k_means
        step = max(3, _MOST_ENTRIES // (k * len(partitioner.weights)))
        sizes = [min(step, count - done) for done in range(0, count if k > 1 else 1, step)]
        batches: Iterable[Tensor] = (make(k, size, rows.generator) for size in sizes)
        if not has_noise and (count <= N_FIRST_PARTITIONS or k == 1):
            batches = [partitioner.first_partitions(k).labels[:count]]
        for labels in batches:
            codes = np.full(len(labels), SHARED_AXES[0])  # These get axes, which serve all.
            runs = from_partitions(rows, labels, k + 1 if has_noise else k, codes)
            for code in (code for code, size in cells if size == k):
                yield runs._replace(codes=np.full(runs.size, code))


def from_neighbours(
    rows: Subsample, leaders: Runs, news: Runs, cells: Sequence[Cell]
) -> Iterator[Runs]:
    """Lend the `news` among the leaders to other structures, dissolve their groups, and split."""
    yield from lent(news, cells)
    shrinking = news.take([(code, k - 1) in cells for code, k in news.cells()])
    for runs, log_joint in with_log_joints(rows, shrinking):
        labels = rows.partitioner.dissolved(log_joint, 2)
        yield _children(rows, runs, labels, log_joint.shape[1] - 1)
    growing = leaders.take([(code, k + 1) in cells for code, k in leaders.cells()])
    for runs, log_joint in with_log_joints(rows, growing):
        k, labels = log_joint.shape[1], log_joint.max(1).indices
        yield _children(rows, runs, rows.partitioner.splits(labels, k, rows.generator), k + 1)


def lent(leaders: Runs, cells: Sequence[Cell]) -> Iterator[Runs]:
    """Start the `cells` from the statistics of the `leaders` with as many groups."""
    if len({code for code, _ in [*cells, *leaders.cells()]}) > 1 and leaders.size:
        lent, own_cells = with_axes_to_lend(leaders), leaders.cells()
        for code in dict.fromkeys(code for code, _ in cells):
            some = lent.take([own != code and (code, k) in cells for own, k in own_cells])
            yield some._replace(codes=np.full(some.size, code))


def around(rows: Subsample, parents: Runs, plan: Plan) -> Iterator[Runs]:
    """Dissolve one group of each parent and split another, or redraw each row's group."""
    partitioner, generator = rows.partitioner, rows.generator
    for runs, log_joint in with_log_joints(rows, parents):
        k, n = log_joint.shape[1:]
        if k > partitioner.n_labels:
            fewer = partitioner.dissolved(log_joint, plan.n_dissolved).flatten(0, 1)
            labels = partitioner.splits(fewer, k - 1, generator)
            yield _children(rows, runs, labels.view(runs.size, -1, n), k)
        if plan.n_redraws:
            labels = partitioner.redrawn(log_joint, plan.n_redraws, generator)
            yield _children(rows, runs, labels, k)


def with_log_joints(rows: Subsample, runs: Runs) -> Iterator[tuple[Runs, Tensor]]:
    """Yield a few runs of one k at a time, with each row's log-density in each of their groups."""
    (d, n), n_rows = rows.partitioner.x.shape, rows.em.degeneracy.n_rows
    for k in np.unique(runs.k).tolist():
        index = (runs.k == k).nonzero()[0]
        for_children = max(8 * n * (k + d), k * k * runs.state.covariances[0].numel())
        step = max(1, _MOST_ENTRIES // for_children)
        for first in range(0, len(index), step):
            some = runs.take(index[first : first + step])
            groups, _ = maximise(some.grouping(), some.state, n_rows)
            levels = noise_levels(rows.em.noise, groups.log_proportions.view(-1, k))
            known = rows.partitioner.rows.known
            yield some, with_noise(rows.em.e_step.log_joint(groups, k), known, levels)


def _children(rows: Subsample, parents: Runs, labels: Tensor, k: int) -> Runs:
    """Start from partitions, (parents, count, n), with each parent's structure and axes."""
    count = labels.shape[1]
    axes = parents.state.axes.repeat_interleave(count, 0)
    return from_partitions(rows, labels.flatten(0, 1), k, parents.codes.repeat(count), axes)


def from_partitions(
    rows: Subsample, labels: Tensor, k: int, codes: np.ndarray, axes: Tensor | None = None
) -> Runs:
    """Without `axes`, runs take the pooled eigenvectors twice, and then each group's, by turns."""
    counts, means, covariances = statistics = rows.em.e_step.of_partitions(labels, k)
    if rows.em.noise:  # Its count is what the others leave.
        counts, means, covariances = (
            s.unflatten(0, (-1, k))[:, 1:].flatten(0, 1) for s in statistics
        )
        k -= 1
    rows.em.on_evaluations(size := len(labels))
    if axes is None:
        axes = torch.ones_like(covariances[::k])
        if codes[0] in SHARED_AXES and not is_diagonal(covariances):
            own = covariances.unflatten(0, (size, k))
            pooled = (own * counts.view(size, k, 1, 1)).sum(1, keepdim=True)
            turns = torch.arange(size, device=counts.device)
            axes = _axes_of(torch.cat([pooled, pooled, own], 1)[turns, turns % (k + 2)])
    return new_runs(codes, k, (counts, means, covariances), axes)


def with_axes_to_lend(runs: Runs) -> Runs:
    """Give each run the axes from which EVE and VVE would begin no lower than it is."""
    counts, _, covariances, volumes, axes = runs.state
    if is_diagonal(covariances):
        return runs
    grouping = runs.grouping()
    pooled = grouping.total(covariances * (counts / volumes)[:, None, None])
    codes = grouping.on_device(runs.codes)[:, None, None]
    identity = torch.eye(axes.shape[-1], dtype=axes.dtype, device=axes.device)
    axes = axes.where(codes < SHARED_AXES.stop, _axes_of(pooled))
    return runs._replace(
        state=runs.state._replace(axes=identity.where(codes < DIAGONAL.stop, axes))
    )


def _axes_of(matrices: Tensor) -> Tensor:
    """Return eigenvectors, with ties broken by the columns' order and not by rounding."""
    variances = diagonal_of(matrices)
    ramp = torch.linspace(
        0, 1e-6, variances.shape[-1], dtype=variances.dtype, device=variances.device
    )
    return eigenvectors(matrices + (ramp * variances).diag_embed())
