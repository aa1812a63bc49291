"""The map by Householder QR in double precision: slow, branch-free and accurate for any L."""

import torch
from torch import Tensor

from torch_plr._map.frame import Frame
from torch_plr._map.packing import unpack
from torch_plr._map.precision import widen


def householder_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R with a diagonal that is not negative, which makes them continuous in `matrix`."""
    # Q is blind to the columns' lengths, and entries near the largest float would overflow.
    lengths = matrix.abs().amax(-2, keepdim=True).clamp_min(1)
    q, r = torch.linalg.qr(matrix / lengths)
    signs = 1 - 2 * (r.diagonal(0, -2, -1).real < 0).to(lengths.dtype)
    return q * signs.unsqueeze(-2), r * signs.unsqueeze(-1) * lengths


def stable_factors(lower: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Q and R^-1 of a unit lower triangular matrix, with R^-1 representable in `dtype`."""
    q, r = householder_qr(lower)
    n, k = lower.shape[-2:]
    identity = torch.eye(k, dtype=r.dtype, device=r.device)
    r_inverse = torch.linalg.solve_triangular(r, identity, upper=True, left=False)
    if n == k:
        # R's last pivot can drown in rounding, but det Q = 1 settles the last column.
        turn = torch.linalg.det(q).sgn().conj()[..., None, None]
        q = torch.cat([q[..., :-1], q[..., -1:] * turn], -1)
        if not q.is_complex():
            r_inverse = torch.nn.functional.pad(r_inverse[..., :-1], (0, 1))
    # Entries this large belong to columns of Q that L no longer determines in any precision.
    representable = r_inverse.abs() < torch.finfo(dtype).max ** 0.5
    return q, torch.where(representable, r_inverse, 0)


def cholesky_qr(matrix: Tensor) -> Tensor:
    """The plain formula A R^-1 with R'R = A'A. Accurate only if A is well conditioned."""
    factor = torch.linalg.cholesky_ex(matrix.mH @ matrix).L
    return torch.linalg.solve_triangular(factor.mH, matrix, upper=True, left=False)


def stable_plr(packed: Tensor, n: int, k: int, frame: Frame | None) -> Tensor:
    """B L R^-1 from torch's own operations, so that any transform or tracer can follow it."""
    lower = unpack(widen(packed), n, k)
    q, r_inverse = stable_factors(lower.detach(), packed.dtype)
    # L has the same Q as L R^-1 for a fixed R, so derivatives of every order may be taken at
    # that perfectly conditioned point.
    q = q + (lower - lower.detach()) @ r_inverse
    if frame is not None:
        q = frame.to(q.dtype).apply(q)
    return cholesky_qr(q).to(packed.dtype).contiguous()
