"""Covariance structures: which components the groups share, and how their eigenvalues are tied."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


@dataclass(frozen=True)
class Structure:
    """The default methods describe CPC: every component is shared and no eigenvalue is tied."""

    name: ClassVar[str]
    # Whether the normal likelihood can have several maxima, so that more starts are worth trying.
    has_local_maxima: ClassVar[bool] = False
    # Whether the groups' matrices are multiples of one another, and whether they are equal.
    ties_shape: ClassVar[bool] = False
    ties_scale: ClassVar[bool] = False

    def n_common(self, d: int) -> int:
        """How many components, the leading ones, all groups share."""
        return d

    def nested(self, d: int) -> "Structure | None":
        """The next smaller structure."""
        return None

    def contains(self, other: "Structure", d: int) -> bool:
        smaller = self.nested(d)
        return self == other or (smaller is not None and smaller.contains(other, d))

    def tie(self, free: Tensor, k: int) -> Tensor:
        """Log-eigenvalues of shape (k, d), each a sum of free parameters."""
        return free

    def untie(self, log_eigenvalues: Tensor) -> Tensor:
        """The free parameters that `tie` turns into these."""
        return log_eigenvalues

    def collect(self, values: Tensor) -> Tensor:
        """For each free parameter, the sum of `values` over the eigenvalues that it enters."""
        return values

    def best_eigenvalues(self, variances: Tensor, weights: Tensor) -> Tensor:
        """The normal maximum, given each group's variances along its components.

        Both may have leading dimensions.
        """
        return variances

    def n_parameters(self, k: int, d: int) -> int:
        own = d - self.n_common(d)
        rotations = d * (d - 1) // 2 + (k - 1) * own * (own - 1) // 2
        return rotations + self.untie(torch.zeros(k, d)).numel()

    def __str__(self) -> str:
        return self.name


class Equal(Structure):
    name = "equal"
    ties_shape = ties_scale = True

    def tie(self, free: Tensor, k: int) -> Tensor:
        return free.expand(k, -1)

    def untie(self, log_eigenvalues: Tensor) -> Tensor:
        return log_eigenvalues[0]

    def collect(self, values: Tensor) -> Tensor:
        return values.sum(0)

    def best_eigenvalues(self, variances: Tensor, weights: Tensor) -> Tensor:
        return _pooled(variances, weights).expand_as(variances)


class Proportional(Structure):
    """The free parameters are the first group's log-eigenvalues, then the others' log-ratios."""

    name = "proportional"
    ties_shape = True

    def nested(self, d: int) -> Structure:
        return Equal()

    def tie(self, free: Tensor, k: int) -> Tensor:
        first, ratios = free.split([len(free) - k + 1, k - 1])
        return first + torch.cat([free.new_zeros(1), ratios]).unsqueeze(-1)

    def untie(self, log_eigenvalues: Tensor) -> Tensor:
        return torch.cat([log_eigenvalues[0], log_eigenvalues[1:, 0] - log_eigenvalues[0, 0]])

    def collect(self, values: Tensor) -> Tensor:
        return torch.cat([values.sum(0), values[1:].sum(1)])

    def best_eigenvalues(self, variances: Tensor, weights: Tensor) -> Tensor:
        # Alternate between the two factors; the problem is convex in their logarithms.
        ratios = variances.log().mean(-1, keepdim=True).exp()
        for _ in range(2000):
            shared = _pooled(variances / ratios, weights)
            ratios, previous = (variances / shared).mean(-1, keepdim=True), ratios
            if not ((ratios / previous - 1).abs() > 1e-13).any():
                break
        return ratios * shared


def _pooled(values: Tensor, weights: Tensor) -> Tensor:
    return (weights / weights.sum(-1, keepdim=True)).unsqueeze(-2) @ values


class Common(Structure):
    name = "cpc"
    has_local_maxima = True

    def nested(self, d: int) -> Structure:
        return Proportional()


@dataclass(frozen=True)
class Partial(Structure):
    """Shares the components that continue those of the CPC fit with the indices `common`."""

    name = "partial"
    common: tuple[int, ...]

    def n_common(self, d: int) -> int:
        # The last component is settled by the others.
        return len(self.common) if len(self.common) < d - 1 else d

    def order(self, d: int) -> list[int]:
        """The CPC fit's components, the shared ones first."""
        return [*self.common, *(index for index in range(d) if index not in self.common)]

    def within(self, other: "Partial") -> "Partial":
        """The same components, numbered among those that `other` shares."""
        return Partial(tuple(sorted(other.common).index(index) for index in self.common))

    def nested(self, d: int) -> Structure:
        count = len(self.common) + 1
        return Partial(tuple(self.order(d)[:count])) if count < d - 1 else Common()

    def contains(self, other: Structure, d: int) -> bool:
        if isinstance(other, Partial):
            return other.n_common(d) == d or set(self.common) <= set(other.common)
        return Common().contains(other, d)

    def __str__(self) -> str:
        return f"partial, sharing CPC components {list(self.common)}"


class Unrelated(Structure):
    name = "unrelated"

    def n_common(self, d: int) -> int:
        return 0

    def nested(self, d: int) -> Structure:
        return Partial((0,)) if d > 2 else Common()

    def contains(self, other: Structure, d: int) -> bool:
        return True


STRUCTURES: dict[str, type[Structure]] = {
    kind.name: kind for kind in (Equal, Proportional, Common, Partial, Unrelated)
}
