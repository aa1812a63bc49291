"""Run one or more fits to the same data, and turn their outcomes into results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.pairing import pairing
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.extras import require
from torch_plr._stats.models.choices import check_shape_parameters, is_built_in, is_same_family
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.radial import check_normalised
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.objectives import RowSums, row_sums
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.search.multistart import Outcome, Rows, Search
from torch_plr._stats.warning import warn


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
    kurtosis = None if sample is None else sample.excess_kurtosis(settings.shrinkage)

    def search_all(sums: RowSums | None) -> list[Outcome]:
        check_shape_parameters(family, moments.d)
        shapes = family.starting_shapes(
            0 * moments.weights if kurtosis is None else kurtosis, moments.d
        )
        check_density(family, shapes, moments.d)
        warm = None if start is None else warm_start(start, moments, family, shapes)
        with progress_bar(progress) as advance:
            rows = None if sums is None else Rows(sums, shapes)
            search = Search(moments, rows, settings, advance, always_nest=len(models) > 1)
            outcomes = [search.run(*model, warm) for model in models]
        check_density(family, outcomes[-1].estimate.shapes, moments.d)
        return outcomes

    if sample is None:
        outcomes = search_all(None)
    else:
        outcomes = sample.ranks.lead(partial(row_sums, sample, family), search_all)
    return [
        result_of(Fitted(moments, *model, settings.shrinkage, outcome, kurtosis), sample)
        for model, outcome in zip(models, outcomes, strict=True)
    ]


def check_density(family: Family, shapes: Tensor, d: int) -> None:
    if not is_built_in(family):
        check_normalised(family, shapes, d)


def warn_if_unconverged(fitted: Fitted) -> None:
    if (trouble := fitted.outcome.trouble) is not None:
        model = f"{fitted.family.name} {fitted.structure.name}"
        warn(f"The {model} fit did not converge: {trouble}.", RuntimeWarning)


def result_of(fitted: Fitted, sample: Sample | None = None) -> CPCResult:
    warn_if_unconverged(fitted)
    return CPCResult(fitted, sample)


def warm_start(
    start: CPCResult, moments: Moments, family: Family, default_shapes: Tensor
) -> tuple[Estimate, Structure]:
    if not isinstance(start, CPCResult):
        raise TypeError(f"Expected start to be the result of a fit. Got {type(start).__name__}.")
    earlier = start.fitted
    names = {frozenset(each) for each in (earlier.moments.names, moments.names) if each}
    sizes = {(each.d, each.n_columns) for each in (earlier.moments, moments)}
    if set(start.groups) != set(moments.groups) or len(sizes) > 1 or len(names) > 1:
        raise ValueError(
            f"start has groups {list(start.groups)} and columns {list(start.columns)}, but the "
            f"data have {list(moments.groups)} and {list(moments.columns)}. Start from a fit to "
            "the same groups and columns, with the same rank."
        )
    order = [start.groups.index(group) for group in moments.groups]
    by_group = earlier.shown._replace(components=earlier.shown.group_components())
    means, components, *rest = (part[order].to(moments.weights) for part in by_group)
    if earlier.moments.names and moments.names:
        columns = pairing(earlier.moments.names, moments.names, "columns of start")
        means, components = means[:, columns], components[:, columns]
    if moments.subspace is not None:
        basis = moments.subspace.basis
        means, components = means @ basis, torch.linalg.qr(basis.mT @ components).Q
    estimate = Estimate(means, components, *rest)
    if earlier.moments.means is None:
        estimate = estimate._replace(means=moments.centres())
    is_nested = isinstance(earlier.family, Normal) and family.contains_normal
    if not is_nested and not is_same_family(earlier.family, family):
        estimate = estimate._replace(shapes=default_shapes)
    return estimate, earlier.structure


@contextmanager
def progress_bar(
    shown: bool, unit: str = " evaluations", total: int | None = None
) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda _: None
        return
    with require("tqdm.auto", "tqdm", "progress").tqdm(
        desc="Fitting", unit=unit, total=total
    ) as bar:
        yield bar.update
