"""Measure how far matrices Q, of shape (..., n, k), are from having orthonormal columns.

Forming Q'Q costs as much as computing Q. So beyond a small size, the check multiplies Q'Q - I by a
few fixed random vectors, the probes, and estimates the norm of each row from the result.
"""

import torch
from torch import Tensor

from torch_plr._map.constants import constant, small_identity

N_PROBES = 16
# The most columns for which the exact check is the quicker one. In a stack the extra calls of the
# probes are shared, so they win sooner.
_EXACT_UP_TO = 128
_EXACT_IN_A_STACK = 64


def tolerance(dtype: torch.dtype) -> float:
    """Return the error that the check allows, a quarter of the promised bound on max|Q'Q - I|.

    The margin is for the probes, which underestimate a row fourfold with probability
    P(chi2(16) < 1) = 6e-8.
    """
    return 2.5e-13 if dtype in (torch.float64, torch.complex128) else 5e-6


@constant
def probes(k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a fixed random Z of shape (k, N_PROBES) with E[ZZ'] = I, from its own generator."""
    generator = torch.Generator().manual_seed(k)
    draws = torch.randn(k, N_PROBES, generator=generator, dtype=torch.float32, device="cpu")
    return (draws / N_PROBES**0.5).to(device, dtype)


def orthogonality_error(q: Tensor) -> Tensor:
    """Return max|Q'Q - I| over all the matrices, as a scalar. With probes, it is estimated."""
    return _deviations(q, _EXACT_UP_TO).max()


def member_errors(q: Tensor, n_members: int) -> Tensor:
    """Return the `orthogonality_error` of each member of a stack, with shape (n_members,)."""
    if n_members == 1:
        return orthogonality_error(q).view(1)
    return _deviations(q, _EXACT_IN_A_STACK).reshape(n_members, -1).amax(1)


def _deviations(q: Tensor, exact_up_to: int) -> Tensor:
    """Return |Q'Q - I|, (..., k, k), or for many columns its estimated row norms, (..., k)."""
    k = q.shape[-1]
    if k <= exact_up_to:
        deviations = (q.mH @ q).sub_(small_identity(k, q.dtype, q.device))
        return deviations.abs() if q.is_complex() else deviations.abs_()
    z = probes(k, q.dtype, q.device)
    return torch.linalg.vector_norm((q @ z).mH @ q - z.mH, dim=-2)


def largest_deviation(q: Tensor) -> float:
    """Return max|Q'Q - I| exactly, for judging a user's matrix. This reads the host."""
    identity = torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    return float((q.mH @ q - identity).abs().max())
