"""What the summary of a fit says beside its estimates."""

from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.inference import uncertainty
from torch_plr._stats.inference.lazy_errors import LazyErrors
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.search.multistart import Outcome

_SAME_MAXIMUM = 1e-3
_MOST_SHOWN = 6


def starts_agree(outcome: Outcome) -> bool | None:
    ends = outcome.start_log_likelihoods
    if max(ends) - min(ends) >= _SAME_MAXIMUM:
        return False
    return True if outcome.n_distinct_starts > 1 else None


def notes_of(fitted: Fitted, lazy_errors: LazyErrors, compares_starts: bool = True) -> list[str]:
    moments, outcome, errors = fitted.moments, fitted.outcome, lazy_errors.ready()
    notes = [f"The fit did not converge: {outcome.trouble}."] if outcome.trouble else []
    if errors is not None:
        notes += [f"Standard errors, in brackets, are from {errors.method}.", *errors.notes]
    else:
        reason = lazy_errors.why_not() or "call standard_errors() to compute them"
        notes += [f"No standard errors: {reason}.", *uncertainty.caveats(fitted)]
    if fitted.shrinkage:
        notes.append(
            f"Shrinkage is {fitted.shrinkage:g}. AIC and BIC count every parameter in full."
        )
    if moments.subspace is not None:
        notes.append(
            f"The fit is in the subspace of rank {moments.d} that the groups share. Loadings are "
            "on the original variables."
        )
    if compares_starts and starts_agree(outcome) is False:
        ends = sorted(outcome.start_log_likelihoods, reverse=True)
        distinct = list(dict.fromkeys(f"{end:.3f}" for end in ends))
        shown = ", ".join(distinct[:_MOST_SHOWN] + ["..."] * (len(distinct) > _MOST_SHOWN))
        n_best = sum(abs(end - outcome.log_likelihood) < _SAME_MAXIMUM for end in ends)
        notes.append(
            f"The starts disagree ({shown}). The best is shown, which {n_best} of {len(ends)} "
            "reached; try more n_starts."
        )
    if moments.means is None:
        notes.append("Groups are weighted by N - 1, as the matrices are unbiased.")
    if caveat := correlation_caveat(moments):
        notes.append(caveat)
    return notes
