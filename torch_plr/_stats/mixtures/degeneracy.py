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
# A group's count is a sum of probabilities, so it may fall this far short of a whole number.
_SLACK = 0.1


class Degeneracy(NamedTuple):
    """The rules for a collapse, on data with a total weight of `n_rows`.

    `variances`, (d,), are those of the bulk of the rows, which no outlier inflates. If the fit
    `is_shrunk`, its likelihood is bounded, and no group is too small.
    """

    variances: Tensor
    n_rows: float
    is_shrunk: bool

    def fewest_rows(self, structure: Structure) -> int:
        """Return the rows that a group needs for the parts of its matrix that are its own."""
        if self.is_shrunk:
            return 1
        if structure.shape == "V" and not structure.is_diagonal:
            return len(self.variances) + 2
        if "V" in (structure.volume, structure.shape):
            return 2
        return 1

    def status_of(self, structure: Structure, batch: Estimate) -> Tensor:
        """Return the `status` of each of a batch of estimates."""
        counts = self.n_rows * batch.proportions()
        return self.status(structure, counts, batch.whiteners(), batch.scale_matrices())

    def status(
        self, structure: Structure, counts: Tensor, whiteners: Tensor, matrices: Tensor
    ) -> Tensor:
        """Return, for each member of a batch, COLLAPSED, ON_TIES or else CONVERGED.

        Its groups have these `counts`, (batch, k), scale `matrices` and `whiteners`. Comparisons
        are written so that NaN counts as a collapse.
        """
        k, d = counts.shape[-1], len(self.variances)
        precisions = whiteners.square()  # Summed, the diagonal of each inverse matrix.
        precisions = precisions.squeeze(-2) if is_diagonal(whiteners) else precisions.sum(-1)
        is_narrow = ~((precisions * self.variances).amax(-1) < _NARROWEST)
        is_small = counts < _SMALL * (2 if structure.is_diagonal else d + 1)

        is_lost = is_narrow
        if k > 1:
            is_lost = is_lost | (counts < self.fewest_rows(structure) - _SLACK)
        if not self.is_shrunk and is_small.any():
            narrowness = _narrowness(structure, counts, whiteners, matrices)
            is_lost = is_lost | (is_small & ~(narrowness < _NARROWEST_IF_SMALL))
        status = torch.where(is_lost.any(-1), int(Status.COLLAPSED), int(Status.CONVERGED))

        are_ties = counts.where(is_narrow & ~is_small, 0).sum(-1) > self.n_rows / 2
        are_ties &= ~(is_narrow & is_small).any(-1)  # One such group spoils a shape that all share.
        return status.masked_fill_(are_ties, Status.ON_TIES)


def _narrowness(
    structure: Structure, counts: Tensor, whiteners: Tensor, matrices: Tensor
) -> Tensor:
    """Return about how many times narrower than their mean each group is, where it is most so.

    That is the largest eigenvalue of S^-1 P, for the pooled matrix P. The trace stands in for it.
    """
    mean = pooled(matrices.flatten(-2), counts).unflatten(-1, matrices.shape[-2:])
    ratios = diagonal_of(congruence(whiteners, mean))
    return ratios.amax(-1) if structure.is_diagonal else ratios.sum(-1)
