"""The likelihood of any family and structure, as a `Problem`.

`Coordinates` says what the parameters are, and how each block of a step moves them. Here each block
gets the gradient of the loss, and its Fisher information. For one group with the count n and the
scatter M, `pull` and `by_shape` are fields of `Terms`, and `mean`, `shape` and `rotation` are those
of the `Information` of one row, in `models/family.py`:

    block              gradient                  information
    means              -pull                     n mean
    shape parameters   by_shape                  n shape
    logits             N proportion - n          n, where N is the sum of the counts
    log-volume         sum of (n - M_ii) / 2     n (d (d + 2) rotation - d^2) / 4
    log-shape          (n - M_ii) / 2, centred   n rotation / 2
    angle of i and j   T_ij - T_ji               n rotation (a_i - a_j)^2 / (a_i a_j)
    entry of L         -M_ij                     n rotation

The a are the eigenvalues, D and L are as in `Coordinates`, and T = D^-1 M D. For a coordinate that
the groups share, both columns are added up over the groups.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.likelihood import Likelihood
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import minimise
from torch_plr._stats.optimize.coordinates import Blocks, Coordinates, Parameters
from torch_plr._stats.optimize.problem import Budget, Point, Solution
from torch_plr._stats.optimize.retractions import of_pairs
from torch_plr._stats.optimize.rotations import rotation_preconditioner

# The information changes slowly with the shape parameters, and costs as much as a small sample.
_EVALUATIONS_AN_INFORMATION = 6


class _Slope(NamedTuple):
    """One block's gradient, and the inverse of its information. Both are (batch, ...)."""

    gradient: Tensor
    preconditioner: Tensor


