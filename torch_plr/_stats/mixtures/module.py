"""The likelihood of a mixture as a module."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._stats.data.batch import rows_with_some_labels
from torch_plr._stats.models.module import CPCModel


class CPCMixtureModel(CPCModel):
    """A `CPCModel` with `proportions`, whose forward pass needs no labels."""

    def __init__(self, n_features: int, n_groups: int, **options: Any) -> None:
        super().__init__(n_features, n_groups, **options)
        self.proportion_logits = nn.Parameter(self.means.new_zeros(n_groups - 1))

    def forward(self, x: Any, groups: Any = None) -> Tensor:
        """The negative log-likelihood of the rows: summed, with all constants.

        `groups` may label some of them, and hold missing values for the rest.
        """
        rows, known = rows_with_some_labels(x, groups, self.groups, self.names, self.means.shape[1])
        joint = self.log_densities(rows) + self._log_proportions()
        if known is not None:
            known = known.to(joint.device).unsqueeze(-1)
            is_other = known != torch.arange(len(self.groups), device=joint.device)
            joint = joint.masked_fill((known >= 0) & is_other, -math.inf)
        return -joint.logsumexp(-1).sum()

    def group_probabilities(self, x: Any) -> Tensor:
        """(rows, k), with gradients."""
        rows, _ = rows_with_some_labels(x, None, self.groups, self.names, self.means.shape[1])
        return (self.log_densities(rows) + self._log_proportions()).softmax(-1)

    @property
    def proportions(self) -> Tensor:
        return self._log_proportions().exp()

    def _log_proportions(self) -> Tensor:
        return nn.functional.pad(self.proportion_logits, (1, 0)).log_softmax(0)
