"""What the bases share whose parameter is the packed triangle of L."""

import torch
from torch import Tensor, nn

from torch_plr._layers.bases.base import Base, at_least_single
from torch_plr._map.packing import packed_size


class TriangleBase(Base):
    """A complex parameter holds one phase for each column after the triangle, two to an entry."""

    def shape_of_parameter(self) -> tuple[int, ...]:
        n, k = self.layout.n, self.layout.k
        return (*self.layout.batch, packed_size(n, k) + (k + 1) // 2 * self.is_complex)

    def operand(self, parameter: Tensor) -> Tensor:
        if self.is_complex:
            return parameter[..., : packed_size(self.layout.n, self.layout.k)]
        return at_least_single(parameter)

    def parameter_gradient(self, by_operand: Tensor) -> Tensor:
        return self.with_zero_phases(by_operand) if self.is_complex else by_operand

    def finish(self, q: Tensor, parameter: Tensor) -> Tensor:
        if not self.is_complex:
            return q
        tail = parameter[..., packed_size(self.layout.n, self.layout.k) :]
        phases = torch.cat([tail.real, tail.imag], -1)[..., : self.layout.k]
        return q * torch.complex(phases.cos(), phases.sin()).unsqueeze(-2)

    def with_zero_phases(self, triangle: Tensor) -> Tensor:
        return nn.functional.pad(triangle, (0, self.parameter_shape[-1] - triangle.shape[-1]))
