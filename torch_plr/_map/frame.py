"""`Frame`: an n x n orthogonal matrix B that is stored by its first k columns U.

For n = k that is all. For n > k, the other columns are those of the block reflector I - Y S Y',

    Y = U + [D; 0],    S = (I + U1'D)^-1,

where U1 is the top k x k block of U. The anchor D is any orthogonal k x k matrix, and S is called
the core. Nothing of size n x n is ever formed.

While D is held, the other columns move smoothly with U, so an optimiser's moments keep their
meaning after a rebase. Householder's reflectors would jump whenever a diagonal entry changed sign.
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
    """U, of shape (..., n, k), with D and S, of shape (..., k, k). A square frame is U alone."""

    columns: Tensor
    anchor: Tensor | None = None
    core: Tensor | None = None

    def tensors(self) -> list[Tensor]:
        """Return the parts that this frame has, so that `Frame(*frame.tensors())` is the same."""
        return [part for part in self if part is not None]

    def to(self, dtype: torch.dtype) -> "Frame":
        if self.columns.dtype == dtype:
            return self
        return Frame(*[part.to(dtype) for part in self.tensors()])

    def apply(self, q: Tensor) -> Tensor:
        """Return B Q, for Q of shape (..., n, k).

        With Q = [Q1; Q2] and U = [U1; U2], that is U (Q1 - T) + [-D T; Q2], where T = S U2'Q2.
        """
        if self.anchor is None or self.core is None:
            return self.columns @ q
        k = q.shape[-1]
        top, bottom = q[..., :k, :], q[..., k:, :]
        shift = self.core @ (self.columns[..., k:, :].mH @ bottom)
        rest = torch.cat([-(self.anchor @ shift), bottom], -2)
        return add_product(rest, self.columns, top - shift)

    def apply_inverse(self, w: Tensor) -> Tensor:
        """Return B'W, for W of shape (..., n, k).

        With W = [W1; W2], that is [U'W; W2 - U2 T], where T = S'(U'W + D'W1).
        """
        top = self.columns.mH @ w
        if self.anchor is None or self.core is None:
            return top
        k = w.shape[-1]
        shift = self.core.mH @ (top + self.anchor.mH @ w[..., :k, :])
        result = torch.cat([top, w[..., k:, :]], -2)
        bottom = result[..., k:, :]
        bottom.copy_(add_product(bottom, self.columns[..., k:, :], shift, sign=-1))
        return result

    def error(self) -> Tensor:
        """Return how far U and D are from orthogonal, and S from the inverse that it should be."""
        error = orthogonality_error(self.columns)
        if self.anchor is None or self.core is None:
            return error
        k = self.core.shape[-1]
        z = probes(k, self.core.dtype, self.core.device)
        image = self.core @ z
        residual = image + self.columns[..., :k, :].mH @ (self.anchor @ image) - z
        core_error = residual.abs().max() / _LARGEST_CORE_NORM
        return torch.stack([error, orthogonality_error(self.anchor), core_error]).max()


def make_frame(
    columns: Tensor, anchor: Tensor | None = None, slack: float = 1.0
) -> tuple[Frame, list[bool]]:
    """Build the frame that starts with the orthonormal `columns`, of shape (..., n, k).

    Each matrix keeps its `anchor`, unless the norm of S would then pass `slack` times its limit.

    Returns:
        The frame and, for each matrix in turn, whether it got a new anchor.
    """
    n, k = columns.shape[-2:]
    n_matrices = columns.shape[:-2].numel()
    if n == k:
        return Frame(columns), [False] * n_matrices
    top = columns[..., :k, :]
    if anchor is None:
        anchor, needs_anchor = torch.empty_like(top), [True] * n_matrices
    else:
        core = _core(top, anchor)
        # Written so that NaN, from a singular I + U1'D, counts as too large.
        needs_anchor = [not norm <= slack * _LARGEST_CORE_NORM for norm in _spectral_norms(core)]
        if not any(needs_anchor):
            return Frame(columns, anchor, core), needs_anchor
    members = indices_on(top.device, [i for i in range(n_matrices) if needs_anchor[i]])
    anchor = anchor.clone(memory_format=torch.contiguous_format)
    # This anchor makes U1'D positive semidefinite, so the norm of S is at most 1.
    polar = nearest_orthogonal(widen(top.reshape(n_matrices, k, k)[members]))
    anchor.view(n_matrices, k, k)[members] = polar.to(anchor.dtype)
    return Frame(columns, anchor, _core(top, anchor)), needs_anchor


def nearest_orthogonal(matrix: Tensor) -> Tensor:
    """Return the orthogonal factor of the polar decomposition, which is U V' by the SVD."""
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _core(top: Tensor, anchor: Tensor) -> Tensor:
    """Return S = (I + U1'D)^-1."""
    matrix = top.mH @ anchor
    matrix.diagonal(0, -2, -1).add_(1)
    return torch.linalg.inv_ex(matrix).inverse


def _spectral_norms(matrix: Tensor) -> list[float]:
    """Estimate the largest singular value of each matrix, by three steps of power iteration."""
    vectors = probes(matrix.shape[-1], matrix.dtype, matrix.device)
    for _ in range(3):
        vectors = matrix.mH @ (matrix @ vectors)
        vectors = vectors / torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)
    return torch.linalg.vector_norm(matrix @ vectors, dim=-2).amax(-1).flatten().tolist()
