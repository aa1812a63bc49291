"""P-values from data sets that are drawn under the null."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch_plr._stats.inference import draws
from torch_plr._stats.inference.null_statistics import Model, null_statistics
from torch_plr._stats.inference.reliability import reliability, unexplained_kurtosis
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.family import Normal
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.seeding import check_seed, seeded

# Statistics this close are equal, but for the tolerance of the resamples' fits.
_TIE = 1e-4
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
    count, moments = resampling.resamples or 0, null.fitted.moments
    small, larger = _model(null), [_model(each) for each in alternatives]

    def batches() -> Iterator[draws.Draws]:
        for batch in scheme.batches(count):
            yield batch
            resampling.on_resamples(len(batch.means))

    with seeded(resampling.seed):
        scheme, uses_rows = _scheme(null, alternatives[0])
        found = null_statistics(small, larger, moments, batches(), resampling.chooses)
    results = []
    for alternative, values in zip(alternatives, found, strict=True):
        observed = 2 * (alternative.log_likelihood - null.log_likelihood)
        n_as_large = count - int((values < observed - _TIE).sum())
        caveats = []
        if (n_failed := int(values.isnan().sum())) > 0.01 * count:
            caveats.append(
                f"{n_failed} of {count} resamples were singular, as happens with many tied rows. "
                "They count in favour of the null, so the resampled p-value is too large."
            )
        verdict = reliability(null.fitted, alternative.fitted)
        if not uses_rows and not verdict.is_sound and verdict.has_heavy_tails:
            caveats.append(
                "The data have heavy tails, which a parametric bootstrap does not allow for, so "
                "the resampled p-value is too small. Fit again from the rows on one process, or "
                'use family="student-t".'
            )
        is_exact = null.fitted.structure.ties_scale
        if (
            uses_rows
            and not is_exact
            and unexplained_kurtosis(null.fitted) > _MOST_KURTOSIS_ALLOWED_FOR
        ):
            caveats.append(
                "The tails are so heavy that even the resampled test can reject a true null more "
                'than 10% of the time at the 5% level. Use family="student-t".'
            )
        results.append(Resampled((1 + n_as_large) / (1 + count), scheme.method, tuple(caveats)))
    return results


def _model(result: CPCResult) -> Model:
    fitted = result.fitted
    return Model(fitted.family, fitted.structure, fitted.estimate, fitted.outcome.n_distinct_starts)


def _scheme(null: CPCResult, alternative: CPCResult) -> tuple[draws.Scheme, bool]:
    """The way to draw, and whether it keeps the rows' tails."""
    small, large = null.fitted, alternative.fitted
    is_normal = isinstance(small.family, Normal)
    sample = null.rows if null.rows and null.rows.ranks.is_alone else None
    # If the families differ, the null says what the tails are.
    if sample is not None and is_same_family(small.family, large.family):
        if not small.structure.ties_scale:
            return draws.redirected(sample, small.family, small.estimate, replaces=False), True
        if is_normal:
            return draws.permuted(sample), True
    needs_rows = not isinstance(large.family, Normal)
    return draws.parametric(small.moments, small.family, small.estimate, needs_rows), False
