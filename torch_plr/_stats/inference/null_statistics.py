"""The statistics of tests against one null, on data sets that were drawn under it."""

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
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.search.subsets import SubsetSearch

_FEWEST_FOR_CORRECTION, _MOST_FOR_CORRECTION = 15, 100


def null_statistics(
    null: Fitted, alternatives: Sequence[Fitted], batches: Iterable[Draws], chooses: bool
) -> Tensor:
    """One row an alternative, with NaN where a fit failed.

    If it `chooses`, each partial model takes its best components.
    """
    compute, structure = partial(_statistics, null, alternatives, chooses), null.structure
    found, factors = list[Tensor](), None
    for draws in batches:
        values, small = compute(draws, copies(null.estimate, len(draws.means)))
        is_rotating = not (structure.is_proportional or structure.is_diagonal)
        if not found and is_rotating and uses_moments(alternatives[0].family, draws):
            factors = _corrections(compute, null, draws, values, small)
        found.append(values if factors is None else values * factors)
    return torch.cat(found, 1)


def _corrections(
    compute: Callable[[Draws, Estimate], tuple[Tensor, Solution]],
    null: Fitted,
    draws: Draws,
    values: Tensor,
    small: Solution,
) -> Tensor | None:
    """Fitted eigenvalues lie further apart than the true ones, which raises the statistics.

    The same happens again from the fit to the resamples' fits, where it can be measured: each
    resample is given the matrices that were fitted to another, and tested once more.
    """
    count = min(len(draws.means), _MOST_FOR_CORRECTION)
    if count < _FEWEST_FOR_CORRECTION:
        return None
    refitted = estimates_of(small, null.structure, draws)
    others = Estimate(*(part[:count].roll(1, 0) for part in refitted))
    maps = others.roots() @ null.estimate.whiteners().mT
    second = Draws(
        draws.weights, draws.means[:count], maps @ draws.covariances[:count] @ maps.mT, []
    )
    ratios = values[:, :count].nanmean(1) / compute(second, others)[0].nanmean(1)
    return ratios.nan_to_num(1).clamp(0.5, 2).unsqueeze(-1)


def _statistics(
    null: Fitted, alternatives: Sequence[Fitted], chooses: bool, draws: Draws, truth: Estimate
) -> tuple[Tensor, Solution]:
    d = null.moments.d
    sizes = [m.structure.n_common(d) for m in (null, *alternatives) if _is_partial(m.structure, d)]
    chosen: dict[int, Tensor] = {}
    if chooses and sizes:
        (axes,) = _multistart(CPC, draws, truth.components[:, 0], 2).state
        span = range(min(sizes), max(sizes) + 1)
        losses = SubsetSearch(draws.covariances, draws.weights, axes, span, BUDGET).best().loss
        chosen = dict(zip(span, losses.unbind(1), strict=True))
    small = refit(null.family, null.structure, draws, truth)
    null_loss = small.loss.minimum(chosen.get(null.structure.n_common(d), small.loss))
    found = []
    for large in alternatives:
        loss = chosen.get(large.structure.n_common(d))
        gain = null_loss - (_larger_fit(null, small, large, draws).loss if loss is None else loss)
        found.append(torch.where(gain.isfinite(), 2 * gain.clamp_min(0), torch.nan))
    return torch.stack(found), small


def _is_partial(structure: Structure, d: int) -> bool:
    return 0 < structure.n_common(d) < d


def _larger_fit(null: Fitted, small: Solution, large: Fitted, draws: Draws) -> Solution:
    """As the observed one was found, or it would seem to have gained more than the resamples."""
    (k, d), structure = draws.means.shape[1:], large.structure
    is_quick = uses_moments(large.family, draws)
    if is_quick and structure.has_closed_form:
        identity = torch.eye(*draws.covariances.shape[-2:]).to(draws.means)
        return refit_normal(structure, draws, identity.expand_as(draws.covariances[:, 0]))
    start = estimates_of(small, null.structure, draws)
    start = start if structure.is_diagonal else start.dense()
    if is_quick and null.structure.has_closed_form:
        whole = structure if structure.common is None else CPC
        n_starts = large.n_distinct_starts if structure.common is None else 1 + k
        shared = _multistart(whole, draws, start.components[:, 0], n_starts)
        if structure.n_common(d) == d:
            return shared
        start = estimates_of(shared, whole, draws)
    if _is_partial(structure, d):
        start = _shared_first(start, null.structure, structure, draws.weights)
    if isinstance(large.family, Normal) or not isinstance(null.family, Normal):
        return refit(large.family, structure, draws, start)
    lower, middle, _ = large.family.shape_bounds(d, draws.weights)
    starts = (
        start._replace(shape_parameters=s.expand(*start.means.shape[:2], -1))
        for s in (lower, middle)
    )
    return reduce(better, (refit(large.family, structure, draws, each) for each in starts))


def _multistart(structure: Structure, draws: Draws, axes: Tensor, n_starts: int) -> Solution:
    """Normal fits from `axes`, and from the eigenvectors of the largest groups."""
    largest = draws.weights.argsort(descending=True, stable=True)[: n_starts - 1].tolist()
    starts = [axes, *(eigenvectors(draws.covariances[:, group]) for group in largest)]
    return reduce(better, (refit_normal(structure, draws, each) for each in starts))


def _shared_first(
    batch: Estimate, origin: Structure, wanted: Structure, weights: Tensor
) -> Estimate:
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
