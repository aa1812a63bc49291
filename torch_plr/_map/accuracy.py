"""Measure how far a matrix is from having orthonormal columns."""

import torch
from torch import Tensor

from torch_plr._map.constants import constant
from torch_plr._map.triangular import small_identity

_EXACT_UP_TO = 128
# In a stack, where calls cost little, the check by probes is the quicker one at smaller sizes.
_EXACT_IN_A_STACK = 64
N_PROBES = 16


def tolerance(dtype: torch.dtype) -> float:
    """A quarter of the promised bound on max|Q'Q - I|.

    The probes underestimate a row fourfold with probability P(chi2(16) < 1) = 6e-8.
    """
    return 2.5e-13 if dtype in (torch.float64, torch.complex128) else 5e-6


@constant
def probes(k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed random columns Z with E[ZZ'] = I. They leave the global generator alone."""
    generator = torch.Generator().manual_seed(k)
    draws = torch.randn(k, N_PROBES, generator=generator, dtype=torch.float32, device="cpu")
    return (draws / N_PROBES**0.5).to(device, dtype)


def orthogonality_error(q: Tensor) -> Tensor:
    """max|Q'Q - I| or, for many columns, an estimate of the largest row norm, which bounds it."""
    return deviations(q).max()


def member_errors(q: Tensor, count: int) -> Tensor:
    """`orthogonality_error` for each of the `count` members of a stack."""
    if count == 1:
        return orthogonality_error(q).view(1)
    return deviations(q, _EXACT_IN_A_STACK).reshape(count, -1).amax(1)


def deviations(q: Tensor, exact_up_to: int = _EXACT_UP_TO) -> Tensor:
    """What `orthogonality_error` is the largest of, with the leading dimensions of `q`."""
    k = q.shape[-1]
    if k <= exact_up_to:
        return (q.mH @ q).sub_(small_identity(k, q.dtype, q.device)).abs()
    z = probes(k, q.dtype, q.device)
    return torch.linalg.vector_norm((q @ z).mH @ q - z.mH, dim=-2)


def largest_deviation(q: Tensor) -> float:
    """max|Q'Q - I|, exactly."""
    identity = torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    return float((q.mH @ q - identity).abs().max())
