"""`compare_mixtures`: BIC and ICL over numbers of groups, families and structures."""

import itertools
from collections.abc import Iterable
from typing import Any, Literal

import torch

from torch_plr._stats.api.mixture_driver import (
    MIXTURE_STRUCTURES,
    read_count,
    read_structure,
    search_mixtures,
    why_impossible,
)
from torch_plr._stats.data.ranks import Ranks
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.mixtures.assembly import assembled
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.result import MixtureResult
from torch_plr._stats.mixtures.search import Model
from torch_plr._stats.models.choices import choose_family
from torch_plr._stats.models.family import Family
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.results.table import Table
from torch_plr._stats.seeding import check_seed

Key = tuple[int, str, str]


class MixtureComparison(Table):
    """Has `n_parameters`, `log_likelihood`, `bic`, `icl` and `fits` by model, and `best`."""

    most_rows = 200

    def __init__(self, outcomes: dict[Key, MixtureResult | str]) -> None:
        self.fits = {key: each for key, each in outcomes.items() if not isinstance(each, str)}
        columns = {
            name: [getattr(self.fits.get(key), name, None) for key in outcomes]
            for name in ("n_parameters", "log_likelihood", "bic", "icl")
        }
        self.best = min(self.fits, key=lambda key: self.fits[key].bic, default=None)
        notes = []
        if self.best is not None:
            by_icl = min(self.fits, key=lambda key: self.fits[key].icl)
            notes.append(f"Smaller is better: BIC chooses {self.best}, and ICL {by_icl}.")
            if 1 < self.best[0] == max(outcomes)[0] > min(outcomes)[0]:
                notes.append("That is the most groups that were tried. Try more.")
        for key, each in outcomes.items():
            if isinstance(each, str):
                notes.append(f"{key} was not fitted. {each}")
            elif not each.converged:
                notes.append(f"{key} did not converge: {each.fitted.outcome.trouble}.")
        super().__init__(
            "Mixtures", ["n_groups", "family", "structure"], list(outcomes), columns, notes
        )


def compare_mixtures(
    x: Any,
    n_groups: int | Iterable[int] = range(1, 10),
    *,
    families: str | Family | Iterable[str | Family] = ("normal",),
    structures: str | Iterable[str] = MIXTURE_STRUCTURES,
    groups: Any = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    process_group: Any = None,
    progress: bool = False,
) -> MixtureComparison:
    """Fit a mixture for each number of groups, family and structure, and tabulate BIC and ICL.

    Each fit also starts from the smaller ones, and ends below none that is nested in it. A model
    that cannot be fitted gets a note. `torch_plr.plot.criteria` draws the table. The other
    arguments are those of `fit_mixture`.

    Returns:
        A table whose attributes `n_parameters`, `log_likelihood`, `bic`, `icl` and `fits` are
        dicts by ``(n_groups, family, structure)``. `best` is the key with the smallest BIC.

    Example:
        >>> import torch
        >>> from torch_plr import compare_mixtures
        >>> x = torch.randn(200, 2) + 8 * (torch.arange(200) % 2).unsqueeze(-1)
        >>> compare_mixtures(x, [1, 2, 3], structures=["equal", "cpc"]).best
        (2, 'normal', 'equal')
    """
    models: dict[Key, Model] = {}

    def read_options() -> tuple[Any, ...]:
        check_seed(seed)
        counts = sorted({read_count(count) for count in _listed(n_groups)})
        kinds = [choose_family(family, beta_bound) for family in _listed(families)]
        patterns = [read_structure(name) for name in _listed(structures)]
        patterns.sort(key=lambda pattern: MIXTURE_STRUCTURES.index(pattern.name))
        if not (counts and kinds and patterns) or len({kind.name for kind in kinds}) < len(kinds):
            raise ValueError(
                "Expected at least one number of groups, family and structure, and families with "
                "different names."
            )
        for model in itertools.starmap(Model, itertools.product(counts, kinds, patterns)):
            models[model.k, model.family.name, model.structure.name] = model
        return list(models), beta_bound, rank, seed, Settings(shrinkage, n_starts)

    ranks = Ranks(process_group)
    *_, settings = ranks.agree(read_options)
    options: dict[str, Any] = {"shrinkage": shrinkage, "device": device, "rank": rank}
    data = MixtureData(Sample(x, groups, ranks=ranks, is_pooled=True, **options))
    refusals = {key: why_impossible(data, model.k) for key, model in models.items()}
    possible = [model for key, model in models.items() if refusals[key] is None]
    found = iter(search_mixtures(data, possible, settings, seed, progress=progress))
    outcomes: dict[Key, MixtureResult | str] = {}
    for key, model in models.items():
        each = refusals[key] or next(found)
        outcomes[key] = each if isinstance(each, str) else assembled(data, model, each, shrinkage)
    return MixtureComparison(outcomes)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
