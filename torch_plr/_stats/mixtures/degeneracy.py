"""Tell a maximum of a mixture from a start that is on its way to a singular matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.likelihood import congruence
from torch_plr._stats.models.structures import Structure, pooled
from torch_plr._stats.optimize.problem import Status

# How many times narrower than the bulk of the rows, in variance, a group may be in some direction.
# Only tied values or duplicates go further.
_NARROWEST = 1e11
# A small group finds some direction in which its rows happen to be almost flat. It may be only
# so many times narrower there than the groups are on average.
_SMALL, _NARROWEST_IF_SMALL = 3, 1e4
# A group's rows are a sum of probabilities.
_SLACK = 0.1


class Degeneracy(NamedTuple):
    """`variances` (d,) are those of the bulk of the rows, which no outlier inflates."""

    variances: Tensor
    n_rows: float
    is_shrunk: bool

    def fewest_rows(self, structure: Structure) -> int:
        """What a group needs for the parts of its matrix that are its own."""
        if self.is_shrunk or (structure.volume == "E" and structure.shape != "V"):
            return 1
        return (
            len(self.variances) + 2 if structure.shape == "V" and not structure.is_diagonal else 2
        )

    def status(
        self, structure: Structure, counts: Tensor, whiteners: Tensor, matrices: Tensor
    ) -> Tensor:
        """For a batch whose groups have these scale `matrices`. A sound member gets 0."""
        k, d = counts.shape[-1], len(self.variances)
        precisions = whiteners.square()
        precisions = precisions.squeeze(-2) if is_diagonal(whiteners) else precisions.sum(-1)
        is_narrow = ~((precisions * self.variances).amax(-1) < _NARROWEST)
        is_short = counts < (self.fewest_rows(structure) if k > 1 else 0) - _SLACK
        is_small = counts < _SMALL * (2 if structure.is_diagonal else d + 1)
        is_lost = is_narrow | is_short
        if not self.is_shrunk and is_small.any():
            mean = pooled(matrices.flatten(-2), counts).unflatten(-1, matrices.shape[-2:])
            ratios = diagonal_of(congruence(whiteners, mean))
            ratios = ratios.amax(-1) if structure.is_diagonal else ratios.sum(-1)
            is_lost |= is_small & ~(ratios < _NARROWEST_IF_SMALL)
        are_ties = (counts * (is_narrow & ~is_small)).sum(-1) > self.n_rows / 2
        are_ties &= ~(is_narrow & is_small).any(-1)  # One such group spoils a shape that all share.
        return torch.where(are_ties, int(Status.ON_TIES), is_lost.any(-1) * int(Status.COLLAPSED))

    def status_of(self, structure: Structure, batch: Estimate) -> Tensor:
        counts = self.n_rows * batch.proportions()
        return self.status(structure, counts, batch.whiteners(), batch.scale_matrices())
