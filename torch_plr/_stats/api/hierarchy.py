"""`flury_hierarchy`: every level of similarity between covariance matrices."""

import math
import operator
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch

from torch_plr._stats.api.likelihood_ratio import Tests
from torch_plr._stats.api.reporting import progress_bar, result_of
from torch_plr._stats.api.resampled import Resampling
from torch_plr._stats.data.input_checks import correlation_caveat
from torch_plr._stats.data.matrices import read_matrices
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.structures import (
    CPC,
    EQUAL,
    PROPORTIONAL,
    UNRELATED,
    component_name,
    partial_cpc,
)
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Report, Table
from torch_plr._stats.search.base import Evaluations
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.levels import Order, other_choices, partial_levels
from torch_plr._stats.search.on_moments import MomentSearch
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.warning import warn

# Beyond what choosing among so many subsets would gain by chance.
_MUCH_BETTER_AIC = 4.0


class Hierarchy(Report):
    """The table of levels that `flury_hierarchy` returns.

    Its rows are ``"equal"``, ``"proportional"``, ``"CPC"``, any partial models such as
    ``"CPC(1)"``, and ``"unrelated"``. The table prints, displays in a notebook, and converts to a
    data frame with ``to_pandas()``. Each column is also an attribute that holds a dict by row
    label, as in ``table.aic["CPC"]``.

    Attributes:
        n_parameters: The number of free parameters, by model.
        chi_square: The likelihood-ratio statistic against unrelated matrices, by model. Its values
            are None with shrinkage.
        df: The degrees of freedom of that statistic, by model.
        aic: Flury's form of the AIC, by model: the chi-square plus twice the number of parameters
            beyond those of equal matrices. It differs from each fit's own ``aic`` by a constant,
            and smaller is better. Its values are None with shrinkage.
        fits: The `CPCResult` of each model, in a dict by model.
        best: The name of the model with the smallest AIC, or None with shrinkage.
        common: For each partial model, the indices from 0 of the CPC components that it shares.
            Unless they are all leading ones, the table names them in a column ``shares``.
        step_up: A table that tests each model against the next, by ``(null, alternative)``. Its
            columns are ``statistic``, ``df``, ``p_value`` and, with resamples,
            ``resampled_p_value``. A pair that cannot be tested has no row, and a note says why.
        jump_up: A table of the same form that tests each model against unrelated matrices.
        notes: The remarks that are printed under the table, as a tuple of strings.

    Example:
        >>> from torch_plr import flury_hierarchy
        >>> table = flury_hierarchy([[[2, 1], [1, 2]], [[6, 3], [3, 6]]], [50, 50])
        >>> table.df
        {'equal': 3, 'proportional': 2, 'CPC': 1, 'unrelated': 0}
        >>> table.step_up.p_value["equal", "proportional"] < 0.001
        True
    """

    def __init__(
        self, fits: dict[str, CPCResult], resampling: Resampling, more_notes: Sequence[str]
    ) -> None:
        names = list(fits)
        self.fits = fits
        self.common = {
            name: structure.common
            for name, each in fits.items()
            if (structure := each._fitted.structure).common is not None
        }
        notes = ["Chi-square is against unrelated matrices, with weights N - 1."]
        self.best = None
        if not fits["equal"].shrinkage:
            self.best = min(names, key=lambda name: fits[name].aic)
            notes.append(f"AIC chooses {self.best}.")
        columns = _columns(fits, self.common)
        super().__init__("Flury's hierarchy", ["model"], names, columns, [*notes, *more_notes])

        steps = list(pairwise(names))
        jumps = [(name, "unrelated") for name in names[:-1]]
        tests = Tests(fits, steps + jumps, resampling)
        fields = ("statistic", "df", "p_value")
        self.step_up = tests.table("Step-up tests", steps, fields)
        self.jump_up = tests.table("Jump-up tests", jumps, fields)

    def _appendices(self) -> Sequence[Table]:
        return [self.step_up, self.jump_up]


def _columns(
    fits: dict[str, CPCResult], common: dict[str, tuple[int, ...]]
) -> dict[str, list[Any]]:
    """The table's columns. It lists the shared components unless they are the leading ones."""
    columns: dict[str, list[Any]] = {
        "n_parameters": [each.n_parameters for each in fits.values()],
        "chi_square": [each.chi_square for each in fits.values()],
        "df": [each.df for each in fits.values()],
        "aic": [_flurys_aic(each, fits["equal"]) for each in fits.values()],
    }
    if any(indices != tuple(range(len(indices))) for indices in common.values()):
        columns["shares"] = [" ".join(map(component_name, common.get(name, ()))) for name in fits]
    return columns


def _flurys_aic(result: CPCResult, equal: CPCResult) -> float | None:
    """The usual AIC, less a constant that makes it the chi-square for equal matrices."""
    if result.chi_square is None:
        return None
    return result.chi_square + 2 * (equal.df - result.df)


