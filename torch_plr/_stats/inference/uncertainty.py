"""Standard errors: Flury's formulas for normal CPC, and the observed information otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.inference.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import Common
from torch_plr._stats.optimize.chart import Chart, rotation_information
from torch_plr._stats.optimize.objectives import Objective
from torch_plr._stats.search.fitted import Fitted

# Both are in the chart's units, in which a well-determined direction has curvature near 1.
_STEP = 1e-4
_FLAT = 1e-6


class StandardErrors(NamedTuple):
    """Each has the shape of its estimate.

    A value is infinite where the likelihood is flat, and NaN for a parameter on its boundary.
    `notes` names those, and the components that are not identified.
    """

    components: Tensor
    eigenvalues: Tensor
    means: Tensor | None
    shape_parameters: dict[str, Tensor]
    method: str
    notes: tuple[str, ...]

    @property
    def beta(self) -> Tensor | None:
        return self.shape_parameters.get("beta")

    @property
    def proportions(self) -> Tensor | None:
        return self.shape_parameters.get("proportion")


def has_formulas(fitted: Fitted) -> bool:
    return isinstance(fitted.family, Normal) and fitted.structure == Common()


def by_formulas(fitted: Fitted) -> StandardErrors:
    estimate, weights = fitted.shown, fitted.moments.weights.unsqueeze(-1)
    pairs = rotation_information(estimate.log_eigenvalues, fitted.moments.weights).sum(0)
    is_tied = (pairs <= _FLAT).fill_diagonal_(False)
    squares = estimate.components.square()
    variances = squares @ torch.where(pairs > _FLAT, 1 / pairs, 0).fill_diagonal_(0)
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


def by_observed_information(
    fitted: Fitted, objective: Objective, normalise: Callable[[Tensor], Tensor] | None = None
) -> StandardErrors:
    """Differences of the exact gradient give the Hessian, and the delta method the rest.

    `normalise` removes one direction of the shapes to which the likelihood is blind by design.
    """
    estimate, moments, d = fitted.shown, fitted.moments, fitted.moments.d
    chart = Chart(fitted.estimate, fitted.family, fitted.structure, moments.weights)
    on_bound = chart.on_bound(estimate.shapes, 2 * _STEP * chart.shape_scales)
    chart.shape_scales.masked_fill_(on_bound, 0)
    free = chart.scales.nonzero().flatten()

    def derivative(function: Callable[[Tensor], Tensor], direction: Tensor) -> Tensor:
        step = torch.zeros_like(chart.scales).index_copy_(0, free, _STEP * direction)
        return (function(step) - function(-step)) / (2 * _STEP)

    def slope(coordinates: Tensor) -> Tensor:
        point, pull_back = chart.at(coordinates)
        return pull_back(objective(point).gradient)[free]

    def values(coordinates: Tensor) -> Tensor:
        point = chart.at(coordinates)[0].on_columns(moments)
        point = point if normalise is None else point._replace(shapes=normalise(point.shapes))
        return torch.cat([part.flatten() for part in point])

    identity = torch.eye(len(free), dtype=estimate.means.dtype, device=free.device)
    hessian = torch.stack([derivative(slope, direction) for direction in identity])
    curvatures, directions = torch.linalg.eigh(((hessian + hessian.mT) / 2).nan_to_num(0))
    sizes = [part.numel() for part in estimate]
    variance, flat = curvatures.new_zeros(2, sum(sizes))
    for curvature, direction in zip(curvatures.tolist(), directions.mT, strict=True):
        sensitivity = derivative(values, direction).square()
        if curvature > _FLAT:
            variance += sensitivity / curvature
        else:
            flat += sensitivity
    spread = torch.where(flat > _FLAT * variance + 1e-18, torch.inf, variance.sqrt()).split(sizes)
    errors = Estimate(*(s.view(part.shape) for s, part in zip(spread, estimate, strict=True)))

    notes = caveats(fitted)
    if (curvatures <= _FLAT).sum() > (normalise is not None):
        notes.append(
            "The likelihood is flat or curves upward in some direction, so some standard errors "
            "are infinite."
        )
    shape_errors = errors.shapes.masked_fill(on_bound, torch.nan)
    return StandardErrors(
        errors.components,
        errors.log_eigenvalues * estimate.log_eigenvalues.exp(),
        None if fitted.moments.means is None else errors.means,
        fitted.family.named_shape_errors(estimate.shapes, shape_errors, d),
        "observed information",
        tuple(notes),
    )


def identified(fitted: Fitted) -> Tensor:
    """For each group and component, whether its eigenvalues differ from all others' at 5%.

    If two components are tied, a quarter of the information on the rotation between them is about
    chi-square, with one degree of freedom for the angle and one for each free eigenvalue ratio.
    """
    moments, estimate, structure = fitted.moments, fitted.estimate, fitted.structure
    k, d = moments.k, moments.d
    weights = moments.weights * information(fitted.family, estimate.shapes, d).rotation
    pairs = rotation_information(estimate.log_eigenvalues, weights) / 4
    n_ratios = k if structure.contains(Common(), d) else 1
    p_values = upper_tail(pairs.sum(0), n_ratios + 1).repeat(k, 1, 1)
    own = slice(structure.n_common(d), None)
    p_values[:, own, own] = upper_tail(pairs[:, own, own], 2)
    p_values.diagonal(0, -2, -1).zero_()
    return (p_values < 0.05).all(-1)


def caveats(fitted: Fitted) -> list[str]:
    """Sentences on components that are not identified and on parameters on their boundary."""
    moments, shapes, notes = fitted.moments, fitted.estimate.shapes, []
    n_common, unclear = fitted.structure.n_common(moments.d), ~identified(fitted)
    unclear_in = [("", unclear[0, :n_common], 0)] + [
        (f" of group {group!r}", row[n_common:], n_common)
        for group, row in zip(moments.groups, unclear, strict=True)
    ]
    for where, flags, offset in unclear_in:
        if names := [f"PC{offset + i + 1}" for i in flags.nonzero().flatten().tolist()]:
            notes.append(
                f"Not identified: {', '.join(names)}{where}. Their eigenvalues are too close to "
                "others for their loadings or standard errors to be trusted."
            )
    lower, _, upper = fitted.family.shape_bounds(moments.d, shapes)
    reported = list(fitted.family.named_shapes(shapes, moments.d).items())
    for group, index in ((shapes <= lower) | (shapes >= upper)).nonzero().tolist():
        name, values = reported[index]
        notes.append(
            f"{name} of group {moments.groups[group]!r} is on its boundary, {values[group]:g}: it "
            "has no standard error, and the others treat it as fixed."
        )
    return notes
