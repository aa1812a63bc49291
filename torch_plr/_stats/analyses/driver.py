"""Run one or more fits to the same data, and turn their outcomes into results."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.extras import require
from torch_plr._stats.fitting.objectives import RowSums, row_sums
from torch_plr._stats.fitting.search import Outcome, Rows, Search
from torch_plr._stats.fitting.settings import Settings
from torch_plr._stats.models.choices import check_shape_parameters, is_built_in, is_same_family
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.radial import check_normalised
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.results.fitted import Fitted
from torch_plr._stats.results.result import CPCResult


def fit_models(
    data: Sample | Moments,
    models: Sequence[tuple[Family, Structure]],
    settings: Settings,
    start: CPCResult | None = None,
    progress: bool = False,
) -> list[CPCResult]:
    """List smaller models first. Each family is the normal or that of the last model."""
    sample, moments = (data, data.moments) if isinstance(data, Sample) else (None, data)
    family = models[-1][0]
    kurtosis = torch.zeros_like(moments.weights)
    if sample is not None and not isinstance(family, Normal):
        kurtosis = sample.excess_kurtosis(settings.shrinkage)

    def search_all(sums: RowSums | None) -> list[Outcome]:
        check_shape_parameters(family, moments.d)
        shapes = family._start(kurtosis, moments.d)
        if not is_built_in(family):
            check_normalised(family, shapes, moments.d)
        warm = None if start is None else _warm_start(start, moments, family, shapes)
        with _progress_bar(progress) as advance:
            rows = None if sums is None else Rows(sums, shapes)
            search = Search(moments, rows, settings, advance, always_nest=len(models) > 1)
            outcomes = [search.run(*model, warm) for model in models]
        if not is_built_in(family):
            check_normalised(family, outcomes[-1].estimate.shapes, moments.d)
        return outcomes

    if sample is None:
        outcomes = search_all(None)
    else:
        outcomes = sample.ranks.lead(partial(row_sums, sample, family), search_all)

    results = []
    for (each, structure), outcome in zip(models, outcomes, strict=True):
        if outcome.trouble is not None:
            warnings.warn(
                f"The {each.name} {structure.name} fit did not converge: {outcome.trouble}.",
                RuntimeWarning,
                stacklevel=3,
            )
        fitted = Fitted(moments, each, structure, settings.shrinkage, outcome)
        results.append(CPCResult(fitted, sample))
    return results


def _warm_start(
    start: CPCResult, moments: Moments, family: Family, default_shapes: Tensor
) -> tuple[Estimate, Structure]:
    if not isinstance(start, CPCResult):
        raise TypeError(f"Expected start to be the result of a fit. Got {type(start).__name__}.")
    earlier = start._fitted
    names = {earlier.moments.names, moments.names} - {None}
    if set(start.groups) != set(moments.groups) or earlier.moments.d != moments.d or len(names) > 1:
        raise ValueError(
            f"start has groups {list(start.groups)} and columns {list(start.columns)}, but the "
            f"data have {list(moments.groups)} and {list(moments.columns)}. Start from a fit to "
            "the same groups and columns."
        )
    order = [start.groups.index(group) for group in moments.groups]
    by_group = earlier.estimate._replace(components=earlier.estimate.group_components())
    estimate = Estimate(*(part[order].to(moments.weights) for part in by_group))
    if earlier.moments.means is None:
        estimate = estimate._replace(means=moments.centres())
    is_nested = isinstance(earlier.family, Normal) and family._contains_normal
    if not is_nested and not is_same_family(earlier.family, family):
        estimate = estimate._replace(shapes=default_shapes)
    return estimate, earlier.structure


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[], object]]:
    if not shown:
        yield lambda: None
        return
    with require("tqdm.auto", "tqdm", "progress").tqdm(desc="Fitting", unit=" evaluations") as bar:
        yield bar.update
