"""`fit` and `fit_covariances`: one model for groups that are known."""

from collections.abc import Sequence
from typing import Any, Literal

import torch

from torch_plr._stats.api.cooperation import check_same_on_all, raising_on_all
from torch_plr._stats.api.group_driver import fit_groups, fit_moments
from torch_plr._stats.api.reporting import result_of
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.matrices import read_matrices
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.choices import choose_family, choose_structure, names_diagonal
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.requirements import check_moments
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.settings import MAX_EVALUATIONS, TOLERANCE, Settings


def fit(
    x: Any,
    groups: Any,
    *,
    family: str | Family = "leptokurtic",
    structure: str = "cpc",
    common: int | Sequence[int] | None = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    missing: Missing = "raise",
    weights: Any = None,
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    start: CPCResult | None = None,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    device: torch.device | str | None = None,
    process_group: Any = None,
    progress: bool = False,
) -> CPCResult:
    """Fit elliptical groups with related covariances, by maximum likelihood.

    Under CPC, group j has the scale matrix ``Q diag(eigenvalues[j]) Q'`` with one orthogonal Q.
    Groups are weighted by their numbers of rows, N. The search is L-BFGS in float64, and it warns,
    with the reason, if it does not converge.

    Args:
        x: a tensor, array or data frame of shape (rows, variables).
        groups: a hashable label for each row, the name of a column of `x` or a list of such
            names, or None for one group.
        family: ``"normal"``, ``"leptokurtic"``, ``"student-t"``, or an instance of `Family`.
        structure: ``"equal"``, ``"proportional"``, ``"cpc"``, ``"partial"``, ``"unrelated"``,
            ``"spherical"``, ``"diagonal"``, or one of mclust's fourteen codes, such as ``"EVE"``.
        common: for ``"partial"``, the components of the CPC fit that stay shared: a count of
            leading ones, or their indices from 0.
        beta_bound: the leptokurtic family's largest beta: the ``"paper"``'s min(4d, 4d(d+2)/5),
            or 4d(d+2)/(d+4), up to which the density is ``"unimodal"``.
        missing: what to do about NaN, None, nulls and masked values: ``"raise"`` an error,
            ``"drop"`` their rows, or ``"marginalize"``, which fits the observed values and assumes
            that the others are missing at random.
        weights: a frequency for each row, or the name of a column of them. A weight of 2 counts
            as the row twice, in everything, so their total is the sample size. Rescale other
            weights w as ``w / w.mean()``.
        shrinkage: the share, below 1, by which each group is pulled towards a sphere of its own
            mean variance. It allows singular groups, and withholds tests and standard errors.
        rank: for data that are singular by design, the dimension of the subspace that all groups
            share, or ``"auto"`` to find it. Loadings are on the original variables.
        n_starts: how many of these starts to try: the pooled eigenvectors, each group's, then
            seeded random ones. By default small problems try all but the random ones. A large
            one in another family than the normal starts first from the normal fit. Unless it is 1,
            the result does not end below the normal fit, nor in a small problem below the next
            smaller structures, and a leptokurtic fit with a large beta searches across its maxima.
        start: an earlier result, of any family and structure, which takes the place of the first
            start. The fit then tries no nested models, and no search across maxima.
        tolerance: the largest gradient at convergence, in units of standard errors. Up to 100
            times as much is accepted where rounding stops all progress.
        max_evaluations: of the likelihood, for the best start. The others get at most 1,000.
        device: where to compute; by default where `x` is. The CPU stands in for a device that
            has no float64.
        process_group: a `torch.distributed` group. Every process passes its own rows and the same
            options, and gets the result for all the rows.
        progress: whether to show a progress bar, which needs tqdm.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x = torch.randn(300, 3) * torch.tensor([4.0, 2.0, 1.0])
        >>> result = fit(x, ["a", "b"] * 150, family="student-t")
        >>> result.components.shape, result.eigenvalues.shape
        (torch.Size([3, 3]), torch.Size([2, 3]))
    """
    processes = Processes(process_group)
    with raising_on_all(processes):
        settings = Settings(shrinkage, n_starts, tolerance, max_evaluations)
        chosen_family = choose_family(family, beta_bound)
        is_diagonal = names_diagonal(structure)
    check_same_on_all(
        processes,
        family=chosen_family.name,
        is_diagonal=is_diagonal,
        beta_bound=beta_bound,
        missing=missing,
        is_weighted=weights is not None,
        rank=rank,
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
        is_diagonal=is_diagonal,
    )
    # `common` can be checked only now that the number of variables is known.
    with raising_on_all(processes):
        chosen_structure = choose_structure(structure, common, sample.moments.d)
    check_same_on_all(processes, structure=chosen_structure)

    model = Model(chosen_family, chosen_structure)
    (fitted,) = fit_groups(sample, [model], settings, start, progress)
    return result_of(fitted, sample)


def fit_covariances(
    covariances: Any,
    sizes: Any,
    *,
    structure: str = "cpc",
    common: int | Sequence[int] | None = None,
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    start: CPCResult | None = None,
    tolerance: float = TOLERANCE,
    max_evaluations: int = MAX_EVALUATIONS,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> CPCResult:
    """Fit normal groups from their covariance matrices and sample sizes alone.

    The matrices are taken as unbiased (divided by N - 1) and weighted by N - 1, as Flury does.
    `fit` weights by N, so the two differ slightly on the same data. The result has no means, and
    its `chi_square` and `df` test the structure against unrelated matrices.

    Args:
        covariances: a (k, d, d) or (d, d, k) tensor or array, a sequence or dict of matrices, data
            frames or triangles, or the frame from ``groupby(...).cov()``.
        sizes: the number of rows N of each group, which may be a fractional effective number.
            Labelled sizes, as in a dict or from ``value_counts()``, are paired by label.

    The other arguments are those of `fit`.

    Example:
        >>> from torch_plr import fit_covariances
        >>> matrices = {"a": [[2.0, 1.0], [1.0, 2.0]], "b": [[5.0, 1.0], [1.0, 5.0]]}
        >>> result = fit_covariances(matrices, [40, 60])
        >>> result.eigenvalues.round().tolist(), round(result.chi_square, 6), result.df
        ([[3.0, 1.0], [6.0, 4.0]], 0.0, 1)
    """
    settings = Settings(shrinkage, n_starts, tolerance, max_evaluations)

    def check(moments: Moments, eps: float, shrinkage: float) -> None:
        check_moments(choose_structure(structure, common, moments.d), moments, eps, shrinkage)

    moments = read_matrices(covariances, sizes, shrinkage, device, rank, check)
    model = Model(NORMAL, choose_structure(structure, common, moments.d))
    return result_of(fit_moments(moments, model, settings, start, progress))
