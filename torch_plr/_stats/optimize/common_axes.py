"""The common axes of a batch of groups of matrices, and their gradient by implicit differentiation.

For matrices S, (batch, k, d, d), and weights w, (batch, k), that add up to 1, the axes Q minimise

    sum over groups of  w log det diag(F),    F = Q'SQ.

With D = diag(F)^-1, the matrix M = sum of w F D is symmetric at a minimum. Differentiating that
condition gives the gradient of Q, whatever the path that led there, so no iteration is kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.optimize.problem import Budget, Point, Status
from torch_plr._stats.optimize.retractions import by_cayley, from_pairs, of_pairs
from torch_plr._stats.optimize.rotations import Axes, RotationProblem

MOST_ROUNDS, ITERATIONS_A_ROUND = 20, 150
# `RotationProblem` takes weights as numbers of rows. With this many, it tells eigenvalues apart
# down to a relative gap of 1e-4, and its rounding errors stay well under the tolerance.
_N_ROWS = 1e8
# The largest correlation that a turn could still remove, at convergence.
_TOLERANCE = 1e-10
# The loop allows for rounding in proportion to the loss. This scale keeps that well away from zero.
_SCALE = 1e-6
# By symmetry a start may be a saddle point, where the gradient is zero. So it is turned this far.
_NUDGE = 1e-4
# Between close eigenvalues the slope after a nudge is under the tolerance, so those turn this far.
_KICK = 0.1
# The share of its first residual at which the backward pass has converged.
_BACKWARD_TOLERANCE = 1e-9


class Solved(NamedTuple):
    """A result for each member of the batch, and whether it has converged."""

    value: Tensor
    is_converged: Tensor


def common_axes(matrices: Tensor, weights: Tensor, start: Tensor, tie: float) -> Solved:
    """Find the minimum Q, (batch, d, d), that the orthogonal `start` leads to.

    The matrices have a trace of 1. Each round of L-BFGS sees them in the basis of the axes so far,
    where a small eigenvalue is no difference of large numbers. Most members need only one round.
    Two eigenvalues that are too close for it, yet not within the share `tie`, take further rounds.
    """
    batch, _, d, _ = matrices.shape
    identity = torch.eye(d, dtype=start.dtype, device=start.device)
    angles = _NUDGE * torch.arange(1, d * (d - 1) // 2 + 1, device=start.device).to(start).sin()
    axes = start @ by_cayley(identity, angles)
    is_converged = torch.zeros(batch, dtype=torch.bool, device=start.device)
    members = torch.arange(batch, device=start.device)
    budget = Budget(_TOLERANCE * _N_ROWS**0.5, ITERATIONS_A_ROUND)
    # A pair's spread is a squared gap, and one gap may be divided among up to d axes.
    least = (tie / d) ** 2
    for count in range(MOST_ROUNDS):
        turned = along(axes[members], matrices[members]).mul_(_SCALE)
        problem = RotationProblem(turned, _N_ROWS * weights[members])
        if count > 0:
            problem = _CloseRotations(turned, _N_ROWS * weights[members], _N_ROWS * least)
        solution = problem.solve(identity.expand(len(members), d, d), budget)
        axes[members] = axes[members] @ solution.state.axes
        is_converged[members] = solution.status == Status.CONVERGED
        if count == 0:
            pairs = _Pairs.of(along(axes, matrices), weights)
            is_close = (pairs.information < 1 / _N_ROWS) & (pairs.spread > least)
            if is_close.any():
                kicked = is_close.any(-1)
                axes[kicked] = by_cayley(axes[kicked], _KICK * is_close[kicked].to(axes))
                is_converged &= ~kicked
        members = members[~is_converged[members]]
        if len(members) == 0:
            break
    return Solved(axes, is_converged)


class _Pairs(NamedTuple):
    """Weighted sums over the groups for each pair of axes, (batch, d (d - 1) / 2).

    For a pair's block [[a, c], [c, b]] of F, `slope` sums c (a - b) / (a b), which is the gradient,
    and `information` sums (a - b)^2 / (a b). `spread` adds 4 c^2 / (a b) to that, so it is the
    squared relative gap between the block's eigenvalues, however the pair is turned.
    """

    slope: Tensor
    information: Tensor
    spread: Tensor

    @classmethod
    def of(cls, turned: Tensor, weights: Tensor) -> "_Pairs":
        """Take the sums from F (batch, k, d, d) and the weights (batch, k)."""
        variances = turned.diagonal(0, -2, -1).unsqueeze(-1).expand_as(turned)
        a, b, c = of_pairs(variances), of_pairs(variances.mT), of_pairs(turned)
        scales, gaps = weights.unsqueeze(-1) / (a * b), a - b
        information = (scales * gaps.square()).sum(1)
        spread = information + 4 * (scales * c.square()).sum(1)
        return cls((scales * gaps * c).sum(1), information, spread)


class _CloseRotations(RotationProblem):
    """A slower `RotationProblem`, whose gradient keeps its digits between close eigenvalues.

    A pair whose `_Pairs.spread` is at most `least` is tied, and does not turn.
    """

    def __init__(self, covariances: Tensor, weights: Tensor, least: float) -> None:
        super().__init__(covariances, weights)
        self._least = least

    def evaluate(self, state: Axes, members: Tensor) -> Point:
        covariances, weights = self._data_of(members)
        turned = along(state.axes, covariances)
        loss = (weights * turned.diagonal(0, -2, -1).log().sum(-1)).sum(-1) / 2
        slope, information, spread = _Pairs.of(turned, weights)
        # At a saddle a close pair has no information, but its spread gives the size of a step.
        curvature = information.maximum(spread.clamp_max(1))
        return Point(loss, slope, torch.where(spread > self._least, 1 / curvature, 0))


def along(axes: Tensor, matrices: Tensor) -> Tensor:
    """Return F = Q'SQ for each group's matrix."""
    axes = axes.unsqueeze(-3)
    return axes.mT @ matrices @ axes


def implicit_gradients(
    matrices: Tensor, weights: Tensor, axes: Tensor, axes_gradient: Tensor, tie: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Pull the gradient G of the minimum Q back to the matrices and the weights.

    Let H be the derivative of M - M' as Q turns, and solve H(U) = Q'G - G'Q for a skew U. Then

        gradient of S = -w Q (sym(U D) - diag(F U) D^2) Q',    gradient of w = -<U, F D>.

    Two axes whose eigenvalues differ by less than the share `tie` in every group can turn freely.
    That turn gets no gradient, and `depends_on_ties` says whether the loss needed one.

    Returns:
        The two gradients, and for each member whether the solve has converged.
    """
    turned = along(axes, matrices)
    hessian = _Hessian(turned, weights.unsqueeze(-1), turned.diagonal(0, -2, -1).reciprocal())
    pull = axes.mT @ axes_gradient
    angles, is_converged = _conjugate_gradients(hessian, of_pairs(pull - pull.mT), tie)

    skew, precisions = _skew(angles, axes.shape[-1]).unsqueeze(1), hessian.precisions
    scaled = skew * precisions.unsqueeze(-2)  # U D
    on_diagonal = (turned * skew).sum(-2) * precisions  # The diagonal of F U D.
    inner = (on_diagonal * precisions).diag_embed() - (scaled + scaled.mT) / 2
    matrices_gradient = along(axes.mT, weights[..., None, None] * inner)
    return matrices_gradient, -on_diagonal.sum(-1), is_converged


