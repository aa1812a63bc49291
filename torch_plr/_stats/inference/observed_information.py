"""Standard errors for any model, from the observed information and the delta method.

The observed information H is the Hessian of the negative log-likelihood at the estimate, in the
optimiser's local coordinates. With its eigenvalues c_i and eigenvectors v_i, a reported value f has

    var(f) = grad(f)' H^-1 grad(f) = sum over i of (the derivative of f along v_i)^2 / c_i.

H comes from central differences of the exact gradient, and the derivatives from those of f. Each
coordinate is measured in its own rough standard error, so a well-determined direction has c near 1.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_plr._stats.inference.identification import FLAT, caveats, has_tied_eigenvalue
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.likelihood import Likelihood
from torch_plr._stats.optimize.elliptical import EllipticalProblem, Parameters
from torch_plr._stats.optimize.problem import Point
from torch_plr._stats.optimize.retractions import by_cayley
from torch_plr._stats.search.fitted import Fitted

# The step of the central differences, in standard errors.
_STEP = 1e-4
# For memory, a batch holds at most so many points, and so many entries of their matrices.
_MOST_AT_ONCE, _MOST_ENTRIES = 64, 2**20


def by_observed_information(fitted: Fitted, likelihood: Likelihood) -> StandardErrors:
    """Compute the standard errors, with two evaluations of the `likelihood` for each coordinate."""
    estimate = fitted.estimate
    neighbourhood = _Neighbourhood(fitted, likelihood)
    errors = _by_delta_method(fitted, neighbourhood)

    if fitted.structure.is_diagonal:
        components = torch.zeros_like(fitted.dense_on_columns.components)
    else:
        is_tied = has_tied_eigenvalue(fitted).unsqueeze(-2)
        components = errors.components.masked_fill(is_tied, torch.inf)
        if estimate.components.ndim == 2:
            components = components[0]
    shape_parameters = fitted.family.named_shape_errors(
        estimate.shape_parameters,
        errors.shape_parameters.masked_fill(neighbourhood.is_on_bound, torch.nan),
        fitted.moments.d,
    )
    notes = caveats(fitted)
    if any(part.isinf().any() for part in (*errors, components)):
        notes.append(
            "The likelihood is flat or curves upward in some direction, so some standard errors "
            "are infinite."
        )
    result = StandardErrors(
        components=components,
        eigenvalues=errors.log_eigenvalues * estimate.log_eigenvalues.exp(),
        means=None if fitted.moments.means is None else errors.means,
        shape_parameters=shape_parameters,
        method="observed information",
        notes=tuple(notes),
    )
    if estimate.is_mixture:
        result.proportions = errors.log_proportions.squeeze(-1) * estimate.proportions()
        shape_parameters.setdefault("proportion", result.proportions)
    return result


class _Neighbourhood:
    """Derivatives at a fit's estimate, along its p free coordinates.

    A shape parameter that `is_on_bound`, or too near it for a central difference, is held fixed.
    """

    def __init__(self, fitted: Fitted, likelihood: Likelihood) -> None:
        estimate = fitted.estimate
        self._fitted = fitted
        total = fitted.total_weight if fitted.noise else None
        self._problem = EllipticalProblem(
            fitted.family,
            fitted.structure,
            lambda _: likelihood,
            estimate.means,
            weight_with_noise=total,
        )
        self._origin = self._problem.parameters(as_batch([estimate]))
        self._scales = self._evaluate(self._origin).preconditioner[0].sqrt()

        values = estimate.shape_parameters
        blocks = self._problem.split(self._scales.unsqueeze(0), self._origin)
        their_scales = blocks.shape_parameters.view_as(values)
        lower, _, upper = fitted.family.shape_bounds(fitted.moments.d, values)
        self.is_on_bound = torch.minimum(values - lower, upper - values) <= 2 * _STEP * their_scales
        their_scales.masked_fill_(self.is_on_bound, 0)  # A view, so this zeroes them in `_scales`.
        self._free = self._scales.nonzero().flatten()

    def hessian(self) -> Tensor:
        """Compute the observed information, (p, p)."""
        identity = torch.eye(len(self._free), dtype=self._scales.dtype, device=self._scales.device)
        batches = identity.split(_directions_at_once(self._fitted.estimate))
        hessian = torch.cat([self._difference(self._gradient, some) for some in batches])
        return ((hessian + hessian.mT) / 2).nan_to_num(0)

    def slopes(self, directions: Tensor) -> Tensor:
        """Differentiate all the reported values along `directions` (m, p), giving (m, values)."""
        return self._difference(self._reported_values, directions)

    def _difference(self, function: Callable[[Parameters], Tensor], directions: Tensor) -> Tensor:
        """Compute (f(x + h v) - f(x - h v)) / 2h for each row v of `directions`."""
        steps = self._scales.new_zeros(len(directions), len(self._scales))
        steps = steps.index_copy_(1, self._free, _STEP * directions) * self._scales
        steps = torch.cat([steps, -steps])
        origins = Parameters(*(part.expand(len(steps), *part.shape[1:]) for part in self._origin))
        moved, _ = self._problem.retract(origins, steps, by_cayley)
        ahead, behind = function(moved).chunk(2)
        return (ahead - behind) / (2 * _STEP)

    def _evaluate(self, state: Parameters) -> Point:
        members = torch.arange(len(state.means), device=state.means.device)
        return self._problem.evaluate(state, members)

    def _gradient(self, state: Parameters) -> Tensor:
        return (self._evaluate(state).gradient * self._scales)[:, self._free]

    def _reported_values(self, state: Parameters) -> Tensor:
        parts = _reported(self._problem.estimates(state), self._fitted)
        return torch.cat([part.flatten(1) for part in parts], 1)


def _directions_at_once(estimate: Estimate) -> int:
    """Count the directions that a batch should hold, each with two points like `estimate`."""
    n_points = min(_MOST_AT_ONCE, _MOST_ENTRIES // estimate.whiteners().numel())
    return max(1, n_points // 2)


def _by_delta_method(fitted: Fitted, neighbourhood: _Neighbourhood) -> Estimate:
    """Compute the standard error of each `_reported` value, laid out as the values are.

    It is infinite for a value that moves along a flat direction. Some coordinates are redundant by
    design: those are flat too, but move no value.
    """
    curvatures, directions = torch.linalg.eigh(neighbourhood.hessian())
    layout = [part[0] for part in _reported(as_batch([fitted.estimate]), fitted)]
    sizes, at_once = [part.numel() for part in layout], _directions_at_once(fitted.on_columns)
    variances, flat_movement = curvatures.new_zeros(2, sum(sizes))
    for some, along in zip(curvatures.split(at_once), directions.mT.split(at_once), strict=True):
        squared_slopes = neighbourhood.slopes(along).square()
        variances += torch.where(some > FLAT, 1 / some, 0) @ squared_slopes
        flat_movement += (some <= FLAT).to(variances) @ squared_slopes
    errors = torch.where(flat_movement > FLAT * variances + 1e-18, torch.inf, variances.sqrt())
    pieces = zip(errors.split(sizes), layout, strict=True)
    return Estimate(*(piece.view(part.shape) for piece, part in pieces))


def _reported(batch: Estimate, fitted: Fitted) -> Estimate:
    """Express a batch of estimates near the fit's in its signs, and in the original variables.

    The eigenvalues are the variances along the fit's components. That is the same to first order,
    and stays smooth where two are tied.
    """
    if fitted.structure.is_diagonal:
        means = fitted.moments.means_on_columns(batch.means)
        return batch._replace(means=means, components=batch.components[..., :0])
    overlaps = fitted.estimate.group_components().mT @ batch.components
    variances = (overlaps.square() @ batch.log_eigenvalues.exp().unsqueeze(-1)).squeeze(-1)
    signs = torch.where(overlaps.diagonal(0, -2, -1) < 0, -1, 1).unsqueeze(-2)
    # Between eigenvalues of very different sizes, that variance has a large second-order term.
    is_matched = overlaps.diagonal(0, -2, -1).abs() > 1 - _STEP
    logs = torch.where(is_matched, batch.log_eigenvalues, variances.log())
    aligned = batch._replace(components=batch.components * signs, log_eigenvalues=logs)
    return aligned.on_columns(fitted.moments)
