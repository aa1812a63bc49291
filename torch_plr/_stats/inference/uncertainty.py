"""Standard errors: Flury's formulas for normal CPC, and the observed information otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.likelihood import Likelihood
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import CPC
from torch_plr._stats.optimize.elliptical import EllipticalProblem, Parameters
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.search.fitted import Fitted

# Both are in units of standard errors, in which a well-determined direction has curvature near 1.
_STEP = 1e-4
_FLAT = 1e-6
_MOST_AT_ONCE, _MOST_ENTRIES = 64, 2**20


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


def rotation_information(log_eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """n (a - b)^2 / (a b) for each group and each pair of its eigenvalues a, b."""
    eigenvalues = log_eigenvalues.exp()
    ratios = eigenvalues.unsqueeze(-1) / eigenvalues.unsqueeze(-2)
    return (ratios + ratios.mT).sub_(2).clamp_min_(0).mul_(weights[:, None, None])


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


def by_observed_information(fitted: Fitted, likelihood: Likelihood) -> StandardErrors:
    """Differences of the exact gradient give the Hessian, and the delta method the rest."""
    estimate, shown, d = fitted.estimate, fitted.shown, fitted.moments.d
    problem = EllipticalProblem(
        fitted.family, fitted.structure, lambda _: likelihood, estimate.means
    )
    origin, device = problem.parameters(as_batch([estimate])), estimate.means.device
    scales = problem.evaluate(origin, torch.arange(1, device=device)).preconditioner[0].sqrt()
    shape_scales = scales[estimate.means.numel() :][: estimate.shape_parameters.numel()].view_as(
        estimate.shape_parameters
    )
    lower, _, upper = fitted.family.shape_bounds(d, scales)
    on_bound = (estimate.shape_parameters - lower).minimum(
        upper - estimate.shape_parameters
    ) <= 2 * _STEP * shape_scales
    shape_scales.masked_fill_(on_bound, 0)
    free = scales.nonzero().flatten()
    at_once = max(1, min(_MOST_AT_ONCE, _MOST_ENTRIES // estimate.whiteners().numel()) // 2)

    def derivative(function: Callable[[Parameters], Tensor], directions: Tensor) -> Tensor:
        step = (
            scales.new_zeros(len(directions), len(scales)).index_copy_(1, free, _STEP * directions)
            * scales
        )
        state = Parameters(*(part.expand(2 * len(step), *part.shape[1:]) for part in origin))
        ahead, behind = function(
            problem.retract(state, torch.cat([step, -step]), by_cayley)[0]
        ).chunk(2)
        return (ahead - behind) / (2 * _STEP)

    def gradient(state: Parameters) -> Tensor:
        members = torch.arange(len(state.means), device=device)
        return (problem.evaluate(state, members).gradient * scales)[:, free]

    def values(state: Parameters) -> Tensor:
        parts = _reported(problem.estimates(state), fitted)
        return torch.cat([part.flatten(1) for part in parts], 1)

    identity = torch.eye(len(free), dtype=scales.dtype, device=device)
    hessian = torch.cat([derivative(gradient, part) for part in identity.split(at_once)])
    curvatures, directions = torch.linalg.eigh(((hessian + hessian.mT) / 2).nan_to_num(0))
    layout = [part[0] for part in _reported(as_batch([estimate]), fitted)]
    variance, flat = curvatures.new_zeros(2, sum(map(Tensor.numel, layout)))
    # Some coordinates are redundant by design. They are flat, but move no estimate.
    for some, part in zip(curvatures.split(at_once), directions.mT.split(at_once), strict=True):
        sensitivities = derivative(values, part).square()
        variance += torch.where(some > _FLAT, 1 / some, 0) @ sensitivities
        flat += (some <= _FLAT).to(flat) @ sensitivities
    spread = torch.where(flat > _FLAT * variance + 1e-18, torch.inf, variance.sqrt())
    pieces = zip(spread.split([part.numel() for part in layout]), layout, strict=True)
    errors = Estimate(*(piece.view(part.shape) for piece, part in pieces))
    components = torch.zeros_like(shown.components)
    if not fitted.structure.is_diagonal:
        components = errors.components.masked_fill(
            _has_tied_eigenvalue(fitted).unsqueeze(-2), torch.inf
        )
        components = components[0] if shown.components.ndim == 2 else components

    notes = caveats(fitted)
    if spread.isinf().any() or components.isinf().any():
        notes.append(
            "The likelihood is flat or curves upward in some direction, so some standard errors "
            "are infinite."
        )
    by_name = fitted.family.named_shape_errors(
        estimate.shape_parameters, errors.shape_parameters.masked_fill(on_bound, torch.nan), d
    )
    means = None if fitted.moments.means is None else errors.means
    eigenvalues = errors.log_eigenvalues * estimate.log_eigenvalues.exp()
    result = StandardErrors(
        components, eigenvalues, means, by_name, "observed information", tuple(notes)
    )
    if estimate.is_mixture:
        result.proportions = errors.log_proportions.squeeze(-1) * estimate.proportions()
        by_name.setdefault("proportion", result.proportions)
    return result


def _reported(batch: Estimate, fitted: Fitted) -> Estimate:
    """Estimates close to the fit's, in its signs and in the original variables.

    The eigenvalues are the variances along the fit's components. That is the same to first order,
    and stays smooth where two are tied.
    """
    if fitted.structure.is_diagonal:
        means = fitted.moments.placed(batch.means)
        return batch._replace(means=means, components=batch.components[..., :0])
    overlaps = fitted.estimate.group_components().mT @ batch.components
    variances = (overlaps.square() @ batch.log_eigenvalues.exp().unsqueeze(-1)).squeeze(-1)
    signs = torch.where(overlaps.diagonal(0, -2, -1) < 0, -1, 1).unsqueeze(-2)
    # Between eigenvalues of very different sizes, that variance has a large second-order term.
    is_matched = overlaps.diagonal(0, -2, -1).abs() > 1 - _STEP
    logs = torch.where(is_matched, batch.log_eigenvalues, variances.log())
    return batch._replace(components=batch.components * signs, log_eigenvalues=logs).on_columns(
        fitted.moments
    )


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


def _has_tied_eigenvalue(fitted: Fitted) -> Tensor:
    return (_pair_information(fitted, fitted.moments.weights) <= _FLAT).any(-1)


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
