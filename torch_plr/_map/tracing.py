"""Tell an ordinary eager call from one that torch is tracing, transforming or faking."""

import torch
from torch import Tensor

from torch_plr._torch_internals import is_batched_gradient, is_faking, is_transformed

# A subclass of Tensor may be sharded, fake or traced. The tests add their stand-in device's type.
PLAIN_TYPES: list[type] = [Tensor, torch.nn.Parameter]


def is_eager() -> bool:
    """Whether operators are simply being run, with nothing recording or transforming them."""
    return not (
        torch.compiler.is_compiling() or is_transformed() or is_faking() or torch.jit.is_tracing()
    )


def has_plain_values(tensor: Tensor) -> bool:
    """Whether `tensor` is an ordinary one, whose numbers can be read."""
    return type(tensor) in PLAIN_TYPES and not tensor.is_meta


def needs_stable_backward(grad: Tensor) -> bool:
    """Whether something is going to differentiate or batch the backward pass that got `grad`."""
    return torch.is_grad_enabled() or is_transformed() or is_batched_gradient(grad)
