"""Measure how far a matrix is from having orthonormal columns."""

from functools import lru_cache

import torch
from torch import Tensor

_EXACT_UP_TO = 128
_N_PROBES = 16


def tolerance(dtype: torch.dtype) -> float:
    """A quarter of the promised bound on max|Q'Q - I|.

    The probes underestimate a row fourfold with probability P(chi2(16) < 1) = 6e-8.
    """
    return 2.5e-13 if dtype in (torch.float64, torch.complex128) else 5e-6


@lru_cache(maxsize=32)
def probes(k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed random columns Z with E[ZZ'] = I. They leave the global generator alone."""
    generator = torch.Generator().manual_seed(k)
    draws = torch.randn(k, _N_PROBES, generator=generator, dtype=torch.float32, device="cpu")
    return (draws / _N_PROBES**0.5).to(device, dtype)


def orthogonality_error(q: Tensor) -> Tensor:
    """The largest row norm of Q'Q - I, which bounds its entries. Estimated for many columns."""
    k = q.shape[-1]
    if k <= _EXACT_UP_TO:
        residual = q.mH @ q
        residual.diagonal(0, -2, -1).sub_(1)
    else:
        z = probes(k, q.dtype, q.device)
        residual = ((q @ z).mH @ q).mH - z
    return torch.linalg.vector_norm(residual, dim=-1).max()


def largest_deviation(q: Tensor) -> float:
    """max|Q'Q - I|, exactly."""
    identity = torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    return float((q.mH @ q - identity).abs().max())
