"""Fit one or more mixtures to the same rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch

from torch_plr._stats.api.cooperation import with_row_sums
from torch_plr._stats.api.family_checks import check_density, check_families
from torch_plr._stats.api.group_driver import fit_groups
from torch_plr._stats.api.reporting import progress_bar
from torch_plr._stats.api.warm_start import warm_start
from torch_plr._stats.api.weight_scale import scaled_back, with_weights_scaled_up
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.em import Tally
from torch_plr._stats.mixtures.plans import subsample_sizes
from torch_plr._stats.mixtures.search import CollapseError, MixtureSearch
from torch_plr._stats.mixtures.together import MixtureRows
from torch_plr._stats.results.assembly import assembled, with_shares
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.base import Evaluations, SumsOf
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.settings import Settings


class _Maximum(NamedTuple):
    """The best fit of a model, and what became of its starts."""

    fitted: Fitted
    tally: Tally


class Outcome(NamedTuple):
    """A model's `result` as the search left it, and a function that takes it to the tolerance."""

    result: MixtureResult
    finish: Callable[[], MixtureResult] | None = None


def fit_mixtures(
    data: MixtureData,
    models: Sequence[Model],
    settings: Settings,
    seed: int | None,
    start: CPCResult | None = None,
    progress: bool = False,
) -> Sequence[Outcome | CollapseError]:
    """Fit each model to the rows, of which any number may have labels. Collective.

    List smaller models first, as larger ones use them. A `start` is for a single model. A model
    whose starts all collapse gets the error that says so. The fits of a table are not finished
    unless they are on several processes, which could not come back to them alone.
    """
    if data.is_labelled:
        return [*map(Outcome, _fit_labelled(data, models, settings, start, progress))]

    scaled, factor = with_weights_scaled_up(data.sample)
    seed = _draw_seed(scaled.processes) if seed is None else int(seed)
    subsamples: list[Rows] = []
    for size in subsample_sizes(models, scaled.moments.d, settings.n_starts):
        if not subsamples or subsamples[-1].size < scaled.counts[0]:
            subsamples.append(data.subsample(size, seed).scaled(factor))
    finishes = len(models) == 1 or not scaled.processes.is_alone
    searches: list[MixtureSearch] = []  # Only the first process has one.

    def maximise(sums_of: SumsOf) -> list[_Maximum | CollapseError]:
        check_families(models, scaled.moments)
        whole, is_table = scaled.blocks[0] if scaled.processes.is_alone else None, len(models) > 1
        rows = MixtureRows(whole, subsamples, subsamples[-1].size == scaled.counts[0])
        with progress_bar(progress and not is_table) as advance:
            shared = scaled.moments, sums_of, settings, Evaluations(advance)
            searches.append(search := MixtureSearch(*shared, models, rows, seed))
            if start is not None:
                of_groups = data.moments_for(models[0].k)
                search.begin_at(warm_start(start, of_groups, models[0], not data.labels))
            else:
                with progress_bar(progress and is_table, " models", len(models)) as on_models:
                    search.search(finishes, on_models)
        return [_maximum_of(search, model) for model in models]

    def result_of(maximum: _Maximum) -> MixtureResult:
        return assembled(data, scaled_back(maximum.fitted, factor), maximum.tally)

    def finished(model: Model) -> MixtureResult:
        (search,) = searches
        return result_of(_Maximum(search.run(model), search.tally(model)))

    return [
        found
        if isinstance(found, CollapseError)
        else Outcome(result_of(found), None if finishes else partial(finished, model))
        for model, found in zip(models, with_row_sums(scaled, models, maximise), strict=True)
    ]


def _maximum_of(search: MixtureSearch, model: Model) -> _Maximum | CollapseError:
    try:
        fitted = search.fitted(model)
    except CollapseError as error:
        return error
    check_density(model.family, fitted.estimate.shape_parameters, search.moments)
    return _Maximum(fitted, search.tally(model))


def _fit_labelled(
    data: MixtureData,
    models: Sequence[Model],
    settings: Settings,
    start: CPCResult | None,
    progress: bool,
) -> list[MixtureResult]:
    """Fit each model to rows that all have a label. Collective.

    The likelihood is then that of known groups times that of the labels, so the estimates are
    those of `fit`, and the proportions are the groups' shares of the rows.
    """
    by_group = data.sample.split_by_label(data.moments_for(len(data.labels)))
    with_known_groups = [Model(model.family, model.structure) for model in models]
    return [
        assembled(data, with_shares(fitted), Tally(len(fitted.start_log_likelihoods)))
        for fitted in fit_groups(by_group, with_known_groups, settings, start, progress)
    ]


def _draw_seed(processes: Processes) -> int:
    """Draw from torch's global generator. All processes take the seed of the first."""
    return processes.gather(lambda: int(torch.randint(2**62, (), device="cpu")))[0]
