"""The likelihood of a mixture as a module."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._stats.data.batch import rows_with_some_labels
from torch_plr._stats.models.likelihood import with_labels
from torch_plr._stats.models.module import CPCModel
from torch_plr._stats.models.noise import NO_GAPS, STARTING_SHARE, with_noise


class CPCMixtureModel(CPCModel):
    """The negative log-likelihood of a mixture, as a module.

    This is the ``model`` of a result of `fit_mixture`. It is a `CPCModel` with mixing
    `proportions`, whose forward pass needs no labels. The density of a row x is
    ``sum_j proportions[j] f_j(x)``, where ``f_j`` is the density of group j.

    Args:
        n_features: The number of variables, d.
        n_groups: The number of groups in the mixture, k.
        noise_volume: If given, the mixture also has uniform noise, of density 1 / `noise_volume`.
        **options: The keyword arguments of `CPCModel`.

    Attributes:
        proportion_logits (torch.nn.Parameter): The logarithm of each later group's proportion over
            the first group's, of shape (k - 1,). They start at zero.
        noise_logit (torch.nn.Parameter or None): The same for any noise, as a scalar.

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

    noise_logit: Tensor | None
    log_noise_volume: Tensor | None

    def __init__(
        self, n_features: int, n_groups: int, *, noise_volume: float | None = None, **options: Any
    ) -> None:
        super().__init__(n_features, n_groups, **options)
        self.proportion_logits = nn.Parameter(self.means.new_zeros(n_groups - 1))
        logit = log_volume = None
        if noise_volume is not None:
            if not 0 < noise_volume < math.inf:
                raise ValueError(f"Expected a finite noise_volume above 0. Got {noise_volume!r}.")
            logit = nn.Parameter(self.means.new_full((), math.log(STARTING_SHARE * n_groups)))
            log_volume = self.means.new_full((), math.log(noise_volume))
        self.register_parameter("noise_logit", logit)
        self.register_buffer("log_noise_volume", log_volume)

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
        return -self._total(self._log_joint(rows, known).logsumexp(0), rows, frequencies)

    def group_probabilities(self, x: Any) -> Tensor:
        """Compute each row's posterior probability of belonging to each group.

        Args:
            x: The data, of shape (rows, d): a tensor, an array or a frame.

        Returns:
            A tensor of shape (rows, k) whose rows sum to 1, less any probability of noise. It is
            differentiable in the parameters.

        Raises:
            ValueError: If the columns are not the model's, or a value is missing and the model
                has ``missing="raise"``.
        """
        rows, _, _ = self._read(x)
        return self._log_joint(rows, None).softmax(0)[-len(self.means) :].mT

    def _log_joint(self, rows: Tensor, known: Tensor | None) -> Tensor:
        """Return log(proportion x density) in each group, (k, rows), after that in any noise."""
        logs, k, level = self._log_proportions(), len(self.means), None
        if self.log_noise_volume is not None:
            if self.missing == "marginalize" and rows.isnan().any():
                raise ValueError(NO_GAPS)
            level = logs[k:] - self.log_noise_volume
        known = None if known is None else known.to(logs.device)
        return with_noise(
            with_labels((self.log_densities(rows) + logs[:k]).mT, known), known, level
        )

    def _read(
        self, x: Any, groups: Any = None, weights: Any = None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return the rows, and their known groups and weights if there are any."""
        return rows_with_some_labels(
            x, groups, weights, self.groups, self.names, self.means.shape[1], self.missing
        )

    @property
    def proportions(self) -> Tensor:
        """The groups' mixing proportions, of shape (k,), which sum to 1 with that of any noise."""
        return self._log_proportions()[: len(self.means)].exp()

    @property
    def noise_proportion(self) -> Tensor:
        """The proportion of uniform noise, as a scalar. It is 0 if the model has none."""
        return self._log_proportions()[len(self.means) :].exp().sum()

    def _log_proportions(self) -> Tensor:
        """Normalise the logits, of which the first group's is fixed at zero. Any noise is last."""
        logits = nn.functional.pad(self.proportion_logits, (1, 0))
        if self.noise_logit is not None:
            logits = torch.cat([logits, self.noise_logit.unsqueeze(0)])
        return logits.log_softmax(0)

    def _identity(self) -> list[Any]:
        return super()._identity() + ([] if self.noise_logit is None else ["noise"])