def depends_on_ties(
    eigenvalues: Tensor,
    weights: Tensor,
    axes: Tensor,
    by_eigenvalues: Tensor | None,
    by_axes: Tensor,
    tie: float,
) -> Tensor:
    """Say for each member whether its gradient may lack a term from a tied pair of axes.

    `by_eigenvalues` (..., k, d) and `by_axes` (..., d, d) are a loss's gradients. One on the axes
    alone is safe if turning the pair leaves it unchanged. One that uses the eigenvalues too, such
    as a function f of the matrix, needs the limit of (f(a) - f(b)) / (a - b), which those gradients
    do not hold. It is safe only if it leaves the pair's axes out, and treats a and b alike.
    """
    is_tied = _information(eigenvalues.reciprocal(), weights.unsqueeze(-1)) <= tie**2
    sizes = by_axes.abs().amax(-2, keepdim=True)
    sizes = of_pairs(sizes + sizes.mT)
    if by_eigenvalues is None:
        pull = axes.mT @ by_axes
        is_felt = of_pairs(pull - pull.mT).abs() > tie * axes.shape[-1] ** 0.5 * sizes
    else:
        slopes = by_eigenvalues.unsqueeze(-1)
        differ = (slopes - slopes.mT).abs() > 2 * tie * (slopes.abs() + slopes.mT.abs())
        is_felt = (sizes > 0) | of_pairs(differ.any(-3))
    return (is_tied & is_felt).any(-1)


