"""The rows of a mixture: all of them for the likelihood, and a few thousand for the search."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import count, islice
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.data.input_checks import warn_of_twin_labels
from torch_plr._stats.data.labels import in_order
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.warning import warn

_FEWEST_SAMPLED, _SAMPLED_A_PARAMETER = 2000, 20
_LABELLED_SAMPLED = 50


class MixtureData:
    """Gives the rows of a pooled `sample` their labels. Building one is a collective call.

    `labels` are those that some row has.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, own, (rows,) = sample, sample.labels, sample.blocks
        codes = own.codes if rows.positions is None else own.codes[rows.positions.cpu().numpy()]
        codes = codes[: rows.size]
        used = [own.distinct[code] for code in sorted(set(codes[codes >= 0].tolist()))]
        reports = sample.processes.gather(
            lambda: (used, own.levels, rows.size, int((codes < 0).sum()))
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
        if found:
            table = [found.index(label) if label in found else -1 for label in own.distinct]
            known = torch.tensor([*table, -1])[own.codes].to(rows.values.device)
            sample.blocks = [_with_labels(rows, known)]
            sample.idle = None if sample.idle is None else _with_labels(sample.idle, known)

    def groups(self, k: int) -> tuple[Hashable, ...]:
        """The labels, and then names for the groups that no labelled row is in."""
        are_numbers = all(type(label) is int for label in self.labels)
        names = count() if are_numbers else (f"new {number}" for number in count(1))
        unused = (name for name in names if name not in self.labels)
        return (*self.labels, *islice(unused, k - len(self.labels)))

    def moments_for(self, k: int) -> Moments:
        """Those of all the rows, for each of k groups."""
        overall, subspace = self.sample.moments, self.sample.moments.subspace
        return replace(
            overall,
            groups=self.groups(k),
            sizes=overall.sizes * k,
            weights=overall.weights.expand(k),
            means=overall.centres().expand(k, -1),
            covariances=overall.covariances.expand(k, -1, -1),
            subspace=subspace and subspace._replace(offsets=subspace.offsets.repeat(k, 1)),
        )

    def subsample(self, k: int, seed: int) -> Rows:
        """Weighted rows that stand for those of all processes, or all if they are few. Collective.

        Half of a row's chance follows its squared distance from the mean, so that a small, far
        group is well represented (the lightweight coreset of Bachem, Lucic and Krause, 2018).
        """
        sample, (rows,), n_rows = self.sample, self.sample.blocks, sum(self._counts)
        size = max(_FEWEST_SAMPLED, _SAMPLED_A_PARAMETER * k * (sample.moments.d + 1))
        if n_rows > 1.5 * size:
            weights = 1.0 if rows.weights is None else rows.weights
            chances = (size * weights * self._importance()).clamp_max(1)
            for group in range(len(self.labels) if rows.known is not None else 0):
                chances[torch.as_tensor(rows.known == group).nonzero()[:_LABELLED_SAMPLED, 0]] = 1
            draws = torch.rand(n_rows, generator=torch.Generator().manual_seed(seed), device="cpu")
            own = draws.split(list(self._counts))[sample.processes.index].to(chances.device)
            rows = rows._replace(weights=weights / chances).take((own < chances).nonzero()[:, 0])
        rows = rows._replace(values=rows.values.double(), positions=None)
        if sample.processes.is_alone:
            return rows
        if rows.weights is None:
            rows = rows._replace(weights=rows.values.new_ones(rows.size))
        parts = zip(*sample.processes.gather(lambda: rows[:3]), strict=True)
        whole: Any = [None if each[0] is None else torch.cat(each, -1) for each in parts]
        return Rows(*whole).with_gaps_found()._replace(positions=None)

    def _importance(self) -> Tensor:
        """For this process's rows. Over all rows, with their weights, it adds up to about 1."""
        moments, (rows,) = self.sample.moments, self.sample.blocks
        centre, variances = moments.centres().mT, moments.variances().mT.clamp_min(1e-300)
        distances = [
            ((piece.values - centre).square_() / variances).nanmean(0)
            for piece in rows.pieces(moments.d)
        ]
        return (1 + torch.cat([centre.new_empty(0), *distances])) / (2 * moments.weights)


def _with_labels(rows: Rows, known: Tensor) -> Rows:
    return rows._replace(
        known=known[: rows.size] if rows.positions is None else known[rows.positions]
    )
