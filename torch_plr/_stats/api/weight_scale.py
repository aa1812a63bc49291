"""Scale small weights up for the search, and its log-likelihoods back down.

Tolerances and a group's least size are counted in rows, so weights that add up to far less than
the number of rows would blunt them. Multiplying all weights by one factor multiplies the
log-likelihood by it, and leaves its maximum where it is.
"""

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.search.fitted import Fitted


def with_weights_scaled_up(sample: Sample) -> tuple[Sample, float]:
    """Return the sample with a mean weight of at least 1, and the factor that this took."""
    factor = sum(sample.counts) / sum(sample.moments.sizes)
    if factor > 1:
        return sample.scaled(factor), factor
    return sample, 1.0


def scaled_back(fitted: Fitted, factor: float) -> Fitted:
    """Return the fit with the log-likelihoods that the user's own weights give."""
    return fitted._replace(
        log_likelihood=fitted.log_likelihood / factor,
        start_log_likelihoods=tuple(value / factor for value in fitted.start_log_likelihoods),
    )
