"""`fit_mixture`: one model for groups that are unknown, or known for only some rows."""

from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.cooperation import raising_on_all
from torch_plr._stats.api.mixture_driver import fit_mixtures
from torch_plr._stats.api.model_options import (
    check_noise,
    needs_covariances_of,
    read_n_groups,
    read_noise,
    read_structure,
    refusal,
)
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
    noise: bool | float = False,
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
    """Cluster the rows, by fitting a model of `fit` to groups that are not known.

    The density of a row is ``sum(proportions[j] * f_j(x))`` over the groups j, where each ``f_j``
    is elliptical and their scale matrices are related by `structure`. EM brings many starts near to
    their maxima, and L-BFGS finishes the best on the exact likelihood.

    That likelihood is unbounded, so a start that collapses on a few rows or on tied values is
    discarded. A warning says so if this has decided the answer.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        n_groups: The number of groups, k. Use `compare_mixtures` to try several numbers.
        family: The distribution of each group: ``"leptokurtic"``, ``"normal"``, ``"student-t"``, or
            an instance of `Family`.
        structure: How the groups' scale matrices are related. It may be any structure of `fit`
            except ``"partial"``.
        groups: Labels for some rows and None or NaN for the rest, or the name of such a column of
            `x`. By default no row is labelled. If every row is, the estimates are those of `fit`.
        noise: Whether to add uniform background noise, whose rows get the label -1. Its density is
            1 / V, for the smaller volume V of the rows' boxes along the columns and along their
            principal axes, as in mclust. A number gives V instead. It counts as two parameters,
            and cannot go with gaps that are marginalised.
        beta_bound: The leptokurtic family's largest beta, ``"paper"`` or ``"unimodal"``, as in
            `fit`.
        missing: What to do about missing values: ``"raise"``, ``"drop"`` or ``"marginalize"``, as
            in `fit`.
        weights: A frequency for each row, of shape (rows,), or the name of a column of them, as in
            `fit`.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards one sphere,
            which prevents a collapse. The sphere has the mean variance within k-means clusters,
            capped for a column whose own variance is far smaller.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`. It is
            found from all the rows as one group, whatever their labels.
        n_starts: How many k-means partitions to start from. The default is 36, or 9 for large
            data. Above 36, they are also followed for longer, and on more of the rows. Unless it is
            1, the best fits' groups are then split and merged, and simpler structures are searched
            briefly. The default skips that if large data show plainly separate clusters.
        seed: The seed of the starts. With None, one is drawn from torch's global generator.
        start: An earlier fit or mixture with as many groups, which is then the only start.
        tolerance: The largest gradient at convergence, in standard errors, as in `fit`.
        max_evaluations: The most evaluations of the likelihood that L-BFGS takes for each start,
            after EM. Starts other than the best also stop at 400.
        device: Where to compute, by default where the input is, as in `fit`.
        process_group: A `torch.distributed` group whose processes each pass their own rows, as in
            `fit`.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `MixtureResult`, which is a `CPCResult` and can be read back by `CPCResult.load`. It adds
        ``proportions`` of shape (k,), ``labels`` with each fitted row's most probable group,
        ``icl``, ``n_collapsed``, ``noise_proportion`` and ``noise_probability(x)``. It offers no
        bootstrap or chi-square.

    Raises:
        ValueError: If every start collapses, if an option is invalid, if the data cannot be read or
            cannot support the structure, if `n_groups` does not suit the labels or the number of
            rows, or if `start` has other groups or columns.
        TypeError: If `start` is not the result of a fit.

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
        check_noise(noise)
        k = read_n_groups(n_groups)
        model = Model(choose_family(family, beta_bound), read_structure(structure), k)
        settings = Settings(shrinkage, n_starts, tolerance, max_evaluations)
    processes.check_same(
        n_groups=k,
        family=model.family.name,
        structure=model.structure,
        beta_bound=beta_bound,
        noise=noise,
        seed=seed,
        settings=settings,
    )

    sample = read_sample(
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
        is_pooled=True,
        needs_covariances=partial(needs_covariances_of, [model.structure], shrinkage, noise),
    )
    data = MixtureData(sample)
    check_sample(model.structure, data.sample, shrinkage)
    if error := refusal(data, model, shrinkage):
        raise error
    model = model._replace(noise=read_noise(noise, data))

    (outcome,) = fit_mixtures(data, [model], settings, seed, start, progress)
    if isinstance(outcome, CollapseError):
        raise outcome
    result = outcome.result
    warn_of(result._fitted)
    if k > 1 and not data.is_labelled and _has_large_weights(data.sample):
        # A group's least size is a total weight. Small weights are scaled up for it, but large
        # ones are believed, and then let a few rows pass for a cluster.
        warn_if_not_counts(result._fitted.notes)
    return result


def _has_large_weights(sample: Sample) -> bool:
    """Whether the mean weight is above 1."""
    return sum(sample.moments.sizes) > sum(sample.counts)
