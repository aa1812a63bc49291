"""The kernel as opaque operators, so that `torch.compile` keeps its data-dependent check."""

from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.fusing.slot import Supply
from torch_plr._layers.rebasing.upkeep import is_far_out, warn_far_out
from torch_plr._map import kernel
from torch_plr._map.capturable import traced_plr
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.packing import packed_size
from torch_plr._map.stable import stable_plr
from torch_plr._torch_internals import is_tracing_a_subgraph, is_transformed, version_of

# A compiled graph does not know which layer it serves, so it warns once for each shape.
_warned_shapes: set[tuple[int, int]] = set()


# Whether `torch.compile` can call a function with a module while it traces, and can trace a fused
# pass. torch 2.6 and 2.9 raise on both, and 2.10 to 2.12 are untried. On all of these such a call
# breaks the graph, and compiled layers are not fused.
RUNS_WHILE_TRACING = torch.__version__ >= "2.13"
outside_the_graph: Any = (
    torch.compiler.assume_constant_result if RUNS_WHILE_TRACING else torch.compiler.disable
)


def compiled_plr(
    operand: Tensor, form: Form, watched: str, capturable: bool, count: int = 1
) -> Tensor:
    """`watched` names the base whose drift is to be watched, or is empty.

    A stack of `count` layers is checked and mended layer by layer.
    """
    # Exported graphs stay free of the operators, so that they run without this package.
    if _is_exporting() or is_transformed():
        return stable_plr(operand, *form)
    if capturable:
        return traced_plr(operand)
    frame = (None, None, None) if form.frame is None else form.frame
    return _forward(operand, form.n, form.k, form.is_packed, watched, count, *frame)[0]


def can_fuse_while_tracing() -> bool:
    return RUNS_WHILE_TRACING and not (_is_exporting() or is_transformed() or _is_in_subgraph())


def current_columns(supply: Supply, operand: Tensor, form: Form, capturable: bool) -> Tensor:
    """The supply's columns or, if the graph has since written to the parameter, new ones."""
    frame = () if form.frame is None else tuple(form.frame)
    versions = (supply.version, version_of(supply.parameter))
    return _current(
        supply.q, *versions, operand, form.n, form.k, form.is_packed, capturable, *frame
    )


@torch.compiler.allow_in_graph
def _current(
    q: Tensor,
    old_version: Any,
    version: Any,
    operand: Tensor,
    n: int,
    k: int,
    is_packed: bool,
    capturable: bool,
    *frame: Any,
) -> Tensor:
    # Versions are symbols to dynamo. They are numbers when its graph is traced again, or is run.
    if not isinstance(version, int) or version == old_version:
        return q.clone()
    form = Form(n, k, Frame(*frame) if frame else None, is_packed)
    return compiled_plr(operand, form, "", capturable)


# If torch 2.9's dynamo traces `is_exporting`, it finds True under `torch.compile` too, and every
# layer takes the slow path. Run outside the trace, the function tells the truth.
@torch.compiler.assume_constant_result
def _is_exporting() -> bool:
    # torch 2.6 lacks the function, so the graphs that it exports call the operators.
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


@outside_the_graph
def _is_in_subgraph() -> bool:
    return is_tracing_a_subgraph()


# The forward operator reads a value, which a CUDA graph cannot capture. Before torch 2.8 there is
# no tag to say so, and naming it would fail the import.
_UNSAFE = getattr(torch.Tag, "cudagraph_unsafe", None)
_TAGS: dict[str, Any] = {} if _UNSAFE is None else {"tags": (_UNSAFE,)}


@torch.library.custom_op("torch_plr::forward", mutates_args=(), **_TAGS)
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
    def report(value: float) -> None:
        if is_far_out(BASES[watched], k, value) and (n, k) not in _warned_shapes:
            _warned_shapes.add((n, k))
            warn_far_out(n, k)

    frame = None if columns is None else Frame(columns, anchor, core)
    watch = kernel.Watch(BASES[watched].drift, report) if watched else None
    factors = kernel.forward(operand, Form(n, k, frame, is_packed), watch, count)
    weight, q, r_inverse = (factor.contiguous() for factor in factors if factor is not None)
    # An operator's outputs may not share memory, so Q is left out where it is the weight.
    return weight, q.new_empty(0) if frame is None else q, r_inverse


@_forward.register_fake
def _forward_shapes(
    operand: Tensor, n: int, k: int, is_packed: bool, *rest: Any
) -> tuple[Tensor, ...]:
    batch = operand.shape[: -1 if is_packed else -2]
    weight, q, r_inverse = (operand.new_empty(*batch, rows, k) for rows in (n, n, k))
    return weight, q.new_empty(0) if rest[-3] is None else q, r_inverse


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
    frame = None if columns is None else Frame(columns, anchor, core)
    form = Form(weight.shape[-2], weight.shape[-1], frame, is_packed)
    factors = kernel.Factors(weight, q if q.numel() else weight, r_inverse)
    return kernel.backward(grad, factors, form).contiguous()


@_backward.register_fake
def _backward_shape(grad: Tensor, *arguments: Any) -> Tensor:
    *batch, n, k = grad.shape
    return (
        grad.new_empty(*batch, packed_size(n, k)) if arguments[-1] else grad.new_empty(grad.shape)
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _, n, k, ctx.is_packed, _, _, *frame = inputs
    ctx.save_for_backward(*output, *(frame if n > k else [None] * 3))


def _differentiate(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    return _backward(grad, *ctx.saved_tensors, ctx.is_packed), *[None] * 8


_forward.register_autograd(_differentiate, setup_context=_save)
