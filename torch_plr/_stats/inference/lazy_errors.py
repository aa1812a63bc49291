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


class LazyErrors:
    """`compute` is None if the rows that it would need are gone."""

    def __init__(
        self, fitted: Fitted, compute: Callable[[], StandardErrors] | None, is_cheap: bool
    ) -> None:
        self._fitted, self._compute, self._is_cheap = fitted, compute, is_cheap
        self.known: StandardErrors | None = None

    def why_not(self) -> str | None:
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
        if self.known is None and self._compute is not None and not self.why_not():
            self.known = self._compute()
        if self.known is None:
            raise ValueError(f"Standard errors are withheld: {self.why_not()}.")
        return self.known

    def ready(self) -> StandardErrors | None:
        """The standard errors, or None if computing them would be slow or need other ranks."""
        return self.get() if self._is_cheap and not self.why_not() else self.known


def _is_little_work(fitted: Fitted, n_rows: float) -> bool:
    work = fitted.n_parameters * n_rows * (fitted.moments.d + 10)
    return fitted.n_parameters <= _FEW_PARAMETERS and work <= _LITTLE_WORK


def errors_of(fitted: Fitted, sample: Sample | None) -> LazyErrors:
    if uncertainty.has_formulas(fitted):
        return LazyErrors(fitted, partial(uncertainty.by_formulas, fitted), True)
    if fitted.needs_only_moments:
        return LazyErrors(fitted, partial(_from_moments, fitted), _is_little_work(fitted, 0))
    if sample is None:
        return LazyErrors(fitted, None, False)
    n_rows = (
        sum(sample.counts)
        * (fitted.moments.k if sample.is_pooled else 1)
        * (1 if sample.is_complete else 4)
    )
    is_cheap = sample.processes.is_alone and _is_little_work(fitted, n_rows)
    return LazyErrors(fitted, partial(_from_rows, fitted, sample), is_cheap)


def _from_moments(fitted: Fitted) -> StandardErrors:
    moments = fitted.moments
    axes = pooled_axes(fitted.structure, moments.covariances, moments.weights)
    return by_observed_information(fitted, Likelihood(moment_sums(moments, axes)))


def _from_rows(fitted: Fitted, sample: Sample) -> StandardErrors:
    return sample.processes.lead(
        partial(row_sums, sample.blocks, fitted.family),
        lambda sums: by_observed_information(fitted, Likelihood(sums)),
    )
