"""Standard errors from the observed information."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_plr._stats.inference.identification import FLAT, caveats, has_tied_eigenvalue
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.likelihood import Likelihood
from torch_plr._stats.optimize.elliptical import EllipticalProblem, Parameters
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.search.fitted import Fitted

_STEP = 1e-4
_MOST_AT_ONCE, _MOST_ENTRIES = 64, 2**20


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
        variance += torch.where(some > FLAT, 1 / some, 0) @ sensitivities
        flat += (some <= FLAT).to(flat) @ sensitivities
    spread = torch.where(flat > FLAT * variance + 1e-18, torch.inf, variance.sqrt())
    pieces = zip(spread.split([part.numel() for part in layout]), layout, strict=True)
    errors = Estimate(*(piece.view(part.shape) for piece, part in pieces))
    components = torch.zeros_like(shown.components)
    if not fitted.structure.is_diagonal:
        components = errors.components.masked_fill(
            has_tied_eigenvalue(fitted).unsqueeze(-2), torch.inf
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
