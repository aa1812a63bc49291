"""The rows of a mixture: all of them for the likelihood, and a few thousand for the search."""

from collections.abc import Hashable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.input_checks import warn_of_twin_labels
from torch_plr._stats.data.labels import in_order
from torch_plr._stats.data.measurements import chunks
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.warning import warn

_FEWEST_EXPLORED, _EXPLORED_A_PARAMETER = 2000, 20
_LABELLED_EXPLORED = 50


class Rows(NamedTuple):
    """`block` is (d, rows). `known` holds each row's group or -1, and is None if none is known."""

    block: Tensor
    centre: Tensor
    known: Tensor | None

    def pieces(self, width: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Less the centre, in chunks that suit `width` numbers for each row."""
        for chunk in chunks(self.block.shape[1], width, self.block.device):
            known = None if self.known is None else self.known[chunk]
            yield self.block[:, chunk] - self.centre.unsqueeze(-1), known


class MixtureData:
    """Building one is a collective call. `labels` are those that some row has."""

    def __init__(self, sample: Sample) -> None:
        self.ranks, self.overall, own = sample.ranks, sample.moments, sample.labels
        self.n_rows = int(self.overall.sizes[0])
        reports = self.ranks.gather(
            lambda: (own.distinct, own.levels, len(own.codes), int((own.codes < 0).sum()))
        )
        distinct, levels, self._counts, unlabelled = zip(*reports, strict=True)
        found: tuple[Any, ...] = in_order(
            (label for held in distinct for label in held), max(levels, key=len)
        )
        # Missing values have turned whole numbers into floats.
        are_whole = all(isinstance(label, float) and label.is_integer() for label in found)
        self.labels = tuple(map(int, found)) if are_whole else found
        self.is_labelled = not any(unlabelled)
        warn_of_twin_labels(self.labels)
        if -1 in self.labels and self.is_labelled and len(self.labels) > 1:
            warn("The label -1 is being fitted as a group. If it means unknown, use NaN or None.")
        block = sample.block(0)
        known = torch.from_numpy(own.indices(found)).to(block.device) if found else None
        self.rows = Rows(block, self.overall.centres()[0], known)

    def groups(self, k: int) -> tuple[Hashable, ...]:
        """The labels, and then names for the groups that no labelled row is in."""
        are_numbers = all(type(label) is int for label in self.labels)
        names = count() if are_numbers else (f"new {number}" for number in count(1))
        unused = (name for name in names if name not in self.labels)
        return (*self.labels, *islice(unused, k - len(self.labels)))

    def explored(self, k: int, seed: int) -> Rows:
        """A random part of the rows of all processes, or all if they are few. Collective."""
        size = max(_FEWEST_EXPLORED, _EXPLORED_A_PARAMETER * k * (self.overall.d + 1))
        if self.n_rows <= 1.5 * size and self.ranks.is_alone:
            return self.rows
        is_taken = torch.ones(self.n_rows, dtype=torch.bool, device="cpu")
        if self.n_rows > 1.5 * size:
            generator = torch.Generator().manual_seed(seed)
            is_taken[torch.randperm(self.n_rows, generator=generator, device="cpu")[size:]] = False
        block, centre, known = self.rows
        is_own = is_taken.split(list(self._counts))[self.ranks.index].to(block.device)
        if known is not None:
            for group in range(len(self.labels)):
                is_own[(known == group).nonzero()[:_LABELLED_EXPLORED, 0]] = True
        parts = self.ranks.gather(
            lambda: (block[:, is_own].double(), None if known is None else known[is_own])
        )
        labels = (
            None if known is None else torch.cat([part for _, part in parts if part is not None])
        )
        return Rows(torch.cat([part for part, _ in parts], 1), centre, labels)
