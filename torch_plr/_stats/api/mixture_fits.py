"""`fit_mixture`."""

from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.driver import fit_models, warn_if_unconverged
from torch_plr._stats.api.mixture_driver import (
    read_count,
    read_structure,
    search_mixtures,
    why_impossible,
)
from torch_plr._stats.data.ranks import Ranks
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.mixtures.assembly import assembled, from_labelled
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.result import MixtureResult
from torch_plr._stats.mixtures.search import CollapseError, Model
from torch_plr._stats.models.choices import choose_family
from torch_plr._stats.models.family import Family
from torch_plr._stats.optimize.settings import MAX_EVALUATIONS, TOLERANCE, Settings
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.seeding import check_seed


def fit_mixture(
    x: Any,
    n_groups: int,
    *,
    family: str | Family = "leptokurtic",
    structure: str = "cpc",
    groups: Any = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    seed: int | None = 0,
    start: CPCResult | None = None,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    device: torch.device | str | None = None,
    process_group: Any = None,
    progress: bool = False,
) -> MixtureResult:
    """Cluster the rows, by fitting the models of `fit` with unknown labels.

    EM brings many starts near to their maxima, and L-BFGS finishes the best on the exact
    likelihood. That is unbounded, so a start that collapses on a few rows or on tied values is
    discarded. If all do, it raises a ValueError.

    Args:
        x: a tensor, array or data frame of shape (rows, variables).
        n_groups: how many groups there are.
        structure: ``"equal"``, ``"proportional"``, ``"cpc"`` or ``"unrelated"``.
        groups: labels for some rows and None or NaN for the rest, or the name of such a column.
            With every row labelled, the estimates are those of `fit`.
        shrinkage: the share, below 1, by which each group is pulled towards one sphere, of the
            mean variance within k-means clusters. It prevents a collapse.
        n_starts: how many k-means partitions to start from; by default 36. Unless it is 1, the
            best is also reshuffled, and nested models are fitted so that none ends higher.
        seed: for the starts. None takes one from torch's global generator.
        start: an earlier fit or mixture with as many groups, to start from instead.

    The other arguments are those of `fit`.

    Example:
        >>> import torch
        >>> from torch_plr import fit_mixture
        >>> x = torch.cat([torch.randn(150, 2), 0.5 * torch.randn(50, 2) + 8])
        >>> result = fit_mixture(x, 2, family="normal")
        >>> result.sizes, result.labels[[0, -1]].tolist()
        ((150, 50), [0, 1])
    """

    def read_options() -> tuple[Any, ...]:
        check_seed(seed)
        chosen = (
            read_count(n_groups),
            choose_family(family, beta_bound).name,
            read_structure(structure),
        )
        return (
            *chosen,
            beta_bound,
            rank,
            seed,
            Settings(shrinkage, n_starts, tolerance, max_evaluations),
        )

    ranks = Ranks(process_group)
    k, _, pattern, *_, settings = ranks.agree(read_options)
    model = Model(k, choose_family(family, beta_bound), pattern)
    read = partial(Sample, x, groups, shrinkage=shrinkage, device=device, ranks=ranks, rank=rank)
    data = MixtureData(read(is_pooled=True))
    if reason := why_impossible(data, k):
        raise ValueError(reason)
    if data.is_labelled:
        (result,) = fit_models(read(), [(model.family, pattern)], settings, start, progress)
        return from_labelled(data, result.fitted)
    (found,) = search_mixtures(data, [model], settings, seed, start, progress)
    if isinstance(found, str):
        raise CollapseError(found)
    mixture = assembled(data, model, found, shrinkage)
    warn_if_unconverged(mixture.fitted)
    return mixture
