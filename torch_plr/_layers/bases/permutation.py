"""`base="permutation"`: the paper's W = P L R^-1 diag(signs), where a rebase pivots again."""

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Buffers, Change, Limits, at_least_single
from torch_plr._layers.bases.triangle import TriangleBase
from torch_plr._layers.layout import Layout
from torch_plr._map.decomposition import permute_and_sign, pivot
from torch_plr._map.form import Form
from torch_plr._map.packing import pack
from torch_plr._map.precision import widen, working_dtype


class PermutationBase(TriangleBase):
    name = "permutation"
    perm: Tensor
    signs: Tensor

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        return {
            "perm": like.new_zeros(*layout.batch, layout.n, dtype=torch.int64),
            "signs": like.new_zeros(*layout.batch, layout.k),
        }

    def form(self, dtype: torch.dtype) -> Form:
        return Form(self.layout.n, self.layout.k)

    def finish(self, q: Tensor, parameter: Tensor) -> Tensor:
        # Copies, as DistributedDataParallel may rewrite the buffers before the backward pass.
        return permute_and_sign(super().finish(q, parameter), self.perm.clone(), self.signs.clone())

    @staticmethod
    def drift(entries: Tensor) -> Tensor:
        """The largest entry of L - I."""
        sizes = entries.abs()
        return sizes.amax(-1) if sizes.shape[-1] else sizes.sum(-1)

    @staticmethod
    def limits(k: int) -> Limits:
        # Pivoting leaves every entry within 1, or within sqrt(2) if it is complex.
        return Limits(2.0, 16.0)

    def sketch(self, parameter: Tensor) -> Tensor:
        excess = at_least_single(parameter).abs() - self.limits(self.layout.k).rebase
        return excess.relu_().sum(-1)

    def sketched_drift(self, sketch: Tensor) -> Tensor:
        return sketch + self.limits(self.layout.k).rebase

    def operand_to_rebase(self, parameter: Tensor) -> Tensor:
        return widen(self.operand(parameter))  # Pivoting magnifies rounding errors.

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, list[Change]]:
        perm, lower, signs = pivot(q, dtype)
        moved = (perm != self.perm).any(-1).flatten().tolist()
        self.perm.copy_(perm)
        self.signs.copy_(signs)
        changes = [Change.TOTAL if each else Change.SLIGHT for each in moved]
        return self.with_zero_phases(pack(lower)), changes

    def repair(self) -> None:
        signs = self.signs.to(working_dtype(self.signs.dtype))
        if ((signs.abs() - 1).abs() > 4 * torch.finfo(signs.dtype).eps).any():
            signs = signs.sgn()
        self.signs = signs

    def looks_initialised(self, parameter: Tensor) -> bool:
        return super().looks_initialised(parameter) and bool(
            ((self.signs.abs() - 1).abs() < 0.1).all()
        )
