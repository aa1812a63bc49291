"""Fit one or more mixtures to the same rows."""

from collections.abc import Sequence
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
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.exploring import Tally
from torch_plr._stats.mixtures.search import CollapseError, MixtureSearch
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


def fit_mixtures(
    data: MixtureData,
    models: Sequence[Model],
    settings: Settings,
    seed: int | None,
    start: CPCResult | None = None,
    progress: bool = False,
) -> Sequence[MixtureResult | CollapseError]:
    """Fit each model to the rows, of which any number may have labels. Collective.

    List smaller models first, as larger ones use them. A `start` is for a single model. A model
    whose starts all collapse gets the error that says so, in place of a result.
    """
    if data.is_labelled:
        return _fit_labelled(data, models, settings, start, progress)

    scaled, factor = with_weights_scaled_up(data.sample)
    seed = _draw_seed(scaled.processes) if seed is None else int(seed)
    group_counts = dict.fromkeys(model.k for model in models)
    subsamples = {k: data.subsample(k, seed).scaled(factor) for k in group_counts}
    maximise = partial(_maximise, data, scaled, subsamples, models, settings, seed, start, progress)

    results: list[MixtureResult | CollapseError] = []
    for outcome in with_row_sums(scaled, models, maximise):
        if isinstance(outcome, CollapseError):
            results.append(outcome)
        else:
            results.append(assembled(data, scaled_back(outcome.fitted, factor), outcome.tally))
    return results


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


def _maximise(
    data: MixtureData,
    scaled: Sample,
    subsamples: dict[int, Rows],
    models: Sequence[Model],
    settings: Settings,
    seed: int,
    start: CPCResult | None,
    progress: bool,
    sums_of: SumsOf,
) -> list[_Maximum | CollapseError]:
    """Search for each model's highest maximum, with starts that are found on the `subsamples`."""
    moments, n_rows, is_table = scaled.moments, scaled.counts[0], len(models) > 1
    check_families(models, moments)
    earlier = None
    if start is not None:
        of_groups = data.moments_for(models[0].k)
        earlier = warm_start(start, of_groups, models[0], pairs_by_position=not data.labels)

    outcomes: list[_Maximum | CollapseError] = []
    with progress_bar(progress and not is_table) as advance:
        search = MixtureSearch(
            moments, sums_of, settings, Evaluations(advance), subsamples, n_rows, seed
        )
        if is_table:
            with progress_bar(progress, " models", len(models)) as on_models:
                search.survey(models, on_models)
        for model in models:
            try:
                fitted = search.run(model, earlier)
            except CollapseError as error:
                outcomes.append(error)
            else:
                check_density(model.family, fitted.estimate.shape_parameters, moments)
                outcomes.append(_Maximum(fitted, search.tallies[model.key()]))
    return outcomes


def _draw_seed(processes: Processes) -> int:
    """Draw from torch's global generator. All processes take the seed of the first."""
    return processes.gather(lambda: int(torch.randint(2**62, (), device="cpu")))[0]
