"""The statistics of tests against one null, on data sets that were drawn under it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.inference.draws import Draws
from torch_plr._stats.inference.refits import (
    BUDGET,
    Refits,
    better,
    copies,
    refit,
    refit_normal,
)
from torch_plr._stats.models.estimate import Estimate, eigenvectors
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.structures import Common, Partial, Structure
from torch_plr._stats.search.subsets import Ladder

_FEWEST_FOR_CORRECTION, _MOST_FOR_CORRECTION = 15, 100


class Model(NamedTuple):
    family: Family
    structure: Structure
    estimate: Estimate
    n_starts: int


def null_statistics(
    null: Model,
    alternatives: Sequence[Model],
    moments: Moments,
    batches: Iterable[Draws],
    chooses: bool,
) -> Tensor:
    """One row an alternative. If it `chooses`, each partial model takes its best components."""
    compute = partial(_statistics, null, alternatives, moments, chooses)
    found, factors = list[Tensor](), None
    for draws in batches:
        values, refits = compute(draws, copies(null.estimate, len(draws.means)))
        if (
            not found
            and isinstance(alternatives[0].family, Normal)
            and not null.structure.ties_shape
        ):
            factors = _corrections(compute, null.estimate, draws, values, refits)
        found.append(values if factors is None else values * factors)
    return torch.cat(found, 1)


def _corrections(
    compute: Callable[[Draws, Estimate], tuple[Tensor, Refits]],
    estimate: Estimate,
    draws: Draws,
    values: Tensor,
    refits: Refits,
) -> Tensor | None:
    """Fitted eigenvalues lie further apart than the true ones, which raises the statistics.

    The same happens again from the fit to the resamples' fits, where it can be measured: each
    resample is given the matrices that were fitted to another, and tested once more.
    """
    count = min(len(draws.means), _MOST_FOR_CORRECTION)
    if count < _FEWEST_FOR_CORRECTION:
        return None
    others = Estimate(*(part[:count].roll(1, 0) for part in refits.estimates()))
    maps = others.roots() @ estimate.whiteners().mT
    second = Draws(draws.means[:count], maps @ draws.covariances[:count] @ maps.mT, [])
    ratios = values[:, :count].nanmean(1) / compute(second, others)[0].nanmean(1)
    return ratios.nan_to_num(1).clamp(0.5, 2).unsqueeze(-1)


def _statistics(
    null: Model,
    alternatives: Sequence[Model],
    moments: Moments,
    chooses: bool,
    draws: Draws,
    truth: Estimate,
) -> tuple[Tensor, Refits]:
    d = moments.d
    sizes = [m.structure.n_common(d) for m in (null, *alternatives) if _is_partial(m.structure, d)]
    chosen: dict[int, Tensor] = {}
    if chooses and sizes:
        axes = _common_fit(moments, draws, truth.components[:, 0], 2).estimates().components[:, 0]
        span = range(min(sizes), max(sizes) + 1)
        losses = Ladder(draws.covariances, moments.weights, axes, span, BUDGET).best().loss
        chosen = dict(zip(span, losses.unbind(1), strict=True))
    small = refit(null.family, null.structure, moments, draws, truth)
    null_loss = small.loss.minimum(chosen.get(null.structure.n_common(d), small.loss))
    found = []
    for large in alternatives:
        loss = chosen.get(large.structure.n_common(d))
        loss = _larger_fit(null, small, large, moments, draws).loss if loss is None else loss
        gain = null_loss - loss
        found.append(torch.where(gain.isfinite(), 2 * gain.clamp_min(0), torch.nan))
    return torch.stack(found), small


def _is_partial(structure: Structure, d: int) -> bool:
    return 0 < structure.n_common(d) < d


def _larger_fit(null: Model, small: Refits, large: Model, moments: Moments, draws: Draws) -> Refits:
    """As the observed one was found, or it would seem to have gained more than the resamples."""
    d, structure = moments.d, large.structure
    is_normal = isinstance(large.family, Normal)
    if is_normal and (structure.ties_shape or structure.n_common(d) == 0):
        return refit_normal(structure, moments, draws, draws.covariances[:, 0])
    start = small.estimates()
    if is_normal and null.structure.ties_shape:
        n_starts = large.n_starts if structure == Common() else 1 + moments.k
        cpc = _common_fit(moments, draws, start.components[:, 0], n_starts)
        if structure.n_common(d) == d:
            return cpc
        start = cpc.estimates()
    if isinstance(structure, Partial) and _is_partial(structure, d):
        start = _shared_first(start, null.structure, structure, moments)
    if is_normal or not isinstance(null.family, Normal):
        return refit(large.family, structure, moments, draws, start)
    lower, middle, _ = large.family.shape_bounds(d, moments.weights)
    starts = (start._replace(shapes=s.expand(*start.means.shape[:2], -1)) for s in (lower, middle))
    return reduce(better, (refit(large.family, structure, moments, draws, s) for s in starts))


def _common_fit(moments: Moments, draws: Draws, axes: Tensor, n_starts: int) -> Refits:
    largest = moments.weights.argsort(descending=True, stable=True)[: n_starts - 1].tolist()
    starts = [axes, *(eigenvectors(draws.covariances[:, group]) for group in largest)]
    return reduce(better, (refit_normal(Common(), moments, draws, each) for each in starts))


def _shared_first(
    batch: Estimate, origin: Structure, wanted: Partial, moments: Moments
) -> Estimate:
    d, logs = moments.d, batch.log_eigenvalues
    if isinstance(origin, Partial) and _is_partial(origin, d):
        order = logs.new_tensor(wanted.within(origin).order(d)).long().expand(len(logs), d)
    else:
        order = (moments.weights @ logs.exp()).argsort(-1, descending=True)[:, wanted.order(d)]
    return batch._replace(
        components=batch.components.take_along_dim(order[:, None, None], -1),
        log_eigenvalues=logs.take_along_dim(order.unsqueeze(1), -1),
    )
