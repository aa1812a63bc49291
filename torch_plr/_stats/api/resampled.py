"""P-values from data sets that are drawn under the null."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference import draws
from torch_plr._stats.inference.null_statistics import null_statistics
from torch_plr._stats.inference.refits import failed_resamples
from torch_plr._stats.inference.reliability import reliability, unexplained_kurtosis
from torch_plr._stats.inference.skewness import is_skewed
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import check_seed, seeded
from torch_plr._stats.tolerances import SAME_LOSS

# Between those of samples from a t(6), where simulated levels hold, and a t(3), where they do not.
_MOST_KURTOSIS_ALLOWED_FOR = 1.5

# What a way of drawing data sets takes for granted: that rows may change groups, that each group
# is elliptical, or that it follows the null's family.
_Assumption = Literal["exchangeability", "ellipses", "family"]


class Resampling(NamedTuple):
    """The options of a resampled test. With `resamples=None`, nothing is drawn.

    If it `chooses`, partial models take their best components anew in each resample.
    `on_resamples` is told the size of each batch that has been fitted.
    """

    resamples: int | None = None
    seed: int | None = 0
    chooses: bool = False
    on_resamples: Callable[[int], object] = lambda _: None

    def checked(self) -> "Resampling":
        if self.resamples is not None:
            draws.check_resamples(self.resamples)
        check_seed(self.seed)
        return self


class Resampled(NamedTuple):
    p_value: float
    method: str
    caveats: tuple[str, ...]


def resampled(
    null: CPCResult, alternatives: Sequence[CPCResult], resampling: Resampling
) -> list[Resampled]:
    """Test `null` against alternatives of one family, on the same data sets drawn under it.

    With m of n resampled statistics as large as the observed one, the p-value is (1 + m) / (1 + n).
    A resample whose fit failed counts among the m.
    """
    count, small = resampling.resamples or 0, null._fitted
    larger = [each._fitted for each in alternatives]
    sample = None
    if null._sample and null._sample.processes.is_alone:
        sample = draws.unweighted(null._sample)

    with seeded(resampling.seed):
        scheme, assumption = _choose_scheme(small, larger[0], sample)
        batches = _with_progress(scheme.batches(count), resampling.on_resamples)
        statistics = null_statistics(small, larger, batches, resampling.chooses)

    on_ellipses = []
    if assumption == "ellipses" and sample is not None:
        on_ellipses = _caveats_on_ellipses(small, sample)
    results = []
    for large, values in zip(larger, statistics, strict=True):
        observed = 2 * (large.log_likelihood - small.log_likelihood)
        caveats = caveat_on_failures(values, count) + on_ellipses
        if assumption == "family":
            caveats += _caveat_on_family(small, large)
        results.append(
            Resampled(p_value_of(observed, values, count), scheme.method, tuple(caveats))
        )
    return results


def _choose_scheme(
    small: Fitted, large: Fitted, sample: Sample | None
) -> tuple[draws.Scheme, _Assumption]:
    """Choose the way to draw data sets that assumes least, and say what it does assume."""
    is_normal, structure = small.family._is_normal, small.structure
    # If the families differ, the null says what the tails are, and they cannot be the rows' own.
    if sample is not None and is_same_family(small.family, large.family):
        has_equal_matrices = structure.code in ("EII", "EEI", "EEE")
        if (
            is_normal
            and has_equal_matrices
            and sample.is_complete
            and _only_frees_groups(structure, large.structure)
        ):
            return draws.permuted(sample), "exchangeability"
        if is_normal or structure.volume == "V":
            # Fixed distances would hold each group's volume still, which the null does not.
            replaces = structure.volume == "E"
            return draws.redirected(sample, small.family, small.estimate, replaces), "ellipses"
    moments = small.moments if sample is None else sample.moments
    needs_rows = not large.family._is_normal
    return draws.parametric(moments, small.family, small.estimate, needs_rows, sample), "family"


def _only_frees_groups(small: Structure, large: Structure) -> bool:
    """Whether the alternative keeps each Identity of the null, which permuting cannot impose."""
    return all(b == "I" for a, b in zip(small.code, large.code, strict=True) if a == "I")


def _with_progress(
    batches: Iterable[draws.Draws], on_resamples: Callable[[int], object]
) -> Iterator[draws.Draws]:
    for batch in batches:
        yield batch
        on_resamples(len(batch.means))


def p_value_of(observed: float, statistics: Tensor, count: int) -> float:
    """Count the data among `count` resamples, and any that failed as reaching the `observed`."""
    n_as_large = count - int((statistics < observed - SAME_LOSS).sum())
    return (1 + n_as_large) / (1 + count)


def caveat_on_failures(statistics: Tensor, count: int) -> list[str]:
    n_failed = int(statistics.isnan().sum())
    if n_failed <= 0.01 * count:
        return []
    return [
        f"{failed_resamples(n_failed, count)}. They count in favour of the null, so the "
        "resampled p-value is too large."
    ]


def _caveat_on_family(small: Fitted, large: Fitted) -> list[str]:
    verdict = reliability(small, large)
    if verdict.is_sound or not verdict.has_heavy_tails:
        return []
    return [
        "The data have heavy tails, which a parametric bootstrap does not allow for, so "
        "the resampled p-value is too small. Fit again from the rows on one process, or "
        'use family="student-t".'
    ]


def _caveats_on_ellipses(small: Fitted, sample: Sample) -> list[str]:
    caveats = []
    if is_skewed(sample, small.estimate):
        caveats.append(
            "The data are skewed, but the resampling assumes elliptical groups, so it can "
            "reject a true null too often. Transform the columns towards symmetry, for example by "
            "taking logarithms."
        )
    if unexplained_kurtosis(small) > _MOST_KURTOSIS_ALLOWED_FOR:
        caveats.append(
            "The tails are so heavy that even the resampled test can reject a true null more "
            'than 10% of the time at the 5% level. Use family="student-t".'
        )
    return caveats
