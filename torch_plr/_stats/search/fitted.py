"""A model, and the plain record of its fit, which the rest of this package reads."""

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.noise import Noise
from torch_plr._stats.models.structures import Structure

SHRINKAGE_REASON = (
    "a shrunken fit is not a maximum of the likelihood, so the usual sampling theory does not hold"
)


class Model(NamedTuple):
    """What is fitted. `k` is the number of groups of a mixture, and 0 if the groups are known."""

    family: Family
    structure: Structure
    k: int = 0
    noise: Noise | None = None

    @property
    def is_mixture(self) -> bool:
        return self.k > 0

    def key(self) -> Hashable:
        """Stand for the model in a dict. It cannot itself, as a family need not be hashable."""
        return id(self.family), self.structure.code, self.structure.common, self.k, bool(self.noise)

    def n_parameters(self, k: int, d: int, has_means: bool = True) -> int:
        """Count the scale matrices, shape parameters, and any means and proportions of k groups."""
        of_each_group = len(self.family.shape_parameters(d)) + d * has_means
        n_proportions = k - 1 if self.is_mixture else 0
        of_noise = 2 if self.noise else 0  # Its proportion and its volume, as mclust counts.
        return self.structure.n_parameters(k, d) + k * of_each_group + n_proportions + of_noise


class Fitted(NamedTuple):
    """The outcome of a search for one model.

    Attributes:
        moments: those of the data, without shrinkage.
        estimate: in the coordinates of `moments`, which may be those of a subspace.
        log_likelihood: without the penalty of any shrinkage.
        trouble: why the estimate is no maximum, or None if the search converged.
        start_log_likelihoods: where each start ended.
        n_distinct_starts: how many of those began at different points.
        excess_kurtosis: (k,), Mardia's for each group, if the rows were seen.
        notes: sentences for the summary.
        warnings: sentences for the summary that are also raised.
        noise: a mixture's uniform component, if it has one.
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
    noise: Noise | None = None

    @property
    def total_weight(self) -> float:
        """That of all the rows. The groups' weights in a mixture leave out its noise."""
        share = float(self.estimate.proportions().sum()) if self.noise else 1
        return float(self.moments.weights.sum()) / share

    @property
    def on_columns(self) -> Estimate:
        """The estimate in the original variables."""
        return self.estimate.on_columns(self.moments)

    @property
    def dense_on_columns(self) -> Estimate:
        """The estimate as users see it: `on_columns`, with even diagonal components as a matrix."""
        return self.on_columns.dense()

    @property
    def variance_shares(self) -> Tensor:
        """Each component's share of each group's variance, (k, d), with what a rank left out."""
        return self.estimate.log_eigenvalues.softmax(-1) * self.moments.kept_shares().unsqueeze(-1)

    @property
    def needs_only_moments(self) -> bool:
        """Whether the means and covariances hold all that the likelihood needs of the rows."""
        if self.estimate.is_mixture:
            return False
        return self.family._needs_only_moments(self.moments.has_gaps)

    @property
    def n_parameters(self) -> int:
        k = self.moments.k
        model = Model(self.family, self.structure, k if self.estimate.is_mixture else 0, self.noise)
        return model.n_parameters(k, self.moments.d, has_means=self.moments.means is not None)
