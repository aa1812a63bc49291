"""Whiten rows under each group's matrix, with any gaps marginalised.

A whitener W has W W' = P, the inverse of the scale matrix. Set a row's gaps g to zero in
c = x - mean, and let h = P c. Their conditional mean is -P_gg^-1 h_g, and their conditional scale
matrix P_gg^-1. The row that is completed with that mean has the squared distance of its observed
part, whose log-determinant is that of the whole matrix plus log det P_gg.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_plr._stats.data.diagonal import is_diagonal, transposed_times

# Up to this size, eliminating across all rows at once is quicker than LAPACK on each row.
_MOST_GAPS_ELIMINATED = 8


class Completed(NamedTuple):
    """What `complete` finds for k groups and m rows with q gaps each.

    Under a diagonal matrix, `spread` and `cells` hold only the q diagonal entries.
    """

    centred: Tensor  # (..., k, d, m): x - mean, with the conditional means in the gaps.
    log_dets: Tensor  # (..., k, m): log det P_gg.
    spread: Tensor  # (..., k, q * q, m): the entries of P_gg^-1.
    cells: Tensor  # (q * q, m): where those lie in a flattened (d, d) matrix.


def complete(values: Tensor, gaps: Tensor, means: Tensor, whiteners: Tensor) -> Completed:
    """Centre the rows on each group's mean, and fill their gaps with conditional means.

    `values` is (..., d, m) and `means` (..., k, d). `gaps` (q, m) lists each row's missing columns.
    """
    centred = values.unsqueeze(-3) - means.unsqueeze(-1)
    (q, m), d = gaps.shape, means.shape[-1]
    places = gaps.expand(*centred.shape[:-2], q, m)
    centred = centred.scatter_(-2, places, 0)
    if is_diagonal(whiteners):
        precisions = _entries(whiteners.square().squeeze(-2), gaps)
        return Completed(centred, precisions.log().sum(-2), precisions.reciprocal(), gaps)
    precision, cells = whiteners @ whiteners.mT, (gaps.unsqueeze(1) * d + gaps).view(q * q, m)
    p_gg = _entries(precision.flatten(-2), cells).unflatten(-2, (q, q))
    h_g = (precision @ centred).gather(-2, places)
    inverses, log_dets = _inverted(p_gg)
    fills = (inverses * h_g.unsqueeze(-3)).sum(-2).neg()
    return Completed(centred.scatter(-2, places, fills), log_dets, inverses.flatten(-3, -2), cells)


def whiten(
    values: Tensor, gaps: Tensor | None, means: Tensor, whiteners: Tensor
) -> tuple[Tensor, Completed | None]:
    """Return z = W'(x - mean) as (..., k, d, m), and how any gaps were filled in."""
    if gaps is not None:
        completed = complete(values, gaps, means, whiteners)
        return transposed_times(whiteners, completed.centred), completed
    if (maps := AffineMaps.of(values, means, whiteners)) is not None:
        return maps.whiten(maps.homogeneous(values)), None
    return transposed_times(whiteners, values.unsqueeze(-3) - means.unsqueeze(-1)), None


class AffineMaps(NamedTuple):
    """Whitens the same complete rows for all groups, by one large matrix product.

    `maps` (..., k, d, d + e) takes a row less the `centre`, with e ones after it, to its z. A
    centre among the groups keeps an offset from costing digits.
    """

    centre: Tensor
    maps: Tensor

    @classmethod
    def of(cls, values: Tensor, means: Tensor, whiteners: Tensor) -> "AffineMaps | None":
        """Build the maps, or return None for one group, a batch of data sets or diagonal W."""
        if means.shape[-2] == 1 or values.ndim > 2 or is_diagonal(whiteners):
            return None
        centre = _medians(means.flatten(0, -2).detach()).mT
        shifts = whiteners.mT @ (centre - means.unsqueeze(-1))
        shifts = pad(shifts, (0, 7 - len(centre) % 8))  # BLAS is fastest on multiples of eight.
        return cls(centre, torch.cat([whiteners.mT.expand(*shifts.shape[:-1], -1), shifts], -1))

    def homogeneous(self, values: Tensor) -> Tensor:
        """Centre `values` (d, m) and put ones under them, giving (d + e, m)."""
        return pad(values - self.centre, (0, 0, 0, self.maps.shape[-1] - len(values)), value=1)

    def whiten(self, homogeneous: Tensor) -> Tensor:
        """Return z, (..., k, d, m)."""
        flat, d = self.maps.flatten(0, -2), len(self.centre)
        z = torch.addmm(flat[:, d : d + 1], flat[:, :d], homogeneous[:d])
        return z.view(*self.maps.shape[:-1], -1)

    def sums(self, pulled: Tensor, homogeneous: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of u z (..., k, d) and u z z' (..., k, d, d), from `pulled` = u z.

        Since z = maps h for a `homogeneous` row h, both follow from the one sum of u z h'.
        """
        with_rows = (homogeneous @ pulled.flatten(0, -2).mT).mT.reshape(self.maps.shape)
        return with_rows[..., -1], with_rows @ self.maps.mT


def _entries(flat: Tensor, cells: Tensor) -> Tensor:
    """Return `flat[..., cells]`, by a gather, which is quicker."""
    places = cells.reshape(-1).expand(*flat.shape[:-1], -1)
    return flat.gather(-1, places).unflatten(-1, cells.shape)


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Invert positive definite matrices laid out as (..., q, q, m), and give their log det too."""
    q = matrices.shape[-2]
    if q > _MOST_GAPS_ELIMINATED:
        factors = torch.linalg.cholesky_ex(matrices.movedim(-1, -3)).L
        identity = torch.eye(q, dtype=factors.dtype, device=factors.device)
        roots = torch.linalg.solve_triangular(factors, identity, upper=False)
        return (roots.mT @ roots).movedim(-3, -1), 2 * factors.diagonal(0, -2, -1).log().sum(-1)
    pivots = []
    for index in range(q):  # The sweep operator, which leaves minus the inverse.
        row = matrices[..., index, :, :]
        pivot = row[..., index, :]
        pivots.append(pivot)
        scaled = row / pivot.unsqueeze(-2)
        matrices = torch.addcmul(matrices, row.unsqueeze(-2), scaled.unsqueeze(-3), value=-1)
        matrices[..., index, :, :] = matrices[..., :, index, :] = scaled
        matrices[..., index, index, :] = -1 / pivot
    return -matrices, torch.stack(pivots).log().sum(0)


def _medians(values: Tensor) -> Tensor:
    """Return the lower median, (1, d), of what is not NaN in each column of `values`, (n, d).

    CUDA refuses `nanmedian` in deterministic mode, and torch 2.6 cannot compile `nanquantile`.
    """
    counts = (~values.isnan()).sum(0, keepdim=True)
    return values.sort(0).values.gather(0, (counts - 1).clamp_min(0) // 2)  # NaN sorts last.
