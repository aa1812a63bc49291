"""Likelihood-ratio tests between nested fits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import Proportional
from torch_plr._stats.models.student import StudentT
from torch_plr._stats.results.chi_square import chi_bar_upper_tail, upper_tail
from torch_plr._stats.results.fitted import SHRINKAGE_REASON, Fitted
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Table

# A statistic this far below zero is still the rounding of two equal maxima.
_SLACK = 1e-5


class LikelihoodRatioTest(NamedTuple):
    """`p_value` is from the chi-square distribution, as in the paper.

    That is conservative when the null is normal and the alternative is not, because the normal
    lies on the boundary. `chi_bar_p_value` allows for this, and otherwise equals `p_value`. It is
    None for a Student t with equal matrices, where the groups' shapes are not independent.
    """

    statistic: float
    df: int
    p_value: float
    chi_bar_p_value: float | None


def likelihood_ratio_test(null: CPCResult, alternative: CPCResult) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it, fitted to the same data.

    Structures nest as equal, proportional, CPC, partial CPC (by subsets of `common`) and
    unrelated. The normal family nests in the leptokurtic and the Student t. Other pairs, and fits
    that used shrinkage or did not converge, are refused.

    Example:
        >>> import torch
        >>> from torch_plr import fit, likelihood_ratio_test
        >>> x, groups = torch.randn(100, 3), [0, 1] * 50
        >>> likelihood_ratio_test(fit(x, groups, family="normal"), fit(x, groups)).df
        2
    """
    if not isinstance(null, CPCResult) or not isinstance(alternative, CPCResult):
        raise TypeError("Expected two results of fit or fit_covariances, the smaller model first.")
    if reason := _why_not(null, alternative):
        raise ValueError(f"Cannot test these fits: {reason}.")
    small, large = null._fitted, alternative._fitted
    statistic = max(0.0, 2 * (alternative.log_likelihood - null.log_likelihood))
    df = large.n_parameters - small.n_parameters
    n_on_boundary = large.estimate.shapes.numel() - small.estimate.shapes.numel()
    shares_one_scale = not large.structure.contains(Proportional(), large.moments.d)
    chi_bar = None
    if not (isinstance(large.family, StudentT) and n_on_boundary > 1 and shares_one_scale):
        # At the boundary itself the statistic is zero but for rounding, and the tail jumps there.
        chi_bar = chi_bar_upper_tail(statistic if statistic > 1e-8 else 0.0, df, n_on_boundary)
    return LikelihoodRatioTest(statistic, df, float(upper_tail(statistic, df)), chi_bar)


def table_of_tests(
    title: str,
    fits: Mapping[str, CPCResult],
    pairs: Sequence[tuple[str, str]],
    fields: Sequence[str] = LikelihoodRatioTest._fields,
) -> Table:
    """The tests of those `pairs` that allow one, and notes on why the others do not."""
    tests, withheld = {}, dict[str, list[str]]()
    for null, alternative in pairs:
        if reason := _why_not(fits[null], fits[alternative]):
            withheld.setdefault(reason, []).append(f"{null} against {alternative}")
        else:
            tests[null, alternative] = likelihood_ratio_test(fits[null], fits[alternative])
    notes = [
        f"Withheld ({'all tests' if len(names) == len(pairs) else ', '.join(names)}): {why}."
        for why, names in withheld.items()
    ]
    columns = {field: [getattr(test, field) for test in tests.values()] for field in fields}
    return Table(title, ["null", "alternative"], list(tests), columns, notes)


def _why_not(null: CPCResult, alternative: CPCResult) -> str | None:
    small, large = null._fitted, alternative._fitted
    if small.shrinkage or large.shrinkage:
        return SHRINKAGE_REASON
    if not small.moments.describes_same_data(large.moments):
        return "they are fits to different data. Fit both to the same rows, columns and groups"
    if not _is_nested(small, large):
        cure = "Swap them" if _is_nested(large, small) else "Compare them by AIC or BIC"
        return (
            f"{null.family} ({small.structure}) is not nested in {alternative.family} "
            f"({large.structure}). {cure}"
        )
    if small.n_parameters == large.n_parameters:
        return "on these data they are the same model"
    if not (null.converged and alternative.converged):
        return "one did not converge. Continue it with start=result"
    slack = _SLACK + 1e-12 * abs(null.log_likelihood)
    if 2 * (alternative.log_likelihood - null.log_likelihood) < -slack:
        return "the larger model stopped below the smaller. Fit it again with start=the smaller"
    return None


def _is_nested(small: Fitted, large: Fitted) -> bool:
    from_normal = isinstance(small.family, Normal) and large.family._contains_normal
    return (from_normal or is_same_family(small.family, large.family)) and (
        large.structure.contains(small.structure, large.moments.d)
    )
