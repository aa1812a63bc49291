"""EM's E-step: the likelihood of a batch of runs, and each group's weighted moments.

It has two halves. The first gives each row's log-density in each group, and the second, which is
`posterior`, turns those into a likelihood and memberships. Statistics are the first three fields of
a `EMState`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, is_diagonal
from torch_plr._stats.data.rows import Piece, Rows, weighted_sum
from torch_plr._stats.mixtures.m_step import Groups
from torch_plr._stats.mixtures.runs import Grouping
from torch_plr._stats.models.family import normal_log_density
from torch_plr._stats.models.likelihood import Likelihood, posterior, weighted_moments, with_labels
from torch_plr._stats.models.noise import Noise, noise_levels
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.models.whitening import whiten

Statistics = Sequence[Tensor]
# What a batch's structures need of a row x beside x and 1: nothing, its squares, or all products.
RowTerms = Literal["linear", "squares", "products"]

# How many log-densities stay in a CPU's cache, and how many terms are kept between steps.
_MOST_AT_ONCE, _MOST_KEPT = 2**17, 2**21
# Products take (d + 1)(d + 2) / 2 numbers for each row, and all terms lose the digits of a row's
# squared distance from the centre. These limits keep both small.
_MOST_COLUMNS_FOR_PRODUCTS, _FURTHEST_IN_DEVIATIONS = 32, 100


def terms_for(structures: Sequence[Structure]) -> RowTerms:
    if all(each.is_diagonal for each in structures):
        return "squares"
    return "linear" if all(each.code == "EEE" for each in structures) else "products"


class EStep(Protocol):
    def __call__(self, grouping: Grouping, groups: Groups) -> Sequence[Tensor]:
        """Return each run's negative log-likelihood, followed by the statistics."""

    def log_joint(self, groups: Groups, k: int) -> Tensor:
        """Return the normal log(proportion x density), (runs, k, n).

        With linear terms and no noise, it lacks a part that is the same in every group.
        """

    def of_partitions(self, labels: Tensor, k: int) -> Statistics:
        """Return the statistics of partitions, (runs, n), of the rows into k groups."""


