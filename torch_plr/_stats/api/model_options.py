"""Read and check the options that `fit_mixture` and the tables of models share."""

import math
import reprlib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from torch_plr._stats.data.reports import Counts
from torch_plr._stats.data.singularity import is_regular
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.degeneracy import SLACK, Degeneracy
from torch_plr._stats.mixtures.search import CollapseError
from torch_plr._stats.models.choices import check_structure_name, choose_family
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.noise import NO_GAPS, NOISE_LABEL, Noise, noise_of
from torch_plr._stats.models.requirements import needs_covariances
from torch_plr._stats.models.structures import CODES, Structure, named
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.warning import listed


def read_structure(name: Any) -> Structure:
    check_structure_name(name, takes_partial=False)
    return named(name)


def read_n_groups(n_groups: Any) -> int:
    if not isinstance(n_groups, Integral) or isinstance(n_groups, bool) or int(n_groups) < 1:
        got = n_groups if isinstance(n_groups, str | float | int) else type(n_groups).__name__
        raise ValueError(
            f"Expected n_groups to be a whole number from 1. Got {got!r}. Labels go in groups=, "
            "and compare_mixtures tries several numbers."
        )
    return int(n_groups)


def check_noise(noise: Any) -> None:
    is_switch = isinstance(noise, bool | np.bool_)
    if not (is_switch or (isinstance(noise, Real) and 0 < float(noise) < math.inf)):
        raise ValueError(
            f"Expected noise to be True, False or a finite volume above 0. Got "
            f"{reprlib.repr(noise)}. It needs no guess at which rows are noise."
        )


def finds_volume(noise: Any) -> bool:
    """Whether the volume is to come from the rows, which takes their covariances."""
    return isinstance(noise, bool | np.bool_) and bool(noise)


def read_noise(noise: Any, data: MixtureData) -> Noise | None:
    """Turn the checked option into the noise of these rows. Collective."""
    if not noise:
        return None
    moments = data.sample.moments
    if not data.sample.is_complete:
        raise ValueError(NO_GAPS)
    if NOISE_LABEL in data.labels or data.is_labelled:
        raise ValueError(
            "Only rows without a label can be noise, and they then get the label -1. Mark rows "
            "whose group is unknown with None or NaN, and give no row the label -1."
        )
    if finds_volume(noise) and not (data.sample.counts[0] > moments.d and is_regular(moments)):
        raise ValueError(
            "The rows lie in a subspace, so they enclose no volume for noise. Leave out constant "
            'or collinear columns, pass rank="auto", or give the volume as noise=.'
        )
    return noise_of(data.sample, None if finds_volume(noise) else float(noise))


def needs_covariances_of(
    structures: Sequence[Structure], shrinkage: float, noise: Any, counts: Counts
) -> bool:
    """Tell `read_sample` whether the structures or the noise need more than variances."""
    has_volume = finds_volume(noise) and sum(counts.rows) > counts.d
    return needs_covariances(structures, shrinkage, counts) or has_volume


def refusal(data: MixtureData, model: Model, shrinkage: float) -> ValueError | None:
    """Return the error that says why these rows and labels cannot make the model's groups."""
    if reason := _why_impossible(data, model.k):
        return ValueError(reason)
    moments = data.sample.moments
    degeneracy = Degeneracy(moments.variances()[0], _n_rows(data), is_shrunk=shrinkage > 0)
    needed = degeneracy.fewest_rows(model.structure)
    if data.is_labelled or model.k == 1 or model.k * (needed - SLACK) <= degeneracy.n_rows:
        return None
    simpler = "EEI" if model.structure.is_diagonal else "equal"
    return CollapseError(
        f"{degeneracy.n_rows:g} rows cannot fill {model.k} groups: each group of the "
        f"{model.structure.name} structure needs {needed}, so some would have collapsed. Use fewer "
        f'groups, or a simpler structure such as "{simpler}", or shrinkage, as in shrinkage=0.01.'
    )


def _n_rows(data: MixtureData) -> float:
    """Count the rows, or add up their weights if that gives more."""
    return max(data.sample.counts[0], data.sample.moments.sizes[0])


def _why_impossible(data: MixtureData, k: int) -> str | None:
    if k < len(data.labels):
        return (
            f"groups holds {len(data.labels)} labels, {listed(data.labels)}, but n_groups is {k}. "
            "Raise it, and mark unlabelled rows with None or NaN."
        )
    if k > len(data.labels) and data.is_labelled:
        return f"Every row is labelled, so there are {len(data.labels)} groups and not {k}."
    if k >= (n_rows := _n_rows(data)):
        return f"{n_rows:g} rows cannot make {k} groups. Use fewer groups."
    return None


def read_families(families: Any, beta_bound: str) -> list[Family]:
    chosen = [choose_family(family, beta_bound) for family in as_list(families)]
    if not chosen or len({family.name for family in chosen}) < len(chosen):
        raise ValueError("Expected at least one family, and families with different names.")
    return chosen


def read_structures(names: Any) -> list[Structure]:
    """Return each structure once, after all those that it contains."""
    if isinstance(names, str) and names == "all":
        names = CODES
    structures = dict.fromkeys(read_structure(name) for name in as_list(names))
    if not structures:
        raise ValueError('Expected at least one structure, or "all".')
    return sorted(structures, key=lambda structure: CODES.index(structure.code))


def as_list(values: Any) -> list[Any]:
    """Return the items of a collection, or a list of the one value that was given in its place."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [values]
