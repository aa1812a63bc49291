"""An n x n orthogonal matrix B that is known by its first k columns U.

For n > k the other columns are those of the block reflector I - Y S Y', where Y = U + [D; 0],
S = (I + U1'D)^-1, U1 is the top k x k block of U, and the anchor D is any orthogonal k x k matrix.
While D is held, these columns move smoothly with U, so an optimiser's moments keep their meaning.
Householder's reflectors would jump whenever a diagonal entry changed sign.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import orthogonality_error, probes
from torch_plr._map.constants import indices_on
from torch_plr._map.precision import widen
from torch_plr._map.triangular import add_product

# Rounding errors in U reach B multiplied by up to twice the norm of S.
_LARGEST_CORE_NORM = 8.0


class Frame(NamedTuple):
    """U, D and S. A square frame is U alone."""

    columns: Tensor
    anchor: Tensor | None = None
    core: Tensor | None = None

    def to(self, dtype: torch.dtype) -> "Frame":
        if self.columns.dtype == dtype:
            return self
        if self.anchor is None or self.core is None:
            return Frame(self.columns.to(dtype))
        return Frame(self.columns.to(dtype), self.anchor.to(dtype), self.core.to(dtype))

    def error(self) -> Tensor:
        """How far U and D are from orthogonal, and S from the inverse that it should be."""
        error = orthogonality_error(self.columns)
        if self.anchor is None or self.core is None:
            return error
        k = self.core.shape[-1]
        z = probes(k, self.core.dtype, self.core.device)
        image = self.core @ z
        residual = image + self.columns[..., :k, :].mH @ (self.anchor @ image) - z
        core_error = residual.abs().max() / _LARGEST_CORE_NORM
        return torch.stack([error, orthogonality_error(self.anchor), core_error]).max()

    def apply(self, q: Tensor) -> Tensor:
        """B q."""
        if self.anchor is None or self.core is None:
            return self.columns @ q
        k = q.shape[-1]
        top, bottom = q[..., :k, :], q[..., k:, :]
        shift = self.core @ (self.columns[..., k:, :].mH @ bottom)
        rest = torch.cat([-(self.anchor @ shift), bottom], -2)
        return add_product(rest, self.columns, top - shift)

    def apply_inverse(self, w: Tensor) -> Tensor:
        """B' w."""
        top = self.columns.mH @ w
        if self.anchor is None or self.core is None:
            return top
        k = w.shape[-1]
        shift = self.core.mH @ (top + self.anchor.mH @ w[..., :k, :])
        result = torch.cat([top, w[..., k:, :]], -2)
        bottom = result[..., k:, :]
        bottom.copy_(add_product(bottom, self.columns[..., k:, :], shift, sign=-1))
        return result


def make_frame(columns: Tensor, anchor: Tensor | None = None) -> Frame:
    """The frame that starts with `columns`. It keeps `anchor` unless that costs accuracy."""
    return move_frame(columns, anchor)[0]


def move_frame(
    columns: Tensor, anchor: Tensor | None, slack: float = 1.0
) -> tuple[Frame, list[bool]]:
    """`make_frame`, and for each matrix whether it got a new anchor."""
    n, k = columns.shape[-2:]
    count = columns.shape[:-2].numel()
    if n == k:
        return Frame(columns), [False] * count
    top = columns[..., :k, :]
    if anchor is None:
        anchor, turned = torch.empty_like(top), [True] * count
    else:
        core = _core(top, anchor)
        turned = [not norm <= slack * _LARGEST_CORE_NORM for norm in _spectral_norms(core)]
        if not any(turned):
            return Frame(columns, anchor, core), turned
    members = indices_on(top.device, [i for i in range(count) if turned[i]])
    anchor = anchor.clone(memory_format=torch.contiguous_format)
    # This anchor makes U1'D positive semidefinite, so the norm of S is at most 1.
    polar = nearest_orthogonal(widen(top.reshape(count, k, k)[members]))
    anchor.view(count, k, k)[members] = polar.to(anchor.dtype)
    return Frame(columns, anchor, _core(top, anchor)), turned


def nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The orthogonal factor of the polar decomposition."""
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _core(top: Tensor, anchor: Tensor) -> Tensor:
    matrix = top.mH @ anchor
    matrix.diagonal(0, -2, -1).add_(1)
    return torch.linalg.inv_ex(matrix).inverse


def _spectral_norms(matrix: Tensor) -> list[float]:
    """By power iteration."""
    vectors = probes(matrix.shape[-1], matrix.dtype, matrix.device)
    for _ in range(3):
        vectors = matrix.mH @ (matrix @ vectors)
        vectors = vectors / torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)
    return torch.linalg.vector_norm(matrix @ vectors, dim=-2).amax(-1).flatten().tolist()
