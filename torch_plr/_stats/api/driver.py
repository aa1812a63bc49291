"""Run one or more fits to the same data, on one process or many, and make their results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.api.warm_start import warm_start
from torch_plr._stats.data.coverage import unseen
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.extras import require
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.exploring import Tally
from torch_plr._stats.mixtures.search import CollapseError, MixtureSearch
from torch_plr._stats.models.choices import check_shape_parameters, is_built_in
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import Sums, row_sums
from torch_plr._stats.models.radial import check_normalised
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.models.starting_values import guiding_moments, sample_kurtosis
from torch_plr._stats.results.assembly import assembled, with_shares
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.base import Search
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.multistart import GroupSearch
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.warning import warn

Advance = Callable[[int], object]
SumsOf = Callable[[Family], Sums]


class _Outcome(NamedTuple):
    fitted: Fitted
    tally: Tally


def fit_groups(
    data: Sample | Moments,
    models: Sequence[Model],
    settings: Settings,
    start: CPCResult | None = None,
    progress: bool = False,
) -> list[CPCResult]:
    """Known groups. List smaller models first. Collective."""
    sample = data if isinstance(data, Sample) else None
    return [
        result_of(fitted, sample) for fitted in _fit_groups(data, models, settings, start, progress)
    ]


def fit_mixtures(
    data: MixtureData,
    grouped: Callable[[], Sample],
    models: Sequence[Model],
    settings: Settings,
    seed: int | None,
    start: CPCResult | None = None,
    progress: bool = False,
) -> list[MixtureResult | CollapseError]:
    """List smaller models first. `grouped` reads the rows by group. Collective."""
    if data.is_labelled:
        known = [model._replace(k=0) for model in models]
        fits = _fit_groups(grouped(), known, settings, start, progress) if models else []
        return [
            assembled(data, with_shares(each), Tally(len(each.start_log_likelihoods)))
            for each in fits
        ]
    sample, boost = _with_mean_weight_of_one(data.sample)
    if seed is None:
        seed = sample.processes.gather(lambda: int(torch.randint(2**62, (), device="cpu")))[0]
    subsamples = {
        k: data.subsample(k, int(seed)).scaled(boost) for k in dict.fromkeys(m.k for m in models)
    }

    def make_search(sums_of: SumsOf, advance: Advance) -> MixtureSearch:
        search = MixtureSearch(
            sample.moments, sums_of, settings, advance, subsamples, sample.counts[0], int(seed)
        )
        if len(models) > 1:
            with progress_bar(progress, " models", len(models)) as on_models:
                search.survey(models, on_models)
        return search

    warm = (
        None
        if start is None
        else partial(warm_start, start, data.moments_for(models[0].k), models[0], not data.labels)
    )
    outcomes = _run(sample, models, make_search, warm, progress and len(models) == 1, boost)
    return [
        each if isinstance(each, CollapseError) else assembled(data, *each) for each in outcomes
    ]


def _fit_groups(
    data: Sample | Moments,
    models: Sequence[Model],
    settings: Settings,
    start: CPCResult | None,
    progress: bool,
) -> list[Fitted]:
    sample, boost, guide, kurtosis = None, 1.0, None, None
    moments = searched = data.moments if isinstance(data, Sample) else data
    if isinstance(data, Sample):
        structures = list(dict.fromkeys(model.structure for model in models))
        for structure in structures:
            check_sample(structure, data, settings.shrinkage)
        sample, boost = _with_mean_weight_of_one(data)
        searched, is_diagonal = sample.moments, all(each.is_diagonal for each in structures)
        guide = guiding_moments(sample, settings.shrinkage, is_diagonal)
        kurtosis = sample_kurtosis(sample, guide)

    def make_search(sums_of: SumsOf, advance: Advance) -> GroupSearch:
        return GroupSearch(searched, sums_of, settings, advance, len(models) > 1, guide, kurtosis)

    warm = None if start is None else partial(warm_start, start, moments, models[0], False)
    outcomes: Any = _run(sample, models, make_search, warm, progress, boost, moments.d)
    return [
        each.fitted._replace(
            moments=moments, excess_kurtosis=kurtosis, notes=_notes_on_gaps(sample, model)
        )
        for each, model in zip(outcomes, models, strict=True)
    ]


def _run(
    sample: Sample | None,
    models: Sequence[Model],
    make_search: Callable[[SumsOf, Advance], Search],
    warm: Callable[[], Fitted] | None,
    progress: bool,
    boost: float,
    d: int = 0,
) -> list[_Outcome | CollapseError]:
    """The first process searches, and all of them add up the likelihood of their own rows."""
    families = list({id(each): each for each in (NORMAL, *(m.family for m in models))}.values())
    d, blocks = (d, []) if sample is None else (sample.moments.d, sample.blocks)
    has_gaps = sample is not None and not sample.is_complete

    def own_sums(family: int, *arguments: Any) -> Tensor:
        return row_sums(blocks, families[family], *arguments)

    def search_all(sums: Callable[..., Tensor]) -> list[_Outcome | CollapseError]:
        for family in families:
            check_shape_parameters(family, d)
            zero = torch.zeros(1, dtype=torch.float64, device="cpu")
            _check_density(family, family.starting_shapes(zero, d), d, has_gaps)
        start = None if warm is None else warm()
        outcomes: list[_Outcome | CollapseError] = []
        with progress_bar(progress) as advance:
            places = {id(family): index for index, family in enumerate(families)}
            search = make_search(lambda family: partial(sums, places[id(family)]), advance)
            for model in models:
                try:
                    fitted = search.run(model, start)
                except CollapseError as error:
                    outcomes.append(error)
                    continue
                _check_density(model.family, fitted.estimate.shape_parameters, d, has_gaps)
                ends = tuple(end / boost for end in fitted.start_log_likelihoods)
                fitted = fitted._replace(
                    log_likelihood=fitted.log_likelihood / boost, start_log_likelihoods=ends
                )
                tally = (
                    search.tallies[model.key()] if isinstance(search, MixtureSearch) else Tally()
                )
                outcomes.append(_Outcome(fitted, tally))
        return outcomes

    return (Processes() if sample is None else sample.processes).lead(own_sums, search_all)


def _with_mean_weight_of_one(sample: Sample) -> tuple[Sample, float]:
    """Tolerances and a group's least size count rows, so small weights would blunt them."""
    boost = sum(sample.counts) / sum(sample.moments.sizes)
    return (sample.scaled(boost), boost) if boost > 1 else (sample, 1.0)


