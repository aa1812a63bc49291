"""The rows of a mixture: all of them for the likelihood, and a few thousand for the search."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import count, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of
from torch_plr._stats.data.input_checks import warn_of_twin_labels
from torch_plr._stats.data.labels import in_order
from torch_plr._stats.data.moments import Moments, Subspace
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.warning import warn

# A subsample always holds this many rows with each label.
_LABELLED_SAMPLED = 50
# It holds at least about this many values of each column, however many are missing.
_VALUES_SAMPLED = 50


class _LabelReport(NamedTuple):
    """What one process tells the others of its rows' labels."""

    used: list[Hashable]
    levels: list[Hashable]
    n_rows: int
    n_unlabelled: int


class MixtureData:
    """A pooled `sample` whose rows are given any labels. Every process must build it together.

    Attributes:
        labels: those that some row has, in order. They name the first groups.
        is_labelled: whether every row has one.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        reports = sample.processes.gather(self._report_labels)
        self._n_rows_by_process = [report.n_rows for report in reports]
        self.is_labelled = not any(report.n_unlabelled for report in reports)

        levels = max((report.levels for report in reports), key=len)
        found: tuple[Any, ...] = in_order((x for report in reports for x in report.used), levels)
        # Missing values have turned whole numbers into floats.
        are_whole = all(isinstance(label, float) and label.is_integer() for label in found)
        self.labels = tuple(map(int, found)) if are_whole else found
        warn_of_twin_labels(self.labels)
        if -1 in self.labels and self.is_labelled and len(self.labels) > 1:
            warn("The label -1 is being fitted as a group. If it means unknown, use NaN or None.")
        if found:
            self._give_rows_their_groups(found)

    def groups(self, k: int) -> tuple[Hashable, ...]:
        """Return the labels, and then names for the groups that no labelled row is in."""
        are_numbers = all(type(label) is int for label in self.labels)
        names = count() if are_numbers else (f"new {number}" for number in count(1))
        unused = (name for name in names if name not in self.labels)
        return (*self.labels, *islice(unused, k - len(self.labels)))

    def moments_for(self, k: int) -> Moments:
        """Return the moments of k groups, each of which has those of all the rows."""
        overall, subspace = self.sample.moments, self.sample.moments.subspace
        if subspace is not None:
            basis, offsets, discarded = subspace
            assert discarded is not None
            subspace = Subspace(basis, offsets.repeat(k, 1), discarded.repeat(k))
        return replace(
            overall,
            groups=self.groups(k),
            sizes=overall.sizes * k,
            weights=overall.weights.expand(k),
            means=overall.centres().expand(k, -1),
            covariances=overall.covariances.expand(k, -1, -1),
            subspace=subspace,
        )

    def subsample(self, size: int, seed: int) -> Rows:
        """Return about `size` weighted rows that stand for all, or all if they are not many more.

        Every process must call this, and all get the same rows.
        """
        sample, (rows,) = self.sample, self.sample.blocks
        is_thinned = sum(self._n_rows_by_process) > 1.5 * size
        if is_thinned:
            rows = self._draw(rows, size, seed)
        rows = rows._replace(values=rows.values.double(), positions=None)
        rows = rows if sample.processes.is_alone else self._of_all_processes(rows)
        if is_thinned and rows.weights is not None:
            rows = rows.scaled(sample.moments.sizes[0] / float(rows.weights.sum()))
        return rows

    def _report_labels(self) -> _LabelReport:
        labels, (rows,) = self.sample.labels, self.sample.blocks
        codes = labels.codes  # Of all the rows that were given, with -1 for no label.
        if rows.positions is not None:
            codes = codes[rows.positions.cpu().numpy()]
        codes = codes[: rows.size]
        used = [labels.distinct[code] for code in sorted(set(codes[codes >= 0].tolist()))]
        return _LabelReport(used, labels.levels, rows.size, int((codes < 0).sum()))

    def _give_rows_their_groups(self, found: tuple[Any, ...]) -> None:
        sample, (rows,) = self.sample, self.sample.blocks
        places = {label: place for place, label in enumerate(found)}
        groups = [places.get(label, -1) for label in sample.labels.distinct]
        # The code -1, for no label, reads the last entry.
        known = torch.tensor([*groups, -1])[sample.labels.codes].to(rows.values.device)
        sample.blocks = [_with_labels(rows, known)]
        if sample.idle is not None:
            sample.idle = _with_labels(sample.idle, known)

    def _draw(self, rows: Rows, size: int, seed: int) -> Rows:
        """Draw this process's part of about `size` rows, each weighted by its inverse chance.

        Half of a row's chance follows its squared distance from the mean, so that a small, far
        group is well represented (the lightweight coreset of Bachem, Lucic and Krause, 2018).
        """
        weights = 1.0 if rows.weights is None else rows.weights
        chances = size * weights * self._importance(rows)
        chances = self._favour_rare_columns(chances, rows.values, weights).clamp_max(1)
        if rows.known is not None:
            for group in range(len(self.labels)):
                chances[(rows.known == group).nonzero()[:_LABELLED_SAMPLED, 0]] = 1
        # Drawn for all processes' rows, so that the result does not depend on how they are spread.
        generator = torch.Generator().manual_seed(seed)
        draws = torch.rand(sum(self._n_rows_by_process), generator=generator, device="cpu")
        own = draws.split(self._n_rows_by_process)[self.sample.processes.index].to(chances.device)
        return rows._replace(weights=weights / chances).take((own < chances).nonzero()[:, 0])

    def _favour_rare_columns(
        self, chances: Tensor, values: Tensor, weights: Tensor | float
    ) -> Tensor:
        """Raise the `chances` of rows that have a value in a column that is mostly missing.

        Each such row gets at least its share, by weight, of `_VALUES_SAMPLED` draws.
        """
        if self.sample.pair_weights is None:  # There are no gaps.
            return chances
        (observed_weights,) = diagonal_of(self.sample.pair_weights)
        for column, observed_weight in zip(values, observed_weights, strict=True):
            least = _VALUES_SAMPLED * weights / observed_weight
            chances = torch.where(column.isnan(), chances, chances.maximum(least))
        return chances

    def _importance(self, rows: Rows) -> Tensor:
        """Return (1 + mean squared standard score) / 2N for each row. Weighted, all add up to 1."""
        moments = self.sample.moments
        centre, variances = moments.centres().mT, moments.variances().mT.clamp_min(1e-300)
        distances = [
            ((piece.values - centre).square_() / variances).nanmean(0)
            for piece in rows.pieces(moments.d)
        ]
        return (1 + torch.cat([centre.new_empty(0), *distances])) / (2 * moments.weights)

    def _of_all_processes(self, rows: Rows) -> Rows:
        weights = rows.values.new_ones(rows.size) if rows.weights is None else rows.weights
        parts = self.sample.processes.gather(lambda: (rows.values, weights, rows.known))
        all_values, all_weights, all_known = zip(*parts, strict=True)
        known = None if rows.known is None else torch.cat(all_known)
        whole = Rows(torch.cat(all_values, -1), torch.cat(all_weights), known)
        return whole.with_gaps_found()._replace(positions=None)


def _with_labels(rows: Rows, known: Tensor) -> Rows:
    """Give `rows` their part of `known`, which has an entry for each row that was given."""
    own = known[: rows.size] if rows.positions is None else known[rows.positions]
    return rows._replace(known=own)
