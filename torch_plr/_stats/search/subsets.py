"""Normal partial CPC for many numbers of shared components, and for many data sets, at once."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.optimize.problem import Budget
from torch_plr._stats.optimize.rotations import RotationProblem, decoupled
from torch_plr._stats.tolerances import SAME_LOSS

_MOST_SUBSETS = 128
_MOST_ENTRIES = 2**21
_GAIN = SAME_LOSS / 10


class Choices(NamedTuple):
    """For each data set and each number of shared components: the best fit so far."""

    loss: Tensor
    axes: Tensor
    is_shared: Tensor
    start_loss: Tensor
    n_evaluations: Tensor


def tries_every_subset(d: int) -> bool:
    return 2**d <= _MOST_SUBSETS


class SubsetSearch:
    """`covariances` are (data sets, k, d, d), and `axes` their common components under CPC.

    `sizes` are the numbers of shared components, rising by one. No fit ends below the one that
    shares more.
    """

    def __init__(
        self, covariances: Tensor, weights: Tensor, axes: Tensor, sizes: range, budget: Budget
    ) -> None:
        self._covariances, self._weights, self._axes = covariances, weights, axes
        self._sizes, self._budget, self._d = sizes, budget, axes.shape[-1]
        loss = axes.new_full((len(axes), len(sizes)), math.inf)
        self._best = Choices(
            loss,
            axes.unsqueeze(1).repeat(1, len(sizes), 1, 1),
            torch.zeros(*loss.shape, self._d, dtype=torch.bool, device=axes.device),
            loss.clone(),
            torch.zeros_like(loss),
        )

    def in_order(self, order: Sequence[int]) -> Choices:
        """Sharing the first components of `order`."""
        masks = self._masks([order[:size] for size in self._sizes])
        slots, best = list(range(len(self._sizes))), self._best
        self._try(slots, masks)
        for _ in slots:
            lowest, source = (part.flip(1) for part in best.loss.flip(1).cummin(1))
            is_below = lowest < best.loss - _GAIN
            if not is_below.any():
                break
            axes = best.axes.take_along_dim(slots[-1] - source[..., None, None], 1)
            self._try(slots, masks, axes, is_below)
        return best

    def greedy(self) -> Choices:
        """Sharing the components that look most common at the CPC fit."""
        self._try(list(range(len(self._sizes))), self._greedy_chain(is_rising=True))
        return self._best

    def best(self) -> Choices:
        """Of all subsets if they are few, and otherwise of those that a stepwise search meets."""
        d, sizes, best = self._d, self._sizes, self._best
        slots = list(range(len(sizes)))
        if tries_every_subset(d):
            subsets = [subset for size in sizes for subset in combinations(range(d), size)]
            self._try([len(subset) - sizes[0] for subset in subsets], self._masks(subsets))
        else:
            plain = [range(size) for size in sizes] + [[h] for h in range(1, d) if sizes[0] == 1]
            chains = [self._greedy_chain(is_rising) for is_rising in (True, False)]
            places = [len(subset) - sizes[0] for subset in plain] + 2 * slots
            self._try(places, torch.cat([self._masks(plain), *chains], 1))
        is_new = torch.ones_like(best.loss, dtype=torch.bool)
        for _ in range(2 * len(sizes) - 2):
            if not is_new.any():
                break
            along = (
                best.axes.mT.unsqueeze(2) @ self._covariances.unsqueeze(1) @ best.axes.unsqueeze(2)
            )
            more, fewer = (self._step(along, best.is_shared, rises) for rises in (True, False))
            is_new = self._try(
                slots[1:] + slots[:-1],
                torch.cat([more[:, :-1], fewer[:, 1:]], 1),
                torch.cat([best.axes[:, :-1], best.axes[:, 1:]], 1),
                torch.cat([is_new[:, :-1], is_new[:, 1:]], 1),
            )
        return best

    def _masks(self, subsets: Sequence[Sequence[int]]) -> Tensor:
        rows = [[index in subset for index in range(self._d)] for subset in subsets]
        return torch.tensor(rows, device=self._axes.device).expand(len(self._axes), -1, -1)

    def _greedy_chain(self, is_rising: bool) -> Tensor:
        axes = self._axes.unsqueeze(1)
        along = axes.mT @ self._covariances @ axes
        chain = [torch.full_like(self._best.is_shared[:, 0], not is_rising)]
        for _ in range(self._d - 1):
            chain.append(self._step(along, chain[-1], is_rising))
        return torch.stack([chain[q if is_rising else self._d - q] for q in self._sizes], 1)

    def _step(self, along: Tensor, is_shared: Tensor, is_rising: bool) -> Tensor:
        """Share, or free, the one component for which that is best while the axes stay."""
        inverse = torch.linalg.inv_ex(decoupled(along, is_shared)).inverse
        variances = along.diagonal(0, -2, -1)
        if is_rising:
            ratios = variances * inverse.diagonal(0, -2, -1)
        else:
            couplings = along * ~is_shared[..., None, None, :]
            ratios = 1 - (couplings @ inverse * couplings).sum(-1) / variances
        costs = (self._weights.unsqueeze(-1) * ratios.log()).sum(-2).nan_to_num(1e300)
        pick = costs.masked_fill(is_shared == is_rising, math.inf).argmin(-1, keepdim=True)
        return is_shared.scatter(-1, pick, is_rising)

    def _try(
        self,
        slots: list[int],
        masks: Tensor,
        axes: Tensor | None = None,
        wanted: Tensor | None = None,
    ) -> Tensor:
        """Solve the `wanted` candidates, one for each slot listed. Returns where they gained."""
        best = self._best
        if axes is None:
            axes = self._axes.unsqueeze(1).expand(-1, len(slots), -1, -1)
        if wanted is None:
            wanted = torch.ones_like(masks[..., 0])
        places, before = torch.tensor(slots, device=masks.device), best.loss.clone()
        at_once = max(1, _MOST_ENTRIES // self._covariances[0].numel())
        for pairs in wanted.nonzero().split(at_once):
            owners, columns = pairs.unbind(1)
            problem = RotationProblem(
                self._covariances.squeeze(0), self._weights, masks[owners, columns], owners
            )
            ends = problem.solve(axes[owners, columns], self._budget)
            cells = owners * len(self._sizes) + places[columns]
            best.n_evaluations.view(-1).index_add_(0, cells, ends.n_evaluations.to(before))
            order = ends.loss.argsort(stable=True)
            order = order[cells[order].argsort(stable=True)]
            leaders = order[cells[order].diff(prepend=cells.new_full((1,), -1)) != 0]
            winners = leaders[ends.loss[leaders] < best.loss.view(-1)[cells[leaders]] - _GAIN]
            found = (ends.loss, ends.state[0], masks[owners, columns], ends.start_loss)
            for kept, new in zip(best, found, strict=False):
                kept.flatten(0, 1)[cells[winners]] = new[winners]
        return best.loss < before
