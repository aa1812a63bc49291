"""Likelihood-ratio tests between nested fits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch_plr._stats.api.resampled import Resampling, resampled
from torch_plr._stats.api.resampled_mixtures import resampled_mixtures, why_not_mixtures
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.data.subspace import subspace_caveats
from torch_plr._stats.inference.reliability import reliability
from torch_plr._stats.models.chi_square import chi_bar_upper_tail, upper_tail
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.structures import named
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Table
from torch_plr._stats.search.fitted import SHRINKAGE_REASON, Fitted
from torch_plr._stats.tolerances import SAME_LOSS
from torch_plr._stats.warning import warn

# A statistic this far below zero is still the rounding of two equal maxima.
_SLACK = SAME_LOSS / 10
_MOST_PAIRS_NAMED = 4  # In one note under a table.

# The names of a null and an alternative.
Pair = tuple[Any, Any]


class _Values(NamedTuple):
    statistic: float
    df: int
    p_value: float | None
    chi_bar_p_value: float | None


class LikelihoodRatioTest(_Values):
    """The outcome of `likelihood_ratio_test`.

    It is a named tuple that unpacks into ``statistic``, ``df``, ``p_value`` and
    ``chi_bar_p_value``. The other three values are attributes only.

    Attributes:
        statistic: Twice the alternative's gain in log-likelihood over the null.
        df: How many more parameters the alternative has than the null.
        p_value: The p-value from the chi-square distribution. It is conservative when the null is
            normal and the alternative is not, because the normal lies on the boundary of the larger
            family. It is None for mixtures, as is `chi_bar_p_value`.
        chi_bar_p_value: The p-value from the chi-bar-square distribution, which allows for that
            boundary, and otherwise equals `p_value`. It is None for a normal null against several
            Student t groups with equal volumes, whose shapes are not independent.
        resampled_p_value: ``(1 + m) / (1 + n)``, where m of the n resampled statistics are as large
            as the observed one. A resample whose fit failed counts among the m. It is None without
            resamples.
        method: How the resamples were drawn, in words, or None without resamples.
        notes: Whatever the test warned of, as a tuple of strings.

    Example:
        >>> from torch_plr import fit_covariances, likelihood_ratio_test
        >>> matrices, sizes = [[[2, 1], [1, 2]], [[6, 3], [3, 6]]], [50, 50]
        >>> equal = fit_covariances(matrices, sizes, structure="equal")
        >>> cpc = fit_covariances(matrices, sizes)
        >>> statistic, df, p_value, chi_bar_p_value = likelihood_ratio_test(equal, cpc)
        >>> round(statistic, 1), df, p_value < 0.001
        (28.2, 2, True)
    """

    resampled_p_value: float | None = None
    method: str | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if self.resampled_p_value is None:
            return super().__repr__()
        more = f"resampled_p_value={self.resampled_p_value!r}, method={self.method!r}"
        return f"{super().__repr__()[:-1]}, {more})"


def likelihood_ratio_test(
    null: CPCResult, alternative: CPCResult, *, resamples: int | None = None, seed: int | None = 0
) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it, fitted to the same data.

    The statistic is ``2 * (alternative.log_likelihood - null.log_likelihood)``. Both the family and
    the structure of the null must be the same as the alternative's, or nested in it:

    - The normal family is nested in the leptokurtic and in the Student t.
    - A structure is nested in another if each letter of its mclust code is, where I is nested in E,
      and E in V. So equal matrices are nested in proportional ones, those in CPC, and CPC in
      unrelated matrices.
    - Partial CPC lies between CPC and unrelated matrices. One partial model is nested in another if
      it shares all the components that the other does.

    The chi-square p-value is too small with few rows or heavy tails. The test warns where it
    estimates that it would reject a true null more than 10% of the time at the 5% level, and where
    a spherical null leaves the alternative's components unidentified. In those cases pass
    `resamples`, and use ``resampled_p_value``.

    Two mixtures, of which the alternative may have more groups, need `resamples`, and have no
    chi-square p-value. Data sets are drawn from the null, and both models are fitted to each by a
    brief search that splits the null's groups. The statistic is what that same search finds on your
    rows, so it may differ from that of the fits. Their rows may have no gaps or labels.

    Args:
        null: The smaller model, a result of `fit`, `fit_covariances` or `fit_mixture`.
        alternative: The larger model, fitted to the same rows or matrices.
        resamples: How many data sets to draw under the null for ``resampled_p_value``, such as 999.
            By default none are drawn. Where the null holds its rows and both fits are of one
            family, the data sets are usually made from those rows, which allows for heavy tails.
            Otherwise they are drawn from the fitted null.
        seed: The seed of the resamples. With None, they come from torch's global generator.

    Returns:
        A `LikelihoodRatioTest`, which unpacks into ``statistic``, ``df``, ``p_value`` and
        ``chi_bar_p_value``. It also has the attributes ``resampled_p_value``, ``method`` and
        ``notes``.

    Raises:
        TypeError: If `null` or `alternative` is not the result of a fit.
        ValueError: If the fits are to different data, are not nested or are the same model, if
            either used shrinkage or did not converge, or if the larger stopped below the smaller.
            Also if `resamples` or `seed` is invalid, or if resampling mixtures or data with gaps
            needs rows that the null no longer holds.

    Example:
        >>> import torch
        >>> from torch_plr import fit, likelihood_ratio_test
        >>> x, groups = torch.randn(100, 3), [0, 1] * 50
        >>> likelihood_ratio_test(fit(x, groups, family="normal"), fit(x, groups)).df
        2
    """
    if not isinstance(null, CPCResult) or not isinstance(alternative, CPCResult):
        raise TypeError("Expected two results of fits, the smaller model first.")
    resampling = Resampling(resamples, seed).checked()
    if reason := _why_not(null, alternative, resampling):
        raise ValueError(f"Cannot test these fits: {reason}.")
    if null._fitted.estimate.is_mixture:
        return _of_mixtures(null, alternative, resampling)
    (test,) = _tests(null, [alternative], resampling)
    verdict = reliability(null._fitted, alternative._fitted)
    if resamples is None and not verdict.is_sound:
        rate = "too often" if verdict.is_irregular else f"about {verdict.level:.0%} of the time"
        test.notes += (
            f"This p-value is too small: with {verdict.cause}, a test at 5% would reject a true "
            f"null {rate}. Pass resamples=999, and use resampled_p_value.",
        )
    if caveat := correlation_caveat(null._fitted.moments):
        test.notes += (caveat,)
    test.notes += tuple(subspace_caveats(null._fitted.moments))
    for note in test.notes:
        warn(note)
    test.notes += tuple(warn_if_not_counts(null._fitted.notes))
    return test


