"""`Holder`: the `ParametrizationList` of an orthogonal weight, which owns its parameter.

Reading `layer.weight` calls it. It wraps `PLROrthogonal.forward` in what the rarer cases need.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torch_plr._layers.fusing.slot import fused_weight
from torch_plr._layers.integration.compiled import DYNAMO_TAKES_MODULES, outside_the_graph
from torch_plr._layers.integration.sharding import is_sharded, read_whole
from torch_plr._layers.state.assignment import check_plain_weight, move_for, write_move
from torch_plr._layers.state.loading import Stage
from torch_plr._layers.state.saved_format import DTYPES, PARAMETER, base_key
from torch_plr._map.precision import mark_unset
from torch_plr._torch_internals import Converting


class Holder(Converting, parametrize.ParametrizationList):
    """torch makes a plain list, which `Stateful._attach` gives this class on registering."""

    def forward(self) -> Tensor:
        parameter = self.original
        first: Any
        first, *others = self
        weight = fused_weight(first, parameter)  # None, except in a fused model's pass.
        if weight is None:
            weight = first(_make_ready(first, parameter))
        for parametrization in others:
            weight = parametrization(weight)
        return weight

    def _convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        """Refuse a cast that the layer cannot follow, and notice moves to or from "meta"."""
        old = getattr(self, PARAMETER, None)
        if old is None:  # FullyShardedDataParallel has taken it away.
            super()._convert(change, recurse)
            return
        was_meta = old.is_meta
        new = change(torch.empty(0, dtype=old.dtype, device=old.device))
        if new.dtype not in DTYPES or new.is_complex() != old.is_complex():
            raise ValueError(
                f"Cannot cast an orthogonal weight from {old.dtype} to {new.dtype}. Call "
                "parametrize.remove_parametrizations, cast, and register again."
            )
        if was_meta or new.is_meta:
            self._first()._loading.reset(Stage.EMPTY)
        super()._convert(change, recurse)
        if was_meta:
            mark_unset(self.original)

    @torch.no_grad()
    def _state_for_plain(self, weight: Tensor, key: str) -> dict[str, Tensor]:
        """Return the entries of this list's `state_dict` that give the orthogonal `weight`.

        The layer itself is left as it is. `key` names the weight in errors.
        """
        own_base, parameter = self._first().base, self.original
        try:
            if len(self) > 1:
                raise ValueError("It has further parametrisations. Load it before adding those.")
            check_plain_weight(weight, own_base)
        except (TypeError, ValueError) as error:
            raise RuntimeError(f"Cannot load {key} into an orthogonal layer. {error}") from None
        like = weight if parameter.is_meta else parameter.new_empty(0)
        base = own_base.blank(own_base.layout, like)
        move = move_for(base, weight, like.dtype, like.device)
        write_move(move, base, None)
        buffers = {base_key(name): buffer for name, buffer in base.named_buffers()}
        return {PARAMETER: move.parameter} | buffers

    def _first(self) -> Any:
        return next(iter(self))


def _make_ready(parametrization: Any, parameter: Tensor) -> Tensor:
    """End any loading that the layer is in, and return its parameter whole."""
    if torch.compiler.is_compiling():
        # Where it can, this asks nothing of the stage: dynamo would guard the graph on the answer,
        # which the call then changes.
        if DYNAMO_TAKES_MODULES or parametrization._loading.stage is not Stage.READY:
            _ensure_values_before_pass(parametrization)
        return parameter
    if parametrization._loading.stage is not Stage.READY:
        _ensure_values_before_pass(parametrization)
    # `fully_shard` gathers the parameter for the model's own pass, but not for a read outside it.
    return read_whole(parameter) if is_sharded(parameter) else parameter


@outside_the_graph
def _ensure_values_before_pass(parametrization: Any) -> None:
    """Draw a weight for a layer that was built on the meta device and never given one.

    Under DDP that is an error instead, because each process would draw its own.
    """
    parametrization._ensure_values(may_draw=not parametrization._is_under_python_reducer)
