"""Standard errors: Flury's formulas for normal CPC, and the observed information otherwise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.inference.identification import FLAT, caveats, rotation_information
from torch_plr._stats.models.structures import CPC
from torch_plr._stats.search.fitted import Fitted


class _Errors(NamedTuple):
    components: Tensor
    eigenvalues: Tensor
    means: Tensor | None
    shape_parameters: dict[str, Tensor]
    method: str
    notes: tuple[str, ...]


class StandardErrors(_Errors):
    """Each has the shape of its estimate.

    A value is infinite where the likelihood is flat, and NaN for a parameter on its boundary.
    `notes` names those, and the components that are not identified. A mixture has `proportions`.
    """

    proportions: Tensor | None = None

    @property
    def beta(self) -> Tensor | None:
        return self.shape_parameters.get("beta")


def has_formulas(fitted: Fitted) -> bool:
    return fitted.needs_only_moments and fitted.structure == CPC


def by_formulas(fitted: Fitted) -> StandardErrors:
    estimate, weights = fitted.shown, fitted.moments.weights.unsqueeze(-1)
    pairs = rotation_information(estimate.log_eigenvalues, fitted.moments.weights).sum(0)
    is_tied = (pairs <= FLAT).fill_diagonal_(False)
    squares = estimate.components.square()
    variances = squares @ torch.where(pairs > FLAT, 1 / pairs, 0).fill_diagonal_(0)
    variances[squares @ is_tied.to(squares) > 0] = torch.inf
    means = (estimate.scale_matrices().diagonal(0, -2, -1) / weights).sqrt()
    return StandardErrors(
        variances.sqrt(),
        estimate.log_eigenvalues.exp() * (2 / weights).sqrt(),
        None if fitted.moments.means is None else means,
        {},
        "Flury's formulas",
        tuple(caveats(fitted)),
    )