def _of_mixtures(
    null: CPCResult, alternative: CPCResult, resampling: Resampling
) -> LikelihoodRatioTest:
    statistic, found = resampled_mixtures(null, alternative, resampling)
    test = LikelihoodRatioTest(statistic, alternative.n_parameters - null.n_parameters, None, None)
    test.resampled_p_value, test.method, test.notes = found
    for note in test.notes:
        warn(note)
    return test


def _tests(
    null: CPCResult, alternatives: Sequence[CPCResult], resampling: Resampling
) -> list[LikelihoodRatioTest]:
    """Test one null against alternatives of one family, which share any resamples."""
    tests = [_by_chi_square(null._fitted, each._fitted) for each in alternatives]
    if resampling.resamples is not None:
        for test, found in zip(tests, resampled(null, alternatives, resampling), strict=True):
            test.resampled_p_value = found.p_value
            test.method = found.method
            test.notes = found.caveats
    return tests


def _by_chi_square(small: Fitted, large: Fitted) -> LikelihoodRatioTest:
    """Refer twice the gain in log-likelihood to the chi-square and chi-bar-square tails."""
    statistic = max(0.0, 2 * (large.log_likelihood - small.log_likelihood))
    df = large.n_parameters - small.n_parameters
    # A normal null puts each of the alternative's shape parameters on its lower bound.
    n_on_boundary = (
        large.estimate.shape_parameters.numel() - small.estimate.shape_parameters.numel()
    )
    shares_one_scale = large.structure.volume == "E"
    chi_bar = None
    if not (large.family._tails_change_variance and n_on_boundary > 1 and shares_one_scale):
        # At the boundary itself the statistic is zero but for rounding, and the tail jumps there.
        chi_bar = chi_bar_upper_tail(statistic if statistic > 1e-8 else 0.0, df, n_on_boundary)
    return LikelihoodRatioTest(statistic, df, float(upper_tail(statistic, df)), chi_bar)


