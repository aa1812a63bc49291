"""Tell an ordinary eager call from one that torch is tracing, transforming or faking."""

from typing import Any

import torch
from torch import Tensor

from torch_plr._torch_internals import is_batched_gradient, is_faking, is_transformed

# A subclass of Tensor may be sharded, fake or traced. The tests add their stand-in device's type.
PLAIN_TYPES: list[type] = [Tensor, torch.nn.Parameter]

# The options of a custom operator that reads a value, which a CUDA graph cannot capture. Before
# torch 2.8 there is no tag to say so, and naming it would fail the import.
_UNSAFE = getattr(torch.Tag, "cudagraph_unsafe", None)
UNSAFE_FOR_GRAPHS: dict[str, Any] = {} if _UNSAFE is None else {"tags": (_UNSAFE,)}


def is_eager() -> bool:
    """Whether operators are simply being run, with nothing recording or transforming them."""
    return not (
        torch.compiler.is_compiling() or is_transformed() or is_faking() or torch.jit.is_tracing()
    )


# If torch 2.9's dynamo traces `is_exporting`, it finds True under `torch.compile` too, and every
# layer takes the slow path. Run outside the trace, the function tells the truth.
@torch.compiler.assume_constant_result
def is_exporting() -> bool:
    # torch 2.6 lacks the function, so the graphs that it exports call the operators.
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def has_plain_values(tensor: Tensor) -> bool:
    """Whether `tensor` is an ordinary one, whose numbers can be read."""
    return type(tensor) in PLAIN_TYPES and not tensor.is_meta


def needs_stable_backward(grad: Tensor) -> bool:
    """Whether something is going to differentiate or batch the backward pass that got `grad`."""
    return torch.is_grad_enabled() or is_transformed() or is_batched_gradient(grad)
