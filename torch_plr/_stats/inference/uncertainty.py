"""The standard errors of a fit, and Flury's closed forms for those of normal CPC."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.inference.identification import FLAT, caveats, rotation_information
from torch_plr._stats.models.structures import CPC
from torch_plr._stats.search.fitted import Fitted


class _Errors(NamedTuple):
    """What `StandardErrors` unpacks to. `proportions` stays outside, so that this has six parts."""

    components: Tensor
    eigenvalues: Tensor
    means: Tensor | None
    shape_parameters: dict[str, Tensor]
    method: str
    notes: tuple[str, ...]


class StandardErrors(_Errors):
    """The standard errors of a fit, as `CPCResult.standard_errors` returns them.

    Each tensor has the shape of its estimate, given here for k groups and d variables. A value is
    infinite where the likelihood is flat, and NaN for a parameter on its boundary.

    Attributes:
        components: The errors of the loadings, (d, d) or (k, d, d).
        eigenvalues: The errors of the eigenvalues, (k, d).
        means: The errors of the means, (k, d), or None for a fit from covariance matrices.
        shape_parameters: The errors of the shape parameters, as a dict of tensors of shape (k,).
            For a mixture it also holds `proportions` as ``"proportion"``, if that name is free.
        beta: The errors of the leptokurtic family's beta, (k,), or None if there is none.
        proportions: The errors of a mixture's proportions, (k,), or None for any other fit.
        method: How the errors were computed.
        notes: Sentences that name unidentified components, parameters on a boundary, and a
            subspace that is taken as known.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> errors = result.standard_errors()
        >>> errors.method, errors.eigenvalues.shape
        ("Flury's formulas", torch.Size([2, 2]))
    """

    proportions: Tensor | None = None

    @property
    def beta(self) -> Tensor | None:
        """The standard errors of beta, (k,), or None if the family has no such parameter."""
        return self.shape_parameters.get("beta")


def has_formulas(fitted: Fitted) -> bool:
    """Whether this is normal CPC of complete rows in known groups, which `by_formulas` needs."""
    return fitted.needs_only_moments and fitted.structure == CPC


def by_formulas(fitted: Fitted) -> StandardErrors:
    """Compute Flury's large-sample standard errors for normal CPC.

    For group g with weight n_g, covariance S_g and eigenvalues l_gj, and components q_j,

        var(l_gj) = 2 l_gj^2 / n_g
        var(q_ij) = sum over h != j of q_ih^2 / I_jh
        var(mean_gi) = (S_g)_ii / n_g

    where I_jh is the `rotation_information` of components j and h, added up over the groups.
    """
    estimate, weights = fitted.dense_on_columns, fitted.moments.weights
    information = rotation_information(estimate.log_eigenvalues, weights).sum(0)
    angle_variances = torch.where(information > FLAT, 1 / information, 0).fill_diagonal_(0)
    is_tied = (information <= FLAT).fill_diagonal_(False)
    squares = estimate.components.square()
    loading_variances = squares @ angle_variances
    loading_variances[squares @ is_tied.to(squares) > 0] = torch.inf

    n = weights.unsqueeze(-1)
    mean_variances = estimate.log_eigenvalues.exp() @ squares.mT / n
    return StandardErrors(
        components=loading_variances.sqrt(),
        eigenvalues=estimate.log_eigenvalues.exp() * (2 / n).sqrt(),
        means=None if fitted.moments.means is None else mean_variances.sqrt(),
        shape_parameters={},
        method="Flury's formulas",
        notes=tuple(caveats(fitted)),
    )
