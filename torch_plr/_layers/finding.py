"""Find the orthogonal weights of a model."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_plr._layers.bases.base import Base
from torch_plr._layers.parametrization import PLROrthogonal
from torch_plr._layers.rebasing.upkeep import Upkeep


class Layer(NamedTuple):
    """One orthogonal weight of a model, with the name that its holder has there."""

    name: str
    holder: parametrize.ParametrizationList
    parametrization: PLROrthogonal

    @property
    def parameter(self) -> Tensor:
        return self.holder.original

    @property
    def base(self) -> Base:
        return self.parametrization.base

    @property
    def upkeep(self) -> Upkeep:
        return self.parametrization._upkeep

    @property
    def capturable(self) -> bool:
        return self.parametrization.capturable


def find_layers(model: nn.Module) -> Iterator[Layer]:
    for name, module in model.named_modules():
        if isinstance(module, parametrize.ParametrizationList):
            first = module[0]
            if isinstance(first, PLROrthogonal):
                yield Layer(name, module, first)
