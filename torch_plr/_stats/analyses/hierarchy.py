"""`flury_hierarchy`: every level of similarity between covariance matrices."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch

from torch_plr._stats.analyses.driver import fit_models
from torch_plr._stats.analyses.likelihood_ratio import table_of_tests
from torch_plr._stats.data.matrices import read_matrices
from torch_plr._stats.fitting.settings import Settings
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import (
    Common,
    Equal,
    Partial,
    Proportional,
    Structure,
    Unrelated,
)
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.table import Report, Table


class Hierarchy(Report):
    """Has `chi_square`, `df`, `aic` and `fits` by model, `best`, `step_up` and `jump_up`."""

    def __init__(self, fits: dict[str, CPCResult]) -> None:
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
        self.best = None if results[0].shrinkage else min(names, key=lambda name: fits[name].aic)
        notes = ["Chi-square is against unrelated matrices, with weights N - 1."]
        notes += [f"AIC chooses {self.best}."] if self.best else []
        super().__init__("Flury's hierarchy", ["model"], names, columns, notes)
        self.fits = fits
        fields = ("statistic", "df", "p_value")
        self.step_up = table_of_tests("Step-up tests", fits, list(pairwise(names)), fields)
        jumps = [(name, names[-1]) for name in names[:-1]]
        self.jump_up = table_of_tests("Jump-up tests", fits, jumps, fields)

    def _appendices(self) -> Sequence[Table]:
        return [self.step_up, self.jump_up]


def flury_hierarchy(
    covariances: Any,
    sizes: Any,
    *,
    shrinkage: float = 0.0,
    n_starts: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Hierarchy:
    """Fit and test equal, proportional, CPC, CPC(d - 2), ..., CPC(1) and unrelated matrices.

    CPC(q) shares the q leading components. Step-up tests set each model against the next, and
    jump-up tests against unrelated matrices. The matrices are unbiased and weighted by N - 1,
    where `fit` weights by N. The arguments are those of `fit_covariances`.

    Returns:
        A table whose attributes `n_parameters`, `chi_square`, `df`, `aic` and `fits` are dicts by
        model. `best` names the smallest AIC. `step_up` and `jump_up` have `statistic`, `df` and
        `p_value`, by ``(null, alternative)``.

    Example:
        >>> from torch_plr import flury_hierarchy
        >>> flury_hierarchy([[[2, 1], [1, 2]], [[6, 3], [3, 6]]], [50, 50]).best
        'proportional'
    """
    settings = Settings(shrinkage, n_starts)
    moments = read_matrices(covariances, sizes, shrinkage, device)
    if moments.k < 2:
        raise ValueError("Expected at least two covariance matrices to compare. Got one.")
    levels: dict[str, Structure] = {"equal": Equal()}
    if moments.d > 1:  # With one variable these are the same as unrelated.
        levels |= {"proportional": Proportional(), "CPC": Common()}
    levels |= {f"CPC({q})": Partial(tuple(range(q))) for q in range(moments.d - 2, 0, -1)}
    levels["unrelated"] = Unrelated()
    models = [(Normal(), structure) for structure in levels.values()]
    results = fit_models(moments, models, settings, progress=progress)
    return Hierarchy(dict(zip(levels, results, strict=True)))
