"""A batch of runs of EM, whose structures and numbers of groups may all differ.

The groups of all runs lie along one axis, run after run, so nothing is padded. What only steers
the search, such as each run's model and loss, stays on the host in numpy.
"""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.models.structures import named

# A run's code is its place here. Those that the M-step treats alike are neighbours. VVE is CPC.
RUN_CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EVE"),
    *("VVE", "EEV", "VEV", "EEE", "VEE", "EVV", "VVV"),
)
STRUCTURES = tuple(map(named, RUN_CODES))
# A normal model, as its code and its number of groups.
Cell = tuple[int, int]


class EMState(NamedTuple):
    """The groups' sufficient statistics, and where the next M-step begins.

    The statistics mean the same under every structure, so one run can lend them to another.
    """

    counts: Tensor  # (groups,): the sum of the rows' responsibilities.
    means: Tensor  # (groups, d)
    covariances: Tensor  # (groups, d, d), or (groups, 1, d) if every structure is diagonal.
    volumes: Tensor  # (groups,)
    axes: Tensor  # (runs, d, d) or (runs, 1, d): the shared components so far, for EVE and VVE.


class Runs(NamedTuple):
    """Each run's code, number of groups, negative log-likelihood and convergence, and the state."""

    codes: np.ndarray
    k: np.ndarray
    losses: np.ndarray  # Infinite before the first step, and after a collapse.
    is_converged: np.ndarray
    state: EMState
    sets: np.ndarray  # Each run's data set, which is 0 unless they have rows of their own.

    @property
    def size(self) -> int:
        return len(self.k)

    def cells(self) -> list[Cell]:
        return list(zip(self.codes.tolist(), self.k.tolist(), strict=True))

    def are_of(self, cells: Container[Cell]) -> np.ndarray:
        return np.array([cell in cells for cell in self.cells()], bool)

    def losses_by_cell(self) -> dict[Cell, float]:
        return dict(zip(self.cells(), self.losses.tolist(), strict=True))

    def ranks(self) -> np.ndarray:
        """Each run's place among those of its model, for runs in the order that `best` gives."""
        return _ranks(self._keys())

    def grouping(self) -> "Grouping":
        return Grouping(self.codes, self.k, self.state.counts.device, self.sets)

    def take(self, which: np.ndarray | Sequence[int] | Sequence[bool]) -> "Runs":
        """Select runs by a mask or by their indices, which may repeat."""
        index = np.arange(self.size)[np.asarray(which)] if len(which) else np.arange(0)
        device = self.state.counts.device
        groups = torch.from_numpy(_groups_of(index, self.k)).to(device)
        places = [*[groups] * 4, torch.from_numpy(index).to(device)]
        state = EMState(
            *(part.index_select(0, i) for part, i in zip(self.state, places, strict=True))
        )
        codes, k, losses, is_converged, _, sets = self
        return Runs(codes[index], k[index], losses[index], is_converged[index], state, sets[index])

    def best(self, count: int, gap: float) -> "Runs":
        """Keep each model's `count` best runs, in order, and one of any that lie within `gap`."""
        order = np.lexsort((self.losses, self._keys()))
        order = order[np.isfinite(self.losses[order])]
        cells = self._keys()[order]
        losses, is_new = self.losses[order], np.ones(len(order), bool)
        is_new[1:] = (cells[1:] != cells[:-1]) | (losses[1:] - losses[:-1] > gap)
        return self.take(order[is_new][_ranks(cells[is_new]) < count])

    def _keys(self) -> np.ndarray:
        return (self.sets * len(RUN_CODES) + self.codes) * (self.k.max(initial=0) + 1) + self.k


def _ranks(ordered: np.ndarray) -> np.ndarray:
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def new_runs(codes: np.ndarray, k: int, statistics: Sequence[Tensor], axes: Tensor) -> Runs:
    """Begin runs of k groups at these counts, means and covariances."""
    (counts, means, covariances), zeros = statistics, np.zeros_like(codes)
    state = EMState(counts, means, covariances, torch.ones_like(counts), axes)
    return Runs(codes, zeros + k, zeros + np.inf, zeros > 0, state, zeros)


