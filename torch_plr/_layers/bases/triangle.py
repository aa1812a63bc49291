"""What the frame and permutation bases share: their parameter is the packed triangle of L."""

import torch
from torch import Tensor, nn

from torch_plr._layers.bases.base import Base, at_least_single
from torch_plr._map.packing import packed_size


class TriangleBase(Base):
    """A base whose parameter holds the entries below the diagonal of L.

    The triangle cannot turn the phase of a complex column. So a complex parameter goes on with k
    real angles, two to an entry: first all the real parts, then the imaginary ones.
    """

    def shape_of_parameter(self) -> tuple[int, ...]:
        n, k = self.layout.n, self.layout.k
        n_phase_entries = (k + 1) // 2 if self.is_complex else 0
        return (*self.layout.batch, packed_size(n, k) + n_phase_entries)

    def operand(self, parameter: Tensor) -> Tensor:
        if self.is_complex:
            return parameter[..., : packed_size(self.layout.n, self.layout.k)]
        return at_least_single(parameter)

    def parameter_gradient(self, operand_gradient: Tensor) -> Tensor:
        # The phases get their gradient from autograd, through `finish`.
        return self.with_zero_phases(operand_gradient) if self.is_complex else operand_gradient

    def finish(self, columns: Tensor, parameter: Tensor) -> Tensor:
        if not self.is_complex:
            return columns
        tail = parameter[..., packed_size(self.layout.n, self.layout.k) :]
        phases = torch.cat([tail.real, tail.imag], -1)[..., : self.layout.k]
        return columns * torch.complex(phases.cos(), phases.sin()).unsqueeze(-2)

    def with_zero_phases(self, triangle: Tensor) -> Tensor:
        """Pad a packed triangle to the length of the parameter."""
        return nn.functional.pad(triangle, (0, self.parameter_shape[-1] - triangle.shape[-1]))
