"""Normal partial CPC for many numbers of shared components, and for many data sets, at once.

A "level" is one number of shared components. A "candidate" is a subset of the components to share,
as a mask (d,), with the axes from which its fit starts. Each level keeps its best candidate.
"""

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
_MOST_ENTRIES_AT_ONCE = 2**21  # Of the covariance matrices of one batch of candidates.
_LEAST_GAIN = SAME_LOSS / 10


class Choices(NamedTuple):
    """The best fit so far, for each data set and each level."""

    loss: Tensor  # (data sets, levels)
    axes: Tensor  # (data sets, levels, d, d)
    is_shared: Tensor  # (data sets, levels, d)
    n_evaluations: Tensor  # (data sets, levels), of all the level's candidates together


def tries_every_subset(d: int) -> bool:
    return 2**d <= _MOST_SUBSETS


class SubsetSearch:
    """Fits every level, by one of `in_order`, `greedy` and `best`.

    Args:
        covariances: (data sets, k, d, d).
        weights: (k,), those of the groups.
        axes: (data sets, d, d), the common components under CPC.
        sizes: the number of shared components at each level, rising by one.
        budget: for each candidate.
    """

    def __init__(
        self, covariances: Tensor, weights: Tensor, axes: Tensor, sizes: range, budget: Budget
    ) -> None:
        self._covariances, self._weights, self._axes = covariances, weights, axes
        self._sizes, self._budget, self._d = sizes, budget, axes.shape[-1]
        self._levels = list(range(len(sizes)))
        loss = axes.new_full((len(axes), len(sizes)), math.inf)
        self._best = Choices(
            loss=loss,
            axes=axes.unsqueeze(1).repeat(1, len(sizes), 1, 1),
            is_shared=torch.zeros(*loss.shape, self._d, dtype=torch.bool, device=axes.device),
            n_evaluations=torch.zeros_like(loss),
        )

    def in_order(self, order: Sequence[int]) -> Choices:
        """Share the first components of `order`.

        The levels are then nested, so one that ends below a level that shares more starts again
        from there.
        """
        levels, best = self._levels, self._best
        masks = self._masks([order[:size] for size in self._sizes])
        self._try(levels, masks)
        for _ in levels:
            # For each level, the lowest loss among those that share at least as much.
            from_last = best.loss.flip(1).cummin(1)
            is_beaten = from_last.values.flip(1) < best.loss - _LEAST_GAIN
            if not is_beaten.any():
                break
            better_level = levels[-1] - from_last.indices.flip(1)
            axes = best.axes.take_along_dim(better_level[..., None, None], 1)
            self._try(levels, masks, axes, is_beaten)
        return best

    def greedy(self) -> Choices:
        """Share the components that look most common at the CPC fit."""
        self._try(self._levels, self._stepwise(is_forward=True))
        return self._best

    def best(self) -> Choices:
        """Try all subsets if they are few, and otherwise those that a stepwise search meets."""
        if tries_every_subset(self._d):
            subsets = [each for size in self._sizes for each in combinations(range(self._d), size)]
            self._try(self._levels_of(subsets), self._masks(subsets))
        else:
            self._try_likely_subsets()
        self._step_between_levels()
        return self._best

    def _try_likely_subsets(self) -> None:
        """Try the leading components, each one alone, and forward and backward selection."""
        subsets: list[Sequence[int]] = [range(size) for size in self._sizes]
        if self._sizes[0] == 1:
            subsets += [[index] for index in range(1, self._d)]
        forward, backward = self._stepwise(is_forward=True), self._stepwise(is_forward=False)
        levels = self._levels_of(subsets) + self._levels + self._levels
        self._try(levels, torch.cat([self._masks(subsets), forward, backward], 1))

    def _step_between_levels(self) -> None:
        """Offer each level's best fit to its neighbours, sharing one component more or fewer.

        This is repeated for the levels that gain, so a good fit can reach every level and return.
        """
        levels, best = self._levels, self._best
        has_gained = torch.ones_like(best.loss, dtype=torch.bool)
        for _ in range(2 * len(levels) - 2):
            if not has_gained.any():
                break
            axes = best.axes.unsqueeze(2)
            along = axes.mT @ self._covariances.unsqueeze(1) @ axes
            more = self._share_one_more(along, best.is_shared)
            fewer = self._share_one_fewer(along, best.is_shared)
            has_gained = self._try(
                levels[1:] + levels[:-1],
                torch.cat([more[:, :-1], fewer[:, 1:]], 1),
                torch.cat([best.axes[:, :-1], best.axes[:, 1:]], 1),
                torch.cat([has_gained[:, :-1], has_gained[:, 1:]], 1),
            )

    def _levels_of(self, subsets: Sequence[Sequence[int]]) -> list[int]:
        return [len(subset) - self._sizes[0] for subset in subsets]

    def _masks(self, subsets: Sequence[Sequence[int]]) -> Tensor:
        """Turn subsets into masks (data sets, subsets, d)."""
        rows = [[index in subset for index in range(self._d)] for subset in subsets]
        return torch.tensor(rows, device=self._axes.device).expand(len(self._axes), -1, -1)

    def _stepwise(self, is_forward: bool) -> Tensor:
        """Select masks (data sets, levels, d) at the CPC axes, from sharing none or from all."""
        axes = self._axes.unsqueeze(1)
        along = axes.mT @ self._covariances @ axes
        if is_forward:
            step, sizes = self._share_one_more, range(1, self._d)
        else:
            step, sizes = self._share_one_fewer, range(self._d - 1, 0, -1)
        mask, by_size = torch.full_like(self._best.is_shared[:, 0], not is_forward), {}
        for size in sizes:
            mask = by_size[size] = step(along, mask)
        return torch.stack([by_size[size] for size in self._sizes], 1)

    def _share_one_more(self, along: Tensor, is_shared: Tensor) -> Tensor:
        """Share the component that costs least while the axes stay where they are.

        `along` (..., k, d, d) is F = Q'SQ. With G the F that keeps only the couplings among the
        components that are not shared, sharing h multiplies det G by F_hh (G^-1)_hh.
        """
        inverse = torch.linalg.inv_ex(decoupled(along, is_shared)).inverse
        ratios = along.diagonal(0, -2, -1) * inverse.diagonal(0, -2, -1)
        return is_shared.scatter(-1, self._cheapest(ratios, is_excluded=is_shared), True)

    def _share_one_fewer(self, along: Tensor, is_shared: Tensor) -> Tensor:
        """Free the component that gains most while the axes stay where they are.

        Freeing h multiplies det G by 1 - c'G^-1 c / F_hh, where c couples it to the free ones.
        """
        inverse = torch.linalg.inv_ex(decoupled(along, is_shared)).inverse
        is_free = ~is_shared
        couplings = along * is_free[..., None, None, :]
        ratios = 1 - (couplings @ inverse * couplings).sum(-1) / along.diagonal(0, -2, -1)
        return is_shared.scatter(-1, self._cheapest(ratios, is_excluded=is_free), False)

    def _cheapest(self, ratios: Tensor, is_excluded: Tensor) -> Tensor:
        """The index (..., 1) of the component whose `ratios` (..., k, d) add least to the loss."""
        costs = (self._weights.unsqueeze(-1) * ratios.log()).sum(-2).nan_to_num(1e300)
        return costs.masked_fill(is_excluded, math.inf).argmin(-1, keepdim=True)

    def _try(
        self,
        levels: list[int],
        masks: Tensor,
        axes: Tensor | None = None,
        is_wanted: Tensor | None = None,
    ) -> Tensor:
        """Fit candidates, and keep those that beat the best of their level.

        Args:
            levels: the level of each candidate.
            masks: (data sets, candidates, d), the components that each shares.
            axes: (data sets, candidates, d, d), where each starts; by default at the CPC fit.
            is_wanted: (data sets, candidates), which to fit; by default all.

        Returns:
            (data sets, levels), whether the best has improved.
        """
        best = self._best
        if axes is None:
            axes = self._axes.unsqueeze(1).expand(-1, len(levels), -1, -1)
        if is_wanted is None:
            is_wanted = torch.ones_like(masks[..., 0])
        level_of = torch.tensor(levels, device=masks.device)
        loss_before = best.loss.clone()
        # The same tensors, with one entry for each pair of data set and level: a "cell".
        by_cell = Choices(*(part.flatten(0, 1) for part in best))
        at_once = max(1, _MOST_ENTRIES_AT_ONCE // self._covariances[0].numel())
        for batch in is_wanted.nonzero().split(at_once):
            data_sets, candidates = batch.unbind(1)
            is_shared = masks[data_sets, candidates]
            problem = RotationProblem(
                self._covariances.squeeze(0), self._weights, is_shared, data_sets
            )
            ends = problem.solve(axes[data_sets, candidates], self._budget)

            cells = data_sets * len(self._sizes) + level_of[candidates]
            by_cell.n_evaluations.index_add_(0, cells, ends.n_evaluations.to(loss_before))
            leaders = _lowest_in_each_cell(ends.loss, cells)
            winners = leaders[ends.loss[leaders] < by_cell.loss[cells[leaders]] - _LEAST_GAIN]
            won = cells[winners]
            by_cell.loss[won] = ends.loss[winners]
            by_cell.axes[won] = ends.state.axes[winners]
            by_cell.is_shared[won] = is_shared[winners]
        return best.loss < loss_before


def _lowest_in_each_cell(losses: Tensor, cells: Tensor) -> Tensor:
    """Return the index of the lowest loss for each distinct value in `cells`."""
    order = losses.argsort(stable=True)
    order = order[cells[order].argsort(stable=True)]  # By cell, and within it by loss.
    is_first = cells[order].diff(prepend=cells.new_full((1,), -1)) != 0
    return order[is_first]
