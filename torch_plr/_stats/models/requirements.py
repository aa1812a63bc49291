"""What a structure needs of the data, so that its likelihood has one bounded maximum."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import describe_unseen
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.reports import Counts
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.singularity import (
    check_pooled,
    check_regular,
    check_sizes,
    check_variances,
    ranks_of,
)
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.tolerances import RELATIVE_ROUNDING


def needs_covariances(structures: Sequence[Structure], shrinkage: float, counts: Counts) -> bool:
    """Tell whether any structure that the counts allow needs more of the rows than variances.

    If they allow none, this raises the first one's error.
    """
    allowed, errors = [], []
    for structure in structures:
        try:
            _check_counts(structure, shrinkage, counts)
        except ValueError as error:
            errors.append(error)
        else:
            allowed.append(structure)
    if not allowed:
        raise errors[0]
    return not all(structure.is_diagonal for structure in allowed)


def _check_counts(structure: Structure, shrinkage: float, counts: Counts) -> None:
    """Raise if the groups have too few rows for the structure, whatever their values."""
    for group, count in zip(counts.groups, counts.rows, strict=True):
        if not count:
            raise ValueError(
                f"Every row of group {group!r} was dropped for its missing values. Leave the "
                'group out, or use missing="marginalize" if its rows hold something.'
            )
    if sum(counts.rows) == len(counts.groups) > 1:
        raise ValueError(
            f"The {len(counts.groups)} rows each have a label of their own, so nothing varies "
            "within a group. Pass labels that rows share, and not identifiers."
        )
    if not (structure.is_diagonal or shrinkage):
        check_sizes(counts, _least_rank(structure, len(counts.groups), counts.d) + 1)


def _least_rank(structure: Structure, k: int, d: int) -> int:
    """Return the rank that each group's covariance needs for the parts that are the group's own.

    A shape would collapse in any flat direction. Axes are arbitrary in a flat plane, and a volume
    needs some spread.
    """
    if structure.shape == "V" or k == 1:
        return d
    return max(d - 1 if structure.orientation == "V" else 0, int(structure.volume == "V"))


def check_moments(
    structure: Structure,
    moments: Moments,
    eps: Tensor | float,
    shrinkage: float,
    counts: Sequence[float] | None = None,
    family: Family = NORMAL,
) -> None:
    """Raise if the covariances are too singular for the structure.

    `eps` is the precision of the data. `counts` are the groups' numbers of rows, where their sizes
    are sums of weights.
    """
    if not structure.is_diagonal:
        of_groups = Counts(moments.groups, counts or moments.sizes, moments.d)
        if shrinkage or not _is_pooling_enough(structure, family, moments, eps, of_groups):
            check_regular(moments, eps, shrinkage, counts)
        return None
    if moments.subspace is not None and structure.shape != "I":
        raise ValueError(
            f"rank= cannot go with structure={structure.name!r}, whose components are the columns "
            "themselves. Leave it out: a diagonal structure takes singular data as they are."
        )
    return check_variances(
        moments,
        eps,
        shrinkage,
        by_group=structure.volume == "V",
        by_column=structure.shape != "I",
        by_both=structure.shape == "V",
    )


def _is_pooling_enough(
    structure: Structure, family: Family, moments: Moments, eps: Tensor | float, counts: Counts
) -> bool:
    """Tell whether a maximum exists even if some groups are singular. Raise if their pool is.

    Equal matrices with normal tails need nothing more. Otherwise the shared shape must not gain by
    collapsing on the rows that lie in a subspace.
    """
    d, least = moments.d, _least_rank(structure, moments.k, moments.d)
    if least == d:
        return False
    check_sizes(counts, least + 1)
    check_pooled(moments, eps)
    is_equal, has_light_tails = structure.code == "EEE", family._has_light_tails
    if is_equal and has_light_tails:
        return True
    # Gaps hide the ranks, and heavy tails let a small group's own parts close in on a few rows.
    if moments.has_gaps or not (is_equal or has_light_tails):
        return False
    rows = moments.weights.new_tensor(counts.rows)
    ranks = ranks_of(moments, eps).minimum(rows - 1)
    if ranks.min() < least:
        return False
    if structure.volume == "E" and has_light_tails:  # Each eigenvalue is pooled over the groups.
        return bool(ranks.max() == d)

    # For a t with v degrees of freedom, a subspace of dimension q must hold less than the
    # share (v + q) / (v + d) of the weight. Free volumes act as v = 0, and the heaviest tails as
    # v = 1, where any q + 1 rows of a group count too. At worst, flat groups share their subspace.
    v, q = int(not has_light_tails), torch.arange(d, device=rows.device).to(rows)
    within = torch.where(ranks.unsqueeze(-1) <= q, 1, v * (q + 1) / rows.unsqueeze(-1))
    shares = moments.pool(within)
    return bool(((shares == 0) | (shares < (v + q) / (v + d) - RELATIVE_ROUNDING)).all())


def check_sample(
    structure: Structure, sample: Sample, shrinkage: float, family: Family = NORMAL
) -> None:
    """Raise if rows are too few, the gaps hide something needed, or the moments are singular.

    Every process must call this.
    """
    moments = sample.moments
    _check_counts(structure, shrinkage, Counts(moments.groups, sample.counts, moments.d))
    if sample.pair_weights is not None:
        pairs = pairs_needed(structure)
        if fault := describe_unseen(sample.pair_weights, moments.groups, moments.columns, pairs):
            raise ValueError(
                f"{fault} Drop a column or the group, or for two columns use a structure that "
                'shares more, down to "diagonal".'
            )
    sample.processes.gather(
        lambda: check_moments(structure, moments, sample.eps, shrinkage, sample.counts, family)
    )


def pairs_needed(structure: Structure) -> Literal["none", "pooled", "each"]:
    """Say where each pair of columns must be seen together: nowhere, in some group, or in each."""
    if structure.is_diagonal:
        return "none"
    return "pooled" if structure.orientation == "E" else "each"
