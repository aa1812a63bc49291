"""`fit_mixture`: one model for groups that are unknown, or known for only some rows."""

from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.cooperation import check_same_on_all, raising_on_all
from torch_plr._stats.api.mixture_driver import fit_labelled_mixtures, fit_mixtures
from torch_plr._stats.api.mixture_options import read_n_groups, read_structure, why_impossible
from torch_plr._stats.api.reporting import warn_of
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.sample import Sample, read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.mixtures.data import MixtureData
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
        n_starts: how many k-means partitions to start from; by default 36, or 9 if large data show
            plainly separate clusters. Unless it is 1, groups of the best fit are also split and
            merged, and simpler structures are searched briefly. Plain clusters need neither.
        seed: for the starts. None takes one from torch's global generator.
        start: an earlier fit or mixture with as many groups, which is then the only start.

    The other arguments are those of `fit`.

    Example:
        >>> import torch
        >>> from torch_plr import fit_mixture
        >>> x = torch.cat([torch.randn(150, 2), 0.5 * torch.randn(50, 2) + 8])
        >>> result = fit_mixture(x, 2, family="normal")
        >>> result.sizes, result.labels[[0, -1]].tolist()
        ((150, 50), [0, 1])
    """
    processes = Processes(process_group)
    with raising_on_all(processes):
        check_seed(seed)
        k = read_n_groups(n_groups)
        model = Model(choose_family(family, beta_bound), read_structure(structure), k)
        settings = Settings(shrinkage, n_starts, tolerance, max_evaluations)
    check_same_on_all(
        processes,
        n_groups=k,
        family=model.family.name,
        structure=model.structure,
        beta_bound=beta_bound,
        missing=missing,
        is_weighted=weights is not None,
        rank=rank,
        seed=seed,
        settings=settings,
    )

    read_rows = partial(
        read_sample,
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
        is_diagonal=model.structure.is_diagonal,
    )
    data = MixtureData(read_rows(is_pooled=True))
    check_sample(model.structure, data.sample, shrinkage)
    if reason := why_impossible(data, k):
        raise ValueError(reason)

    if data.is_labelled:
        by_group = read_rows(is_pooled=False)
        (labelled,) = fit_labelled_mixtures(data, by_group, [model], settings, start, progress)
        warn_of(labelled._fitted)
        return labelled

    (result,) = fit_mixtures(data, [model], settings, seed, start, progress)
    if isinstance(result, CollapseError):
        raise result
    warn_of(result._fitted)
    if k > 1 and _has_large_weights(data.sample):
        # A group's least size is a total weight. Small weights are scaled up for it, but large
        # ones are believed, and then let a few rows pass for a cluster.
        warn_if_not_counts(result._fitted.notes)
    return result


def _has_large_weights(sample: Sample) -> bool:
    """Whether the mean weight is above 1."""
    return sum(sample.moments.sizes) > sum(sample.counts)
