"""The likelihood of a mixture as a module."""

from typing import Any

from torch import Tensor, nn

from torch_plr._stats.data.batch import rows_with_some_labels
from torch_plr._stats.models.likelihood import with_labels
from torch_plr._stats.models.module import CPCModel


class CPCMixtureModel(CPCModel):
    """The negative log-likelihood of a mixture, as a module.

    This is the ``model`` of a result of `fit_mixture`. It is a `CPCModel` with mixing
    `proportions`, whose forward pass needs no labels. The density of a row x is
    ``sum_j proportions[j] f_j(x)``, where ``f_j`` is the density of group j.

    Args:
        n_features: The number of variables, d.
        n_groups: The number of groups in the mixture, k.
        **options: The keyword arguments of `CPCModel`.

    Attributes:
        proportion_logits (torch.nn.Parameter): The logarithm of each later group's proportion over
            the first group's, of shape (k - 1,). They start at zero.

    Raises:
        ValueError: If a size or an option is invalid, as in `CPCModel`.

    Example:
        >>> import torch
        >>> from torch_plr import fit_mixture
        >>> x = torch.cat([torch.randn(30, 2), torch.randn(30, 2) + 8])
        >>> model = fit_mixture(x, 2, family="normal", n_starts=1).model
        >>> model.proportions.shape, model.group_probabilities(x).shape
        (torch.Size([2]), torch.Size([60, 2]))
        >>> model(x).backward()
    """

    def __init__(self, n_features: int, n_groups: int, **options: Any) -> None:
        super().__init__(n_features, n_groups, **options)
        self.proportion_logits = nn.Parameter(self.means.new_zeros(n_groups - 1))

    def forward(self, x: Any, groups: Any = None, *, weights: Any = None) -> Tensor:
        """Compute the negative log-likelihood of the rows, summed and with all constants.

        A row without a label counts with the mixture's density. A row that is known to be in group
        j counts with ``proportions[j] f_j(x)`` alone.

        Args:
            x: The data or a mini-batch, of shape (rows, d): a tensor, an array or a frame.
            groups: Labels for the rows whose group is known, with missing values for the rest. By
                default no row has a label.
            weights: A frequency for each row, or the name of a column of them, as in `fit`.

        Returns:
            A scalar tensor, differentiable in the parameters.

        Raises:
            ValueError: If the columns or labels are not the model's, or a value is missing and
                the model has ``missing="raise"``.
        """
        rows, known, frequencies = self._read(x, groups, weights)
        joint = (self.log_densities(rows) + self._log_proportions()).mT
        joint = with_labels(joint, None if known is None else known.to(joint.device))
        return -self._total(joint.logsumexp(0), rows, frequencies)

    def group_probabilities(self, x: Any) -> Tensor:
        """Compute each row's posterior probability of belonging to each group.

        Args:
            x: The data, of shape (rows, d): a tensor, an array or a frame.

        Returns:
            A tensor of shape (rows, k) whose rows sum to 1, differentiable in the parameters.

        Raises:
            ValueError: If the columns are not the model's, or a value is missing and the model
                has ``missing="raise"``.
        """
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
        """The groups' mixing proportions, of shape (k,), which sum to 1."""
        return self._log_proportions().exp()

    def _log_proportions(self) -> Tensor:
        """Normalise the logits, of which the first group's is fixed at zero."""
        return nn.functional.pad(self.proportion_logits, (1, 0)).log_softmax(0)
