"""The likelihood-ratio test of two mixtures, by the parametric bootstrap."""

from torch_plr._stats.api.resampled import Resampled, Resampling, caveat_on_failures, p_value_of
from torch_plr._stats.data.frequencies import are_whole
from torch_plr._stats.mixtures.resampling import statistics
from torch_plr._stats.models.noise import Noise
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.seeding import seeded


def why_not_mixtures(null: CPCResult, alternative: CPCResult, resampling: Resampling) -> str | None:
    """Say why a mixture and another fit cannot be tested. Nesting is checked elsewhere."""
    small, large, samples = null._fitted, alternative._fitted, (null._sample, alternative._sample)
    if not (small.estimate.is_mixture and large.estimate.is_mixture):
        return "only one is a mixture. For one group, use fit_mixture(x, 1)"
    if resampling.resamples is None:
        return "chi-square theory fails for mixtures. Pass resamples=999, or use BIC or ICL"
    first, second = samples
    if first is None or second is None or not first.processes.is_alone:
        return (
            "the test needs the rows, which a saved or distributed fit does not hold. Fit again "
            "on one process, with start=result"
        )
    if not first.moments.describes_same_data(second.moments):
        return "they are fits to different data. Fit both to the same rows, columns and rank"
    if not first.is_complete or any(each.blocks[0].known is not None for each in (first, second)):
        return "resamples would not have the rows' gaps or labels. Compare them by BIC or ICL"
    weights = first.blocks[0].weights
    if weights is not None and not are_whole(weights.cpu().numpy()):
        return "weights that are not whole numbers stand for no rows. Compare them by BIC or ICL"
    if small.moments.k > large.moments.k:
        return "the first has more groups. Swap them"
    if not _is_same_noise(small.noise, large.noise):
        return "their noise differs. Pass the same noise= to both, or compare them by BIC"
    return None


def _is_same_noise(first: Noise | None, second: Noise | None) -> bool:
    if first is None or second is None:
        return first is second
    return abs(first.log_volume - second.log_volume) <= 1e-9


def resampled_mixtures(
    null: CPCResult, alternative: CPCResult, resampling: Resampling
) -> tuple[float, Resampled]:
    """Return the observed statistic, as the resamples' search finds it, and its p-value."""
    assert null._sample is not None and resampling.resamples is not None
    (rows,), count = null._sample.blocks, resampling.resamples
    values = rows.values.double()
    if rows.weights is not None:
        values = values.repeat_interleave(rows.weights.round().long(), -1)
    with seeded(resampling.seed):
        found = statistics(null._fitted, alternative._fitted, values, count)
    observed, others = found[0], found[1:]
    if observed.isnan():
        raise ValueError(
            "Cannot test these fits: the first is about to collapse. Use fewer groups."
        )
    p_value = p_value_of(float(observed), others, count)
    caveats = caveat_on_failures(others, count)

    # If the fits' own gain would have been significant, the brief search has cost the test power.
    gain = 2 * (alternative.log_likelihood - null.log_likelihood)
    if p_value > 0.05 and gain > 2 * max(observed, others.nan_to_num(0).max()):
        caveats.append(
            f"The test's brief search reached a statistic of {observed:.1f}, where the fits have "
            f"{gain:.1f}. So it may have missed a group. Compare the fits by BIC too."
        )
    method = f"a parametric bootstrap from the fitted {null.family} mixture"
    return float(observed), Resampled(p_value, method, tuple(caveats))
