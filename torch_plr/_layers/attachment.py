"""Two hooks into `torch.nn.utils.parametrize`, which tells a parametrisation nothing of its owner.

They use torch's global registration hooks, and are installed when the first layer is made.
"""

from functools import cache
from typing import Any

import torch
from torch import nn
from torch.nn.modules import module as module_hooks
from torch.nn.utils import parametrize


class Attachable(nn.Module):
    def attach(self, holder: parametrize.ParametrizationList) -> None:
        """Called with the list that holds this module and, from its registration, the parameter."""


@cache
def install_hooks() -> None:
    module_hooks.register_module_module_registration_hook(_introduce)
    module_hooks.register_module_parameter_registration_hook(_forget_old_shape)


def _introduce(parent: nn.Module, name: str, child: Any) -> None:
    if isinstance(child, Attachable) and isinstance(parent, parametrize.ParametrizationList):
        child.attach(parent)


def _forget_old_shape(module: nn.Module, name: str, parameter: Any) -> None:
    """`remove_parametrizations` resizes the parameter, and hands it back with its old gradient."""
    if parameter is not None and isinstance(
        getattr(module, "parametrizations", None), nn.ModuleDict
    ):
        if parameter.grad is not None and parameter.grad.shape != parameter.shape:
            parameter.grad = None
        forget_accumulator(parameter)


def forget_accumulator(parameter: Any) -> None:
    """A live graph keeps the node that adds up gradients, and that node knows the old shape.

    torch makes a new one after a change of dtype.
    """
    if type(parameter) is nn.Parameter and parameter.requires_grad:
        values = parameter.data
        other = torch.float16 if values.dtype == torch.float32 else torch.float32
        grad, parameter.grad = parameter.grad, None
        parameter.data = values.new_empty(0, dtype=other)
        parameter.data, parameter.grad = values, grad
