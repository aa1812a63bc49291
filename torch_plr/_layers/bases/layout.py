"""See a weight tensor as a batch of tall matrices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Convolution(NamedTuple):
    groups: int
    transposed: bool


@dataclass(frozen=True)
class Layout:
    """A weight of `shape` is a `batch` of n x k matrices with n >= k, transposed if `wide`.

    The conversions keep any further leading dimensions.
    """

    shape: tuple[int, ...]
    batch: tuple[int, ...]
    n: int
    k: int
    wide: bool
    convolution: Convolution | None

    @classmethod
    def of(cls, shape: tuple[int, ...], convolution: Convolution | None) -> "Layout":
        if convolution is None:
            batch, rows, columns = shape[:-2], shape[-2], shape[-1]
        else:
            batch = (convolution.groups,) if convolution.groups > 1 else ()
            rows = shape[1] if convolution.transposed else shape[0] // convolution.groups
            columns = math.prod(shape) // (convolution.groups * rows)
        return cls(
            shape, batch, max(rows, columns), min(rows, columns), rows < columns, convolution
        )

    def to_matrices(self, weight: Tensor) -> Tensor:
        if self.convolution is not None:
            lead, groups = weight.shape[: -len(self.shape)], self.convolution.groups
            if self.convolution.transposed:
                weight = weight.reshape(*lead, groups, self.shape[0] // groups, self.shape[1], -1)
                weight = weight.transpose(-3, -2)
            weight = weight.reshape(*lead, *self.batch, self.k if self.wide else self.n, -1)
        return weight.mT if self.wide else weight

    def to_weight(self, matrices: Tensor) -> Tensor:
        weight = matrices.mT if self.wide else matrices
        if self.convolution is not None:
            lead, groups = weight.shape[: -2 - len(self.batch)], self.convolution.groups
            if self.convolution.transposed:
                weight = weight.reshape(*lead, groups, self.shape[1], self.shape[0] // groups, -1)
                weight = weight.transpose(-3, -2)
            weight = weight.reshape(*lead, *self.shape)
        return weight.contiguous()
