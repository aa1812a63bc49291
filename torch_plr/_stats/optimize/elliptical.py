"""Any likelihood of rows, as a batch of problems for `descend`.

A group's whitener is C B, for shared orthogonal axes C and a lower triangular B that is diagonal
where components are shared. Unlike eigenvectors, B has no trouble with tied eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Information
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget, Ends, Slopes, State, descend
from torch_plr._stats.optimize.objectives import Likelihood
from torch_plr._stats.optimize.rotations import of_pairs, rotation_variances, turned

# The information changes slowly with the shape parameters, and costs as much as a small sample.
_EVALUATIONS_AN_INFORMATION = 6


class Factored(NamedTuple):
    """`limits` are the upper bounds of the `shapes`."""

    means: Tensor
    axes: Tensor
    roots: Tensor
    shapes: Tensor
    limits: Tensor

    def select(self, members: Tensor | list[int]) -> "Factored":
        return Factored(*(part[members] for part in self))


class FactoredProblem:
    """`likelihood_of` gives the likelihood for some members, who may each have their own rows."""

    def __init__(
        self,
        family: Family,
        structure: Structure,
        likelihood_of: Callable[[Tensor], Likelihood],
        like: Tensor,
        d: int,
    ) -> None:
        self.family, self._structure, self._likelihood_of = family, structure, likelihood_of
        self._d, self._n_diagonal = d, 0 if structure.ties_shape else structure.n_common(d)
        self._lower, _, self._upper = family.shape_bounds(d, like)
        is_own = torch.arange(d, device=like.device) >= self._n_diagonal
        is_coupled = is_own.unsqueeze(-1) & is_own
        self._identity = torch.eye(d, dtype=like.dtype, device=like.device)
        self._pattern = (is_coupled.tril() + self._identity).clamp_max(1)
        self._entries = self._pattern.flatten().nonzero().flatten()
        self._halves = (1 - self._identity / 2).flatten()[self._entries]
        self._is_turning = of_pairs(~is_coupled)
        self._units: list[Tensor] = []
        self._age = 0

    def solve(self, start: Factored, budget: Budget) -> Ends:
        self._age, self._units = 0, []
        ends = descend(self, start, budget)
        self._age, self._units = 0, []
        return ends._replace(state=Factored(*ends.state))

    def factored(self, batch: Estimate) -> Factored:
        axes = batch.components[:, 0]
        whiteners = axes.mT.unsqueeze(1) @ batch.whiteners()
        if self._n_diagonal < self._d and not self._structure.ties_shape:
            whiteners = torch.linalg.qr(whiteners.mT).R.mT
        roots = whiteners * whiteners.diagonal(0, -2, -1).sign().unsqueeze(-2) * self._pattern
        return Factored(batch.means, axes, roots, batch.shapes, self._upper.expand_as(batch.shapes))

    def estimates(self, state: State) -> Estimate:
        means, axes, roots, shapes, _ = state
        n, components = self._n_diagonal, axes.unsqueeze(1).expand_as(roots)
        lengths = roots.diagonal(0, -2, -1)
        if n < self._d:
            blocks = roots[:, :1] if self._structure.ties_shape else roots[..., n:, n:]
            turns, values, _ = torch.linalg.svd(blocks.nan_to_num(1, 1, 1))
            if self._structure.ties_shape:
                values = values * lengths[..., :1] / lengths[:, :1, :1]
            own = components[..., n:] @ turns.flip(-1)
            components = torch.cat([components[..., :n], own], -1)
            lengths = torch.cat([lengths[..., :n], values.flip(-1)], -1)
        return Estimate(means, components, -2 * lengths.log(), shapes)

    def slopes(self, state: State, members: Tensor) -> Slopes:
        means, axes, roots, shapes, limits = state
        whiteners, lengths = axes.unsqueeze(1) @ roots, roots.diagonal(0, -2, -1)
        terms = self._likelihood_of(members)(means, whiteners, -2 * lengths.log().sum(-1), shapes)
        counts = terms.counts.expand(means.shape[:2]).unsqueeze(-1)
        unit = self._information(shapes, members)
        for_matrix = counts * unit.rotation
        excess = counts.unsqueeze(-1) * self._identity - whiteners.mT @ terms.by_whitener
        by_entry = excess.flatten(-2).index_select(-1, self._entries) * self._halves
        for_entry = for_matrix * self._halves
        if self._structure.ties_shape:
            by_entry, for_entry = by_entry.sum(1), for_entry.sum(1)
        is_pressed = torch.where(terms.by_shape > 0, shapes <= self._lower, shapes >= limits)
        for_shape = (counts * unit.shape).reciprocal().minimum((self._upper - self._lower) ** 2)
        parts = [
            (terms.by_centre, (counts * unit.mean).reciprocal().expand_as(means)),
            (terms.by_shape, for_shape.masked_fill_(is_pressed, 0)),
            (by_entry, for_entry.reciprocal()),
        ]
        if self._n_diagonal:
            turns = axes.mT @ (terms.by_whitener @ roots.mT).sum(1)
            precisions = roots.square().sum(-1)
            variances = 1 / precisions
            if self._n_diagonal < self._d:
                inverses = torch.linalg.solve_triangular(roots, self._identity, upper=False)
                variances = inverses.square().sum(-2)
            spread = rotation_variances(variances, precisions, for_matrix.squeeze(-1))
            parts.append((of_pairs(turns - turns.mT), spread * self._is_turning))
        elif self._structure.ties_shape and not self._structure.ties_scale:
            by_scale = excess.diagonal(0, -2, -1).sum(-1) / 2
            parts.append((by_scale, 2 / (self._d * for_matrix)))
        slope, variance = (
            torch.cat([p.flatten(1) for p in side], 1) for side in zip(*parts, strict=True)
        )
        return Slopes(terms.loss, slope, variance)

    def move(self, state: State, step: Tensor, members: Tensor) -> tuple[State, Tensor]:
        means, axes, roots, shapes, limits = state
        size, k, d = means.shape
        n_matrices = 1 if self._structure.ties_shape else k
        counts = [k * d, shapes[0].numel(), n_matrices * len(self._entries)]
        for_mean, for_shape, for_entry, rest = step.split([*counts, step.shape[1] - sum(counts)], 1)
        shifts = for_mean.view(size, k, 1, d)
        if self._n_diagonal == d:
            shifts = shifts / roots.diagonal(0, -2, -1).unsqueeze(-2)
            roots = roots * (-0.5 * for_entry).exp().view(size, k, 1, d)
        else:
            shifts = torch.linalg.solve_triangular(roots, shifts, upper=False, left=False)
            change = roots.new_zeros(size, n_matrices, d * d)
            change.index_copy_(
                2, self._entries, for_entry.view(size, n_matrices, -1) * -self._halves
            )
            change = change.view(size, n_matrices, d, d)
            change.diagonal(0, -2, -1).exp_()
            roots = roots @ change
        means = means + shifts.squeeze(-2) @ axes.mT
        if self._n_diagonal:
            axes = turned(axes, rest)
        elif rest.numel():
            roots = roots * (-0.5 * rest).exp()[..., None, None]
        moved = (shapes + for_shape.view(shapes.shape)).clamp(self._lower, limits)
        for_shape.copy_((moved - shapes).flatten(1))
        return (means, axes, roots, moved, limits), step

    def _information(self, shapes: Tensor, members: Tensor) -> Information:
        if self._age % _EVALUATIONS_AN_INFORMATION == 0:
            unit = information(self.family, shapes.flatten(0, 1), self._d)
            table = torch.cat([torch.stack(unit[:3], 1), unit.shape], 1)
            self._units = [members, table.unflatten(0, shapes.shape[:2])]
        self._age += 1
        known, table = self._units
        if len(known) != len(members):
            table = table[torch.searchsorted(known, members)]
        return Information(*table.split([1, 1, 1, shapes.shape[-1]], -1))
