"""Sum the rows of all processes into the groups' means and covariances."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import seen_together
from torch_plr._stats.data.diagonal import diagonal_of, products
from torch_plr._stats.data.moments import outer
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.rows import Piece, Rows


def sum_moments(
    blocks: Sequence[Rows], totals: Tensor, processes: Processes, has_gaps: bool, is_diagonal: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Compute the means, (k, d), the covariances, (k, d, d), and `Sample.pair_weights`.

    `totals`, (k,), holds each group's weight N over all processes, which must all call this. A
    first pass finds a rough mean c. The second corrects it, so that a large offset costs no digits:

        s = sum w (x - c) / N,    mean = c + s,    covariance = sum w (x - c)(x - c)' / N - s s'.

    If it `has_gaps`, each column has its own N. The means and variances are then those of what was
    seen, and the correlations are those with the gaps set to the mean. If it `is_diagonal`, the
    matrices are only their diagonals, (k, 1, d).
    """
    k, d = len(blocks), blocks[0].values.shape[0]
    pair_weights = None
    seen = totals.unsqueeze(-1).expand(k, d)
    if has_gaps:
        pair_weights = processes.sum(lambda: _weights_of_pairs(blocks, totals, is_diagonal))
        seen = diagonal_of(pair_weights)
    seen = seen.clamp_min(1e-300)

    origin = totals.new_zeros(k, d)
    rough_means = processes.sum(lambda: _sums(blocks, origin)) / seen
    sums_and_squares = processes.sum(lambda: _sums_and_squares(blocks, rough_means, is_diagonal))
    shift, squares = sums_and_squares[:, 0] / seen, sums_and_squares[:, 1:]

    if is_diagonal:
        covariances = (squares.squeeze(1) / seen - shift * shift).unsqueeze(1)
    else:
        divisors = outer(seen.sqrt()) if has_gaps else seen[:, :1, None]
        covariances = (squares + squares.mT) / 2 / divisors - outer(shift)
    return rough_means + shift, covariances, pair_weights


def _weights_of_pairs(blocks: Sequence[Rows], totals: Tensor, is_diagonal: bool) -> Tensor:
    """Add up the weight of this process's rows that have each pair of columns, (k, d, d)."""
    k, d = len(blocks), blocks[0].values.shape[0]
    pair_weights = totals.new_zeros(k, 1 if is_diagonal else d, d)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(d):
            pair_weights[group] += seen_together(piece, piece.weights, is_diagonal)
    return pair_weights


def _sums(blocks: Sequence[Rows], centres: Tensor) -> Tensor:
    """Add up w (x - c) over this process's rows, (k, d)."""
    sums = torch.zeros_like(centres)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(centres.shape[-1]):
            _, weighted = _deviations(piece, centres[group])
            sums[group] += weighted.sum(1)
    return sums


def _sums_and_squares(blocks: Sequence[Rows], centres: Tensor, is_diagonal: bool) -> Tensor:
    """Add up w (x - c), with w (x - c)(x - c)' below it, as one message of (k, 1 + d, d)."""
    k, d = centres.shape
    sums = centres.new_zeros(k, 1, d)
    squares = centres.new_zeros(k, 1 if is_diagonal else d, d)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(d):
            centred, weighted = _deviations(piece, centres[group])
            sums[group] += weighted.sum(1)
            squares[group] += products(weighted, centred, is_diagonal)
    return torch.cat([sums, squares], 1)


def _deviations(piece: Piece, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Return x - c and w (x - c), both (d, m) in float64, with zero in the gaps."""
    centred = piece.values - centre.unsqueeze(-1)
    if piece.gaps is not None:
        centred.scatter_(0, piece.gaps, 0)
    return centred, centred if piece.weights is None else centred * piece.weights
