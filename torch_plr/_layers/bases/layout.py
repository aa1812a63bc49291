"""See any weight tensor as a batch of tall matrices, which is all that the map knows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

_CONVOLUTIONS = (
    nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
)


class Convolution(NamedTuple):
    """How to read the kernel of a convolution, as one (out channels, -1) matrix for each group.

    A kernel has shape (groups * out, in, ...), or (groups * in, out, ...) if it is `transposed`,
    where out and in are the channels of one group.
    """

    groups: int
    transposed: bool

    @classmethod
    def of(cls, module: nn.Module, name: str) -> "Convolution | None":
        """Describe the module's tensor of this `name`, or return None if it is no kernel."""
        if isinstance(module, _CONVOLUTIONS) and name == "weight":
            return cls(module.groups, module.transposed)
        return None


@dataclass(frozen=True)
class Layout:
    """A weight of `shape` is a `batch` of n x k matrices with n >= k, transposed if it `is_wide`.

    The conversions keep any further leading dimensions, as of a stack of layers.
    """

    shape: tuple[int, ...]
    batch: tuple[int, ...]
    n: int
    k: int
    is_wide: bool
    convolution: Convolution | None

    @classmethod
    def of(cls, shape: tuple[int, ...], convolution: Convolution | None) -> "Layout":
        if convolution is None:
            batch, rows, columns = shape[:-2], shape[-2], shape[-1]
        else:
            batch = (convolution.groups,) if convolution.groups > 1 else ()
            rows = shape[1] if convolution.transposed else shape[0] // convolution.groups
            columns = math.prod(shape) // (convolution.groups * rows)
        n, k = max(rows, columns), min(rows, columns)
        return cls(shape, batch, n, k, rows < columns, convolution)

    def to_matrices(self, weight: Tensor) -> Tensor:
        """Take (..., *shape) to (..., *batch, n, k)."""
        if self.convolution is not None:
            lead, groups = weight.shape[: -len(self.shape)], self.convolution.groups
            if self.convolution.transposed:  # Put each group's out channels first.
                weight = weight.reshape(*lead, groups, self.shape[0] // groups, self.shape[1], -1)
                weight = weight.transpose(-3, -2)
            out_channels = self.k if self.is_wide else self.n
            weight = weight.reshape(*lead, *self.batch, out_channels, -1)
        return weight.mT if self.is_wide else weight

    def to_weight(self, matrices: Tensor) -> Tensor:
        """Undo `to_matrices`. The result is contiguous, like an ordinary weight."""
        weight = matrices.mT if self.is_wide else matrices
        if self.convolution is not None:
            lead, groups = weight.shape[: -2 - len(self.batch)], self.convolution.groups
            if self.convolution.transposed:
                weight = weight.reshape(*lead, groups, self.shape[1], self.shape[0] // groups, -1)
                weight = weight.transpose(-3, -2)
            weight = weight.reshape(*lead, *self.shape)
        return weight.contiguous()