def join(parts: Sequence[Runs]) -> Runs:
    if len(parts) == 1:
        return parts[0]
    *on_host, states, of_sets = zip(*parts, strict=True)
    codes, k, losses, is_converged, sets = map(np.concatenate, [*on_host, of_sets])
    return Runs(
        codes, k, losses, is_converged, EMState(*map(torch.cat, zip(*states, strict=True))), sets
    )


def _groups_of(index: np.ndarray, k: np.ndarray) -> np.ndarray:
    """List the places, along the axis of groups, of the groups of the runs in `index`."""
    shifts = k.cumsum()[index] - k[index].cumsum()
    return np.repeat(shifts, k[index]) + np.arange(k[index].sum())


class Grouping:
    """Says which groups belong to which run, for runs that are in the order of their `codes`."""

    def __init__(
        self, codes: np.ndarray, k: np.ndarray, device: torch.device, sets: np.ndarray | None = None
    ) -> None:
        self.codes, self.k, self._device, self.sets = codes, k, device, sets
        self.present = set(codes.tolist())
        self.owners = self.on_device(np.repeat(np.arange(len(k)), k))  # Each group's run.
        self._traits: dict[tuple[float, ...], Tensor] = {}
        self._parts: dict[range, tuple[Grouping, slice, slice]] = {}

    def on_device(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device)

    def total(self, values: Tensor) -> Tensor:
        """Add up `values`, (groups, ...), within each run, giving (runs, ...)."""
        return values.new_zeros(len(self.k), *values.shape[1:]).index_add_(0, self.owners, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each group its run's entry of `values`, (runs, ...)."""
        return values.index_select(0, self.owners)

    def trait(self, by_code: tuple[float, ...]) -> Tensor:
        """Give each group the entry for its run's structure, as (groups,)."""
        if by_code not in self._traits:
            self._traits[by_code] = self.on_device(np.repeat(np.array(by_code)[self.codes], self.k))
        return self._traits[by_code]

    def part(self, codes: range) -> tuple["Grouping", slice, slice]:
        """Return the grouping of the runs with these `codes`, and the slices of runs and groups."""
        if all(code in codes for code in self.present):
            return self, slice(0, len(self.k)), slice(None)
        if codes not in self._parts:
            runs = slice(*np.searchsorted(self.codes, [codes.start, codes.stop]).tolist())
            groups = slice(int(self.k[: runs.start].sum()), int(self.k[: runs.stop].sum()))
            self._parts[codes] = (
                Grouping(self.codes[runs], self.k[runs], self._device),
                runs,
                groups,
            )
        return self._parts[codes]

    def by_blocks(
        self, function: Callable[..., Sequence[Tensor]], tensors: Sequence[Tensor], most: int
    ) -> list[Tensor]:
        """Call `function` on blocks of runs that have one k, and about `most` groups in all.

        It gets the `tensors`, (groups, ...), as (runs, k, ...). It returns one tensor (runs,) and
        others (runs, k, ...), which come back for all the runs, as (runs,) and (groups, ...).
        """
        sizes, order = self._blocks
        if order is not None:
            tensors = [tensor.index_select(0, order[0]) for tensor in tensors]
        results, first = [], 0
        for k, n_runs in sizes:
            step, end = k * max(1, most // k), first + k * n_runs
            for start in range(first, end, step):
                block = (each[start : min(start + step, end)] for each in tensors)
                of_runs, *others = function(*(each.view(-1, k, *each.shape[1:]) for each in block))
                results.append([of_runs, *(each.flatten(0, 1) for each in others)])
            first = end
        whole = results[0] if len(results) == 1 else [*map(torch.cat, zip(*results, strict=True))]
        if order is None:
            return whole
        return [whole[0][order[1]], *(each.index_select(0, order[2]) for each in whole[1:])]

    @cached_property
    def _blocks(self) -> tuple[list[tuple[int, int]], list[Tensor] | None]:
        """Each k with its count of runs. Then the groups by k, and runs' and groups' way back."""
        sizes = sorted(Counter(self.k.tolist()).items())
        if len(sizes) == 1:
            return sizes, None
        groups = _groups_of(runs := self.k.argsort(kind="stable"), self.k)
        return sizes, [self.on_device(each) for each in (groups, runs.argsort(), groups.argsort())]
