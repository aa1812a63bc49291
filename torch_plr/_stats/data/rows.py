"""A block of rows, with their weights, labels and gaps."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.measurements import chunks


class Piece(NamedTuple):
    """Some m rows with the same number q of gaps, whose columns `gaps` lists as (q, m)."""

    values: Tensor
    weights: Tensor | None = None
    known: Tensor | None = None
    gaps: Tensor | None = None


class Rows(NamedTuple):
    """`values` is (d, n), with NaN in the gaps, and may be in single precision.

    `weights` (n,) is None if all are 1. `known` (n,) holds each row's group or -1, and is None if
    no label is known. These three may have a leading dimension, for a batch of data sets.

    If there are gaps, the rows are sorted by their number, and `gaps` has a tensor (q, m) for each
    run of m rows. `positions` says where each row was, if that matters and has changed.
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
        """In chunks that suit `width` numbers for each row."""
        start, d = 0, self.values.shape[-2]
        for gaps in self.gaps or [None]:
            q, size = (0, self.size) if gaps is None else gaps.shape
            for chunk in chunks(size, max(width, width * q * q // d), self.values.device):
                part = slice(start + chunk.start, start + min(chunk.stop, size))
                weights, known = (_part(each, part) for each in (self.weights, self.known))
                yield Piece(
                    self.values[..., part], weights, known, _part(gaps, chunk) if q else None
                )
            start += size

    def runs(self) -> list[Piece]:
        """The values, as one piece for each number of gaps."""
        sizes = [gaps.shape[1] for gaps in self.gaps] or [self.size]
        pairs = zip(self.values.split(sizes, -1), self.gaps or [None], strict=True)
        return [
            Piece(values, gaps=gaps if gaps is not None and len(gaps) else None)
            for values, gaps in pairs
        ]

    def take(self, indices: Tensor) -> "Rows":
        """Some of the rows, by rising `indices`."""
        taken = self._reordered(indices)
        return taken.with_gaps_found() if self.gaps else taken

    def with_gaps_found(self) -> "Rows":
        """Sorted by their number of NaN, with `gaps` filled in."""
        counts = self.values.isnan().sum(0)
        if not counts.any():
            return self._replace(gaps=())
        rows, gaps = self._reordered(counts.argsort(stable=True)), []
        runs = rows.values.isnan().mT.split(counts.bincount().tolist())
        for q, run in enumerate(runs):
            if len(run):
                gaps.append(run.nonzero()[:, 1].view(len(run), q).mT.contiguous())
        return rows._replace(gaps=tuple(gaps))

    def scaled(self, factor: float) -> "Rows":
        """With any weights multiplied by `factor`."""
        return self if self.weights is None else self._replace(weights=factor * self.weights)

    def unsorted(self, values: Tensor) -> Tensor:
        """`values`, with one entry for each row along their first dimension, in the first order."""
        return values if self.positions is None else values[self.positions.argsort()]

    def _reordered(self, indices: Tensor) -> "Rows":
        weights, known = (_part(each, indices) for each in (self.weights, self.known))
        positions = indices if self.positions is None else self.positions[indices]
        return Rows(self.values[:, indices], weights, known, (), positions)


def _part(values: Tensor | None, which: slice | Tensor) -> Tensor | None:
    return None if values is None else values[..., which]


def weighted_sum(values: Tensor, weights: Tensor | None) -> Tensor:
    """Over the last dimension."""
    return values.sum(-1) if weights is None else torch.linalg.vecdot(values, weights)
