"""The groups' sizes, means and covariances: all that normal models need of the data."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """`weights` is N for rows, and N - 1 for unbiased matrices, which come without `means`."""

    groups: tuple[Hashable, ...]
    names: tuple[Hashable, ...] | None
    sizes: tuple[int, ...]
    weights: Tensor
    means: Tensor | None
    covariances: Tensor

    @property
    def k(self) -> int:
        return len(self.groups)

    @property
    def d(self) -> int:
        return self.covariances.shape[-1]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(range(self.d)) if self.names is None else self.names

    def centres(self) -> Tensor:
        return self.covariances.new_zeros(self.k, self.d) if self.means is None else self.means

    def covariances_along(self, axes: Tensor) -> Tensor:
        return axes.mT @ (self.covariances @ axes)

    def pool(self, values: Tensor) -> Tensor:
        """The weighted mean over groups."""
        return torch.tensordot(self.weights / self.weights.sum(), values, 1)

    def shrinkage_targets(self) -> Tensor:
        """Each group's mean variance; the pooled one for a group that has no spread."""
        variances = self.covariances.diagonal(0, -2, -1).mean(-1)
        rounding = (torch.finfo(variances.dtype).eps * self.centres()).square().mean(-1)
        return torch.where(variances > rounding, variances, self.pool(variances))

    def shrunk(self, shrinkage: float) -> "Moments":
        if not shrinkage:
            return self
        covariances = (1 - shrinkage) * self.covariances
        covariances.diagonal(0, -2, -1).add_(shrinkage * self.shrinkage_targets().unsqueeze(-1))
        return replace(self, covariances=covariances)

    def describes_same_data(self, other: "Moments") -> bool:
        """Up to the rounding that another order of the rows brings."""
        if (set(self.groups), self.d) != (set(other.groups), other.d):
            return False
        order = [other.groups.index(group) for group in self.groups]
        weights, centres, covariances = (
            values[order].to(self.weights.device)
            for values in (other.weights, other.centres(), other.covariances)
        )
        slack = 1e-9 * self.covariances.diagonal(0, -2, -1).sqrt()
        return bool(
            torch.equal(self.weights, weights)
            and ((self.centres() - centres).abs() <= slack + 1e-14 * centres.abs()).all()
            and ((self.covariances - covariances).abs() <= 1e9 * outer(slack)).all()
        )


def outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
