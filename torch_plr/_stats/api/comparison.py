"""`compare`: models of known groups side by side, by default the paper's four."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import torch

from torch_plr._stats.api.group_driver import fit_groups
from torch_plr._stats.api.likelihood_ratio import Tests, is_nested
from torch_plr._stats.api.model_options import read_families, read_structures
from torch_plr._stats.api.reporting import progress_bar, result_of
from torch_plr._stats.api.resampled import Resampling
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.data.sample import Sample, read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.requirements import check_sample, needs_covariances
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Report, Table
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.warning import held_warnings, warn

_NESTED_PAIRS = [
    ("N-CPC", "LN-CPC"),
    ("N-CPC", "N-PC"),
    ("N-CPC", "LN-PC"),
    ("LN-CPC", "LN-PC"),
    ("N-PC", "LN-PC"),
]


class Comparison(Report):
    """The table of models that `compare` returns.

    Its rows are ``"N-CPC"``, ``"LN-CPC"``, ``"N-PC"`` and ``"LN-PC"`` or, if families or structures
    were given, ``(family, structure)``. The table prints, displays in a notebook, and converts to a
    data frame with ``to_pandas()``. Each column is also an attribute that holds a dict by row
    label, as in ``table.aic["LN-CPC"]``. A model that could not be fitted has None in every column,
    and a note says why.

    Attributes:
        n_parameters: The number of free parameters, by model.
        log_likelihood: The maximised log-likelihood, by model.
        aic: Akaike's information criterion, by model. Smaller is better.
        bic: The Bayesian information criterion, by model. Smaller is better.
        fits: The `CPCResult` of each model that could be fitted, in a dict by model.
        best: The label of the model with the smallest BIC.
        tests: A table of the likelihood-ratio tests, by ``(null, alternative)``, as in
            ``table.tests.p_value["N-CPC", "N-PC"]``. Its columns are ``statistic``, ``df``,
            ``p_value``, ``chi_bar_p_value`` and, with resamples, ``resampled_p_value``. A pair that
            cannot be tested has no row, and a note says why.
        notes: The remarks that are printed under the table, as a tuple of strings.

    Example:
        >>> import torch
        >>> from torch_plr import compare
        >>> table = compare(torch.randn(100, 2), [0, 1] * 50, n_starts=1)
        >>> list(table.aic)
        ['N-CPC', 'LN-CPC', 'N-PC', 'LN-PC']
        >>> table.fits["LN-CPC"].components.shape
        torch.Size([2, 2])
    """

    def __init__(self, outcomes: dict[Any, CPCResult | str], tests: Table) -> None:
        """Each outcome is a fit, or the reason why there is none."""
        fits = {key: each for key, each in outcomes.items() if not isinstance(each, str)}
        caveats = warn_if_not_counts(next(iter(fits.values()))._fitted.notes)
        with held_warnings():  # Each criterion would warn of the weights again.
            columns = {
                name: [getattr(fits.get(key), name, None) for key in outcomes]
                for name in ("n_parameters", "log_likelihood", "aic", "bic")
            }
            by_aic = min(fits, key=lambda model: fits[model].aic)
            self.best = min(fits, key=lambda model: fits[model].bic)
        notes = [f"Smaller is better: AIC chooses {by_aic}, and BIC {self.best}.", *caveats]
        notes += [f"{key} was not fitted. {outcomes[key]}" for key in outcomes if key not in fits]
        parts = ["family", "structure"] if isinstance(self.best, tuple) else ["model"]
        super().__init__("Models", parts, list(outcomes), columns, notes)
        self.fits, self.tests = fits, tests

    def _appendices(self) -> Sequence[Table]:
        return [self.tests]


def compare(
    x: Any,
    groups: Any,
    *,
    families: str | Family | Iterable[str | Family] | None = None,
    structures: str | Iterable[str] | None = None,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    missing: Missing = "raise",
    weights: Any = None,
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    resamples: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Comparison:
    """Fit several models to known groups, tabulate AIC and BIC, and test the nested pairs.

    By default they are the paper's N-CPC, LN-CPC, N-PC and LN-PC. N stands for the normal family
    and LN for the leptokurtic-normal. CPC stands for common principal components, and PC for
    unrelated covariance matrices. N-CPC is tested against each of the others, and LN-CPC and N-PC
    are tested against LN-PC.

    With `families` or `structures`, it fits every combination, and tests each against those that
    are next above it. ``table.fits[table.best].predict(rows)`` then classifies by the best.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        groups: A hashable label for each row, the name of a column of `x` or a list of such names,
            or None for one group, as in `fit`.
        families: The families to try, or one family, as in `compare_mixtures`. By default they are
            the normal and the leptokurtic.
        structures: The structures to try, one structure or ``"all"``, as in `compare_mixtures`. By
            default they are CPC and unrelated matrices.
        beta_bound: The leptokurtic family's largest beta, ``"paper"`` or ``"unimodal"``, as in
            `fit`.
        missing: What to do about missing values: ``"raise"``, ``"drop"`` or ``"marginalize"``, as
            in `fit`.
        weights: A frequency for each row, of shape (rows,), or the name of a column of them, as in
            `fit`.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards a sphere, as
            in `fit`. With shrinkage, the tests are withheld.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`.
        n_starts: How many starts to try for each model, or None to let the search choose, as in
            `fit`.
        resamples: How many data sets to draw under each null for a resampled p-value, such as 999,
            as in `likelihood_ratio_test`. By default none are drawn.
        seed: The seed of the resamples. With None, they come from torch's global generator.
        device: Where to compute, by default where the input is, as in `fit`.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Comparison`. This is a table whose ``n_parameters``, ``log_likelihood``, ``aic``, ``bic``
        and ``fits`` are dicts by model. Its ``best`` is the model with the smallest BIC, and its
        ``tests`` is a table of the tests, by ``(null, alternative)``.

    Raises:
        ValueError: If an option is invalid, if the data cannot be read or have missing values under
            ``missing="raise"``, or if a group is too small or singular for the paper's models, or
            for all of those that were asked for.

    Example:
        >>> import torch
        >>> from torch_plr import compare
        >>> table = compare(torch.randn(100, 2), [0, 1] * 50)
        >>> table.n_parameters
        {'N-CPC': 9, 'LN-CPC': 11, 'N-PC': 10, 'LN-PC': 12}
        >>> table.tests.df["N-CPC", "LN-PC"]
        3
    """
    settings = Settings(shrinkage, n_starts)
    is_the_papers = families is None and structures is None
    kinds = read_families(("normal", "leptokurtic") if families is None else families, beta_bound)
    kinds.sort(key=lambda family: not family._is_normal)  # Larger models start from smaller ones.
    ties = read_structures(("cpc", "unrelated") if structures is None else structures)
    models: dict[Any, Model] = {
        (family.name, structure.name): Model(family, structure)
        for structure, family in product(ties, kinds)
    }
    if is_the_papers:
        models = dict(zip(("N-CPC", "LN-CPC", "N-PC", "LN-PC"), models.values(), strict=True))
    resampling = Resampling(resamples, seed).checked()
    sample = read_sample(
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        rank=rank,
        needs_covariances=partial(needs_covariances, ties, shrinkage),
    )
    if sample.moments.k > 1 and (caveat := correlation_caveat(sample.moments)):
        warn(caveat)
    refusals = {} if is_the_papers else _refusals(sample, models, shrinkage)
    possible = [key for key in models if key not in refusals]
    maxima = fit_groups(sample, [models[key] for key in possible], settings, progress=progress)
    fits = {key: result_of(fitted, sample) for key, fitted in zip(possible, maxima, strict=True)}
    pairs = _NESTED_PAIRS if is_the_papers else _next_above(fits)
    with progress_bar(progress and resamples is not None, " resamples") as advance:
        tests = Tests(fits, pairs, resampling._replace(on_resamples=advance))
    outcomes = {key: fits.get(key) or str(refusals[key]) for key in models}
    return Comparison(outcomes, tests.table("Likelihood-ratio tests", pairs))


def _refusals(sample: Sample, models: dict[Any, Model], shrinkage: float) -> dict[Any, ValueError]:
    """Say why, for each model that the data cannot support. Raise if they support none."""
    errors = {}
    for key, model in models.items():
        try:
            check_sample(model.structure, sample, shrinkage, model.family)
        except ValueError as error:
            errors[key] = error
    if len(errors) == len(models):
        raise next(iter(errors.values()))
    return errors


def _next_above(fits: dict[Any, CPCResult]) -> list[tuple[Any, Any]]:
    """List the nested pairs that have no third model between them."""
    above = {
        key: [
            other
            for other, large in fits.items()
            if large.n_parameters > small.n_parameters and is_nested(small._fitted, large._fitted)
        ]
        for key, small in fits.items()
    }
    return [
        (key, other)
        for key, others in above.items()
        for other in others
        if not any(other in above[each] for each in others)
    ]
