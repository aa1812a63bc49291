"""The option `missing`, and whether the observed values can identify a model."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal, products
from torch_plr._stats.data.masks import first_true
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
    """Add up the `weights`, (..., m), of the rows that have each pair of columns, (..., d, d)."""
    seen = (~piece.values.isnan()).to(torch.float64)
    return products(seen if weights is None else seen * weights.unsqueeze(-2), seen, diagonal)


def describe_unseen(
    pair_weights: Tensor,
    groups: Sequence[Hashable],
    columns: Sequence[Hashable],
    pairs: Literal["none", "pooled", "each"],
    least: float = 0.0,
) -> str | None:
    """Describe the first column, or pair of columns, that is never seen. Return None if all are.

    `pair_weights`, (k, d, d), holds the weight of the rows that have each pair, and a weight of at
    most `least` counts as none. Every model needs each column in each group. It needs the `pairs`
    in "each" group, in the groups "pooled", or not at all.
    """
    if unseen_column := first_true(diagonal_of(pair_weights) <= least):
        group, column = unseen_column
        return (
            f"Column {columns[column]!r} is never seen in group {groups[group]!r}, so its mean "
            "there is not identified."
        )
    if pairs == "none" or is_diagonal(pair_weights):
        return None
    counts = pair_weights.sum(0, keepdim=True) if pairs == "pooled" else pair_weights
    if unseen_pair := first_true(counts <= least):
        group, first, second = unseen_pair
        where = f" in group {groups[group]!r}" if len(counts) > 1 else ""
        return (
            f"Columns {columns[first]!r} and {columns[second]!r} are never seen together{where}, "
            "so the data say nothing of their covariance."
        )
    return None
