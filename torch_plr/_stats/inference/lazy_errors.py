"""Standard errors that are computed when they are first wanted, and only once."""

from collections.abc import Callable
from functools import partial

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference import uncertainty
from torch_plr._stats.inference.observed_information import by_observed_information
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.estimate import pooled_axes
from torch_plr._stats.models.likelihood import Likelihood, moment_sums, row_sums
from torch_plr._stats.search.fitted import SHRINKAGE_REASON, Fitted

# Printing and saving compute standard errors unasked only up to about a second's work.
_FEW_PARAMETERS, _LITTLE_WORK = 400, 1e8
# With gaps, a row counts as so many complete ones.
_COST_OF_GAPS = 4


class LazyErrors:
    """A fit's standard errors, which are `known` once they have been computed or loaded.

    `compute` is None if the rows that it would need are gone. If it `is_cheap`, printing and saving
    may call it unasked.
    """

    def __init__(
        self, fitted: Fitted, compute: Callable[[], StandardErrors] | None, is_cheap: bool
    ) -> None:
        self._fitted, self._compute, self._is_cheap = fitted, compute, is_cheap
        self.known: StandardErrors | None = None

    def why_not(self) -> str | None:
        """Say why there can be no standard errors, or return None if there can."""
        if self._fitted.shrinkage:
            return SHRINKAGE_REASON
        if self._fitted.trouble is not None:
            return "the fit did not converge; continue it with start=result"
        if self.known is None and self._compute is None:
            return (
                "they need the rows, which a saved fit does not hold. Call standard_errors() "
                "before saving, or fit again with start=result"
            )
        return None

    def get(self) -> StandardErrors:
        """Return the standard errors whatever they cost, or raise with the reason for none."""
        if self.known is None and self._compute is not None and not self.why_not():
            self.known = self._compute()
        if self.known is None:
            raise ValueError(f"Standard errors are withheld: {self.why_not()}.")
        return self.known

    def ready(self) -> StandardErrors | None:
        """Return the standard errors if they are known or cheap, and otherwise None."""
        return self.get() if self._is_cheap and not self.why_not() else self.known


def _is_little_work(fitted: Fitted, n_rows: float) -> bool:
    work = fitted.n_parameters * n_rows * (fitted.moments.d + 10)
    return fitted.n_parameters <= _FEW_PARAMETERS and work <= _LITTLE_WORK


def errors_of(fitted: Fitted, sample: Sample | None) -> LazyErrors:
    """Choose how a fit's standard errors will be computed, without computing them yet."""
    if uncertainty.has_formulas(fitted):
        return LazyErrors(fitted, partial(uncertainty.by_formulas, fitted), is_cheap=True)
    if fitted.needs_only_moments:
        return LazyErrors(fitted, partial(_from_moments, fitted), _is_little_work(fitted, n_rows=0))
    if sample is None:
        return LazyErrors(fitted, None, is_cheap=False)
    n_rows = sum(sample.counts)
    if sample.is_pooled:  # A mixture evaluates each row in every group.
        n_rows *= fitted.moments.k
    if not sample.is_complete:
        n_rows *= _COST_OF_GAPS
    # Other processes would have to join in, which printing on one of them cannot ask for.
    is_cheap = sample.processes.is_alone and _is_little_work(fitted, n_rows)
    return LazyErrors(fitted, partial(_from_rows, fitted, sample), is_cheap)


def _from_moments(fitted: Fitted) -> StandardErrors:
    moments = fitted.moments
    axes = pooled_axes(fitted.structure, moments.covariances, moments.weights)
    return by_observed_information(fitted, Likelihood(moment_sums(moments, axes)))


def _from_rows(fitted: Fitted, sample: Sample) -> StandardErrors:
    """Compute the errors on the leading process, while every process adds up its own rows."""
    return sample.processes.lead(
        partial(row_sums, sample.blocks, fitted.family),
        lambda sums: by_observed_information(fitted, Likelihood(sums, noise=fitted.noise)),
    )
