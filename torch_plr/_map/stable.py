"""The map by Householder QR in double precision: slow, branch-free and accurate for any A."""

from contextlib import nullcontext

import torch
from torch import Tensor

from torch_plr._map.frame import Frame
from torch_plr._map.packing import unpack
from torch_plr._map.precision import has_float64, widen
from torch_plr._map.suspension import full_precision

_FEWEST_ROWS_A_BLOCK = 1024


def householder_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R with a diagonal that is not negative, which makes them continuous in `matrix`."""
    # Q is blind to the columns' lengths, and entries near the largest float would overflow.
    lengths = matrix.abs().amax(-2, keepdim=True).clamp_min(1)
    q, r = _thin_qr(matrix / lengths)
    signs = 1 - 2 * (r.diagonal(0, -2, -1).real < 0).to(lengths.dtype)
    return q * signs.unsqueeze(-2), r * signs.unsqueeze(-1) * lengths


def _thin_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """MPS appears to allocate n x n for a QR, so devices like it take a tall matrix in blocks."""
    n, k = matrix.shape[-2:]
    height = max(_FEWEST_ROWS_A_BLOCK, 4 * k)
    if n <= 2 * height or has_float64(matrix.device):
        return torch.linalg.qr(matrix)
    blocks = [torch.linalg.qr(block) for block in matrix.tensor_split(n // height, -2)]
    mixing, r = _thin_qr(torch.cat([block.R for block in blocks], -2))
    parts = zip(blocks, mixing.split(k, -2), strict=True)
    return torch.cat([block.Q @ part for block, part in parts], -2), r


def stable_factors(matrix: Tensor, dtype: torch.dtype, is_triangle: bool) -> tuple[Tensor, Tensor]:
    """Q and R^-1, with R^-1 representable in `dtype`."""
    q, r = householder_qr(matrix)
    n, k = matrix.shape[-2:]
    identity = torch.eye(k, dtype=r.dtype, device=r.device)
    if not is_triangle:
        r = r + identity * _missing_pivots(r, n)
    r_inverse = torch.linalg.solve_triangular(r, identity, upper=True, left=False)
    if n == k and is_triangle:
        # R's last pivot can drown in rounding, but det Q = 1 settles the last column.
        turn = torch.linalg.det(q).sgn().conj()[..., None, None]
        q = torch.cat([q[..., :-1], q[..., -1:] * turn], -1)
        if not q.is_complex():
            r_inverse = torch.nn.functional.pad(r_inverse[..., :-1], (0, 1))
    # Entries this large belong to columns of Q that A no longer determines in any precision.
    representable = r_inverse.abs() < torch.finfo(dtype).max ** 0.5
    return q, torch.where(representable, r_inverse, 0)


def _missing_pivots(r: Tensor, n: int) -> Tensor:
    """Stand-ins for the pivots of a singular matrix.

    They leave Q as it is, and give it a gradient of ordinary size, which leads away from there.
    """
    sizes = r.abs().amax(-2, keepdim=True)
    pivots = r.diagonal(0, -2, -1).abs().unsqueeze(-2)
    is_lost = pivots <= 8 * n**0.5 * torch.finfo(pivots.dtype).eps * sizes
    return is_lost * torch.where(sizes > 0, sizes, 1)


def cholesky_qr(matrix: Tensor) -> Tensor:
    """The plain formula A R^-1 with R'R = A'A. Accurate only if A is well conditioned."""
    factor = torch.linalg.cholesky_ex(matrix.mH @ matrix).L
    return torch.linalg.solve_triangular(factor.mH, matrix, upper=True, left=False)


def stable_plr(
    operand: Tensor, n: int, k: int, frame: Frame | None, is_packed: bool = True
) -> Tensor:
    """B A R^-1 from torch's own operations, so that any transform or tracer can follow it."""
    matrix = unpack(widen(operand), n, k) if is_packed else widen(operand)
    # Autocast and TF32 leave float64 alone.
    with nullcontext() if has_float64(operand.device) else full_precision(operand.device):
        q, r_inverse = stable_factors(matrix.detach(), operand.dtype, is_packed)
        # A has the same Q as A R^-1 for a fixed R, so derivatives of every order may be taken at
        # that perfectly conditioned point.
        q = q + (matrix - matrix.detach()) @ r_inverse
        if frame is not None:
            q = frame.to(q.dtype).apply(q)
        return cholesky_qr(q).to(operand.dtype).contiguous()
