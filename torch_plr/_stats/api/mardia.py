"""Mardia's test of multivariate kurtosis."""

import math
from typing import Any, Literal

from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.models.starting_values import sample_kurtosis
from torch_plr._stats.models.structures import UNRELATED
from torch_plr._stats.results.table import Table


def mardia_test(
    x: Any, groups: Any = None, *, missing: Literal["raise", "drop"] = "raise", rank: Rank = None
) -> Table:
    """Test in each group whether the kurtosis is that of a normal distribution.

    The excess kurtosis is the mean of the squared Mahalanobis distances squared, less d(d + 2),
    with the covariance divided by n. Over its large-sample standard deviation, sqrt(8d(d + 2) / n),
    it is z. The p-value is two-sided. The arguments are those of `fit`, but gaps cannot be
    marginalised: the statistic needs whole rows.

    Returns:
        A table whose attributes `n`, `excess_kurtosis`, `z` and `p_value` are dicts by group.

    Example:
        >>> from torch_plr import mardia_test
        >>> round(mardia_test([[-1.0], [1.0]] * 12).excess_kurtosis[0], 9)
        -2.0
    """
    sample = read_sample(x, groups, missing=missing, rank=rank)
    if not sample.is_complete:
        raise ValueError('Mardia\'s test needs rows without gaps. Pass missing="drop".')
    check_sample(UNRELATED, sample, 0.0)
    moments, d = sample.moments, sample.moments.d
    excess = sample_kurtosis(sample, moments)
    z = (excess * (moments.weights / (8 * d * (d + 2))).sqrt()).tolist()
    columns: dict[str, Any] = {
        "n": moments.sizes,
        "excess_kurtosis": excess.tolist(),
        "z": z,
        "p_value": [math.erfc(abs(value) / math.sqrt(2)) for value in z],
    }
    return Table("Mardia's kurtosis test", ["group"], moments.groups, columns)
