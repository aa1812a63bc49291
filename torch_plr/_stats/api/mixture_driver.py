"""Run one or more mixture fits to the same data, on one process or many."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.api.driver import check_density, progress_bar, warm_start
from torch_plr._stats.mixtures.assembly import moments_for
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.likelihood import Mixed, mixture_sums
from torch_plr._stats.mixtures.search import CollapseError, Found, MixtureSearch, Model
from torch_plr._stats.models.choices import check_shape_parameters, is_same_family
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import NORMAL, Normal
from torch_plr._stats.models.structures import STRUCTURES, Structure
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.results.result import CPCResult

MIXTURE_STRUCTURES = ("equal", "proportional", "cpc", "unrelated")


def read_structure(name: Any) -> Structure:
    if not isinstance(name, str) or name not in MIXTURE_STRUCTURES:
        raise ValueError(
            f"Expected a mixture's structure to be one of {list(MIXTURE_STRUCTURES)}. Got {name!r}."
        )
    return STRUCTURES[name]()


def read_count(n_groups: Any) -> int:
    if not isinstance(n_groups, Integral) or isinstance(n_groups, bool) or int(n_groups) < 1:
        got = n_groups if isinstance(n_groups, str | float | int) else type(n_groups).__name__
        raise ValueError(
            f"Expected n_groups to be a whole number from 1. Got {got!r}. Labels go in groups=, "
            "and compare_mixtures tries several numbers."
        )
    return int(n_groups)


def why_impossible(data: MixtureData, k: int) -> str | None:
    if k < len(data.labels):
        return (
            f"groups holds {len(data.labels)} labels, {list(data.labels)}, but n_groups is {k}. "
            "Raise it, and mark unlabelled rows with None or NaN."
        )
    if k > len(data.labels) and data.is_labelled:
        return f"Every row is labelled, so there are {len(data.labels)} groups and not {k}."
    if k >= data.n_rows:
        return f"{data.n_rows} rows cannot make {k} groups. Use fewer groups."
    return None


def search_mixtures(
    data: MixtureData,
    models: Sequence[Model],
    settings: Settings,
    seed: int | None,
    start: CPCResult | None = None,
    progress: bool = False,
) -> list[Found | str]:
    """For each model what was found, or why nothing was. List smaller models first. Collective."""
    d = data.overall.d
    if seed is None:
        seed = data.ranks.gather(lambda: int(torch.randint(2**62, (), device="cpu")))[0]
    families = list({id(each): each for each in (NORMAL, *(m.family for m in models))}.values())
    explored = {k: data.explored(k, int(seed)) for k in dict.fromkeys(m.k for m in models)}

    def own_sums(family: int, *arguments: Any) -> Tensor:
        return mixture_sums(data.rows, families[family], *arguments)

    def search_all(sums: Callable[..., Tensor]) -> list[Found | str]:
        for family in families:
            check_shape_parameters(family, d)
            check_density(family, family.starting_shapes(0 * data.overall.weights, d), d)
        warm = None if start is None else _warm_start(start, data, models[0])
        outcomes: list[Found | str] = []
        is_one = len(models) == 1
        with (
            progress_bar(progress and is_one) as on_evaluations,
            progress_bar(progress and not is_one, " models", len(models)) as on_models,
        ):
            search = MixtureSearch(
                explored,
                data.n_rows,
                lambda family: partial(sums, families.index(family)),
                settings,
                int(seed),
                on_evaluations,
            )
            for model in models:
                try:
                    outcomes.append(found := search.run(model, warm))
                    check_density(model.family, found.outcome.estimate.shapes[:, :-1], d)
                except CollapseError as error:
                    outcomes.append(str(error))
                on_models(1)
        return outcomes

    return data.ranks.lead(own_sums, search_all)


def _warm_start(start: CPCResult, data: MixtureData, model: Model) -> tuple[Estimate, Structure]:
    moments, family = moments_for(data, model.k), model.family
    if isinstance(start, CPCResult) and not data.labels and len(start.groups) == model.k:
        moments = replace(moments, groups=start.groups)
    shapes = family.starting_shapes(0 * moments.weights, moments.d)
    estimate, structure = warm_start(start, moments, family, shapes)
    earlier, order = start.fitted, [start.groups.index(group) for group in moments.groups]
    own = earlier.estimate.shapes[order].to(shapes)
    if isinstance(earlier.family, Mixed):
        own, was = own[:, :-1], earlier.family.inner
    else:
        was = earlier.family
    if is_same_family(was, family):
        shapes = own
    elif isinstance(was, Normal) and family.contains_normal:
        shapes = torch.zeros_like(shapes)
    logs = (earlier.moments.weights / earlier.moments.weights.sum()).log()[order].to(shapes)
    return estimate._replace(shapes=torch.cat([shapes, logs.unsqueeze(-1)], -1)), structure
