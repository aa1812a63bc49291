"""The option `missing`, and whether the observed values can identify a model."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal, products
from torch_plr._stats.data.rows import Piece

Missing = Literal["raise", "drop", "marginalize"]


class Gaps(NamedTuple):
    """What a fit did about missing values: how many it marginalised, and the rows it dropped."""

    missing: str = "raise"
    n_marginalised: int = 0
    n_dropped: int = 0


def check_missing(missing: Any) -> None:
    if not isinstance(missing, str) or missing not in ("raise", "drop", "marginalize"):
        raise ValueError(
            f'Expected missing to be "raise", "drop" or "marginalize". Got {missing!r}.'
        )


def seen_together(piece: Piece, weights: Tensor | None, diagonal: bool) -> Tensor:
    """(..., d, d): the weight of the rows that have both columns, for `weights` (..., rows)."""
    seen = (~piece.values.isnan()).to(torch.float64)
    return products(seen if weights is None else seen * weights.unsqueeze(-2), seen, diagonal)


def unseen(
    together: Tensor,
    groups: Sequence[Hashable],
    columns: Sequence[Hashable],
    pairs: Literal["none", "pooled", "each"],
    least: float = 0.0,
) -> str | None:
    """A sentence on a column, or a pair of columns, that has no more weight than `least`.

    A model needs each column in each group. It needs `pairs` in each group, in some, or not at all.
    """
    for group, column in (diagonal_of(together) <= least).nonzero()[:1].tolist():
        return (
            f"Column {columns[column]!r} is never seen in group {groups[group]!r}, so its mean "
            "there is not identified."
        )
    if pairs == "none" or is_diagonal(together):
        return None
    counts = together.sum(0, keepdim=True) if pairs == "pooled" else together
    for group, first, second in (counts <= least).nonzero()[:1].tolist():
        where = f" in group {groups[group]!r}" if len(counts) > 1 else ""
        return (
            f"Columns {columns[first]!r} and {columns[second]!r} are never seen together{where}, "
            "so the data say nothing of their covariance."
        )
    return None
