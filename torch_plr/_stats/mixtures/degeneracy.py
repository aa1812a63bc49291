"""Tell a maximum of a mixture from a start that is on its way to an infinite likelihood."""

from torch import Tensor

from torch_plr._stats.models.structures import Structure

# How many times narrower than all the rows, in variance, a group may be in some direction. Only
# tied values or duplicates go further.
_NARROWEST = 1e11
# A small group finds some direction in which its rows happen to be almost flat. It may be only
# so many times narrower there than the groups are on average.
_SMALL_ROWS_A_VARIABLE, _NARROWEST_IF_SMALL = 3, 1e4
# A group's rows are a sum of probabilities.
_SLACK = 0.1


def fewest_rows(structure: Structure, d: int, k: int, n_rows: float, is_shrunk: bool) -> int:
    """Groups that share their shape could do with fewer than d + 2, and may where rows are scarce.

    Otherwise they would give an outlier a group, and end above any sound fit of a larger model.
    """
    if is_shrunk or k == 1:
        return 1
    least = 1 if structure.ties_scale else 3 if structure.ties_shape else d + 2
    return max(least, min(d + 2, int(n_rows / (3 * k))))


def is_collapsed(
    structure: Structure,
    n_rows: int,
    counts: Tensor,
    whiteners: Tensor,
    pooled: Tensor,
    overall: Tensor,
    is_shrunk: bool,
) -> Tensor:
    """For a batch, whose groups have the mean matrix `pooled` and all the rows `overall`."""
    d, k = whiteners.shape[-1], counts.shape[-1]
    precisions = whiteners @ whiteners.mT
    is_sound = counts >= fewest_rows(structure, d, k, n_rows, is_shrunk) - _SLACK
    is_sound &= (precisions * overall).sum((-2, -1)) < _NARROWEST
    if not is_shrunk:
        is_wide = (precisions * pooled.unsqueeze(-3)).sum((-2, -1)) < _NARROWEST_IF_SMALL
        is_sound &= is_wide | (counts >= _SMALL_ROWS_A_VARIABLE * (d + 1))
    return ~is_sound.all(-1)
