"""The map under `torch.compile` and `torch.export`.

The kernel branches on its own check, which no graph can hold. So a compiled graph calls the
kernel's two passes as opaque operators, `torch_plr::forward` and `torch_plr::backward`.
"""

from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.rebasing.upkeep import warn_far_out
from torch_plr._map import kernel
from torch_plr._map.capturable import traced_plr
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.packing import packed_size
from torch_plr._map.stable import stable_plr
from torch_plr._map.tracing import UNSAFE_FOR_GRAPHS, is_exporting
from torch_plr._torch_internals import is_tracing_a_subgraph, is_transformed

# Whether `torch.compile` can call a function with a module while it traces, and can trace a fused
# pass. torch 2.6 and 2.9 raise on both, and the others before 2.13 are untried. On them all such a
# call breaks the graph, and compiled layers are not fused.
DYNAMO_TAKES_MODULES = torch.__version__ >= "2.13"
outside_the_graph: Any = (
    torch.compiler.assume_constant_result if DYNAMO_TAKES_MODULES else torch.compiler.disable
)

# A compiled graph does not know which layer it serves, so it warns once for each shape.
_warned_shapes: set[tuple[int, int]] = set()


def compiled_plr(
    operand: Tensor,
    form: Form,
    capturable: bool,
    watched_base: str | None = None,
    n_layers: int = 1,
) -> Tensor:
    """Return W = B A R^-1 in a way that dynamo can trace.

    Args:
        operand: as for `plr`, or a stack of `n_layers` of them, which are checked one by one.
        form: as for `plr`.
        capturable: whether to trace the fixed sequence of operators in place of the kernel.
        watched_base: the name of the base, if the pass is to warn of its drift.
    """
    # Exported graphs stay free of the operators, so that they run without this package.
    if is_exporting() or is_transformed():
        return stable_plr(operand, form)
    if capturable:
        return traced_plr(operand)
    n, k, frame, is_packed = form
    parts = (None, None, None) if frame is None else frame
    return _forward(operand, n, k, is_packed, watched_base or "", n_layers, *parts)[0]


def can_fuse_while_tracing() -> bool:
    return DYNAMO_TAKES_MODULES and not (is_exporting() or is_transformed() or _is_in_subgraph())


@outside_the_graph
def _is_in_subgraph() -> bool:
    return is_tracing_a_subgraph()


# An operator takes only tensors, numbers and strings, so a `Form` goes in as its parts. Graphs that
# torch 2.6 has exported call the operators, so their arguments must stay as they are.
@torch.library.custom_op("torch_plr::forward", mutates_args=(), **UNSAFE_FOR_GRAPHS)
def _forward(
    operand: Tensor,
    n: int,
    k: int,
    is_packed: bool,
    watched: str,
    count: int,
    columns: Tensor | None,
    anchor: Tensor | None,
    core: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return W, Q and R^-1 for `count` layers, and warn of the drift of a `watched` base."""
    frame = None if columns is None else Frame(columns, anchor, core)
    measure = BASES[watched].drift if watched else None
    factors, drifts = kernel.forward_and_measure(
        operand, Form(n, k, frame, is_packed), measure, count
    )
    if watched and drifts[0] > BASES[watched].limits(k).warn and (n, k) not in _warned_shapes:
        _warned_shapes.add((n, k))
        warn_far_out(n, k)
    weight, q, r_inverse = (factor.contiguous() for factor in factors if factor is not None)
    # An operator's outputs may not share memory. With no frame Q is W, so it is sent empty.
    return weight, q.new_empty(0) if frame is None else q, r_inverse


@_forward.register_fake
def _forward_shapes(
    operand: Tensor, n: int, k: int, is_packed: bool, *others: Any
) -> tuple[Tensor, Tensor, Tensor]:
    _watched, _count, columns, _anchor, _core = others
    batch = operand.shape[:-1] if is_packed else operand.shape[:-2]
    q = operand.new_empty(0) if columns is None else operand.new_empty(*batch, n, k)
    return operand.new_empty(*batch, n, k), q, operand.new_empty(*batch, k, k)


@torch.library.custom_op("torch_plr::backward", mutates_args=())
def _backward(
    grad: Tensor,
    weight: Tensor,
    q: Tensor,
    r_inverse: Tensor,
    columns: Tensor | None,
    anchor: Tensor | None,
    core: Tensor | None,
    is_packed: bool,
) -> Tensor:
    """Return the operand's gradient, from the outputs of `_forward` and a tall weight's frame."""
    frame = None if columns is None else Frame(columns, anchor, core)
    form = Form(weight.shape[-2], weight.shape[-1], frame, is_packed)
    factors = kernel.Factors(weight, q if q.numel() else weight, r_inverse)
    return kernel.backward(grad, factors, form).contiguous()


@_backward.register_fake
def _backward_shape(grad: Tensor, *others: Any) -> Tensor:
    *_, is_packed = others
    *batch, n, k = grad.shape
    return grad.new_empty(*batch, packed_size(n, k)) if is_packed else grad.new_empty(grad.shape)


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _operand, n, k, ctx.is_packed, _watched, _count, *frame = inputs
    # The gradient of a square matrix does not need the frame.
    ctx.save_for_backward(*output, *(frame if n > k else [None, None, None]))


def _differentiate(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    """Of the nine inputs of `_forward`, only the operand has a gradient."""
    return _backward(grad, *ctx.saved_tensors, ctx.is_packed), *[None] * 8


_forward.register_autograd(_differentiate, setup_context=_save_for_backward)
