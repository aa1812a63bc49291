"""The groups' sizes, means and covariances: all that normal models need of the data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import Gaps
from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal

_MOST_FOR_EIGH = 2**14  # CUDA fails beyond about 32,000 matrices in one call.


class Subspace(NamedTuple):
    """The subspace in which the data are fitted.

    `basis`, (n_columns, d), has orthonormal columns. `offsets`, (k, n_columns), holds the part of
    each group's mean that lies outside it, and `discarded`, (k,), the variance that does. A fit
    that was saved before version 4 did not record that.
    """

    basis: Tensor
    offsets: Tensor
    discarded: Tensor | None = None


@dataclass(frozen=True)
class Moments:
    """The sizes, means and covariances of k groups in d variables.

    Attributes:
        groups: The groups' labels.
        names: The columns' names, if they have any.
        sizes: Each group's number of rows N, or their total weight.
        weights: (k,), each group's weight in the likelihood, which is also the divisor of its
            covariance. It is N for rows, and N - 1 for the unbiased matrices that users give.
        means: (k, d), or None if only matrices were given.
        covariances: (k, d, d), or only their diagonals, (k, 1, d), for diagonal models of many
            columns.
        subspace: If there is one, the means and covariances are in its coordinates, and d is its
            dimension. `n_columns` is always the number of original variables.
        gaps: What was done about missing values.
    """

    groups: tuple[Hashable, ...]
    names: tuple[Hashable, ...] | None
    sizes: tuple[float, ...]
    weights: Tensor
    means: Tensor | None
    covariances: Tensor
    subspace: Subspace | None = None
    gaps: Gaps = Gaps()  # noqa: RUF009

    @property
    def k(self) -> int:
        return len(self.groups)

    @property
    def d(self) -> int:
        return self.covariances.shape[-1]

    @property
    def has_gaps(self) -> bool:
        """Whether any missing values were marginalised."""
        return self.gaps.n_marginalised > 0

    @property
    def n_columns(self) -> int:
        return self.d if self.subspace is None else len(self.subspace.basis)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The names of the original variables, or their numbers if they have none."""
        return tuple(range(self.n_columns)) if self.names is None else self.names

    def on_columns(self, vectors: Tensor) -> Tensor:
        """Express `vectors`, (..., d, m), in the original variables, as (..., n_columns, m)."""
        return vectors if self.subspace is None else self.subspace.basis @ vectors

    def means_on_columns(self, means: Tensor) -> Tensor:
        """Express the groups' `means`, (..., k, d), in the original variables."""
        if self.subspace is None:
            return means
        return self.on_columns(means.mT).mT + self.subspace.offsets

    def variances(self) -> Tensor:
        return diagonal_of(self.covariances)

    def smallest_variance(self, components: Tensor) -> Tensor:
        """Find the smallest variance of any group along any of its `components`."""
        variances = self.variances()
        if not is_diagonal(components):
            variances = (components * (self.covariances @ components)).sum(-2)
        return variances.min().clamp_min(0)

    def variances_on_columns(self) -> Tensor:
        """Compute the diagonals, (k, n_columns), of B S B' for the subspace's basis B."""
        if self.subspace is None:
            return self.variances()
        return (self.on_columns(self.covariances) * self.subspace.basis).sum(-1)

    def kept_shares(self) -> Tensor:
        """Compute the share, (k,), of each group's variance that lies in any subspace."""
        kept = self.variances().sum(-1)
        if self.subspace is None or self.subspace.discarded is None:
            return torch.ones_like(kept)
        return torch.where(self.subspace.discarded > 0, kept / (kept + self.subspace.discarded), 1)

    def centres(self) -> Tensor:
        """Return the means, (k, d), or zeros if there are none."""
        return self.covariances.new_zeros(self.k, self.d) if self.means is None else self.means

    def covariances_along(self, axes: Tensor) -> Tensor:
        """Compute Q'SQ for each group's covariance S and the `axes` Q."""
        return axes.mT @ (self.covariances @ axes)

    def pool(self, values: Tensor) -> Tensor:
        """Average `values`, (k, ...), over the groups, by their weights."""
        return torch.tensordot(self.weights / self.weights.sum(), values, 1)

    def shrinkage_targets(self) -> Tensor:
        """Return each group's mean variance, (k,), or the pooled one if it has no spread."""
        variances = self.variances().mean(-1)
        rounding = (torch.finfo(variances.dtype).eps * self.centres()).square().mean(-1)
        return torch.where(variances > rounding, variances, self.pool(variances))

    def shrunk(self, shrinkage: float) -> "Moments":
        """Replace each covariance S by (1 - shrinkage) S + shrinkage t I, where t is its target."""
        if not shrinkage:
            return self
        covariances = (1 - shrinkage) * self.covariances
        diagonal_of(covariances).add_(shrinkage * self.shrinkage_targets().unsqueeze(-1))
        return replace(self, covariances=covariances)

    def describes_same_data(self, other: "Moments") -> bool:
        """Whether both agree, up to the rounding that another order of the rows brings.

        The groups, and columns that have names, may come in any order.
        """
        if (
            set(self.groups) != set(other.groups)
            or self.d != other.d
            or self.n_columns != other.n_columns
            or self.gaps.n_marginalised != other.gaps.n_marginalised
        ):
            return False
        weights, means, covariances = other._arranged_as(self)
        spreads = self.variances().abs().sqrt()
        if self.subspace is not None:  # A projection spreads rounding over all the variables.
            spreads = spreads.amax(-1, keepdim=True)
        if is_diagonal(self.covariances) or is_diagonal(covariances):
            differences = self.variances() - diagonal_of(covariances)
            scales = spreads.square()
        else:
            differences, scales = self.covariances - covariances, outer(spreads)
        shifts = self.means_on_columns(self.centres()) - means
        return bool(
            torch.allclose(self.weights, weights, rtol=1e-12, atol=0)
            and (shifts.abs() <= 1e-9 * spreads + 1e-14 * means.abs()).all()
            and (differences.abs() <= 1e-9 * scales).all()
            # Or `other` could vary outside this subspace too.
            and math.isclose(self.variances().sum(), other.variances().sum(), rel_tol=1e-9)
        )

    def _arranged_as(self, template: "Moments") -> tuple[Tensor, Tensor, Tensor]:
        """Return the weights, means and covariances, with the order and device of `template`.

        The means are (k, n_columns). The covariances are in the template's coordinates, (k, d, d).
        """
        order = positions_of(template.groups, self.groups)
        weights, means, covariances = (
            part[order].to(template.weights.device)
            for part in (self.weights, self.means_on_columns(self.centres()), self.covariances)
        )
        columns: list[int] | slice = slice(None)
        if template.names and self.names and set(template.names) == set(self.names):
            columns = positions_of(template.names, self.names)
        if self.subspace is not None and template.subspace is not None:
            turn = template.subspace.basis.mT @ self.subspace.basis[columns].to(means.device)
            covariances = turn @ covariances @ turn.mT
        elif is_diagonal(covariances):
            covariances = covariances[..., columns]
        else:
            covariances = covariances[..., columns][:, columns]
        return weights, means[:, columns], covariances


def positions_of(wanted: tuple[Hashable, ...], labels: tuple[Hashable, ...]) -> list[int]:
    positions = {label: position for position, label in enumerate(labels)}
    return [positions[label] for label in wanted]


def outer(vectors: Tensor) -> Tensor:
    """Compute v v', (..., d, d), for each of the `vectors`, (..., d)."""
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Do as `torch.linalg.eigh`, for a batch of any size."""
    if matrices.shape[:-2].numel() <= _MOST_FOR_EIGH:
        return torch.linalg.eigh(matrices)
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_FOR_EIGH))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.reshape(matrices.shape)