def _information(precisions: Tensor, weights: Tensor) -> Tensor:
    """Return the sum of w (a - b)^2 / (a b) for each pair of axes with eigenvalues a and b.

    `precisions` (..., k, d) are their reciprocals, and the `weights` are (..., k, 1). It is the
    diagonal of H if the matrices share their axes exactly.
    """
    roots = precisions.sqrt()
    ratios = roots.unsqueeze(-1) / roots.unsqueeze(-2)
    return (weights * of_pairs(ratios - ratios.mT).square()).sum(-2)


class _Hessian(NamedTuple):
    """H, from the matrices F, the weights as (batch, k, 1), and the diagonals of D."""

    turned: Tensor
    weights: Tensor
    precisions: Tensor

    def times(self, angles: Tensor) -> Tensor:
        """Return the change of M - M' below its diagonal, as Q turns by these `angles`.

        Along a skew A, dF = F A + (F A)' and dM = sum of w (dF D - F diag(dF) D^2).
        """
        skew = _skew(angles, self.turned.shape[-1])
        half = (self.turned.flatten(1, 2) @ skew).view(self.turned.shape)  # F A
        relative_changes = 2 * half.diagonal(0, -2, -1) * self.precisions
        change = (half + half.mT).addcmul_(self.turned, relative_changes.unsqueeze(-2), value=-1)
        change = change.mul_((self.weights * self.precisions).unsqueeze(-2)).sum(1)
        return of_pairs(change - change.mT)


def _conjugate_gradients(hessian: _Hessian, wanted: Tensor, tie: float) -> Solved:
    """Solve H(angles) = `wanted` for each member. Tied pairs of axes keep an angle of 0."""
    information = _information(hessian.precisions, hessian.weights)
    preconditioner = torch.where(information > tie**2, 1 / information, 0)
    solved = Solved(torch.zeros_like(wanted), wanted.new_zeros(len(wanted), dtype=torch.bool))

    members, residual = torch.arange(len(wanted), device=wanted.device), wanted
    angles, direction = torch.zeros_like(wanted), preconditioner * residual
    size = torch.linalg.vecdot(residual, direction)
    goal = _BACKWARD_TOLERANCE**2 * size
    for _ in range(MOST_ROUNDS * ITERATIONS_A_ROUND):
        is_open = size > goal
        if not is_open.all():  # Those that are done leave the batch.
            solved.value[members], solved.is_converged[members] = angles, ~is_open
            kept = is_open.nonzero()[:, 0]
            hessian = _Hessian(*(part[kept] for part in hessian))
            members, preconditioner, goal = members[kept], preconditioner[kept], goal[kept]
            angles, residual, direction = angles[kept], residual[kept], direction[kept]
            size = size[kept]
        if len(members) == 0:
            break
        change = hessian.times(direction)
        length = (size / torch.linalg.vecdot(direction, change)).unsqueeze(-1)
        angles, residual = angles + length * direction, residual - length * change
        old_size, size = size, torch.linalg.vecdot(residual, preconditioner * residual)
        direction = preconditioner * residual + (size / old_size).unsqueeze(-1) * direction
    solved.value[members] = angles

    # A gradient that came in as NaN or infinity goes out as NaN, for a gradient scaler to see.
    was_finite = wanted.isfinite().all(-1)
    has_broken_down = was_finite & ~solved.value.isfinite().all(-1)
    solved.value[~was_finite] = torch.nan
    return Solved(solved.value, solved.is_converged & ~has_broken_down)


def _skew(angles: Tensor, d: int) -> Tensor:
    lower = from_pairs(angles, d)
    return lower - lower.mT
