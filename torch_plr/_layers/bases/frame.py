"""`base="frame"`: W = B L R^-1, with an orthogonal B that a rebase moves to W.

The buffers are the parts of a `Frame`, and the parameter is the packed triangle of L. After a
rebase L is the identity, so the parameter is zero.
"""

import math

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Buffers, Change, Limits, Move, at_least_single
from torch_plr._layers.bases.layout import Layout
from torch_plr._layers.bases.triangle import TriangleBase
from torch_plr._map.accuracy import tolerance
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame, make_frame, nearest_orthogonal
from torch_plr._map.precision import widen, working_dtype
from torch_plr._map.stable import householder_qr
from torch_plr._map.suspension import full_precision


class FrameBase(TriangleBase):
    name = "frame"
    rests_at_zero = True
    columns: Tensor
    anchor: Tensor | None
    core: Tensor | None

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        batch, n, k = layout.batch, layout.n, layout.k
        columns = like.new_zeros(*batch, n, k)
        if n == k:
            return {"columns": columns, "anchor": None, "core": None}
        anchor, core = like.new_zeros(*batch, k, k), like.new_zeros(*batch, k, k)
        return {"columns": columns, "anchor": anchor, "core": core}

    def form(self, dtype: torch.dtype) -> Form:
        n, k = self.layout.n, self.layout.k
        frame = Frame(self.columns) if n == k else Frame(self.columns, self.anchor, self.core)
        return Form(n, k, frame.to(dtype))

    @staticmethod
    def drift(operand: Tensor, r_inverse: Tensor) -> Tensor:
        """Return the Frobenius norm of L - I."""
        return torch.linalg.vector_norm(operand, dim=-1)

    @staticmethod
    def limits(k: int) -> Limits:
        # Training begins to suffer near 0.5 sqrt(k).
        return Limits(rebase=0.25 * k**0.5, warn=0.7 * k**0.5)

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        """Return the sum of squares of the parameter, in which any phases count too."""
        return torch.linalg.vector_norm(at_least_single(parameter), dim=-1).square()

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        return sketch.sqrt()

    def move_to(self, columns: Tensor, dtype: torch.dtype, smoothly: bool) -> Move:
        anchor = self.anchor if smoothly else None
        frame, has_new_anchor = make_frame(columns.to(self.columns.dtype), anchor)
        buffers = {name: getattr(frame, name) for name, _ in self.named_buffers()}
        changes = [Change.TURNED if is_new else Change.SLIGHT for is_new in has_new_anchor]
        parameter = columns.new_zeros(*columns.shape[:-2], self.parameter_shape[-1], dtype=dtype)
        return Move(buffers, parameter, changes)

    def repair(self) -> None:
        dtype = working_dtype(self.columns.dtype)
        frame = Frame(self.columns, self.anchor, self.core).to(dtype)
        with full_precision(self.columns.device):
            error = float(frame.error())
            if not math.isfinite(error):
                return
            if error > tolerance(dtype):
                anchor = None if frame.anchor is None else _polished(frame.anchor, error)
                # Another anchor would give the parameter another meaning, hence the slack.
                frame = make_frame(_polished(frame.columns, error), anchor, slack=8)[0]
        for name, buffer in list(self.named_buffers()):
            if getattr(frame, name) is not buffer:
                setattr(self, name, getattr(frame, name).contiguous())


def _polished(matrix: Tensor, error: float) -> Tensor:
    """Return an orthogonal matrix close to `matrix`, which is `error` away from being one."""
    if error < 1e-4:  # The QR factor is then as near as the nearest matrix, and much cheaper.
        return householder_qr(widen(matrix))[0].to(matrix.dtype)
    return nearest_orthogonal(widen(matrix)).to(matrix.dtype)
