"""`fit_mixture`."""

from typing import Any, Literal

import torch

from torch_plr._stats.api.driver import fit_mixtures, warn_of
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
from torch_plr._stats.mixtures.search import CollapseError
from torch_plr._stats.models.choices import choose_family
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.settings import MAX_EVALUATIONS, TOLERANCE, Settings
from torch_plr._stats.seeding import check_seed


def fit_mixture(
    x: Any,
    n_groups: int,
    *,
    family: str | Family = "leptokurtic",
    structure: str = "cpc",
    groups: Any = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    missing: Missing = "raise",
    weights: Any = None,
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
    discarded. It warns if that has decided the answer, and raises a ValueError if all do.

    Args:
        x: a tensor, array or data frame of shape (rows, variables).
        n_groups: how many groups there are.
        structure: any of those of `fit` but ``"partial"``.
        groups: labels for some rows and None or NaN for the rest, or the name of such a column.
            With every row labelled, the estimates are those of `fit`.
        shrinkage: the share, below 1, by which each group is pulled towards one sphere, of the
            mean variance within k-means clusters. That is capped for a column whose own variance
            is far smaller. It prevents a collapse.
        n_starts: how many k-means partitions to start from; by default 36, or 9 if those show
            plainly separate clusters. Unless it is 1, groups of the best fit are also split and
            merged, and nested models are fitted.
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
            missing,
            weights is None,
            Settings(shrinkage, n_starts, tolerance, max_evaluations),
        )

    processes = Processes(process_group)
    k, _, pattern, *_, settings = processes.agree(read_options)
    model = Model(choose_family(family, beta_bound), pattern, k)
    data, grouped = read_data(
        x,
        groups,
        [pattern],
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
    )
    check_sample(pattern, data.sample, shrinkage)
    if reason := why_impossible(data, k):
        raise ValueError(reason)
    (result,) = fit_mixtures(data, grouped, [model], settings, seed, start, progress)
    if isinstance(result, CollapseError):
        raise result
    warn_of(result.fitted)
    # A group's least size is a total weight. Small weights are scaled up for it, but large ones
    # are believed, and then let a few rows pass for a cluster.
    has_large_weights = sum(data.sample.moments.sizes) > sum(data.sample.counts)
    if has_large_weights and k > 1 and not data.is_labelled:
        warn_if_not_counts(result.fitted.notes)
    return result
