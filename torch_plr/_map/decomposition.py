"""The public form of the map: `plr_decompose` and `plr_compose`."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import largest_deviation
from torch_plr._map.differentiable import plr
from torch_plr._map.form import Form
from torch_plr._map.packing import pack
from torch_plr._map.precision import widen, working_dtype
from torch_plr._map.stable import householder_qr
from torch_plr._map.tracing import has_plain_values, is_eager


class PLRFactors(NamedTuple):
    """The PLR factors of an orthogonal matrix, as `plr_decompose` returns them.

    This is the named tuple ``(perm, lower, signs)``. It stands for
    ``Q = P @ lower @ inv(R) @ diag(signs)``, or for ``Q.mT`` if Q is wide. The dense matrices `P`
    and `R` are properties, computed when they are read. Below, n is the longer side of Q and k
    the shorter.

    Attributes:
        perm: The row indices, of shape (..., n), such that ``P @ lower == lower[perm]``.
        lower: The unit lower triangular factor L, of shape (..., n, k).
        signs: Numbers of modulus 1, of shape (..., k). For a wide Q they multiply its rows, and
            have shape (..., k, 1).

    Example:
        >>> import torch
        >>> from torch_plr import plr_decompose
        >>> Q = torch.tensor([[0.6, -0.8], [0.8, 0.6]])
        >>> factors = plr_decompose(Q)
        >>> factors.perm
        tensor([1, 0])
        >>> product = factors.P @ factors.lower @ factors.R.inverse() * factors.signs
        >>> torch.allclose(product, Q, atol=1e-5)
        True
    """

    perm: Tensor
    lower: Tensor
    signs: Tensor

    @property
    def P(self) -> Tensor:
        """The dense permutation matrix, of shape (..., n, n)."""
        return torch.nn.functional.one_hot(self.perm, self.perm.shape[-1]).to(self.lower.dtype)

    @property
    def R(self) -> Tensor:
        """The upper triangular QR factor of ``P @ lower``, (..., k, k), with positive diagonal."""
        return householder_qr(widen(self.lower))[1].to(self.lower.dtype)


def plr_decompose(Q: Tensor) -> PLRFactors:
    """Factor an orthogonal matrix as ``Q = P L R^-1 diag(signs)``.

    The permutation P and the unit lower triangular L come from the LU factorisation of Q with
    partial pivoting, and R is the triangular QR factor of P L. So the entries of L below its
    diagonal are unconstrained coordinates for Q, and `plr_compose` gives Q back from them. A wide
    matrix is factored through its transpose. The result carries no gradient.

    Args:
        Q: Orthogonal or unitary matrices, of shape (..., rows, columns). A tall one has
            orthonormal columns, and a wide one orthonormal rows.

    Returns:
        A `PLRFactors`, the named tuple ``(perm, lower, signs)``, with the dense ``P`` and ``R`` as
        properties. If n is the longer side of Q and k the shorter, the three have the shapes
        (..., n), (..., n, k) and (..., k). For a wide Q, ``signs`` has shape (..., k, 1).

    Raises:
        TypeError: If `Q` is not a tensor.
        ValueError: If `Q` is empty, has fewer than two dimensions, is neither floating-point nor
            complex, or is not finite and orthogonal up to rounding.

    Warns:
        RuntimeWarning: If L is so ill-conditioned that the rounded factors do not give Q back.

    Example:
        >>> import torch
        >>> from torch_plr import plr_compose, plr_decompose
        >>> Q = torch.linalg.qr(torch.randn(5, 3)).Q
        >>> torch.allclose(plr_compose(*plr_decompose(Q)), Q, atol=1e-5)
        True
    """
    check_matrices(Q, "Q")
    wide = Q.shape[-2] < Q.shape[-1]
    tall = widen(Q.detach().mT if wide else Q.detach())
    deviation, allowed = largest_deviation(tall), 2 * _rounding_allowance(Q.dtype)
    if not deviation <= allowed:
        raise ValueError(
            f"Expected Q to be orthogonal and finite, with max|Q'Q - I| <= {allowed:.1e}. Got "
            f"{deviation:.1e}. Orthogonalise it first, for example with torch.linalg.qr."
        )
    perm, lower, signs = pivot(tall, Q.dtype)
    return PLRFactors(perm, lower, signs.unsqueeze(-1) if wide else signs)


def plr_compose(perm: Tensor, lower: Tensor, signs: Tensor) -> Tensor:
    """Build the orthogonal matrix ``Q = P L R^-1 diag(signs)`` from its factors.

    This is the inverse of `plr_decompose`. R is not an argument, as it is the triangular QR factor
    of P L. The result is orthogonal for any finite `lower`, and differentiable in it. The
    leading dimensions of the three factors broadcast.

    With `perm` and `signs` fixed, it reaches only a part of the orthogonal matrices: in three
    dimensions, a quarter of the rotations. To predict a matrix, use `orthonormalize`.

    Args:
        perm: A permutation of ``range(n)``, as integers of shape (..., n).
        lower: The factor L, of shape (..., n, k) with n >= k. Only the entries below the diagonal
            are read.
        signs: Numbers of modulus 1, of shape (..., k). To get a wide result, give them the shape
            (..., k, 1), with one more dimension than `perm`.

    Returns:
        Matrices with orthonormal columns, of shape (..., n, k) and with the dtype of `lower`. If
        `signs` has shape (..., k, 1), their transposes, of shape (..., k, n).

    Raises:
        TypeError: If `lower` is not a tensor.
        ValueError: If the factors disagree on n or k, their dtypes do not fit together, `perm` is
            not a permutation, or `signs` are not of modulus 1. The last two are checked only in
            eager mode.

    Example:
        >>> import torch
        >>> from torch_plr import plr_compose
        >>> lower = torch.tensor([[1.0, 0.0], [0.75, 1.0]])
        >>> plr_compose(torch.arange(2), lower, torch.ones(2))
        tensor([[ 0.8000, -0.6000],
                [ 0.6000,  0.8000]])
    """
    check_matrices(lower, "lower")
    n, k = lower.shape[-2:]
    wide = signs.ndim == perm.ndim + 1 and signs.shape[-1] == 1
    if wide:
        signs = signs.squeeze(-1)
    _check_factors(perm, lower, signs)
    q = plr(pack(lower.to(working_dtype(lower.dtype))), Form(n, k))
    q = permute_and_sign(q, perm, signs).to(lower.dtype)
    return q.mT if wide else q


def pivot(tall: Tensor, dtype: torch.dtype) -> PLRFactors:
    """Factor orthonormal columns, (..., n, k), by LU with partial pivoting, and round to `dtype`.

    From Q = P L U and Q'Q = I it follows that U is R^-1 up to the signs of its columns. This warns
    if L is so ill-conditioned that the rounded factors do not give Q back.
    """
    n, k = tall.shape[-2:]
    lu, swaps, _ = torch.linalg.lu_factor_ex(widen(tall))
    perm = _row_order(swaps.long() - 1, n).argsort()
    lower = lu.tril(-1).to(dtype).contiguous()
    lower.diagonal(0, -2, -1).fill_(1)
    signs = lu.diagonal(0, -2, -1).sgn().to(dtype)

    rebuilt = permute_and_sign(plr(pack(widen(lower)), Form(n, k)), perm, signs)
    change = float((rebuilt - tall).abs().max())
    if change > _rounding_allowance(dtype):
        warnings.warn(
            f"The PLR factors give this matrix back only to {change:.1e}, because its L is too "
            f'ill-conditioned for {dtype}. Use a wider dtype or, in a layer, base="frame".',
            RuntimeWarning,
            stacklevel=3,
        )
    return PLRFactors(perm, lower, signs)


def _row_order(swaps: Tensor, n: int) -> Tensor:
    """Return range(n) after swapping entry i with entry `swaps[..., i]`, for each i < k in turn.

    `torch.lu_unpack` does that with an n x n matrix, which for an embedding would not fit in
    memory. So it is shown only the 2k rows that can take part.
    """
    k, numbers = swaps.shape[-1], torch.arange(n, device=swaps.device)
    rows = torch.cat([numbers[:k].expand_as(swaps), swaps], -1)  # (..., 2k), with repeats.
    # A row is renumbered by the place where it first occurs in that list.
    places = (rows.unsqueeze(-1) == rows.unsqueeze(-2)).byte().argmax(-1)
    no_swaps = torch.arange(k, 2 * k, device=swaps.device).expand_as(swaps)
    pivots = (torch.cat([places[..., k:], no_swaps], -1) + 1).int()  # LAPACK counts from 1.
    unread_lu = torch.empty((), device=swaps.device).expand(*rows.shape, 2 * k)
    moved = rows.gather(-1, torch.lu_unpack(unread_lu, pivots, unpack_data=False).P.argmax(-2))
    return numbers.expand(*swaps.shape[:-1], n).scatter(-1, rows, moved.gather(-1, places))


def permute_and_sign(q: Tensor, perm: Tensor, signs: Tensor) -> Tensor:
    """Return P Q diag(signs), for Q (..., n, k), `perm` (..., n) and `signs` (..., k)."""
    q, rows = torch.broadcast_tensors(q * signs.unsqueeze(-2), perm.long().unsqueeze(-1))
    return q.gather(-2, rows)


def check_matrices(tensor: Tensor, name: str) -> None:
    """Raise unless `tensor`, which the message calls `name`, is a batch of floating matrices."""
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"Expected {name} to be a tensor. Got {type(tensor).__name__}. "
            "Convert it with torch.as_tensor."
        )
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise ValueError(
            f"Expected {name} to be a matrix or a batch of matrices, with at least 2 dimensions "
            f"and none empty. Got shape {tuple(tensor.shape)}. For a unit vector use shape (1, n)."
        )
    if not (tensor.is_floating_point() or tensor.is_complex()):
        raise ValueError(
            f"Expected {name} to have a floating-point or complex dtype. Got {tensor.dtype}. "
            "Convert it with .float()."
        )


def _rounding_allowance(dtype: torch.dtype) -> float:
    """Return the change in an entry that rounding can explain: half the working digits."""
    return max(torch.finfo(dtype).eps, torch.finfo(working_dtype(dtype)).eps ** 0.5)


def _check_factors(perm: Tensor, lower: Tensor, signs: Tensor) -> None:
    n, k = lower.shape[-2:]
    if n < k or perm.shape[-1:] != (n,) or signs.shape[-1:] != (k,):
        raise ValueError(
            "Expected perm (..., n), lower (..., n, k) and signs (..., k) with n >= k, as "
            f"plr_decompose returns them. Got {tuple(perm.shape)}, {tuple(lower.shape)} and "
            f"{tuple(signs.shape)}."
        )
    if perm.is_floating_point() or (signs.is_complex() and not lower.is_complex()):
        raise ValueError(
            "Expected integer indices in perm, and complex signs only with a complex lower. "
            f"Got {perm.dtype}, {signs.dtype} and {lower.dtype}. Convert them with .to()."
        )
    if not (is_eager() and has_plain_values(lower)):  # The other checks read values.
        return
    if not (perm.sort().values == torch.arange(n, device=perm.device)).all():
        raise ValueError(f"Expected perm to hold each of the indices 0 to {n - 1} once.")
    if not ((signs.abs() - 1).abs() <= 4 * torch.finfo(lower.dtype).eps).all():
        raise ValueError("Expected signs of modulus 1. Normalise them with signs.sgn().")
