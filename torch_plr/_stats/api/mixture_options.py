"""Read and check the options that `fit_mixture` and `compare_mixtures` share."""

from numbers import Integral
from typing import Any

from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.models.choices import check_structure_name
from torch_plr._stats.models.structures import Structure, named


def read_structure(name: Any) -> Structure:
    check_structure_name(name, takes_partial=False)
    return named(name)


def read_n_groups(n_groups: Any) -> int:
    if not isinstance(n_groups, Integral) or isinstance(n_groups, bool) or int(n_groups) < 1:
        got = n_groups if isinstance(n_groups, str | float | int) else type(n_groups).__name__
        raise ValueError(
            f"Expected n_groups to be a whole number from 1. Got {got!r}. Labels go in groups=, "
            "and compare_mixtures tries several numbers."
        )
    return int(n_groups)


def why_impossible(data: MixtureData, k: int) -> str | None:
    """Say why these rows and labels cannot make `k` groups, or return None if they can."""
    if k < len(data.labels):
        return (
            f"groups holds {len(data.labels)} labels, {list(data.labels)}, but n_groups is {k}. "
            "Raise it, and mark unlabelled rows with None or NaN."
        )
    if k > len(data.labels) and data.is_labelled:
        return f"Every row is labelled, so there are {len(data.labels)} groups and not {k}."
    n_rows = max(data.sample.counts[0], data.sample.moments.sizes[0])  # By count, or by weight.
    if k >= n_rows:
        return f"{n_rows:g} rows cannot make {k} groups. Use fewer groups."
    return None
