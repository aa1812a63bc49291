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
_FREEDOM = {"I": 0, "E": 1, "V": 2}  # A letter allows all that a lower one does.


def component_name(index: int) -> str:
    """Arguments count components from 0, and all text calls them PC1, PC2 and so on."""
    return f"PC{index + 1}"


@dataclass(frozen=True)
class Structure:
    """What the groups' matrices share: `volume`, `shape` and `orientation` are "E", "V" or "I".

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
        """The name in a saved state, which is the same whatever the user called the structure."""
        if self.common is not None:
            return "partial"
        words = {code: word for word, code in NAMES.items()}
        return words.get(self.code, self.code)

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
        """Count the components that all groups share, which are the leading ones."""
        if self.common is None:
            return 0 if self.orientation == "V" else d
        return len(self.common) if len(self.common) < d - 1 else d  # The others settle the last.

    def n_parameters(self, k: int, d: int) -> int:
        """Count the free parameters of the k matrices, without the means."""
        copies = {"I": 0, "E": 1, "V": k}
        n_eigenvalues = copies[self.volume] + copies[self.shape] * (d - 1)
        if self.is_diagonal:
            return n_eigenvalues
        # The first group has every angle, and each other one those among its own components.
        n_own = d - self.n_common(d)
        return n_eigenvalues + d * (d - 1) // 2 + (k - 1) * n_own * (n_own - 1) // 2

    def contains(self, other: "Structure", d: int) -> bool:
        """Tell whether `other` is nested in this structure, or is the same."""
        if self.common is None:
            letters = zip(self.code, other.code, strict=True)
            return all(_FREEDOM[ours] >= _FREEDOM[theirs] for ours, theirs in letters)
        if other.common is None:
            return other.orientation != "V"
        return other.n_common(d) == d or set(self.common) <= set(other.common)

    def next_smaller(self, d: int, with_partial: bool = True) -> "Structure | None":
        """Return the nested structure that a fit is checked against, if there is one.

        `with_partial` puts the partial structures between unrelated matrices and CPC.
        """
        if self.common is not None:
            count = len(self.common) + 1
            return partial_cpc(tuple(self.order(d)[:count])) if count < d - 1 else CPC
        if self == UNRELATED and with_partial and d > 2:
            return partial_cpc((0,))
        return named(_NEXT_SMALLER[self.code]) if self.code in _NEXT_SMALLER else None

    def order(self, d: int) -> list[int]:
        """List the indices of the CPC fit's components, the shared ones first."""
        common = self.common or ()
        return [*common, *(index for index in range(d) if index not in common)]

    def within(self, other: "Structure") -> "Structure":
        """Renumber the shared components by their places among those that `other` shares."""
        theirs = sorted(other.common or ())
        return replace(self, common=tuple(map(theirs.index, self.common or ())))

    def best_eigenvalues(self, variances: Tensor, weights: Tensor, most: int = 2000) -> Tensor:
        """Return the eigenvalues (..., k, d) that maximise the normal likelihood under the ties.

        `variances` (..., k, d) are each group's along its components, and `weights` are (..., k).
        One shape with variable volumes takes up to `most` rounds of an alternation, which is convex
        in the logarithms.
        """
        if self.volume == self.shape == "V":
            return variances
        if self.volume == self.shape == "E":
            return pooled(variances, weights).expand_as(variances)
        if self.shape == "V":  # Each group's own shape, at the pooled volume.
            volumes = variances.log().mean(-1, keepdim=True).exp()
            return variances / volumes * pooled(volumes, weights)
        volumes = variances.mean(-1, keepdim=True)
        if self.shape == "I":
            if self.volume == "E":
                volumes = pooled(volumes, weights)
            return volumes.expand_as(variances)
        for _ in range(most):
            shape = pooled(variances / volumes, weights)
            volumes, previous = (variances / shape).mean(-1, keepdim=True), volumes
            if not ((volumes / previous - 1).abs() > RELATIVE_ROUNDING).any():
                break
        return volumes * shape

    def __str__(self) -> str:
        if self.common is None:
            return self.name
        return f"partial, sharing {', '.join(map(component_name, self.common))} of the CPC fit"


def named(name: str) -> Structure:
    """Build a structure from one of the `NAMES` or `CODES`."""
    volume, shape, orientation = list(NAMES.get(name, name))
    return Structure(volume, shape, orientation, name=name)


def partial_cpc(common: tuple[int, ...]) -> Structure:
    return Structure("V", "V", "V", common, "partial")


def pooled(values: Tensor, weights: Tensor) -> Tensor:
    """Average `values` (..., k, m) over the groups with `weights` (..., k), giving (..., 1, m)."""
    return (weights / weights.sum(-1, keepdim=True)).unsqueeze(-2) @ values


EQUAL, PROPORTIONAL, CPC, UNRELATED = map(named, ("equal", "proportional", "cpc", "unrelated"))