class Tests:
    """The tests between `pairs` of named fits, for tables.

    A pair that cannot be tested gets a note that says why, where a single test would raise.
    """

    def __init__(
        self, fits: Mapping[Any, CPCResult], pairs: Sequence[Pair], resampling: Resampling
    ) -> None:
        self._fits, self._resamples = fits, resampling.resamples
        self._refusals = {
            (null, alternative): _why_not(fits[null], fits[alternative], resampling)
            for null, alternative in pairs
        }
        # By their null and their family, as those that have both in common share their resamples.
        alternatives: dict[tuple[str, str], list[str]] = {}
        for (null, alternative), refusal in self._refusals.items():
            if refusal is None:
                alternatives.setdefault((null, fits[alternative].family), []).append(alternative)
        self._tests: dict[Pair, LikelihoodRatioTest] = {}
        for (null, _), names in alternatives.items():
            tests = _tests(fits[null], [fits[name] for name in names], resampling)
            for name, test in zip(names, tests, strict=True):
                self._tests[null, name] = test

    def table(
        self, title: str, pairs: Sequence[Pair], fields: Sequence[str] = _Values._fields
    ) -> Table:
        """Tabulate some of the pairs. A note that holds for several of them is given once."""
        tests = {pair: self._tests[pair] for pair in pairs if pair in self._tests}
        pairs_by_note: dict[tuple[str, str], list[Pair]] = {}
        for pair in pairs:
            for note in self._notes_on(pair):
                pairs_by_note.setdefault(note, []).append(pair)
        notes = [
            f"{heading} ({_named(which, len(pairs))}): {text}."
            for (heading, text), which in pairs_by_note.items()
        ]
        notes += subspace_caveats(next(iter(self._fits.values()))._fitted.moments)
        if self._resamples is not None:
            fields = [*fields, "resampled_p_value"]
        columns = {field: [getattr(test, field) for test in tests.values()] for field in fields}
        return Table(title, ["null", "alternative"], list(tests), columns, notes)

    def _notes_on(self, pair: Pair) -> list[tuple[str, str]]:
        """Return the heading and the text of each note on one test."""
        if refusal := self._refusals[pair]:
            return [("Withheld", refusal)]
        if self._resamples is not None:
            test = self._tests[pair]
            caveats = [("Doubtful", note.removesuffix(".")) for note in test.notes]
            return [("Resampled", f"{self._resamples} data sets, by {test.method}"), *caveats]
        null, alternative = pair
        verdict = reliability(self._fits[null]._fitted, self._fits[alternative]._fitted)
        if verdict.is_sound:
            return []
        return [("Unreliable", f"p_value is too small with {verdict.cause}. Pass resamples=999")]


def _named(pairs: Sequence[Pair], n_in_table: int) -> str:
    """Say briefly which tests of a table these are."""
    if len(pairs) == n_in_table:
        return "all tests"
    names = [f"{null} against {other}" for null, other in pairs[:_MOST_PAIRS_NAMED]]
    if len(pairs) > _MOST_PAIRS_NAMED:
        names.append(f"and {len(pairs) - _MOST_PAIRS_NAMED} more")
    return ", ".join(names)


def _why_not(null: CPCResult, alternative: CPCResult, resampling: Resampling) -> str | None:
    """Say why these fits cannot be tested against each other, or return None if they can.

    Partial models whose components were chosen for their fit nest by the number that they share,
    whichever those are, so a resampling that `chooses` skips the check of nesting.
    """
    small, large = null._fitted, alternative._fitted
    are_mixtures = small.estimate.is_mixture or large.estimate.is_mixture
    if are_mixtures and (reason := why_not_mixtures(null, alternative, resampling)):
        return reason
    if small.shrinkage or large.shrinkage:
        return SHRINKAGE_REASON
    if not are_mixtures and not small.moments.describes_same_data(large.moments):
        return (
            "they are fits to different data. Fit both to the same rows, columns, groups and rank"
        )
    if not resampling.chooses and not is_nested(small, large):
        cure = "Swap them" if is_nested(large, small) else "Compare them by AIC or BIC"
        return (
            f"{null.family} ({small.structure}) is not nested in {alternative.family} "
            f"({large.structure}). {cure}"
        )
    if small.n_parameters == large.n_parameters:
        return "on these data they are the same model"
    if not (null.converged and alternative.converged):
        return "one did not converge. Continue it with start=result"
    slack = _SLACK + 1e-12 * abs(null.log_likelihood)
    if not are_mixtures and 2 * (alternative.log_likelihood - null.log_likelihood) < -slack:
        return "the larger model stopped below the smaller. Fit it again with start=the smaller"
    return None


def is_nested(small: Fitted, large: Fitted) -> bool:
    from_normal = small.family._is_normal and large.family.contains_normal
    is_family_nested = from_normal or is_same_family(small.family, large.family)
    # One group has no ties between groups, so only what its structure fixes counts.
    structure = small.structure
    if small.estimate.is_mixture and small.moments.k == 1:
        structure = named(structure.code.replace("V", "E"))
    return is_family_nested and large.structure.contains(structure, large.moments.d)
