"""Covariance structures, in the terms of Celeux and Govaert (1995).

A group's matrix is volume x orientation x shape x orientation', where the shape is diagonal with
determinant 1. Each of the three is Equal across the groups, Variable, or the Identity.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from torch_plr._stats.tolerances import RELATIVE_ROUNDING

# Each comes after all that it contains.
CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE"),
    *("VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
NAMES = {
    "equal": "EEE",
    "proportional": "VEE",
    "cpc": "VVE",
    "unrelated": "VVV",
    "spherical": "VII",
    "diagonal": "VVI",
}
# The one smaller structure that a fit is checked against. Checking all would cost fourteen fits.
_NEXT_SMALLER = {
    **{"VII": "EII", "EEI": "EII", "VEI": "EEI", "EVI": "EEI", "VVI": "VEI", "VEE": "EEE"},
    **{"EVE": "EEE", "VVE": "VEE", "EEV": "EEE", "VEV": "VEE", "EVV": "EVE", "VVV": "VVE"},
}
_FREEDOM = "IEV".index


@dataclass(frozen=True)
class Structure:
    """`volume`, `shape` and `orientation` are each "E", "V" or "I".

    Partial CPC is VVV that shares the components which continue those of the CPC fit with the
    indices `common`. `name` is what the user called the structure.
    """

    volume: str
    shape: str
    orientation: str
    common: tuple[int, ...] | None = None
    name: str = field(default="", compare=False)

    @cached_property
    def code(self) -> str:
        return self.volume + self.shape + self.orientation

    @property
    def saved_name(self) -> str:
        """The same for all the names of a structure."""
        words = (word for word, code in NAMES.items() if code == self.code)
        return next(words, self.code) if self.common is None else "partial"

    @property
    def is_diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def is_proportional(self) -> bool:
        """Whether the groups' matrices are multiples of one full matrix."""
        return self.shape == self.orientation == "E"

    @property
    def has_local_maxima(self) -> bool:
        """Whether the normal likelihood can have several, so that more starts are worth trying."""
        return self.shape == "V" and self.orientation == "E"

    @property
    def has_closed_form(self) -> bool:
        """Whether the normal maximum takes a formula or a convex alternation, and no search."""
        return not self.has_local_maxima and self.common is None

    def n_common(self, d: int) -> int:
        """How many components, the leading ones, all groups share."""
        if self.common is None:
            return 0 if self.orientation == "V" else d
        return len(self.common) if len(self.common) < d - 1 else d  # The others settle the last.

    def n_parameters(self, k: int, d: int) -> int:
        own, copies = d - self.n_common(d), {"I": 0, "E": 1, "V": k}
        rotations = 0 if self.is_diagonal else d * (d - 1) // 2 + (k - 1) * own * (own - 1) // 2
        return copies[self.volume] + copies[self.shape] * (d - 1) + rotations

    def contains(self, other: "Structure", d: int) -> bool:
        if self.common is None:
            return all(
                _FREEDOM(a) >= _FREEDOM(b) for a, b in zip(self.code, other.code, strict=True)
            )
        if other.common is None:
            return other.orientation != "V"
        return other.n_common(d) == d or set(self.common) <= set(other.common)

    def next_smaller(self, d: int, with_partial: bool = True) -> "Structure | None":
        if self.common is not None:
            count = len(self.common) + 1
            return partial_cpc(tuple(self.order(d)[:count])) if count < d - 1 else CPC
        if self == UNRELATED and with_partial and d > 2:
            return partial_cpc((0,))
        return named(_NEXT_SMALLER[self.code]) if self.code in _NEXT_SMALLER else None

    def order(self, d: int) -> list[int]:
        """The CPC fit's components, the shared ones first."""
        common = self.common or ()
        return [*common, *(index for index in range(d) if index not in common)]

    def within(self, other: "Structure") -> "Structure":
        """The same shared components, numbered among those that `other` shares."""
        theirs = sorted(other.common or ())
        return replace(self, common=tuple(map(theirs.index, self.common or ())))

    def best_eigenvalues(self, variances: Tensor, weights: Tensor, most: int = 2000) -> Tensor:
        """The normal maximum, from each group's variances (..., k, d) along its components.

        One shape with variable volumes takes up to `most` rounds of an alternation, which is convex
        in the logarithms.
        """
        if self.volume == self.shape:
            return (
                variances if self.shape == "V" else pooled(variances, weights).expand_as(variances)
            )
        if self.shape == "V":
            volumes = variances.log().mean(-1, keepdim=True).exp()
            return variances / volumes * pooled(volumes, weights)
        volumes = variances.mean(-1, keepdim=True)
        if self.shape == "I":
            return (volumes if self.volume == "V" else pooled(volumes, weights)).expand_as(
                variances
            )
        for _ in range(most):
            shape = pooled(variances / volumes, weights)
            volumes, previous = (variances / shape).mean(-1, keepdim=True), volumes
            if not ((volumes / previous - 1).abs() > RELATIVE_ROUNDING).any():
                break
        return volumes * shape

    def __str__(self) -> str:
        if self.common is None:
            return self.name
        return f"partial, sharing CPC components {list(self.common)}"


def named(name: str) -> Structure:
    volume, shape, orientation = list(NAMES.get(name, name))
    return Structure(volume, shape, orientation, name=name)


def partial_cpc(common: tuple[int, ...]) -> Structure:
    return Structure("V", "V", "V", common, "partial")


def pooled(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean (..., 1, m) over the groups of `values` (..., k, m)."""
    return (weights / weights.sum(-1, keepdim=True)).unsqueeze(-2) @ values


EQUAL, PROPORTIONAL, CPC, UNRELATED = map(named, ("equal", "proportional", "cpc", "unrelated"))
