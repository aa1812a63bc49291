"""P-values from data sets that are drawn under the null."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference import draws
from torch_plr._stats.inference.null_statistics import null_statistics
from torch_plr._stats.inference.refits import failed_resamples
from torch_plr._stats.inference.reliability import reliability, unexplained_kurtosis
from torch_plr._stats.inference.skewness import is_skewed
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import check_seed, seeded
from torch_plr._stats.tolerances import SAME_LOSS

# Between those of samples from a t(6), where simulated levels hold, and a t(3), where they do not.
_MOST_KURTOSIS_ALLOWED_FOR = 1.5


class Resampling(NamedTuple):
    """If it `chooses`, partial models take their best components anew in each resample."""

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
    """For alternatives of one family, which share their data sets."""
    count, small, larger = (
        resampling.resamples or 0,
        null.fitted,
        [each.fitted for each in alternatives],
    )
    sample = draws.unweighted(null.rows) if null.rows and null.rows.processes.is_alone else None

    def batches() -> Iterator[draws.Draws]:
        for batch in scheme.batches(count):
            yield batch
            resampling.on_resamples(len(batch.means))

    with seeded(resampling.seed):
        scheme, basis = _scheme(small, larger[0], sample)
        found = null_statistics(small, larger, batches(), resampling.chooses)
    seems_skewed = basis == "ellipses" and sample is not None and is_skewed(sample, small.estimate)
    results = []
    for alternative, values in zip(alternatives, found, strict=True):
        observed = 2 * (alternative.log_likelihood - null.log_likelihood)
        n_as_large = count - int((values < observed - SAME_LOSS).sum())
        caveats = []
        if (n_failed := int(values.isnan().sum())) > 0.01 * count:
            caveats.append(
                f"{failed_resamples(n_failed, count)}. They count in favour of the null, so the "
                "resampled p-value is too large."
            )
        verdict = reliability(null.fitted, alternative.fitted)
        if basis == "family" and not verdict.is_sound and verdict.has_heavy_tails:
            caveats.append(
                "The data have heavy tails, which a parametric bootstrap does not allow for, so "
                "the resampled p-value is too small. Fit again from the rows on one process, or "
                'use family="student-t".'
            )
        if seems_skewed:
            caveats.append(
                "The data are skewed, but the resampling assumes elliptical groups, so it can "
                "reject a true null 10 to 15% of the time at the 5% level. Transform the columns "
                "towards symmetry, for example by taking logarithms."
            )
        if basis == "ellipses" and unexplained_kurtosis(small) > _MOST_KURTOSIS_ALLOWED_FOR:
            caveats.append(
                "The tails are so heavy that even the resampled test can reject a true null more "
                'than 10% of the time at the 5% level. Use family="student-t".'
            )
        results.append(Resampled((1 + n_as_large) / (1 + count), scheme.method, tuple(caveats)))
    return results


def _scheme(
    small: Fitted, large: Fitted, sample: Sample | None
) -> tuple[draws.Scheme, Literal["exchangeability", "ellipses", "family"]]:
    """The way to draw, and what it assumes."""
    is_normal, structure = isinstance(small.family, Normal), small.structure
    # If the families differ, the null says what the tails are.
    if sample is not None and is_same_family(small.family, large.family):
        if (
            is_normal
            and structure.code in ("EII", "EEI", "EEE")
            and sample.is_complete
            and _only_frees_groups(structure, large.structure)
        ):
            return draws.permuted(sample), "exchangeability"
        if is_normal or structure.volume == "V":
            # Fixed distances would hold each group's volume still, which the null does not.
            replaces = structure.volume == "E"
            return draws.redirected(sample, small.family, small.estimate, replaces), "ellipses"
    moments, needs_rows = (
        (small if sample is None else sample).moments,
        not isinstance(large.family, Normal),
    )
    return draws.parametric(moments, small.family, small.estimate, needs_rows, sample), "family"


def _only_frees_groups(small: Structure, large: Structure) -> bool:
    """Whether the alternative keeps each Identity of the null, which permuting cannot impose."""
    return all(b == "I" for a, b in zip(small.code, large.code, strict=True) if a == "I")
