"""The null distribution of a likelihood ratio, from data sets that were drawn under the null.

Each data set is fitted under the null and under each alternative. Its statistic is
2 (log L of the alternative - log L of the null), as for the observed data.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torch_plr._stats.inference.draws import Draws
from torch_plr._stats.inference.refits import (
    BUDGET,
    better,
    copies,
    estimates_of,
    refit,
    refit_normal,
    uses_moments,
)
from torch_plr._stats.models.estimate import Estimate, eigenvectors
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.search.subsets import SubsetSearch

# How many resamples the second level needs, and how many it uses at most.
_FEWEST_FOR_CORRECTION, _MOST_FOR_CORRECTION = 15, 100


def null_statistics(
    null: Fitted, alternatives: Sequence[Fitted], batches: Iterable[Draws], chooses: bool
) -> Tensor:
    """Compute the statistics, (alternatives, resamples), with NaN where a fit failed.

    If it `chooses`, each partial model takes its best components. Where the null has rotations to
    fit and refits are quick, the first batch also measures a bias, which is taken off all of them.
    """
    test = partial(likelihood_ratios, null, alternatives, chooses)
    has_rotations = not (null.structure.is_proportional or null.structure.is_diagonal)
    found: list[Tensor] = []
    factors = None
    for draws in batches:
        statistics, null_fits = test(draws, copies(null.estimate, len(draws.means)))
        if not found and has_rotations and uses_moments(alternatives[0].family, draws):
            factors = _corrections(test, null, draws, statistics, null_fits)
        found.append(statistics if factors is None else statistics * factors)
    return torch.cat(found, 1)


def likelihood_ratios(
    null: Fitted, alternatives: Sequence[Fitted], chooses: bool, draws: Draws, truth: Estimate
) -> tuple[Tensor, Solution]:
    """Return one batch's uncorrected statistics, (alternatives, count), and its fits of the null.

    `truth` is the batch of estimates that the data sets were drawn from, where the fits start.
    """
    d = null.moments.d
    best_losses = _best_partial_losses([null, *alternatives], draws, truth) if chooses else {}
    null_fits = refit(null.family, null.structure, draws, truth)
    null_loss = null_fits.loss
    if null.structure.n_common(d) in best_losses:
        null_loss = null_loss.minimum(best_losses[null.structure.n_common(d)])
    statistics = []
    for alternative in alternatives:
        loss = best_losses.get(alternative.structure.n_common(d))
        if loss is None:
            loss = _refit_alternative(null, null_fits, alternative, draws).loss
        gain = null_loss - loss
        statistics.append(torch.where(gain.isfinite(), 2 * gain.clamp_min(0), torch.nan))
    return torch.stack(statistics), null_fits


def _corrections(
    test: Callable[[Draws, Estimate], tuple[Tensor, Solution]],
    null: Fitted,
    draws: Draws,
    statistics: Tensor,
    null_fits: Solution,
) -> Tensor | None:
    """Measure the factors, (alternatives, 1), that take the bias off the resampled statistics.

    Fitted eigenvalues lie further apart than the true ones, which raises the statistics. The same
    happens again from the fit to the resamples' fits, where it can be measured: each resample is
    given the matrices that were fitted to another, and tested once more. The factor is

        mean of the first level's statistics / mean of the second level's.

    This is a fast double bootstrap, with one second-level data set for each resample, applied to
    the mean. The result is None if there are too few resamples.
    """
    count = min(len(draws.means), _MOST_FOR_CORRECTION)
    if count < _FEWEST_FOR_CORRECTION:
        return None
    refitted = estimates_of(null_fits, null.structure, draws)
    others = Estimate(*(part[:count].roll(1, 0) for part in refitted))
    maps = others.roots() @ null.estimate.whiteners().mT
    covariances = maps @ draws.covariances[:count] @ maps.mT
    second_level, _ = test(Draws(draws.weights, draws.means[:count], covariances, []), others)
    ratios = statistics[:, :count].nanmean(1) / second_level.nanmean(1)
    return ratios.nan_to_num(1).clamp(0.5, 2).unsqueeze(-1)


def _best_partial_losses(
    fits: Sequence[Fitted], draws: Draws, truth: Estimate
) -> dict[int, Tensor]:
    """Search each data set for the best components to share, for the partial models in `fits`.

    The result maps a number of shared components to the losses, (count,).
    """
    d = draws.means.shape[-1]
    sizes = [each.structure.n_common(d) for each in fits if _is_partial(each.structure, d)]
    if not sizes:
        return {}
    axes = _multistart(CPC, draws, truth.components[:, 0], n_starts=2).state.axes
    span = range(min(sizes), max(sizes) + 1)
    losses = SubsetSearch(draws.covariances, draws.weights, axes, span, BUDGET).best().loss
    return dict(zip(span, losses.unbind(1), strict=True))


def _is_partial(structure: Structure, d: int) -> bool:
    return 0 < structure.n_common(d) < d


def _refit_alternative(
    null: Fitted, null_fits: Solution, alternative: Fitted, draws: Draws
) -> Solution:
    """Fit the alternative to each data set, starting from its fit of the null.

    The search must be like the one that the observed data had. After a weaker one, those would
    seem to have gained more than the resamples.
    """
    k, d = draws.means.shape[1:]
    family, structure = alternative.family, alternative.structure
    is_quick = uses_moments(family, draws)
    if is_quick and structure.has_closed_form:
        identity = torch.eye(*draws.covariances.shape[-2:]).to(draws.means)
        return refit_normal(structure, draws, identity.expand_as(draws.covariances[:, 0]))

    start = estimates_of(null_fits, null.structure, draws)
    if not structure.is_diagonal:
        start = start.dense()
    if is_quick and null.structure.has_closed_form:
        # Such a null says little of where the shared components are, so try several starts.
        if structure.common is None:
            whole, n_starts = structure, alternative.n_distinct_starts
        else:
            whole, n_starts = CPC, 1 + k
        shared = _multistart(whole, draws, start.components[:, 0], n_starts)
        if structure.n_common(d) == d:
            return shared
        start = estimates_of(shared, whole, draws)
    if _is_partial(structure, d):
        start = _shared_first(start, null.structure, structure, draws.weights)
    if family._is_normal or not null.family._is_normal:
        return refit(family, structure, draws, start)

    # A normal null has no shape parameters to start from. Try their lower bound and usual start.
    lower, usual, _ = family.shape_bounds(d, draws.weights)
    starts = (
        start._replace(shape_parameters=values.expand(*start.means.shape[:2], -1))
        for values in (lower, usual)
    )
    return reduce(better, (refit(family, structure, draws, each) for each in starts))


def _multistart(structure: Structure, draws: Draws, axes: Tensor, n_starts: int) -> Solution:
    """Keep the best of the normal fits from `axes` and from the largest groups' eigenvectors."""
    largest = draws.weights.argsort(descending=True, stable=True)[: n_starts - 1].tolist()
    starts = [axes, *(eigenvectors(draws.covariances[:, group]) for group in largest)]
    return reduce(better, (refit_normal(structure, draws, each) for each in starts))


def _shared_first(
    batch: Estimate, origin: Structure, wanted: Structure, weights: Tensor
) -> Estimate:
    """Reorder the components of fits in `origin`, so that those which `wanted` shares come first.

    `wanted` names them by their place in the order of decreasing pooled eigenvalue. In a partial
    `origin`, they are among those that it shares already.
    """
    logs = batch.log_eigenvalues
    d = logs.shape[-1]
    if _is_partial(origin, d):
        order = logs.new_tensor(wanted.within(origin).order(d)).long().expand(len(logs), d)
    else:
        order = (weights @ logs.exp()).argsort(-1, descending=True)[:, wanted.order(d)]
    return batch._replace(
        components=batch.components.take_along_dim(order[:, None, None], -1),
        log_eigenvalues=logs.take_along_dim(order.unsqueeze(1), -1),
    )
