"""What a structure needs of the data, so that its likelihood has one bounded maximum."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from torch_plr._stats.data.coverage import describe_unseen
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.reports import Counts
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.singularity import check_regular, check_sizes, check_variances
from torch_plr._stats.models.structures import Structure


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
        check_sizes(counts)


def check_moments(
    structure: Structure,
    moments: Moments,
    eps: Tensor | float,
    shrinkage: float,
    counts: Sequence[float] | None = None,
) -> None:
    """Raise if the covariances are too singular for the structure.

    `eps` is the precision of the data. `counts` are the groups' numbers of rows, where their sizes
    are sums of weights.
    """
    if not structure.is_diagonal:
        return check_regular(moments, eps, shrinkage, counts)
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


def check_sample(structure: Structure, sample: Sample, shrinkage: float) -> None:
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
        lambda: check_moments(structure, moments, sample.eps, shrinkage, sample.counts)
    )


def pairs_needed(structure: Structure) -> Literal["none", "pooled", "each"]:
    """Say where each pair of columns must be seen together: nowhere, in some group, or in each."""
    if structure.is_diagonal:
        return "none"
    return "pooled" if structure.orientation == "E" else "each"
