"""The groups' sizes, means and covariances: all that normal models need of the data."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import Gaps
from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal


class Subspace(NamedTuple):
    """An orthonormal `basis` in columns, and the part of each group's mean that lies outside it."""

    basis: Tensor
    offsets: Tensor


@dataclass(frozen=True)
class Moments:
    """`weights` is N for rows, and N - 1 for unbiased matrices, which come without `means`.

    With a `subspace`, means and covariances are in its coordinates, and `d` is its dimension. For
    diagonal models of many columns, the `covariances` are only their diagonals, (k, 1, d).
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
    def n_columns(self) -> int:
        return self.d if self.subspace is None else len(self.subspace.basis)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(range(self.n_columns)) if self.names is None else self.names

    def on_columns(self, vectors: Tensor) -> Tensor:
        """Column vectors, in the original variables."""
        return vectors if self.subspace is None else self.subspace.basis @ vectors

    def placed(self, means: Tensor) -> Tensor:
        """The groups' means, in the original variables."""
        return means if self.subspace is None else self.on_columns(means.mT).mT + self.subspace[1]

    def variances(self) -> Tensor:
        return diagonal_of(self.covariances)

    def smallest_variance(self, components: Tensor) -> Tensor:
        """In any group, along any of its `components`."""
        variances = self.variances()
        if not is_diagonal(components):
            variances = (components * (self.covariances @ components)).sum(-2)
        return variances.min().clamp_min(0)

    def whole_covariances(self) -> Tensor:
        if self.subspace is None:
            return self.covariances
        return self.on_columns(self.on_columns(self.covariances).mT)

    def centres(self) -> Tensor:
        return self.covariances.new_zeros(self.k, self.d) if self.means is None else self.means

    def covariances_along(self, axes: Tensor) -> Tensor:
        return axes.mT @ (self.covariances @ axes)

    def pool(self, values: Tensor) -> Tensor:
        """The weighted mean over groups."""
        return torch.tensordot(self.weights / self.weights.sum(), values, 1)

    def shrinkage_targets(self) -> Tensor:
        """Each group's mean variance; the pooled one for a group that has no spread."""
        variances = self.variances().mean(-1)
        rounding = (torch.finfo(variances.dtype).eps * self.centres()).square().mean(-1)
        return torch.where(variances > rounding, variances, self.pool(variances))

    def shrunk(self, shrinkage: float) -> "Moments":
        if not shrinkage:
            return self
        covariances = (1 - shrinkage) * self.covariances
        diagonal_of(covariances).add_(shrinkage * self.shrinkage_targets().unsqueeze(-1))
        return replace(self, covariances=covariances)

    def describes_same_data(self, other: "Moments") -> bool:
        """Up to the rounding that another order of the rows brings."""
        if (set(self.groups), self.d) != (set(other.groups), other.d):
            return False
        if (self.n_columns, self.gaps.n_marginalised) != (
            other.n_columns,
            other.gaps.n_marginalised,
        ):
            return False
        order = [other.groups.index(group) for group in self.groups]
        weights, centres, covariances = (
            values[order].to(self.weights.device)
            for values in (other.weights, other.placed(other.centres()), other.whole_covariances())
        )
        own = self.whole_covariances()
        if is_diagonal(own) or is_diagonal(covariances):
            own, covariances = (diagonal_of(each).unsqueeze(-2) for each in (own, covariances))
        if self.names and other.names and set(self.names) == set(other.names):
            columns = [other.names.index(name) for name in self.names]
            centres, covariances = centres[:, columns], covariances[..., columns]
            covariances = covariances if is_diagonal(own) else covariances[:, columns]
        spreads = diagonal_of(own).abs().sqrt()
        if self.subspace is not None:  # A projection spreads rounding over all the variables.
            spreads = spreads.amax(-1, keepdim=True).expand_as(spreads)
        scales = spreads.square().unsqueeze(-2) if is_diagonal(own) else outer(spreads)
        gaps = (self.placed(self.centres()) - centres).abs()
        return bool(
            torch.allclose(self.weights, weights, rtol=1e-12, atol=0)
            and (gaps <= 1e-9 * spreads + 1e-14 * centres.abs()).all()
            and ((own - covariances).abs() <= 1e-9 * scales).all()
        )


def outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
