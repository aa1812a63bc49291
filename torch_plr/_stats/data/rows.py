"""A block of rows, with their weights, labels and gaps."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.measurements import chunks


class Piece(NamedTuple):
    """Some m rows that each have the same number q of gaps.

    `values`, (d, m), `weights` and `known` are as in `Rows`. `gaps`, (q, m), lists the columns that
    each row lacks, and is None if q is 0.
    """

    values: Tensor
    weights: Tensor | None = None
    known: Tensor | None = None
    gaps: Tensor | None = None


class Rows(NamedTuple):
    """A block of n rows, stored with one variable after another.

    `values`, `weights` and `known` may have a leading dimension, for a batch of data sets.

    Attributes:
        values: (d, n), with NaN in the gaps. It may be in single precision.
        weights: (n,), or None if all are 1.
        known: (n,), each row's group or -1, or None if no label is known.
        gaps: Empty if there are none. Otherwise the rows are sorted by their number of gaps q, and
            each run of m rows has a tensor (q, m) here, which lists the columns that they lack.
        positions: (n,), where each row was at first, if that matters and has changed.
    """

    values: Tensor
    weights: Tensor | None = None
    known: Tensor | None = None
    gaps: tuple[Tensor, ...] = ()
    positions: Tensor | None = None

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def pieces(self, width: int) -> Iterator[Piece]:
        """Cut the rows into pieces that suit work on `width` numbers for each row."""
        start, d = 0, self.values.shape[-2]
        for size, gaps in self._sizes_and_gaps():
            q = 0 if gaps is None else len(gaps)
            # A row with q gaps needs a q x q matrix where a complete one needs d numbers.
            for chunk in chunks(size, max(width, width * q * q // d), self.values.device):
                part = slice(start + chunk.start, start + min(chunk.stop, size))
                weights, known = _part(self.weights, part), _part(self.known, part)
                yield Piece(self.values[..., part], weights, known, _part(gaps, chunk))
            start += size

    def runs(self) -> list[Piece]:
        """Cut the values into one piece for each number of gaps, without weights or labels."""
        runs = self._sizes_and_gaps()
        parts = self.values.split([size for size, _ in runs], -1)
        return [Piece(values, gaps=gaps) for values, (_, gaps) in zip(parts, runs, strict=True)]

    def take(self, indices: Tensor) -> "Rows":
        """Select some of the rows, by rising `indices`."""
        taken = self._reordered(indices)
        return taken.with_gaps_found() if self.gaps else taken

    def with_gaps_found(self) -> "Rows":
        """Sort the rows by their number of NaN, and fill in `gaps`."""
        n_gaps = self.values.isnan().sum(0)
        if not n_gaps.any():
            return self._replace(gaps=())
        rows, gaps = self._reordered(n_gaps.argsort(stable=True)), []
        runs = rows.values.isnan().mT.split(n_gaps.bincount().tolist())
        for q, is_gap in enumerate(runs):
            if len(is_gap):
                columns = is_gap.nonzero()[:, 1].view(len(is_gap), q)
                gaps.append(columns.mT.contiguous())
        return rows._replace(gaps=tuple(gaps))

    def scaled(self, factor: float) -> "Rows":
        """Multiply the weights, if there are any, by `factor`."""
        return self if self.weights is None else self._replace(weights=factor * self.weights)

    def in_given_order(self, values: Tensor) -> Tensor:
        """Put `values`, (n, ...), with an entry for each row, back in the rows' first order."""
        return values if self.positions is None else values[self.positions.argsort()]

    def _sizes_and_gaps(self) -> list[tuple[int, Tensor | None]]:
        """List each run's number of rows, with its gaps, or with None if it is complete."""
        if not self.gaps:
            return [(self.size, None)]
        return [(gaps.shape[1], gaps if len(gaps) else None) for gaps in self.gaps]

    def _reordered(self, indices: Tensor) -> "Rows":
        """Select rows and remember their positions. Their `gaps` must then be found again."""
        weights, known = _part(self.weights, indices), _part(self.known, indices)
        positions = indices if self.positions is None else self.positions[indices]
        return Rows(self.values[:, indices], weights, known, positions=positions)


def _part(values: Tensor | None, which: slice | Tensor) -> Tensor | None:
    return None if values is None else values[..., which]


def weighted_sum(values: Tensor, weights: Tensor | None) -> Tensor:
    """Sum `values` times `weights` over the last dimension. None stands for weights of 1."""
    return values.sum(-1) if weights is None else torch.linalg.vecdot(values, weights)