class EllipticalProblem(Coordinates):
    """Minimises the negative log-likelihood, for a batch of starts or of data sets.

    `likelihood_of(members)` gives the likelihood for those members, who may each have their own
    rows. `means` (..., d) only tells d, the dtype and the device. If it `rotates`, F stays
    orthogonal. A mixture with noise gives `weight_with_noise`, the N that its groups fall short of.
    """

    def __init__(
        self,
        family: Family,
        structure: Structure,
        likelihood_of: Callable[[Tensor], Likelihood],
        means: Tensor,
        rotates: bool = False,
        weight_with_noise: float | None = None,
    ) -> None:
        super().__init__(family, structure, means, rotates, weight_with_noise is not None)
        self._likelihood_of, self._weight_with_noise = likelihood_of, weight_with_noise
        self._information = _InformationCache(family, self._d)

    def solve(self, start: Parameters, budget: Budget) -> Solution:
        self._information.expire()
        solution = minimise(self, start, budget)
        self._information.expire()
        return solution

    def solve_from(self, starts: Estimate, budget: Budget) -> Solution:
        """Do as `solve`, with a batch of estimates as the start and as the solution's state."""
        solution = self.solve(self.parameters(starts), budget)
        return solution._replace(state=self.estimates(solution.state))

    def evaluate(self, state: Parameters, members: Tensor) -> Point:
        """Compute the loss, and each block's gradient and information as in the table above."""
        scales = (-0.5 * state.log_variances).exp().unsqueeze(-2)  # D, as (batch, k, 1, d).
        terms = self._likelihood_of(members)(
            state.means,
            self._directions(state) * scales,
            state.log_variances.sum(-1),
            state.shape_parameters,
            state.log_proportions,
        )
        counts = terms.counts.unsqueeze(-1)
        per_row = self._information.at(state.shape_parameters, members)
        # As far as shape and orientation go, a group is worth this many normal rows.
        normal_counts = counts * per_row.rotation

        log_volumes, log_shapes = self._variance_slopes(
            terms.scatter, counts, counts * per_row.log_volume, normal_counts
        )
        angles, mixing = self._orientation_slopes(state, terms.scatter, scales, normal_counts)
        slopes = Blocks(
            means=_Slope(-terms.pull, (counts * per_row.mean).reciprocal().expand_as(terms.pull)),
            shape_parameters=self._shape_parameter_slope(
                state, terms.by_shape, counts, per_row.shape_parameters
            ),
            logits=_logit_slope(state.log_proportions, counts, self._weight_with_noise),
            log_volumes=log_volumes,
            log_shapes=log_shapes,
            angles=angles,
            mixing=mixing,
        )
        present = [slope for slope in slopes if slope is not None]
        gradient = torch.cat([slope.gradient.flatten(1) for slope in present], 1)
        preconditioner = torch.cat([slope.preconditioner.flatten(1) for slope in present], 1)
        return Point(terms.loss, gradient, preconditioner)

    def _shape_parameter_slope(
        self, state: Parameters, gradient: Tensor, counts: Tensor, row_information: Tensor
    ) -> _Slope | None:
        """Invert n shape, up to the square of a parameter's range.

        A parameter is frozen while descent presses it against a bound.
        """
        values = state.shape_parameters
        if values.shape[-1] == 0:
            return None
        is_pressed = torch.where(gradient > 0, values <= self._lower, values >= state.limits)
        inverse = (counts * row_information).reciprocal().minimum((self._upper - self._lower) ** 2)
        return _Slope(gradient, inverse.masked_fill_(is_pressed, 0))

    def _variance_slopes(
        self, scatter: Tensor, counts: Tensor, volume_information: Tensor, normal_counts: Tensor
    ) -> tuple[_Slope, _Slope | None]:
        """Return the slopes of the log-volumes and of the log-shapes.

        The gradient in a log-variance is (n - M_ii) / 2. The volume takes the sum of those, and the
        shape what is left when they are centred, with the information n rotation / 2.
        """
        volume, shape = self._structure.volume, self._structure.shape
        by_log_variance = (counts - diagonal_of(scatter)) / 2
        by_volume = by_log_variance.sum(-1, keepdim=True)
        log_volumes = _Slope(_tied(by_volume, volume), 1 / _tied(volume_information, volume))
        if shape == "I":
            return log_volumes, None
        by_shape = _tied(by_log_variance - by_volume / self._d, shape)
        return log_volumes, _Slope(by_shape, (2 / _tied(normal_counts, shape)).expand_as(by_shape))

    def _orientation_slopes(
        self, state: Parameters, scatter: Tensor, scales: Tensor, normal_counts: Tensor
    ) -> tuple[_Slope | None, _Slope | None]:
        """Return the slopes of C and of F."""
        if self._structure.is_diagonal:
            return None, None
        if self._is_triangular and not self._has_axes:
            return None, self._triangular_slope(scatter, normal_counts)

        turns = scatter * (scales / scales.mT)  # T = D^-1 M D
        if not self._has_mixing:
            return _common_axes_slope(turns, scales, normal_counts), None
        if self._is_triangular:
            mixing = self._triangular_slope(scatter, normal_counts)
        else:
            mixing = self._own_angles_slope(turns, scales, normal_counts)
        if not self._has_axes:
            return None, mixing
        return self._partly_common_axes_slope(state.mixing, turns, scales, normal_counts), mixing

    def _partly_common_axes_slope(
        self, mixing: Tensor, turns: Tensor, scales: Tensor, normal_counts: Tensor
    ) -> _Slope:
        """Do as `_common_axes_slope` when F stands between C and D.

        Along C, T becomes F'^-1 T F', the scale matrix is (F D)'^-1 (F D)^-1, and its inverse is
        (F D) (F D)'. An angle between two own columns is frozen, since F makes that move.
        """
        inverse = torch.linalg.inv_ex(mixing).inverse if self._is_triangular else mixing.mT
        total = (inverse.mT @ turns @ mixing.mT).sum(1)
        variances = (inverse / scales.mT).square().sum(-2)
        precisions = (mixing * scales).square().sum(-1)
        preconditioner = rotation_preconditioner(variances, precisions, normal_counts.squeeze(-1))
        return _Slope(of_pairs(total - total.mT), preconditioner * of_pairs(~self._is_own_pair))

    def _own_angles_slope(self, turns: Tensor, scales: Tensor, normal_counts: Tensor) -> _Slope:
        """Do as `_common_axes_slope` for each group alone, on its own components."""
        n = self._n_axes
        own, precisions = turns[..., n:, n:], scales[..., n:].square()
        preconditioner = rotation_preconditioner(1 / precisions, precisions, normal_counts)
        return _Slope(of_pairs(own - own.mT), preconditioner)

    def _triangular_slope(self, scatter: Tensor, normal_counts: Tensor) -> _Slope:
        """Give each entry of L the gradient -M_ij and the information n rotation."""
        n, tie = self._n_axes, self._structure.shape
        gradient = _tied(-of_pairs(scatter[..., n:, n:]), tie)
        return _Slope(gradient, (1 / _tied(normal_counts, tie)).expand_as(gradient))


