"""The fixed factor of a layer: an orthogonal frame, or the paper's permutation and signs."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._layers.layout import Layout
from torch_plr._map.decomposition import permute_and_sign, pivot
from torch_plr._map.frame import Frame, make_frame
from torch_plr._map.packing import pack, packed_size
from torch_plr._map.precision import convert_unrounded, widen
from torch_plr._map.stable import householder_qr


class Change(IntEnum):
    """What moving a base did to the meaning of the parameter's coordinates."""

    SLIGHT = 0
    TURNED = 1  # Directions changed, but the scale of gradients did not.
    TOTAL = 2


class Base(nn.Module):
    """Buffers that never drop below single precision and stay accurate when they are widened."""

    def frame(self, dtype: torch.dtype) -> Frame | None:
        """The frame for the kernel to apply."""
        return None

    def finish(self, q: Tensor) -> Tensor:
        """What is left to apply after the kernel."""
        return q

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, Change]:
        """Take up orthonormal columns. Returns the packed triangle, in `dtype`, that gives them."""
        raise NotImplementedError

    def _polish(self) -> None:
        """Remove the rounding errors of a narrower dtype."""
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Base":
        widened = False
        for name, old in list(self.named_buffers()):
            new = convert_unrounded(old, fn)
            widened |= new.element_size() > old.element_size() and not new.is_meta
            setattr(self, name, new)
        if widened:
            self._polish()
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state, prefix, *arguments)
        if any(
            state.get(prefix + name, buffer).element_size() < buffer.element_size()
            and not buffer.is_meta
            for name, buffer in self.named_buffers()
        ):
            self._polish()


class FrameBase(Base):
    columns: Tensor
    anchor: Tensor | None
    core: Tensor | None

    def __init__(self, layout: Layout, like: Tensor) -> None:
        super().__init__()
        batch, n, k = layout.batch, layout.n, layout.k
        self.register_buffer("columns", like.new_zeros(*batch, n, k))
        for name in ("anchor", "core"):
            self.register_buffer(name, like.new_zeros(*batch, k, k) if n > k else None)

    def frame(self, dtype: torch.dtype) -> Frame:
        buffers: Any = self._buffers  # Attribute access on a module is slow.
        return Frame(buffers["columns"], buffers["anchor"], buffers["core"]).to(dtype)

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, Change]:
        frame = make_frame(q.to(self.columns.dtype), self.anchor if smoothly else None)
        change = Change.SLIGHT if frame.anchor is self.anchor else Change.TURNED
        self._store(frame)
        return q.new_zeros(*q.shape[:-2], packed_size(*q.shape[-2:]), dtype=dtype), change

    def _store(self, frame: Frame) -> None:
        for name, buffer in self.named_buffers():
            buffer.copy_(getattr(frame, name))

    def _polish(self) -> None:
        def polished(matrix: Tensor) -> Tensor:
            return householder_qr(widen(matrix))[0].to(matrix.dtype)

        if not self.columns.isfinite().all():  # After to_empty, and before loading.
            return
        anchor = None if self.anchor is None else polished(self.anchor)
        self._store(make_frame(polished(self.columns), anchor, any_anchor=True))


class PermutationBase(Base):
    perm: Tensor
    signs: Tensor

    def __init__(self, layout: Layout, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("perm", like.new_zeros(*layout.batch, layout.n, dtype=torch.int64))
        self.register_buffer("signs", like.new_zeros(*layout.batch, layout.k))

    def finish(self, q: Tensor) -> Tensor:
        # Copies, as DistributedDataParallel may rewrite the buffers before the backward pass.
        return permute_and_sign(q, self.perm.clone(), self.signs.clone())

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, Change]:
        perm, lower, signs = pivot(q, dtype)
        change = Change.SLIGHT if torch.equal(perm, self.perm) else Change.TOTAL
        self.perm.copy_(perm)
        self.signs.copy_(signs)
        return pack(lower), change

    def _polish(self) -> None:
        self.signs.sgn_()


BASES: dict[str, type[FrameBase] | type[PermutationBase]] = {
    "frame": FrameBase,
    "permutation": PermutationBase,
}
