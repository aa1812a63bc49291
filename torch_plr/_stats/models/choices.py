"""Turn the arguments `family`, `beta_bound`, `structure` and `common` into objects."""

import math
import operator
from typing import Any

from torch_plr._stats.models.family import NORMAL, Family, Normal
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.structures import CODES, NAMES, Structure, named, partial_cpc
from torch_plr._stats.models.student import StudentT


def choose_family(family: str | Family, beta_bound: str = "paper") -> Family:
    if beta_bound not in ("paper", "unimodal"):
        raise ValueError(f'Expected beta_bound to be "paper" or "unimodal". Got {beta_bound!r}.')
    if isinstance(family, Family):
        return family
    built_in = {each.name: each for each in (NORMAL, Leptokurtic(beta_bound), StudentT())}
    if not isinstance(family, str) or family not in built_in:
        raise ValueError(
            f"Expected family to be one of {list(built_in)} or an instance of a Family subclass. "
            f"Got {family!r}."
        )
    return built_in[family]


def is_built_in(family: Family) -> bool:
    return type(family) in (Normal, Leptokurtic, StudentT)


def is_same_family(first: Family, second: Family) -> bool:
    """Tell whether two families are of one class and have the same attributes."""
    return type(first) is type(second) and repr(vars(first)) == repr(vars(second))


def check_shape_parameters(family: Family, d: int) -> None:
    for name, (lower, start, upper) in family.shape_parameters(d).items():
        if not (-math.inf < lower <= start <= upper < math.inf and lower < upper):
            raise ValueError(
                f"Expected finite values lower <= start <= upper, with lower < upper, for {name!r} "
                f"of {family.name}. Got {(lower, start, upper)}."
            )


def check_structure_name(name: Any, takes_partial: bool) -> None:
    words = [*NAMES, "partial"] if takes_partial else [*NAMES]
    if not isinstance(name, str) or name not in (*words, *CODES):
        raise ValueError(
            f"Expected structure to be one of {words}, or one of mclust's codes {list(CODES)}. Got "
            f"{name!r}."
        )


def outline_of(name: Any) -> Structure:
    """Build a structure that needs of the data what `name` does, before `common` can be read."""
    check_structure_name(name, takes_partial=True)
    return named("unrelated" if name == "partial" else name)


def choose_structure(structure: str, common: Any, d: int) -> Structure:
    check_structure_name(structure, takes_partial=True)
    if (structure == "partial") != (common is not None):
        raise ValueError(
            'structure="partial" needs common=, a count or the indices of the components to '
            f"share, and no other structure takes it. Got {structure!r} with common={common!r}."
        )
    if common is None:
        return named(structure)
    return partial_cpc(_common_indices(common, d))


def _common_indices(common: Any, d: int) -> tuple[int, ...]:
    """Read `common`, a count or a list of indices, as sorted and distinct indices below d."""
    try:
        is_list = hasattr(common, "__len__") and getattr(common, "ndim", 1) > 0
        indices = sorted(map(operator.index, common) if is_list else range(common))
    except TypeError:
        indices = []
    if not indices or len(set(indices)) < len(indices) or indices[0] < 0 or indices[-1] >= d:
        raise ValueError(
            f"Expected common to be a count from 1 to {d}, or distinct indices from 0 to {d - 1}. "
            f'Got {common!r}. To share nothing, use structure="unrelated".'
        )
    return tuple(indices)