def flury_hierarchy(
    covariances: Any,
    sizes: Any,
    *,
    order: Literal["leading", "best"] | Sequence[int] = "leading",
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    resamples: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Hierarchy:
    """Fit and test every level of Flury's hierarchy of similarity between covariance matrices.

    For d variables the levels are equal, proportional, CPC, CPC(d - 2), ..., CPC(1) and unrelated
    matrices, where CPC(q) shares q components. Step-up tests set each model against the next, and
    jump-up tests set it against unrelated matrices. One variable has only the first and last level.

    The groups are taken to be normal. The matrices are taken to be unbiased and are weighted by
    N - 1, whereas `fit` weights by N.

    Args:
        covariances: At least two matrices, of shape (k, d, d) or in any other form that
            `fit_covariances` takes.
        sizes: The number of rows N of each of the k groups, as in `fit_covariances`.
        order: Which components of the CPC fit CPC(q) shares. With ``"leading"`` they are the first
            q. With a sequence of indices from 0 they are its first q, and any that it leaves out
            follow in their own order. With ``"best"`` they are the q that fit best. That choice
            flatters the AIC and ``p_value``, so each resample repeats it.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards a sphere, as
            in `fit`. With shrinkage, the tests are withheld and no level is chosen.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`.
        n_starts: How many starts to try for each model, or None to let the search choose, as in
            `fit`.
        resamples: How many data sets to draw under each null for a resampled p-value, such as 999.
            They are drawn from normal groups, as there are no rows. By default none are drawn.
        seed: The seed of the resamples. With None, they come from torch's global generator.
        device: Where to compute, by default where the input is, as in `fit`.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `Hierarchy`. This is a table whose ``n_parameters``, ``chi_square``, ``df``, ``aic`` and
        ``fits`` are dicts by model. Its ``best`` names the model with the smallest AIC, ``common``
        holds the indices that each partial model shares, and ``step_up`` and ``jump_up`` are tables
        of the tests.

    Raises:
        ValueError: If an option is invalid, if there is only one matrix, if the matrices are not
            symmetric, of one size and positive definite, or if the sizes do not match them.
            Singular matrices need `rank` or `shrinkage`.

    Example:
        >>> from torch_plr import flury_hierarchy
        >>> flury_hierarchy([[[2, 1], [1, 2]], [[6, 3], [3, 6]]], [50, 50]).best
        'proportional'
    """
    settings = Settings(shrinkage, n_starts)
    moments = read_matrices(covariances, sizes, shrinkage, device, rank)
    if moments.k < 2:
        raise ValueError("Expected at least two covariance matrices to compare. Got one.")
    wanted = _read_order(order, moments.d)
    resampling = Resampling(resamples, seed, chooses=wanted == "best").checked()
    notes = []
    if caveat := correlation_caveat(moments):
        warn(caveat)
        notes.append(caveat)
    with progress_bar(progress) as advance:
        search = MomentSearch(moments, settings, Evaluations(advance), always_nest=True)
        fits = {name: result_of(fitted) for name, fitted in _fit_levels(search, wanted).items()}
        if wanted == "best" and moments.d > 2:
            notes.append(
                "The shared components were chosen after looking, which flatters the AIC and "
                "p_value of partial models. With resamples, resampled_p_value repeats the choice."
            )
        elif isinstance(order, str) and "CPC" in fits and not shrinkage:
            notes += _note_of_better_order(search, fits)
    with progress_bar(progress and resamples is not None, " resamples") as advance:
        return Hierarchy(fits, resampling._replace(on_resamples=advance), notes)


def _fit_levels(search: MomentSearch, order: Order) -> dict[str, Fitted]:
    """Fit every model of the hierarchy, from the smallest to the largest."""
    levels = {"equal": search.run(Model(NORMAL, EQUAL))}
    if search.moments.d > 1:  # With one variable these are the same as unrelated.
        levels["proportional"] = search.run(Model(NORMAL, PROPORTIONAL))
        levels["CPC"] = search.run(Model(NORMAL, CPC))
        for fitted in partial_levels(search, levels["CPC"], order):
            levels[f"CPC({fitted.structure.n_common(search.moments.d)})"] = fitted
    levels["unrelated"] = search.run(Model(NORMAL, UNRELATED))
    return levels


def _read_order(order: Any, d: int) -> Order:
    """Return "best", or all d indices in the order in which they are to be shared."""
    if isinstance(order, str) and order == "best":
        return "best"
    if isinstance(order, str) and order == "leading":
        return list(range(d))
    try:
        indices = tuple(map(operator.index, order))
    except TypeError:
        indices = ()
    if not indices or len(set(indices)) < len(indices) or not set(indices) <= set(range(d)):
        raise ValueError(
            f'Expected order to be "leading", "best" or distinct indices from 0 to {d - 1}. '
            f"Got {order!r}."
        )
    return partial_cpc(indices).order(d)


def _note_of_better_order(search: MomentSearch, fits: dict[str, CPCResult]) -> list[str]:
    """Note if sharing other components than the leading ones would clearly lower the best AIC."""
    lowest_aic = min(each.aic for each in fits.values())
    gains = {}
    for common, log_likelihood in other_choices(search, fits["CPC"]._fitted).items():
        aic = 2 * (fits[f"CPC({len(common)})"].n_parameters - log_likelihood)
        gain_by_chance = 2 * math.log(math.comb(search.moments.d, len(common)))
        if lowest_aic - aic > _MUCH_BETTER_AIC + gain_by_chance:
            gains[common] = lowest_aic - aic
    if not gains:
        return []
    common = max(gains, key=lambda each: gains[each])
    return [
        f"Sharing {', '.join(map(component_name, common))} in place of the leading components "
        f'would lower the best AIC by {gains[common]:.0f}. Try order="best".'
    ]
