"""Which components the data identify."""

import torch
from torch import Tensor

from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.radial import information
from torch_plr._stats.search.fitted import Fitted

FLAT = 1e-6


def rotation_information(log_eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """n (a - b)^2 / (a b) for each group and each pair of its eigenvalues a, b."""
    eigenvalues = log_eigenvalues.exp()
    ratios = eigenvalues.unsqueeze(-1) / eigenvalues.unsqueeze(-2)
    return (ratios + ratios.mT).sub_(2).clamp_min_(0).mul_(weights[:, None, None])


def _pair_information(fitted: Fitted, weights: Tensor) -> Tensor:
    """`rotation_information`, added up over the groups unless both components are their own."""
    pairs = rotation_information(fitted.estimate.log_eigenvalues, weights)
    total, own = (
        pairs.sum(0).repeat(len(pairs), 1, 1),
        slice(fitted.structure.n_common(fitted.moments.d), None),
    )
    total[:, own, own] = pairs[:, own, own]
    total.diagonal(0, -2, -1).fill_(torch.inf)
    return total


def has_tied_eigenvalue(fitted: Fitted) -> Tensor:
    return (_pair_information(fitted, fitted.moments.weights) <= FLAT).any(-1)


def identified(fitted: Fitted) -> Tensor:
    """For each group and component, whether its eigenvalues differ from all others' at 5%.

    If two components are tied, a quarter of the information on the rotation between them is about
    chi-square, with one degree of freedom for the angle and one for each free eigenvalue ratio.
    """
    moments, estimate, structure = fitted.moments, fitted.estimate, fitted.structure
    k, d = moments.k, moments.d
    if structure.is_diagonal:  # The columns are the components, unless every direction is one.
        return torch.full_like(estimate.log_eigenvalues, structure.shape != "I" or d == 1).bool()
    weights = moments.weights * information(fitted.family, estimate.shape_parameters, d).rotation
    statistics, own = _pair_information(fitted, weights) / 4, slice(structure.n_common(d), None)
    p_values = upper_tail(statistics, (k if structure.shape == "V" else 1) + 1)
    p_values[:, own, own] = upper_tail(statistics[:, own, own], 2)
    return (p_values < 0.05).all(-1)


def caveats(fitted: Fitted) -> list[str]:
    """Sentences on components that are not identified and on parameters on their boundary."""
    moments, shape_parameters, notes = fitted.moments, fitted.estimate.shape_parameters, []
    n_common, unclear = fitted.structure.n_common(moments.d), ~identified(fitted)
    unclear_in = [("", unclear[0, :n_common], 0)] + [
        (f" of group {group!r}", row[n_common:], n_common)
        for group, row in zip(moments.groups, unclear, strict=True)
    ]
    for where, flags, offset in [] if fitted.structure.is_diagonal else unclear_in:
        if names := [f"PC{offset + i + 1}" for i in flags.nonzero().flatten().tolist()]:
            notes.append(
                f"Not identified: {', '.join(names)}{where}. Their eigenvalues are too close to "
                "others for their loadings or standard errors to be trusted."
            )
    lower, _, upper = fitted.family.shape_bounds(moments.d, shape_parameters)
    reported = list(fitted.family.named_shapes(shape_parameters, moments.d).items())
    for group, index in (
        ((shape_parameters <= lower) | (shape_parameters >= upper)).nonzero().tolist()
    ):
        name, values = reported[index]
        notes.append(
            f"{name} of group {moments.groups[group]!r} is on its boundary, {values[group]:g}: it "
            "has no standard error, and the others treat it as fixed."
        )
    return notes
