"""Where a fused pass leaves a layer its share of the kernel's result, and when that may be used."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.integration.compiled import DYNAMO_TAKES_MODULES, compiled_plr
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._torch_internals import are_saved_tensors_hooked, is_transformed, version_of


class Share(NamedTuple):
    """The kernel's result for one layer, with the parameter and version that it came from."""

    columns: Tensor
    parameter: Tensor
    version: Any


class Slot:
    """A layer's place for its `share` in one fused pass.

    If computing the share has been put off until it is first read, `fill` does that.
    """

    def __init__(self) -> None:
        self.share: Share | None = None
        self.fill: Callable[[], None] | None = None

    def weight(self, parametrization: Any, parameter: Tensor) -> Tensor | None:
        """Return the layer's weight, or None if it must compute its own."""
        if is_transformed():
            return None
        if torch.compiler.is_compiling():
            return self._compiled_weight(parametrization, parameter)
        # A checkpointed region must do the same work when it runs again, outside the pass.
        if are_saved_tensors_hooked():
            return None
        if self.fill is not None:
            self.fill()
        share = self._share_for(parameter)
        if share is None or share.version is None or share.version != version_of(parameter):
            return None
        # A copy, as the reader may write to it like any computed weight.
        return parametrization.base.weight(share.columns.clone(), parameter)

    def _compiled_weight(self, parametrization: Any, parameter: Tensor) -> Tensor | None:
        share = self._share_for(parameter)
        if share is None:
            return None
        base = parametrization.base
        operand = base.operand(parameter)
        n, k, frame, is_packed = base.form(operand.dtype)
        versions = (share.version, version_of(parameter))
        parts = [] if frame is None else frame.tensors()
        columns = _share_or_new(
            share.columns, *versions, operand, n, k, is_packed, parametrization.capturable, *parts
        )
        return base.weight(columns, parameter)

    def _share_for(self, parameter: Tensor) -> Share | None:
        """Return the share, if it was made from this very tensor and under these conditions."""
        share = self.share
        if share is None or share.parameter is not parameter:  # `functional_call` swaps it.
            return None
        if torch.is_grad_enabled() and parameter.requires_grad != share.columns.requires_grad:
            return None
        return share


Slots = dict[Any, Slot]  # By the layer's parametrisation.


class Running(threading.local):
    """The slots of the fused passes that this thread is in, with those of compiled code apart.

    A pass ends by one assignment here, so neither Ctrl-C nor another thread can leave its weights
    for a later pass to find.
    """

    def __init__(self) -> None:
        self.eager: Slots = {}
        self.compiled: Slots = {}


running = Running()


def fused_weight(parametrization: Any, parameter: Tensor) -> Tensor | None:
    """Return the weight that a running pass holds for this layer, or None."""
    if not torch.compiler.is_compiling():
        slots = running.eager
    else:
        slots = running.compiled if DYNAMO_TAKES_MODULES else {}
    if not slots or parametrization not in slots:
        return None
    return slots[parametrization].weight(parametrization, parameter)


@torch.compiler.allow_in_graph
def _share_or_new(
    columns: Tensor,
    old_version: Any,
    version: Any,
    operand: Tensor,
    n: int,
    k: int,
    is_packed: bool,
    capturable: bool,
    *frame: Tensor,
) -> Tensor:
    """Return `columns` or, if the graph has written to the parameter since, compute it again.

    To dynamo a version is a symbol, on which it cannot branch. So this function is hidden from it,
    and takes only tensors and numbers. The versions are numbers when the backend traces it.
    """
    if not isinstance(version, int) or version == old_version:
        return columns.clone()
    form = Form(n, k, Frame(*frame) if frame else None, is_packed)
    return compiled_plr(operand, form, capturable)
