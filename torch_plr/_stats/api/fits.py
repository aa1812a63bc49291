"""`fit` and `fit_covariances`: one model for groups that are known."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.cooperation import raising_on_all
from torch_plr._stats.api.group_driver import fit_groups, fit_moments
from torch_plr._stats.api.reporting import result_of
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.matrices import read_matrices
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.choices import choose_family, choose_structure, outline_of
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.requirements import check_moments, needs_covariances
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
    """Fit common principal components, or a related model, to groups that are known.

    Each of the k groups follows an elliptical distribution in d variables, with a mean of its own.
    Under the default structure, common principal components (CPC), group j has the scale matrix
    ``Q @ diag(eigenvalues[j]) @ Q.T``, with one orthogonal matrix Q for all groups.

    The estimates maximise the likelihood, so groups are weighted by their numbers of rows, N. The
    search is L-BFGS in float64. If it does not converge, a `RuntimeWarning` gives the reason.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        groups: A hashable label for each row, the name of a column of `x` or a list of such names,
            or None for one group. Groups are put in sorted order, or in a categorical's own order.
        family: The distribution of each group: ``"leptokurtic"`` (the leptokurtic-normal),
            ``"normal"``, ``"student-t"``, or an instance of `Family`.
        structure: How the groups' scale matrices are related. They share all their eigenvectors
            under ``"cpc"``, and some under ``"partial"``. They may also be ``"equal"``,
            ``"proportional"``, ``"unrelated"``, ``"spherical"`` or ``"diagonal"``, or follow one of
            mclust's fourteen codes, such as ``"EVE"``.
        common: The components of the CPC fit that stay shared: a count of leading ones, or their
            indices from 0. The structure ``"partial"`` needs it, and no other takes it.
        beta_bound: The largest value of the leptokurtic family's excess kurtosis, beta. With
            ``"paper"`` it is ``min(4d, 4d(d + 2) / 5)``. With ``"unimodal"`` it is
            ``4d(d + 2) / (d + 4)``, up to which the density has one mode.
        missing: What to do about NaN, None, nulls and masked values. ``"raise"`` raises an error,
            and ``"drop"`` leaves out their rows. ``"marginalize"`` fits the observed values, and
            assumes that the others are missing at random.
        weights: A frequency for each row, of shape (rows,), or the name of a column of them. A
            weight of 2 counts the row twice, in everything, so the total weight is the sample size.
            Rescale weights that are not frequencies as ``w / w.mean()``.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards a sphere of
            its own mean variance. Shrinkage allows singular groups, but the result then has no
            tests or standard errors.
        rank: How many leading pooled components to fit in, for data with more columns than rows.
            For data that are singular by design, ``"auto"`` finds it. The result has only that many
            components, with loadings on the original variables. Errors, resamples and tests take
            the subspace as known. It cannot go with marginalised gaps, or with a diagonal structure
            unless that is spherical.
        n_starts: How many starts to try. They are the pooled eigenvectors, then each group's, then
            seeded random ones. The default depends on the structure and on the size of the problem.
            Pass 1 for the quickest fit. With any other value, a leptokurtic or t fit never ends
            below the normal one, and the search looks further if beta is large. The manual's page
            "How fits are computed" has the details.
        start: An earlier result for the same groups and columns, of any family and structure, which
            takes the place of the first start. The fit then tries no nested models, and does not
            search across maxima.
        tolerance: The largest gradient at convergence, in units of standard errors. Up to 100 times
            as much is accepted where rounding stops all progress.
        max_evaluations: The most evaluations of the likelihood for each start. Starts other than
            the best also stop at 1,000.
        device: Where to compute, by default where `x` is. The CPU stands in for a device that has
            no float64.
        process_group: A `torch.distributed` group, to fit the rows of all its processes. Each
            passes its own rows and the same options, and gets the result for all the rows.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `CPCResult`. Its ``means`` and ``eigenvalues`` have shape (k, d). Its ``components`` are
        the columns of a (d, d) matrix if all are shared, and otherwise have shape (k, d, d).

    Raises:
        ValueError: If an option is invalid, if the data cannot be read or have missing values under
            ``missing="raise"``, if a group is too small or singular for the structure, or if
            `start` has other groups or columns.
        TypeError: If `start` is not the result of a fit.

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
        outline = outline_of(structure)
    processes.check_same(family=chosen_family.name, beta_bound=beta_bound, settings=settings)

    sample = read_sample(
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
        needs_covariances=partial(needs_covariances, [outline], shrinkage),
    )
    # `common` can be checked only now that the number of variables is known.
    with raising_on_all(processes):
        chosen_structure = choose_structure(structure, common, sample.moments.d)
    processes.check_same(structure=chosen_structure)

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

    The matrices are taken to be unbiased (divided by N - 1), and are weighted by N - 1, as Flury
    does. `fit` weights by N, so the two differ slightly on the same data.

    Args:
        covariances: The k matrices of d variables. Pass a tensor or array of shape (k, d, d) or (d,
            d, k), a sequence or dict of matrices or data frames, or the frame from
            ``groupby(...).cov()``. A matrix may be given as one triangle: as ragged rows, or as a
            square with zeros or NaN on the other side.
        sizes: The number of rows N of each of the k groups, at least 2. It may be a fractional
            effective number. Labelled sizes, as in a dict or from ``value_counts()``, are paired
            with the matrices by label, and others by position.
        structure: How the matrices are related, such as ``"cpc"`` or ``"equal"``, as in `fit`.
        common: For ``"partial"``, the count or the indices of the shared components, as in `fit`.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards a sphere, as
            in `fit`.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`.
        n_starts: How many starts to try, or None to let the search choose, as in `fit`.
        start: An earlier result to start from, as in `fit`.
        tolerance: The largest gradient at convergence, in standard errors, as in `fit`.
        max_evaluations: The most evaluations of the likelihood for a start, as in `fit`.
        device: Where to compute, by default where the input is, as in `fit`.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `CPCResult` with the shapes that `fit` gives, but without means, and with the groups in
        the order given. Its ``chi_square`` and ``df`` test the structure against unrelated
        matrices.

    Raises:
        ValueError: If an option is invalid, if the matrices are not square, symmetric and of one
            size, if one has a negative eigenvalue or is too singular for the structure, if the
            sizes do not match them, or if `start` has other groups or columns.
        TypeError: If `start` is not the result of a fit.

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
