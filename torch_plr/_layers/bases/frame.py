"""`base="frame"`: W = B L R^-1, with an orthogonal B that a rebase moves to W."""

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Buffers, Change, Limits
from torch_plr._layers.bases.triangle import TriangleBase
from torch_plr._layers.layout import Layout
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame, make_frame
from torch_plr._map.precision import widen
from torch_plr._map.stable import householder_qr


class FrameBase(TriangleBase):
    name = "frame"
    columns: Tensor
    anchor: Tensor | None
    core: Tensor | None

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        batch, n, k = layout.batch, layout.n, layout.k
        blocks = {
            name: like.new_zeros(*batch, k, k) if n > k else None for name in ("anchor", "core")
        }
        return {"columns": like.new_zeros(*batch, n, k), **blocks}

    def form(self, dtype: torch.dtype) -> Form:
        n, k = self.layout.n, self.layout.k
        frame = Frame(self.columns) if n == k else Frame(self.columns, self.anchor, self.core)
        return Form(n, k, frame.to(dtype))

    @staticmethod
    def drift(entries: Tensor) -> Tensor:
        """The norm of L - I."""
        return torch.linalg.vector_norm(entries, dim=-1)

    @staticmethod
    def limits(k: int) -> Limits:
        return Limits(0.25 * k**0.5, 2 * k**0.5)

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, list[Change]]:
        frame = make_frame(q.to(self.columns.dtype), self.anchor if smoothly else None)
        change = Change.SLIGHT if frame.anchor is self.anchor else Change.TURNED
        self._store(frame)
        return q.new_zeros(*q.shape[:-2], self.parameter_shape[-1], dtype=dtype), [change]

    def _store(self, frame: Frame) -> None:
        for name, buffer in self.named_buffers():
            buffer.copy_(getattr(frame, name))

    def repair(self) -> None:
        def polished(matrix: Tensor) -> Tensor:
            return householder_qr(widen(matrix))[0].to(matrix.dtype)

        if not self.columns.isfinite().all():  # After to_empty, and before loading.
            return
        anchor = None if self.anchor is None else polished(self.anchor)
        self._store(make_frame(polished(self.columns), anchor, any_anchor=True))
