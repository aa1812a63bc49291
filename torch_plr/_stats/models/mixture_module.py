"""The likelihood of a mixture as a module."""

from typing import Any

from torch import Tensor, nn

from torch_plr._stats.data.batch import rows_with_some_labels
from torch_plr._stats.models.likelihood import with_labels
from torch_plr._stats.models.module import CPCModel


class CPCMixtureModel(CPCModel):
    """A `CPCModel` with `proportions`, whose forward pass needs no labels."""

    def __init__(self, n_features: int, n_groups: int, **options: Any) -> None:
        super().__init__(n_features, n_groups, **options)
        self.proportion_logits = nn.Parameter(self.means.new_zeros(n_groups - 1))

    def forward(self, x: Any, groups: Any = None, *, weights: Any = None) -> Tensor:
        """Return the negative log-likelihood of the rows: summed, with all constants.

        `groups` may label some of them, and hold missing values for the rest.
        """
        rows, known, frequencies = self._read(x, groups, weights)
        joint = (self.log_densities(rows) + self._log_proportions()).mT
        joint = with_labels(joint, None if known is None else known.to(joint.device))
        return -self._total(joint.logsumexp(0), rows, frequencies)

    def group_probabilities(self, x: Any) -> Tensor:
        """Return each row's posterior probability of each group, (rows, k), with gradients."""
        rows, _, _ = self._read(x)
        return (self.log_densities(rows) + self._log_proportions()).softmax(-1)

    def _read(
        self, x: Any, groups: Any = None, weights: Any = None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return the rows, and their known groups and weights if there are any."""
        return rows_with_some_labels(
            x, groups, weights, self.groups, self.names, self.means.shape[1], self.missing
        )

    @property
    def proportions(self) -> Tensor:
        return self._log_proportions().exp()

    def _log_proportions(self) -> Tensor:
        """Normalise the logits, of which the first group's is fixed at zero."""
        return nn.functional.pad(self.proportion_logits, (1, 0)).log_softmax(0)