def _check_density(family: Family, shape_parameters: Tensor, d: int, has_gaps: bool) -> None:
    if not is_built_in(family):
        check_normalised(family, shape_parameters, d)
        if has_gaps and d > 1:
            check_normalised(family, shape_parameters, d, d - 1)


def _notes_on_gaps(sample: Sample | None, model: Model) -> tuple[str, ...]:
    if sample is None or sample.together is None or not model.structure.has_local_maxima:
        return ()
    fault = unseen(sample.together, sample.moments.groups, sample.moments.columns, "each")
    return () if fault is None else (f"{fault} Its estimate rests on the components being shared.",)


def warn_of(fitted: Fitted) -> None:
    if fitted.trouble is not None:
        model = f"{fitted.family.name} {fitted.structure.name}"
        warn(f"The {model} fit did not converge: {fitted.trouble}.", RuntimeWarning)
    for message in fitted.warnings:
        warn(message)


def result_of(fitted: Fitted, sample: Sample | None = None) -> CPCResult:
    if sample is not None:
        fitted = fitted._replace(notes=(*fitted.notes, *sample.notes))
    warn_of(fitted)
    return CPCResult(fitted, sample)


@contextmanager
def progress_bar(
    shown: bool, unit: str = " evaluations", total: int | None = None
) -> Iterator[Advance]:
    if not shown:
        yield lambda _: None
        return
    with require("tqdm.auto", "tqdm", "progress").tqdm(
        desc="Fitting", unit=unit, total=total
    ) as bar:
        yield bar.update
