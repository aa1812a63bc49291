"""Rows sorted by group, with their moments. Each process holds its own rows only."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_plr._map.precision import has_float64
from torch_plr._stats.data.input_checks import warn_of_row_numbers, warn_of_twin_labels
from torch_plr._stats.data.inputs import read_inputs
from torch_plr._stats.data.labels import Labels, in_order
from torch_plr._stats.data.measurements import chunks
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.ranks import Ranks
from torch_plr._stats.data.singularity import check_regular
from torch_plr._stats.data.subspace import Rank, restricted


def fitting_device(requested: Any, default: torch.device) -> torch.device:
    """Fits run in float64, so on the CPU if the device has none."""
    device = default if requested is None else torch.device(requested)
    return device if has_float64(device) else torch.device("cpu")


class Sample:
    """Checked data. Building one is a collective call.

    If it `is_pooled`, the rows stay in their order as one group, and their `labels`, which may be
    missing, are only kept.
    """

    def __init__(
        self,
        x: Any,
        groups: Any,
        *,
        shrinkage: float = 0.0,
        device: Any = None,
        ranks: Ranks | None = None,
        rank: Rank = None,
        is_pooled: bool = False,
    ) -> None:
        self.ranks, self._is_pooled = ranks or Ranks(), is_pooled
        self._blocks: dict[Hashable, Tensor] = {}
        reports = self.ranks.gather(lambda: self._read(x, groups, device))
        layouts, counts, levels, epsilons = zip(*reports, strict=True)
        if len(set(layouts)) > 1:
            raise ValueError(
                f"The ranks hold different columns (count, names): {layouts}. Pass the same "
                "columns, in the same order, on every rank."
            )
        labels = in_order((label for held in counts for label in held), max(levels, key=len))
        if not labels:
            raise ValueError("Expected x to have rows. Got none. Check how they were selected.")
        self._labels = labels
        sizes = tuple(sum(held.get(label, 0) for held in counts) for label in labels)
        warn_of_twin_labels(labels)
        self.moments = self._moments(sizes, *layouts[0])
        if rank is not None:  # All take the first one's basis, which rounding could turn.
            restrict = partial(restricted, self.moments, rank, max(epsilons))
            self.moments = self.ranks.gather(restrict)[0]
        if (subspace := self.moments.subspace) is not None:
            for label, block in self._blocks.items():
                self._blocks[label] = subspace.basis.mT @ block.double()
        self.ranks.gather(lambda: check_regular(self.moments, max(epsilons), shrinkage))

    def centred(self, group: int, centre: Tensor) -> Iterator[Tensor]:
        """This process's rows of a group less `centre`, as float64 chunks (..., d, rows)."""
        block = self._blocks.get(self._labels[group])
        if block is not None:
            for chunk in chunks(block.shape[1], centre.numel(), block.device):
                yield block[:, chunk] - centre.unsqueeze(-1)

    def block(self, group: int) -> Tensor:
        """This process's rows of a group, as (d, rows). They may be in single precision."""
        nothing = self.moments.weights.new_empty(self.moments.d, 0)
        return self._blocks.get(self._labels[group], nothing)

    def deviations(self) -> list[Tensor]:
        """Each group's rows less their mean, as (d, rows). For a sample on one process."""
        means = enumerate(self.moments.centres())
        return [torch.cat(list(self.centred(group, mean)), -1) for group, mean in means]

    def excess_kurtosis(self, shrinkage: float = 0.0) -> Tensor:
        """Mardia's: the mean squared value of the squared distances, less d(d + 2). Collective."""
        moments = self.moments
        factors = torch.linalg.cholesky(moments.shrunk(shrinkage).covariances)

        def sums() -> Tensor:
            totals = torch.zeros_like(moments.weights)
            for group, mean in enumerate(moments.centres()):
                for rows in self.centred(group, mean):
                    z = torch.linalg.solve_triangular(factors[group], rows, upper=False)
                    totals[group] += z.square().sum(0).square().sum()
            return totals

        return self.ranks.sum(sums) / moments.weights - moments.d * (moments.d + 2)

    def _read(self, x: Any, groups: Any, device: Any) -> tuple[Any, ...]:
        measurements, labels = read_inputs(x, groups, may_be_missing=self._is_pooled)
        if self._is_pooled:
            self.labels, codes = labels, np.zeros_like(labels.codes)
            labels = Labels(["all rows"] if len(codes) else [], codes, [])
        self.ranks.device = fitting_device(device, measurements.device)
        rows = measurements.copy(np.argsort(labels.codes, kind="stable"), self.ranks.device)
        counts = np.bincount(labels.codes).tolist()
        if counts:
            warn_of_row_numbers(measurements, rows, counts)
            self._blocks = dict(zip(labels.distinct, rows.T.split(counts, 1), strict=True))
        return (
            (measurements.n_columns, measurements.names),
            dict(zip(labels.distinct, counts, strict=True)),
            labels.levels,
            torch.finfo(rows.dtype if counts else torch.float64).eps,
        )

    def _moments(self, sizes: tuple[int, ...], d: int, names: Any) -> Moments:
        weights = torch.tensor(sizes, dtype=torch.float64, device=self.ranks.device)

        def sums(centres: Tensor, with_products: bool) -> Tensor:
            totals = weights.new_zeros(len(sizes), d, 1 + d * with_products)
            for group, centre in enumerate(centres):
                for rows in self.centred(group, centre):
                    totals[group, :, 0] += rows.sum(1)
                    if with_products:
                        totals[group, :, 1:] += rows @ rows.mT
            return totals / weights[:, None, None]

        # Two passes, the second correcting the first, so that a large offset costs no digits.
        rough = self.ranks.sum(lambda: sums(weights.new_zeros(len(sizes), d), False))[..., 0]
        shift, products = self.ranks.sum(lambda: sums(rough, True)).split([1, d], -1)
        covariances = (products + products.mT) / 2 - shift * shift.mT
        return Moments(self._labels, names, sizes, weights, rough + shift[..., 0], covariances)
