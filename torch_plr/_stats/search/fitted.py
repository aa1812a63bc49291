"""A model, and the plain record of its fit, which the rest of this package reads."""

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.structures import Structure

SHRINKAGE_REASON = (
    "a shrunken fit is not a maximum of the likelihood, so the usual sampling theory does not hold"
)


class Model(NamedTuple):
    """What is fitted. `k` is the number of groups of a mixture, and 0 if the groups are known."""

    family: Family
    structure: Structure
    k: int = 0

    @property
    def is_mixture(self) -> bool:
        return self.k > 0

    def key(self) -> Hashable:
        """Stand for the model in a dict. It cannot itself, as a family need not be hashable."""
        return id(self.family), self.structure.code, self.structure.common, self.k


class Fitted(NamedTuple):
    """`trouble` says why the estimate is no maximum, if it is none.

    `n_distinct_starts` counts the starts that began at different points. `excess_kurtosis` is
    Mardia's for each group, where the rows were seen. `notes` are for the summary, and `warnings`
    are also raised.
    """

    moments: Moments
    family: Family
    structure: Structure
    shrinkage: float
    estimate: Estimate
    log_likelihood: float
    trouble: str | None
    n_evaluations: int
    start_log_likelihoods: tuple[float, ...]
    n_distinct_starts: int
    excess_kurtosis: Tensor | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def placed(self) -> Estimate:
        """The estimate in the original variables."""
        return self.estimate.on_columns(self.moments)

    @property
    def shown(self) -> Estimate:
        """`placed`, with even the components of a diagonal structure as a matrix."""
        return self.placed.dense()

    @property
    def needs_only_moments(self) -> bool:
        """Whether the means and covariances hold all that the likelihood needs of the rows."""
        is_whole = not (self.moments.gaps.n_marginalised or self.estimate.is_mixture)
        return is_whole and isinstance(self.family, Normal)

    @property
    def n_parameters(self) -> int:
        k, d, estimate = self.moments.k, self.moments.d, self.estimate
        n_means = 0 if self.moments.means is None else k * d
        n_others = estimate.shape_parameters.numel() + (k - 1) * estimate.is_mixture
        return n_means + self.structure.n_parameters(k, d) + n_others
