"""`base="permutation"`: the paper's W = P L R^-1 diag(signs), where a rebase pivots again.

The buffers are P and the signs, and the parameter is the packed triangle of L. Unlike a frame, P
cannot follow W closely, so L stays far from the identity even after a rebase.
"""

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Buffers, Change, Limits, Move, at_least_single
from torch_plr._layers.bases.layout import Layout
from torch_plr._layers.bases.sort_keys import are_keys, key_dtype, to_keys, to_permutation
from torch_plr._layers.bases.triangle import TriangleBase
from torch_plr._map.decomposition import permute_and_sign, pivot
from torch_plr._map.form import Form
from torch_plr._map.packing import pack
from torch_plr._map.precision import widen, working_dtype
from torch_plr._torch_internals import has_values


class PermutationBase(TriangleBase):
    name = "permutation"
    perm: Tensor  # As the floats of `sort_keys.py`, which survive a cast.
    signs: Tensor

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        return {
            "perm": like.new_zeros(*layout.batch, layout.n, dtype=key_dtype(layout.n, like.dtype)),
            "signs": like.new_zeros(*layout.batch, layout.k),
        }

    def form(self, dtype: torch.dtype) -> Form:
        return Form(self.layout.n, self.layout.k)

    def finish(self, columns: Tensor, parameter: Tensor) -> Tensor:
        # A copy, as DistributedDataParallel may rewrite the buffer before the backward pass.
        return permute_and_sign(
            super().finish(columns, parameter), to_permutation(self.perm), self.signs.clone()
        )

    @staticmethod
    def drift(operand: Tensor, r_inverse: Tensor) -> Tensor:
        """Return the size of the largest entry of L - I."""
        if operand.shape[-1] == 0:  # A 1 x 1 matrix has none, and `amax` would raise.
            return operand.abs().sum(-1)
        return operand.abs().amax(-1)

    @staticmethod
    def limits(k: int) -> Limits:
        # Pivoting leaves every entry within 1, or within sqrt(2) if it is complex.
        # Training suffers as soon as a rebase is overdue, so that is also when to warn.
        return Limits(rebase=2.0, warn=2.0)

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        """Sum what the entries have beyond the limit, since a maximum would not add up."""
        excess = at_least_single(parameter).abs() - self.limits(self.layout.k).rebase
        return excess.relu_().sum(-1)

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        return sketch + self.limits(self.layout.k).rebase

    def operand_to_rebase(self, parameter: Tensor) -> Tensor:
        return widen(self.operand(parameter))  # Pivoting magnifies rounding errors.

    def move_to(self, columns: Tensor, dtype: torch.dtype, smoothly: bool) -> Move:
        perm, lower, signs = pivot(columns, dtype)
        is_moved = (perm != to_permutation(self.perm)).any(-1).flatten().tolist()
        buffers = {"perm": to_keys(perm, self.perm.dtype), "signs": signs}
        changes = [Change.TOTAL if moved else Change.SLIGHT for moved in is_moved]
        return Move(buffers, self.with_zero_phases(pack(lower)), changes)

    def repair(self) -> None:
        signs = self.signs.to(working_dtype(self.signs.dtype))
        if ((signs.abs() - 1).abs() > 4 * torch.finfo(signs.dtype).eps).any():
            signs = torch.where(signs == 0, 1, signs.sgn())
        keys = to_keys(to_permutation(self.perm), key_dtype(self.layout.n, signs.dtype))
        if keys.dtype != self.perm.dtype or not torch.equal(keys, self.perm):
            self.perm = keys
        self.signs = signs

    def check_saved(self, buffers: Buffers) -> None:
        keys, signs = buffers["perm"], buffers["signs"]
        has_bad_keys = keys is not None and has_values(keys) and not are_keys(keys)
        has_bad_signs = (
            signs is not None and has_values(signs) and (signs.abs() - 1).abs().max() > 0.1
        )
        if has_bad_keys or has_bad_signs:
            raise ValueError(
                "its permutation or signs have been rounded, or blended with others, beyond "
                'repair. Leave those buffers as they were saved, or train with base="dense", whose '
                "checkpoints can be averaged."
            )
