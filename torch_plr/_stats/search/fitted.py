"""The plain record of a fit, which the rest of this package reads."""

from typing import NamedTuple

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.search.multistart import Outcome

SHRINKAGE_REASON = (
    "a shrunken fit is not a maximum of the likelihood, so the usual sampling theory does not hold"
)


class Fitted(NamedTuple):
    """`excess_kurtosis` is Mardia's for each group, where the rows were seen."""

    moments: Moments
    family: Family
    structure: Structure
    shrinkage: float
    outcome: Outcome
    excess_kurtosis: Tensor | None = None

    @property
    def estimate(self) -> Estimate:
        return self.outcome.estimate

    @property
    def shown(self) -> Estimate:
        """The estimate in the original variables."""
        return self.estimate.on_columns(self.moments)

    @property
    def n_parameters(self) -> int:
        k, d = self.moments.k, self.moments.d
        n_means = 0 if self.moments.means is None else k * d
        return n_means + self.structure.n_parameters(k, d) + self.estimate.shapes.numel()