class NormalEStep:
    """The E-step for complete normal rows, by two matrix products for many runs.

    A normal log-density is linear in the `terms` of a row less the `centre`, and the moments are
    their weighted sums. Under equal matrices the quadratic term is the same in every group, and its
    sum over the rows follows from their constant scatter. So a step then costs n k d. Noise has no
    such term, and so adds n d^2 for each run.
    """

    def __init__(self, rows: Rows, centre: Tensor, terms: RowTerms, noise: Noise | None) -> None:
        self._rows, self._centre, self._terms, self._noise = rows, centre, terms, noise
        d, device = len(centre), centre.device
        if terms == "products":
            self._pairs = torch.triu_indices(d, d, device=device)
            first, second = self._pairs
            self._entries, self._shares = first * d + second, (first == second).to(centre) / 2 - 1
            self._places = first.new_empty(d, d)  # For each entry of a symmetric matrix, its pair.
            self._places[first, second] = torch.arange(len(first), device=device)
            self._places[second, first] = self._places[first, second]
        self._width = 1 + d + {"linear": 0, "squares": d, "products": d * (d + 1) // 2}[terms]
        is_small = rows.size * self._width <= _MOST_KEPT
        self._kept = self._terms_of(rows.values) if is_small else None
        if terms == "linear":
            self._scatter = centre.new_zeros(d, d)
            for x, weights, _, _ in self._pieces(1):
                self._scatter += (x[1:] if weights is None else x[1:] * weights) @ x[1:].mT

    @staticmethod
    def suits(rows: Rows, centre: Tensor, variances: Tensor, terms: RowTerms) -> bool:
        """Whether the rows are complete, hold no extreme outlier, and have few enough terms."""
        if rows.gaps or (terms == "products" and len(centre) > _MOST_COLUMNS_FOR_PRODUCTS):
            return False
        furthest = (rows.values.amax(-1) - centre).maximum(centre - rows.values.amin(-1))
        return bool((furthest <= _FURTHEST_IN_DEVIATIONS * variances.sqrt()).all())

    def __call__(self, grouping: Grouping, groups: Groups) -> Sequence[Tensor]:
        most = _MOST_AT_ONCE // min(self._rows.size, 1024)
        tensors = [self._coefficients(groups)]
        tensors += [groups.log_proportions, groups.whiteners] if self._noise else []
        losses, sums, *scatters = grouping.by_blocks(self._block, tensors, most)
        if self._terms == "linear" and not self._noise:
            traces = groups.precisions.flatten(1) @ self._scatter.flatten()
            losses = losses + grouping.total(traces) / grouping.on_device(2 * grouping.k)
        return losses, *self._statistics(sums, grouping, *scatters)

    def log_joint(self, groups: Groups, k: int) -> Tensor:
        coefficients, parts = self._coefficients(groups), []
        for terms, *_ in self._pieces(1):
            parts.append((coefficients @ terms).unflatten(0, (-1, k)))
            if self._terms == "linear" and self._noise:
                parts[-1] -= _half_squares(groups.whiteners[::k], terms).unsqueeze(1)
        return with_labels(torch.cat(parts, -1), self._rows.known)

    def of_partitions(self, labels: Tensor, k: int) -> Statistics:
        sums, first = self._centre.new_zeros(len(labels) * k, self._width), 0
        scatter = self._scatter.repeat(len(labels), 1, 1) if self._terms == "linear" else None
        for terms, weights, _, _ in self._pieces(len(sums)):
            own = labels[:, None, first : (first := first + terms.shape[-1])]
            members = terms.new_zeros(len(labels), k, own.shape[-1]).scatter_(1, own, 1)
            weighted = terms if weights is None else terms * weights
            sums.addmm_(members.flatten(0, 1), weighted.mT)
            if scatter is not None and self._noise:  # It is group 0, and must not be pooled.
                scatter -= (members[:, :1] * terms[1:]) @ weighted[1:].mT
        if self._noise:
            sums[::k] = 0
        grouping = Grouping(np.zeros(len(labels), int), np.full(len(labels), k), labels.device)
        return self._statistics(
            sums, grouping, None if scatter is None else grouping.spread(scatter)
        )

    def _block(
        self,
        coefficients: Tensor,
        log_proportions: Tensor | None = None,
        whiteners: Tensor | None = None,
    ) -> Sequence[Tensor]:
        """From `coefficients`, (runs, k, terms), get the losses and the terms' weighted sums.

        The groups' `log_proportions` and `whiteners` are given if there is noise. Linear terms then
        add, for each group, the scatter of the rows that are not noise.
        """
        flat, found = coefficients.flatten(0, 1), list[Tensor]()
        shared = whiteners[:, 0] if whiteners is not None and self._terms == "linear" else None
        levels = None if log_proportions is None else noise_levels(self._noise, log_proportions)
        for terms, weights, known, _ in self._pieces(len(flat)):
            joint = (flat @ terms).view(*coefficients.shape[:2], -1)
            if shared is not None:
                joint -= _half_squares(shared, terms).unsqueeze(1)
            log_densities, members = posterior(joint, known, levels)
            members = members if weights is None else members.mul_(weights)
            parts = [-weighted_sum(log_densities, weights), members.flatten(0, 1) @ terms.mT]
            if shared is not None:
                parts.append((members.sum(1, keepdim=True) * terms[1:]) @ terms[1:].mT)
            found = [a + b for a, b in zip(found, parts, strict=True)] if found else parts
        losses, sums, *scatters = found
        by_group = (
            each.unsqueeze(1).expand(-1, coefficients.shape[1], -1, -1) for each in scatters
        )
        return losses, sums.view(coefficients.shape), *by_group

    def _pieces(self, n_groups: int) -> Iterator[Piece]:
        """Yield the terms, (terms, m), of as many rows at a time as suits so many groups."""
        rows, step = self._rows, max(256, _MOST_AT_ONCE // max(n_groups, self._width // 2))
        if not rows.values.is_cpu:  # There each call costs a launch.
            step *= 64
        if self._kept is not None and rows.size <= step:
            yield Piece(self._kept, rows.weights, rows.known)
            return
        for part in (slice(first, first + step) for first in range(0, rows.size, step)):
            terms = (
                self._terms_of(rows.values[:, part]) if self._kept is None else self._kept[:, part]
            )
            weights = None if rows.weights is None else rows.weights[part]
            yield Piece(terms, weights, None if rows.known is None else rows.known[part])

    def _terms_of(self, values: Tensor) -> Tensor:
        x = values - self._centre.unsqueeze(-1)
        parts = [torch.ones_like(x[:1]), x]
        if self._terms != "linear":
            parts += (
                [x * x] if self._terms == "squares" else [row * x[i:] for i, row in enumerate(x)]
            )
        return torch.cat(parts)

    def _coefficients(self, groups: Groups) -> Tensor:
        """Write log(proportion x density) as a weight for each term, (groups, terms)."""
        means, precisions = groups.means - self._centre, groups.precisions
        if self._terms == "squares":
            linear, quadratic = precisions[:, 0] * means, precisions[:, 0] / -2
        else:
            linear, quadratic = (precisions * means.unsqueeze(1)).sum(-1), means[:, :0]
        if self._terms == "products":
            quadratic = precisions.flatten(1).index_select(1, self._entries) * self._shares
        rest = (
            (linear * means).sum(-1) + groups.log_dets + len(self._centre) * math.log(2 * math.pi)
        )
        return torch.cat([(groups.log_proportions - rest / 2).unsqueeze(-1), linear, quadratic], 1)

    def _statistics(
        self, sums: Tensor, grouping: Grouping | None = None, scatter: Tensor | None = None
    ) -> Statistics:
        """Turn the terms' sums into statistics.

        Linear terms need the `grouping`, and with noise each group's `scatter` of the other rows.
        """
        counts, d = sums[:, 0].clamp_min(1e-9), len(self._centre)
        moments = sums / counts.unsqueeze(-1)
        shifts, raw = moments[:, 1 : d + 1], moments[:, d + 1 :]
        if self._terms == "squares":
            covariances = torch.addcmul(raw, shifts, shifts, value=-1).unsqueeze(1)
        elif self._terms == "products":
            raw = raw.index_select(1, self._places.flatten()).view(-1, d, d)
            covariances = raw.addcmul_(shifts.unsqueeze(-1), shifts.unsqueeze(-2), value=-1)
        else:  # Every group gets the pooled matrix, which is all that the M-step needs.
            assert grouping is not None
            between = grouping.spread(grouping.total(sums[:, 1:, None] * shifts.unsqueeze(-2)))
            within = (self._scatter if scatter is None else scatter) - between
            covariances = within / grouping.spread(grouping.total(counts))[:, None, None]
        return counts, self._centre + shifts, covariances


def _half_squares(whiteners: Tensor, terms: Tensor) -> Tensor:
    """Return |W'x|^2 / 2, (runs, m), for `whiteners`, (runs, d, d), and the x in linear `terms`."""
    return (whiteners.mT @ terms[1:]).square_().sum(1) / 2


class GeneralEStep(NamedTuple):
    """The E-step by the likelihood itself, which allows for gaps, shrinkage and a t.

    Attributes:
        likelihood_of: gives it for k groups, and for these `rows` with any other labels.
        rows: None if they are spread over processes. It can then only be called.
        shape_parameters: the same in every group. For a t that is still EM.
        whole: a mean, (d,), and spreads, (1, d) or as a diagonal (d, d), for all the rows.
    """

    likelihood_of: Callable[[int, Rows | None], Likelihood]
    rows: Rows | None
    shape_parameters: Tensor
    whole: tuple[Tensor, Tensor]

    def __call__(self, grouping: Grouping, groups: Groups) -> Sequence[Tensor]:
        means, whiteners, _, log_dets, log_proportions = groups
        tensors = [means, whiteners, log_dets, log_proportions.unsqueeze(-1)]
        return grouping.by_blocks(self._block, tensors, self._most_groups())

    def log_joint(self, groups: Groups, k: int) -> Tensor:
        assert self.rows is not None
        means, whiteners, _, log_dets, log_proportions = (g.unflatten(0, (-1, k)) for g in groups)
        parts, d = [], means.shape[-1]
        for piece in self.rows.pieces(means.numel()):
            z, completed = whiten(piece.values, piece.gaps, means, whiteners)
            y = z.square().sum(-2) + (0 if completed is None else completed.log_dets)
            joint = (log_proportions - log_dets / 2).unsqueeze(-1) + normal_log_density(y, d)
            parts.append(with_labels(joint, piece.known))
        return torch.cat(parts, -1)

    def of_partitions(self, labels: Tensor, k: int) -> Statistics:
        """Take an E-step with every row labelled, from groups that all look like the whole."""
        assert self.rows is not None
        found, (centre, spreads) = [], self.whole
        whitener = 1 / spreads if is_diagonal(spreads) else as_dense(1 / spreads.sum(0, True))
        for some in labels.split(max(1, self._most_groups() // k)):
            means, zeros = centre.expand(len(some), k, -1), centre.new_zeros(len(some), k, 1)
            terms = self.likelihood_of(k, self.rows._replace(known=some))(
                means,
                whitener.expand(len(some), k, -1, -1),
                zeros[..., 0],
                self._shapes(means),
                zeros,
            )
            counts, means, covariances = weighted_moments(terms, means, spreads)
            if self.shape_parameters.numel():
                # A t has given every row of a far group little weight, which must not narrow it.
                covariances *= (terms.counts / terms.totals).nan_to_num(1)[..., None, None]
            found.append((counts, means, covariances))
        return [torch.cat(parts).flatten(0, 1) for parts in zip(*found, strict=True)]

    def _block(self, means: Tensor, whiteners: Tensor, *others: Tensor) -> Sequence[Tensor]:
        log_dets, log_proportions = others
        likelihood = self.likelihood_of(means.shape[1], self.rows)
        terms = likelihood(means, whiteners, log_dets, self._shapes(means), log_proportions)
        roots = 1 / whiteners if is_diagonal(whiteners) else torch.linalg.inv_ex(whiteners)[0].mT
        return terms.loss, *weighted_moments(terms, means, roots)

    def _shapes(self, means: Tensor) -> Tensor:
        return self.shape_parameters.expand(*means.shape[:-1], -1)

    def _most_groups(self) -> int:
        """Each group whitens up to about a thousand rows at a time."""
        n_rows = 1024 if self.rows is None else min(self.rows.size, 1024)
        return 4 * _MOST_AT_ONCE // (n_rows * len(self.whole[0]))
