"""`compare_mixtures`: BIC and ICL over numbers of groups, families and structures."""

import itertools
from collections.abc import Iterable
from typing import Any, Literal

import torch

from torch_plr._stats.api.driver import fit_mixtures
from torch_plr._stats.api.mixture_options import (
    read_count,
    read_data,
    read_structure,
    why_impossible,
)
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.choices import choose_family
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.models.structures import CODES, Structure
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.table import Table
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.seeding import check_seed
from torch_plr._stats.warning import held_warnings

Key = tuple[int, str, str]


class MixtureComparison(Table):
    """Has `n_parameters`, `log_likelihood`, `bic`, `icl` and `fits` by model, and `best`."""

    most_rows = 200

    def __init__(self, outcomes: dict[Key, MixtureResult | str]) -> None:
        self.fits = {key: each for key, each in outcomes.items() if not isinstance(each, str)}
        with held_warnings():  # Each criterion would warn of the weights, as is done once below.
            columns = {
                name: [getattr(self.fits.get(key), name, None) for key in outcomes]
                for name in ("n_parameters", "log_likelihood", "bic", "icl")
            }
            self.best = min(self.fits, key=lambda key: self.fits[key].bic, default=None)
            by_icl = min(self.fits, key=lambda key: self.fits[key].icl, default=None)
        notes = []
        if self.best is not None:
            notes.append(f"Smaller is better: BIC chooses {self.best}, and ICL {by_icl}.")
            notes += warn_if_not_counts(self.fits[self.best].fitted.notes)
            if 1 < self.best[0] == max(outcomes)[0] > min(outcomes)[0]:
                notes.append("That is the most groups that were tried. Try more.")
        for key, each in outcomes.items():
            if isinstance(each, str):
                notes.append(f"{key} was not fitted. {each}")
            elif not each.converged:
                notes.append(f"{key} did not converge: {each.fitted.trouble}.")
        if self.best is not None:
            notes += [f"{self.best}: {text}" for text in self.fits[self.best].fitted.warnings]
        if n_others := sum(
            bool(each.fitted.warnings) for key, each in self.fits.items() if key != self.best
        ):
            notes.append(f"Fits with a warning in their own summary, besides the best: {n_others}.")
        super().__init__(
            "Mixtures", ["n_groups", "family", "structure"], list(outcomes), columns, notes
        )


def compare_mixtures(
    x: Any,
    n_groups: int | Iterable[int] = range(1, 10),
    *,
    families: str | Family | Iterable[str | Family] = ("normal",),
    structures: str | Iterable[str] = ("equal", "proportional", "cpc", "unrelated"),
    groups: Any = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    missing: Missing = "raise",
    weights: Any = None,
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    process_group: Any = None,
    progress: bool = False,
) -> MixtureComparison:
    """Fit a mixture for each number of groups, family and structure, and tabulate BIC and ICL.

    ``structures="all"`` is mclust's fourteen. Each fit also starts from the others, and ends below
    none that is nested in it, unless that has a group too small for it. By default all models get
    a short search, and the four with the smallest BIC that of `fit_mixture`; with `n_starts`, all
    do. A model that cannot be fitted gets a note. `torch_plr.plot.criteria` draws the table. The
    other arguments are those of `fit_mixture`.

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
        patterns = _read_structures(structures)
        if not (counts and kinds and patterns) or len({kind.name for kind in kinds}) < len(kinds):
            raise ValueError(
                "Expected at least one number of groups, family and structure, and families with "
                "different names."
            )
        for k, kind, pattern in itertools.product(counts, kinds, patterns):
            models[k, kind.name, pattern.name] = Model(kind, pattern, k)
        options = (beta_bound, rank, seed, missing, weights is None)
        return list(models), *options, Settings(shrinkage, n_starts)

    processes = Processes(process_group)
    *_, settings = processes.agree(read_options)
    patterns = list(dict.fromkeys(model.structure for model in models.values()))
    data, grouped = read_data(
        x,
        groups,
        patterns,
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
    )
    faults: dict[Structure, ValueError] = {}
    for pattern in patterns:
        try:
            check_sample(pattern, data.sample, shrinkage)
        except ValueError as error:
            faults[pattern] = error
    if len(faults) == len(patterns):
        raise faults[patterns[0]]
    refusals = {
        key: faults.get(model.structure) or why_impossible(data, model.k)
        for key, model in models.items()
    }
    possible = [model for key, model in models.items() if refusals[key] is None]
    found = iter(fit_mixtures(data, grouped, possible, settings, seed, progress=progress))
    outcomes = {key: refusal or next(found) for key, refusal in refusals.items()}
    return MixtureComparison(
        {
            key: each if isinstance(each, MixtureResult) else str(each)
            for key, each in outcomes.items()
        }
    )


def _read_structures(structures: Any) -> list[Structure]:
    """Each once, after all that it contains."""
    is_all = isinstance(structures, str) and structures == "all"
    patterns = dict.fromkeys(map(read_structure, CODES if is_all else _listed(structures)))
    return sorted(patterns, key=lambda pattern: CODES.index(pattern.code))


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
