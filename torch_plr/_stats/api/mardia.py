"""Mardia's test of multivariate kurtosis."""

import math
from functools import partial
from typing import Any, Literal

from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank, subspace_caveats
from torch_plr._stats.models.requirements import check_sample, needs_covariances
from torch_plr._stats.models.starting_values import sample_kurtosis
from torch_plr._stats.models.structures import UNRELATED
from torch_plr._stats.results.table import Table


def mardia_test(
    x: Any, groups: Any = None, *, missing: Literal["raise", "drop"] = "raise", rank: Rank = None
) -> Table:
    """Test in each group whether the multivariate kurtosis is that of a normal distribution.

    For a group of n rows and d variables, let D be each row's Mahalanobis distance from the mean,
    under the covariance matrix that is divided by n. Mardia's excess kurtosis is
    ``mean(D**4) - d(d + 2)``, and is positive for heavy tails. Dividing it by its large-sample
    standard deviation, ``sqrt(8d(d + 2) / n)``, gives z. The p-value is two-sided, from the
    standard normal distribution.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        groups: A hashable label for each row, the name of a column of `x` or a list of such names,
            or None for one group, as in `fit`.
        missing: Whether missing values ``"raise"`` an error, or ``"drop"`` their rows. They cannot
            be marginalised, because the statistic needs whole rows.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`.

    Returns:
        A table with a row for each group, and the columns ``n``, ``excess_kurtosis``, ``z`` and
        ``p_value``. The table prints, displays in a notebook, and converts to a data frame with
        ``to_pandas()``. Each column is also an attribute that holds a dict by row label.

    Raises:
        ValueError: If an option is invalid, if the data cannot be read or have missing values that
            are not dropped, or if a group is too small or singular.

    Example:
        >>> from torch_plr import mardia_test
        >>> round(mardia_test([[-1.0], [1.0]] * 12).excess_kurtosis[0], 9)
        -2.0
    """
    needs = partial(needs_covariances, [UNRELATED], 0.0)
    sample = read_sample(x, groups, missing=missing, rank=rank, needs_covariances=needs)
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
    return Table(
        "Mardia's kurtosis test", ["group"], moments.groups, columns, subspace_caveats(moments)
    )
