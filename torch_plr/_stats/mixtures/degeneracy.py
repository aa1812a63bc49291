"""Tell a maximum of a mixture from a start that is on its way to a singular matrix."""

from functools import cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal
from torch_plr._stats.mixtures.m_step import DIAGONAL
from torch_plr._stats.mixtures.runs import RUN_CODES, STRUCTURES, Grouping
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Status

# How many times narrower than the bulk of the rows, in variance, a group may be in some direction.
# Only tied values or duplicates go further.
_NARROWEST = 1e11
# A small group finds some direction in which its rows happen to be almost flat. It may be only
# so many times narrower there than the groups are on average.
_SMALL, _NARROWEST_IF_SMALL = 3, 1e4
# A group's count is a sum of probabilities, so it may fall this far short of a whole number.
SLACK = 0.1
_COLLAPSED, _ON_TIES = int(Status.COLLAPSED), int(Status.ON_TIES)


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
        return _fewest_rows(structure, len(self.variances), self.is_shrunk)

    def status_of(self, structure: Structure, batch: Estimate) -> Tensor:
        """Return the `status` of each of a batch of estimates."""
        (size, k, _), whiteners = batch.means.shape, batch.whiteners().flatten(0, 1)
        codes = np.full(size, RUN_CODES.index(structure.code))
        grouping = Grouping(codes, np.full(size, k), whiteners.device)
        counts = self.n_rows * batch.log_proportions.exp().flatten()
        precisions = whiteners.square() if is_diagonal(whiteners) else whiteners @ whiteners.mT
        matrices = batch.scale_matrices().flatten(0, 1)
        return grouping.on_device(self.status(grouping, counts, precisions, matrices))

    @np.errstate(all="ignore")
    def status(
        self, grouping: Grouping, counts: Tensor, precisions: Tensor, matrices: Tensor
    ) -> np.ndarray:
        """Return, for each run, COLLAPSED, ON_TIES or else CONVERGED, which is 0.

        Its groups have these `counts`, scale `matrices` and their inverses. Comparisons are
        written so that NaN counts as a collapse.
        """
        fewest, small = _limits(len(self.variances), self.is_shrunk)
        against_bulk = (diagonal_of(precisions) * self.variances).amax(-1).cpu().numpy()
        sizes, codes = counts.cpu().numpy(), grouping.codes.repeat(grouping.k)
        is_narrow, is_small = ~(against_bulk < _NARROWEST), sizes < small[codes]
        if not (is_narrow | is_small).any():
            return np.zeros_like(grouping.k)

        is_lost = is_narrow | (sizes < np.minimum(fewest[codes], self.n_rows - SLACK))
        if not self.is_shrunk:
            # The largest eigenvalue of S^-1 P, for the pooled matrix P, says how many times
            # narrower than their mean a group is. The trace stands in for it.
            pooled = grouping.spread(grouping.total(matrices * counts[:, None, None]))
            ratios = (precisions * pooled).sum(-2).cpu().numpy() / self.n_rows
            narrowness = np.where(codes < DIAGONAL.stop, ratios.max(-1), ratios.sum(-1))
            is_lost |= is_small & ~(narrowness < _NARROWEST_IF_SMALL)
        if not is_lost.any():
            return np.zeros_like(grouping.k)
        flags = [is_lost, is_narrow & is_small, np.where(is_narrow & ~is_small, sizes, 0)]
        n_lost, n_spoilers, n_tied = np.add.reduceat(flags, grouping.k.cumsum() - grouping.k, 1)
        # One small, narrow group spoils a shape that all share.
        are_ties = (n_tied > self.n_rows / 2) & (n_spoilers == 0)
        return np.where(are_ties, _ON_TIES, (n_lost > 0) * _COLLAPSED)


def _fewest_rows(structure: Structure, d: int, is_shrunk: bool) -> int:
    if is_shrunk:
        return 1
    if structure.shape == "V" and not structure.is_diagonal:
        return d + 2
    return 2 if "V" in (structure.volume, structure.shape) else 1


@cache
def _limits(d: int, is_shrunk: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return, by code, the least count of a group, and the count below which it is small."""
    fewest = np.array([_fewest_rows(each, d, is_shrunk) for each in STRUCTURES]) - SLACK
    return fewest, _SMALL * np.array([2 if each.is_diagonal else d + 1 for each in STRUCTURES])
