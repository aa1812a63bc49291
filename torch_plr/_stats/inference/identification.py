"""Find the estimates to which large-sample theory does not apply.

Two components with the same eigenvalues can be rotated in their plane at no cost in likelihood, so
the data do not identify them. A shape parameter on its boundary is not asymptotically normal.
"""

import torch
from torch import Tensor

from torch_plr._stats.data.subspace import subspace_caveats
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import component_name
from torch_plr._stats.search.fitted import Fitted

# With no more information than this, the likelihood counts as flat in a direction.
FLAT = 1e-6


def rotation_information(log_eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """Compute each normal group's Fisher information on the angle between two components.

    For a group of weight n, and components with the eigenvalues a and b, it is n (a - b)^2 / (a b).
    `log_eigenvalues` is (k, d), `weights` is (k,), and the result is (k, d, d).
    """
    eigenvalues = log_eigenvalues.exp()
    ratios = eigenvalues.unsqueeze(-1) / eigenvalues.unsqueeze(-2)
    return (ratios + ratios.mT).sub_(2).clamp_min_(0).mul_(weights[:, None, None])


def _pair_information(fitted: Fitted, weights: Tensor) -> Tensor:
    """Compute the information that all the data have on each angle of each group, as (k, d, d).

    The angle between two of a group's own components concerns that group alone. Any other moves a
    shared component, so all groups inform it. The diagonal is infinite: it is never a tie.
    """
    by_group = rotation_information(fitted.estimate.log_eigenvalues, weights)
    own = slice(fitted.structure.n_common(fitted.moments.d), None)
    total = by_group.sum(0).repeat(len(by_group), 1, 1)
    total[:, own, own] = by_group[:, own, own]
    total.diagonal(0, -2, -1).fill_(torch.inf)
    return total


def has_tied_eigenvalue(fitted: Fitted) -> Tensor:
    """Mark the components, (k, d), whose eigenvalues equal another's up to rounding."""
    return (_pair_information(fitted, fitted.moments.weights) <= FLAT).any(-1)


def identified(fitted: Fitted) -> Tensor:
    """Mark the components, (k, d), whose eigenvalues differ from all others' in a test at 5%.

    If two components are tied, a quarter of the information on the rotation between them is about
    chi-square, with one degree of freedom for the angle and one for each free eigenvalue ratio.
    """
    moments, estimate, structure = fitted.moments, fitted.estimate, fitted.structure
    k, d = moments.k, moments.d
    if structure.is_diagonal:  # The columns are the components, unless every direction is one.
        return torch.full_like(estimate.log_eigenvalues, structure.shape != "I" or d == 1).bool()
    weights = moments.weights * information(fitted.family, estimate.shape_parameters, d).rotation
    statistics = _pair_information(fitted, weights) / 4
    n_ratios = k if structure.shape == "V" else 1
    p_values = upper_tail(statistics, n_ratios + 1)
    own = slice(structure.n_common(d), None)
    p_values[:, own, own] = upper_tail(statistics[:, own, own], 2)
    return (p_values < 0.05).all(-1)


def caveats(fitted: Fitted) -> list[str]:
    """Write a sentence for each set of unidentified components, and each parameter on a bound.

    A subspace that was estimated gets one too.
    """
    notes = _on_unidentified_components(fitted) + _on_bounds(fitted)
    return notes + subspace_caveats(fitted.moments)


def _on_unidentified_components(fitted: Fitted) -> list[str]:
    if fitted.structure.is_diagonal:
        return []
    d = fitted.moments.d
    n_common, is_identified = fitted.structure.n_common(d), identified(fitted).tolist()

    def note(flags: list[bool], components: range, whose: str) -> list[str]:
        names = [component_name(index) for index in components if not flags[index]]
        if not names:
            return []
        return [
            f"Not identified: {', '.join(names)}{whose}. Their eigenvalues are too close to "
            "others for their loadings or standard errors to be trusted."
        ]

    notes = note(is_identified[0], range(n_common), "")
    for group, flags in zip(fitted.moments.groups, is_identified, strict=True):
        notes += note(flags, range(n_common, d), f" of group {group!r}")
    return notes


def _on_bounds(fitted: Fitted) -> list[str]:
    moments, shape_parameters = fitted.moments, fitted.estimate.shape_parameters
    lower, _, upper = fitted.family.shape_bounds(moments.d, shape_parameters)
    is_on_bound = (shape_parameters <= lower) | (shape_parameters >= upper)
    reported = list(fitted.family.named_shapes(shape_parameters, moments.d).items())
    notes = []
    for group, index in is_on_bound.nonzero().tolist():
        name, values = reported[index]
        notes.append(
            f"{name} of group {moments.groups[group]!r} is on its boundary, {values[group]:g}: it "
            "has no standard error, and the others treat it as fixed."
        )
    return notes
