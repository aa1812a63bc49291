"""`compare`: the paper's four models side by side."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.group_driver import fit_groups
from torch_plr._stats.api.likelihood_ratio import Tests
from torch_plr._stats.api.reporting import progress_bar, result_of
from torch_plr._stats.api.resampled import Resampling
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.choices import choose_family
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.requirements import needs_covariances
from torch_plr._stats.models.structures import CPC, UNRELATED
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
    """The table of four models that `compare` returns.

    Its rows are ``"N-CPC"``, ``"LN-CPC"``, ``"N-PC"`` and ``"LN-PC"``. The table prints, displays
    in a notebook, and converts to a data frame with ``to_pandas()``. Each column is also an
    attribute that holds a dict by row label, as in ``table.aic["LN-CPC"]``.

    Attributes:
        n_parameters: The number of free parameters, by model.
        log_likelihood: The maximised log-likelihood, by model.
        aic: Akaike's information criterion, by model. Smaller is better.
        bic: The Bayesian information criterion, by model. Smaller is better.
        fits: The `CPCResult` of each model, in a dict by model.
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

    def __init__(self, fits: dict[str, CPCResult], tests: Tests) -> None:
        caveats = warn_if_not_counts(fits["N-CPC"]._fitted.notes)
        with held_warnings():  # Each criterion would warn of the weights again.
            columns = {
                name: [getattr(result, name) for result in fits.values()]
                for name in ("n_parameters", "log_likelihood", "aic", "bic")
            }
            aic = min(fits, key=lambda model: fits[model].aic)
            bic = min(fits, key=lambda model: fits[model].bic)
        notes = [f"Smaller is better: AIC chooses {aic}, and BIC {bic}.", *caveats]
        super().__init__("Models", ["model"], list(fits), columns, notes)
        self.fits = fits
        self.tests = tests.table("Likelihood-ratio tests", _NESTED_PAIRS)

    def _appendices(self) -> Sequence[Table]:
        return [self.tests]


def compare(
    x: Any,
    groups: Any,
    *,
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
    """Fit the models N-CPC, LN-CPC, N-PC and LN-PC, and test the five nested pairs.

    N stands for the normal family and LN for the leptokurtic-normal. CPC stands for common
    principal components, and PC for unrelated covariance matrices. N-CPC is tested against each of
    the others, and LN-CPC and N-PC are tested against LN-PC.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        groups: A hashable label for each row, the name of a column of `x` or a list of such names,
            or None for one group, as in `fit`.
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
        and ``fits`` are dicts by model. Its ``tests`` is a table of the tests, by
        ``(null, alternative)``.

    Raises:
        ValueError: If an option is invalid, if the data cannot be read or have missing values under
            ``missing="raise"``, or if a group is too small or singular.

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
    leptokurtic = choose_family("leptokurtic", beta_bound)
    models = {
        "N-CPC": Model(NORMAL, CPC),
        "LN-CPC": Model(leptokurtic, CPC),
        "N-PC": Model(NORMAL, UNRELATED),
        "LN-PC": Model(leptokurtic, UNRELATED),
    }
    resampling = Resampling(resamples, seed).checked()
    sample = read_sample(
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        rank=rank,
        needs_covariances=partial(needs_covariances, [CPC], shrinkage),
    )
    if sample.moments.k > 1 and (caveat := correlation_caveat(sample.moments)):
        warn(caveat)
    maxima = fit_groups(sample, list(models.values()), settings, progress=progress)
    fits = {name: result_of(fitted, sample) for name, fitted in zip(models, maxima, strict=True)}
    with progress_bar(progress and resamples is not None, " resamples") as advance:
        tests = Tests(fits, _NESTED_PAIRS, resampling._replace(on_resamples=advance))
    return Comparison(fits, tests)
