"""What the summary of a fit says beside its estimates."""

from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.inference import identification
from torch_plr._stats.inference.lazy_errors import LazyErrors
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.tolerances import SAME_MAXIMUM

_MOST_SHOWN = 6


def starts_agree(fitted: Fitted) -> bool | None:
    """Whether all starts reached one maximum, or None if no two began at different points."""
    ends = fitted.start_log_likelihoods
    if max(ends) - min(ends) >= SAME_MAXIMUM:
        return False
    return True if fitted.n_distinct_starts > 1 else None


def notes_of(fitted: Fitted, lazy_errors: LazyErrors, compares_starts: bool = True) -> list[str]:
    """Write the notes under a summary, with any trouble first."""
    moments, errors = fitted.moments, lazy_errors.ready()
    notes = [f"The fit did not converge: {fitted.trouble}."] if fitted.trouble else []
    notes += [*fitted.warnings, *fitted.notes]
    if errors is not None:
        notes += [f"Standard errors, in brackets, are from {errors.method}.", *errors.notes]
    else:
        reason = lazy_errors.why_not() or "call standard_errors() to compute them"
        notes += [f"No standard errors: {reason}.", *identification.caveats(fitted)]
    if fitted.shrinkage:
        notes.append(
            f"Shrinkage is {fitted.shrinkage:g}. AIC and BIC count every parameter in full."
        )
    if fitted.structure.is_diagonal and moments.subspace is None:
        notes.append("The components are the columns themselves, in their own order.")
    missing, n_marginalised, n_dropped = moments.gaps
    if n_marginalised:
        notes.append(f"Missing values: {n_marginalised}, marginalised as missing at random.")
    if n_dropped:
        cause = "a missing value" if missing == "drop" else "no value at all"
        notes.append(f"Rows dropped for having {cause}: {n_dropped}.")
    if moments.subspace is not None:
        notes.append(
            f"The fit is in the subspace of rank {moments.d} that the groups share. Loadings are "
            "on the original variables."
        )
    if compares_starts and starts_agree(fitted) is False:
        notes.append(_on_disagreeing_starts(fitted))
    if moments.means is None:
        notes.append("Groups are weighted by N - 1, as the matrices are unbiased.")
    if caveat := correlation_caveat(moments):
        notes.append(caveat)
    return notes


def _on_disagreeing_starts(fitted: Fitted) -> str:
    ends = sorted(fitted.start_log_likelihoods, reverse=True)
    shown = list(dict.fromkeys(f"{end:.3f}" for end in ends))
    if len(shown) > _MOST_SHOWN:
        shown = [*shown[:_MOST_SHOWN], "..."]
    n_best = sum(abs(end - fitted.log_likelihood) < SAME_MAXIMUM for end in ends)
    return (
        f"The starts disagree ({', '.join(shown)}). The best is shown, which {n_best} of "
        f"{len(ends)} reached; try more n_starts."
    )