def _common_axes_slope(turns: Tensor, scales: Tensor, normal_counts: Tensor) -> _Slope:
    """Sum T_ij - T_ji and n rotation (a_i - a_j)^2 / (a_i a_j) over the groups, for each angle."""
    total, precisions = turns.sum(1), scales.squeeze(-2).square()
    preconditioner = rotation_preconditioner(1 / precisions, precisions, normal_counts.squeeze(-1))
    return _Slope(of_pairs(total - total.mT), preconditioner)


def _logit_slope(log_proportions: Tensor, counts: Tensor, total: float | None) -> _Slope | None:
    """Give each logit of a mixture the gradient N proportion - n and the information n."""
    if log_proportions.shape[-1] == 0:
        return None
    expected = (total or counts.sum(1, keepdim=True)) * log_proportions.exp()
    return _Slope(expected - counts, counts.reciprocal())


def _tied(values: Tensor, tie: str) -> Tensor:
    """Add up `values` (batch, k, ...) over the groups, if they are tied to be Equal."""
    return values.sum(1, keepdim=True) if tie == "E" else values


class _RowInformation(NamedTuple):
    """The information in one row of each group: (batch, k, 1), and (batch, k, s) for the last."""

    mean: Tensor
    rotation: Tensor
    log_volume: Tensor
    shape_parameters: Tensor


class _InformationCache:
    """Keeps a batch's information for a few evaluations, while members leave the batch."""

    _members: Tensor
    _table: Tensor  # The fields of `_RowInformation` side by side, so that one index selects all.

    def __init__(self, family: Family, d: int) -> None:
        self._family, self._d, self._age = family, d, 0

    def expire(self) -> None:
        self._age = 0

    def at(self, shape_parameters: Tensor, members: Tensor) -> _RowInformation:
        if self._age % _EVALUATIONS_AN_INFORMATION == 0 or len(members) > len(self._members):
            self._members, self._table = members, self._tabulate(shape_parameters)
        self._age += 1
        table = self._table
        if len(members) < len(self._members):
            table = table[torch.searchsorted(self._members, members)]
        return _RowInformation(*table.split([1, 1, 1, shape_parameters.shape[-1]], -1))

    def _tabulate(self, shape_parameters: Tensor) -> Tensor:
        d = self._d
        row = information(self._family, shape_parameters.flatten(0, 1), d)
        # The d log-eigenvalues have the information (rotation / 2) I + coupling 1 1'. A log-volume
        # moves them all, and so has the sum of its entries. The floor keeps that positive.
        uncoupled, coupling = d * row.rotation / 2, row.log_eigenvalue - row.rotation / 2
        log_volume = (uncoupled + d * d * coupling).maximum(uncoupled / 100)
        table = torch.cat([torch.stack([row.mean, row.rotation, log_volume], 1), row.shape], 1)
        return table.unflatten(0, shape_parameters.shape[:2])
