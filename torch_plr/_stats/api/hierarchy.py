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
from torch_plr._stats.models.structures import CPC, EQUAL, PROPORTIONAL, UNRELATED, partial_cpc
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Report, Table
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.levels import Order, other_choices, partial_levels
from torch_plr._stats.search.on_moments import MomentSearch
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.warning import warn

# Beyond what choosing among so many subsets would gain by chance.
_MUCH_BETTER_AIC = 4.0


class Hierarchy(Report):
    """Has `chi_square`, `df`, `aic`, `common` and `fits` by model, `best`, `step_up`, `jump_up`."""

    def __init__(
        self, fits: dict[str, CPCResult], resampling: Resampling, more_notes: Sequence[str]
    ) -> None:
        names, results = list(fits), list(fits.values())
        # Flury's AIC: the usual one, less a constant that makes it the chi-square for "equal".
        aics = [
            None if each.chi_square is None else each.chi_square + 2 * (results[0].df - each.df)
            for each in results
        ]
        columns: dict[str, list[Any]] = {
            "n_parameters": [each.n_parameters for each in results],
            "chi_square": [each.chi_square for each in results],
            "df": [each.df for each in results],
            "aic": aics,
        }
        self.fits = fits
        self.common = {
            name: structure.common
            for name, each in fits.items()
            if (structure := each.fitted.structure).common is not None
        }
        if any(common != tuple(range(len(common))) for common in self.common.values()):
            columns["shares"] = [" ".join(map(str, self.common.get(name, ""))) for name in names]
        self.best = None if results[0].shrinkage else min(names, key=lambda name: fits[name].aic)
        notes = ["Chi-square is against unrelated matrices, with weights N - 1."]
        notes += [f"AIC chooses {self.best}."] if self.best else []
        super().__init__("Flury's hierarchy", ["model"], names, columns, [*notes, *more_notes])
        steps, jumps = list(pairwise(names)), [(name, names[-1]) for name in names[:-1]]
        tests, fields = Tests(fits, steps + jumps, resampling), ("statistic", "df", "p_value")
        self.step_up = tests.table("Step-up tests", steps, fields)
        self.jump_up = tests.table("Jump-up tests", jumps, fields)

    def appendices(self) -> Sequence[Table]:
        return [self.step_up, self.jump_up]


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
    """Fit and test equal, proportional, CPC, CPC(d - 2), ..., CPC(1) and unrelated matrices.

    CPC(q) shares q components. Step-up tests set each model against the next, and jump-up tests
    against unrelated matrices. The matrices are unbiased and weighted by N - 1, where `fit`
    weights by N. Resamples are drawn from normal groups, as there are no rows.

    Args:
        order: which components of the CPC fit CPC(q) shares: the q ``"leading"`` ones, the first q
            of these indices from 0 (any that are left out follow in their own order), or the q
            that fit ``"best"``. That choice flatters AIC and `p_value`; resamples repeat it.

    The other arguments are those of `fit_covariances` and `likelihood_ratio_test`.

    Returns:
        A table whose attributes `n_parameters`, `chi_square`, `df`, `aic` and `fits` are dicts by
        model, as is `common`, the indices that each partial model shares. `best` names the
        smallest AIC. `step_up` and `jump_up` have `statistic`, `df`, `p_value` and, with
        resamples, `resampled_p_value`, by ``(null, alternative)``.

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
        search = MomentSearch(moments, settings, advance, always_nest=True)
        fits = {name: result_of(fitted) for name, fitted in _levels(search, wanted).items()}
        if wanted == "best" and moments.d > 2:
            notes.append(
                "The shared components were chosen after looking, which flatters the AIC and "
                "p_value of partial models. With resamples, resampled_p_value repeats the choice."
            )
        elif isinstance(order, str) and "CPC" in fits and not shrinkage:
            notes += _note_of_better_order(search, fits)
    with progress_bar(progress and resamples is not None, " resamples") as advance:
        return Hierarchy(fits, resampling._replace(on_resamples=advance), notes)


def _levels(search: MomentSearch, order: Order) -> dict[str, Fitted]:
    whole = {"equal": EQUAL}
    if search.data.d > 1:  # With one variable these are the same as unrelated.
        whole |= {"proportional": PROPORTIONAL, "CPC": CPC}
    levels = {name: search.run(Model(NORMAL, each)) for name, each in whole.items()}
    if "CPC" in levels:
        partial = partial_levels(search, levels["CPC"], order)
        levels |= {f"CPC({len(each.structure.common or ())})": each for each in partial}
    return levels | {"unrelated": search.run(Model(NORMAL, UNRELATED))}


def _read_order(order: Any, d: int) -> Order:
    if isinstance(order, str) and order in ("leading", "best"):
        return "best" if order == "best" else list(range(d))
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
    lowest, d = min(each.aic for each in fits.values()), search.data.d
    gains = {
        common: lowest - 2 * (fits[f"CPC({len(common)})"].n_parameters - value)
        for common, value in other_choices(search, fits["CPC"].fitted).items()
    }
    beyond_chance = [
        common
        for common, gain in gains.items()
        if gain > _MUCH_BETTER_AIC + 2 * math.log(math.comb(d, len(common)))
    ]
    if not beyond_chance:
        return []
    common = max(beyond_chance, key=lambda each: gains[each])
    return [
        f"Sharing components {list(common)} in place of the leading ones would lower the best AIC "
        f'by {gains[common]:.0f}. Try order="best".'
    ]
