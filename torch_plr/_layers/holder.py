"""The `ParametrizationList` of an orthogonal weight, which holds its parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torch_plr._layers.state.assignment import assign, check_plain_weight
from torch_plr._layers.state.loading import Stage
from torch_plr._layers.state.saved_format import DTYPES
from torch_plr._map.precision import mark_unset
from torch_plr._torch_internals import Converting


class Holder(Converting, parametrize.ParametrizationList):
    """torch makes a plain list, which takes this class when `PLROrthogonal` joins it."""

    def forward(self) -> Tensor:
        weight = self.original
        for parametrization in self:
            weight = parametrization(weight)
        return weight

    def convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        old = getattr(self, "original", None)
        if old is None:  # FSDP1 has taken it.
            return super().convert(change, recurse)
        was_meta, first = old.is_meta, self._first()
        new = change(torch.empty(0, dtype=old.dtype, device=old.device))
        if new.dtype not in DTYPES or new.is_complex() != old.is_complex():
            raise ValueError(
                f"Cannot cast an orthogonal weight from {old.dtype} to {new.dtype}. Call "
                "parametrize.remove_parametrizations, cast, and register again."
            )
        if was_meta or new.is_meta:
            first.loading.reset(Stage.EMPTY)
        super().convert(change, recurse)
        if was_meta:
            mark_unset(self.original)
        return None

    @torch.no_grad()
    def state_for_plain(self, weight: Tensor, key: str) -> dict[str, Tensor]:
        """The entries of this list's `state_dict` that give the plain orthogonal `weight`."""
        first, old = self._first(), self.original
        try:
            if len(self) > 1:
                raise ValueError("It has further parametrisations. Load it before adding those.")
            check_plain_weight(weight, first.base)
        except (TypeError, ValueError) as error:
            raise RuntimeError(f"Cannot load {key} into an orthogonal layer. {error}") from None
        like = weight if old.is_meta else old.new_empty(0)
        base = first.base.blank(first.base.layout, like)
        state = {"original": assign(base, weight, like.dtype, like.device)}
        return state | {f"0.base.{name}": buffer for name, buffer in base.named_buffers()}

    def _first(self) -> Any:
        return next(iter(self))
