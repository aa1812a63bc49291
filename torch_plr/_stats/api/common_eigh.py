"""`common_eigh`: common principal components as a batched, differentiable operator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._stats.data.masks import first_true
from torch_plr._stats.data.measurements import chunks
from torch_plr._stats.data.moments import eigh
from torch_plr._stats.data.own_rows import fitting_device
from torch_plr._stats.optimize.common_axes import common_axes, depends_on_ties, implicit_gradients
from torch_plr._stats.warning import warn

# Eigenvalues count as tied within this share, or within 100 rounding errors of the result's dtype.
_TIE = 1e-6
# Entries of an eigenvector this close in size count as equally large, so rounding picks no sign.
_SAME_SIZE = 1e-4
_EPS = torch.finfo(torch.float64).eps


class CommonEigh(NamedTuple):
    """What `common_eigh` returns.

    Attributes:
        eigenvalues: Each group's variance along each common axis, (..., k, d).
        eigenvectors: The common axes, in the columns of (..., d, d).
    """

    eigenvalues: Tensor
    eigenvectors: Tensor


@torch.compiler.disable  # It iterates until it converges, which no graph can hold.
def common_eigh(
    matrices: Tensor, weights: Any = None, *, start: Tensor | None = None
) -> CommonEigh:
    """Find the axes that come closest to diagonalising several matrices at once.

    This is `torch.linalg.eigh` for k positive definite matrices S_j: the maximum of the normal CPC
    likelihood (Flury, 1984). The orthogonal Q minimises ``sum_j w_j log det diag(Q' S_j Q)``, and
    the eigenvalues of group j are the diagonal of ``Q' S_j Q``.

    Eigenvalues ascend by their weighted mean. In each eigenvector, the entry of largest magnitude
    is positive, or the first of several that are within 0.01% of it. The work is done in float64,
    on the CPU if the device has none.

    It finds a local maximum, from one start. `fit_covariances` searches further. A member of the
    batch that does not converge, forward or backward, raises a RuntimeWarning.

    Gradients for `matrices` and `weights` come from the conditions that hold at the maximum, so
    their memory does not grow with the iterations. If two eigenvalues tie in every group, the
    gradient is finite. It is right for a loss on their plane, or on a symmetric function of the two
    values. For one that mixes those axes with eigenvalues, as a matrix square root does, or that
    depends on how they are turned, the backward pass raises a RuntimeWarning. Second derivatives,
    forward mode and `vmap` raise an error.

    Args:
        matrices: A real tensor of shape (..., k, d, d). As in `eigh`, only the lower triangles are
            used, though every entry must be finite, and the gradient is symmetric.
        weights: How much each group counts, such as its number of rows. They broadcast against
            (..., k), and only their ratios matter. By default they are equal.
        start: Axes to start from, such as the last training step's, which broadcast to
            (..., d, d) and are made orthogonal by QR. By default, the eigenvectors of the weighted
            mean of the matrices, each divided by its trace.

    Returns:
        The named tuple ``(eigenvalues, eigenvectors)``, of shapes (..., k, d) and (..., d, d). They
        are float64 if the matrices are, and otherwise float32.

    Raises:
        ValueError: If a shape is wrong, if a matrix is not floating-point or not positive definite,
            if a weight is negative or all of a member's are zero, or if any input is not finite.
        TypeError: If `matrices` or `start` is not a tensor.

    Example:
        >>> import torch
        >>> from torch_plr import common_eigh
        >>> matrices = torch.tensor([[[2.0, 1.0], [1.0, 2.0]], [[5.0, 1.0], [1.0, 5.0]]])
        >>> eigenvalues, eigenvectors = common_eigh(matrices)
        >>> eigenvalues
        tensor([[1., 3.],
                [4., 6.]])
        >>> eigenvectors
        tensor([[ 0.7071,  0.7071],
                [-0.7071,  0.7071]])
    """
    _check_type_and_shape(matrices)
    dtype, device = torch.promote_types(matrices.dtype, torch.float32), matrices.device
    # What computing the entries, and then storing them, can have added to a correlation.
    rounding = 4 * torch.finfo(dtype).eps + torch.finfo(matrices.dtype).eps / 2
    matrices = _from_lower_triangle(matrices.to(fitting_device(None, device)).double())
    _check_positive_definite(matrices.detach(), rounding)
    matrices, weights = _with_weights(matrices, weights)
    start = _read_start(start, matrices)

    # Q does not depend on any matrix's scale, and neither should the start or the tolerances.
    traces = matrices.detach().diagonal(0, -2, -1).sum(-1)[..., None, None]
    tie = max(_TIE, 100 * torch.finfo(dtype).eps)
    axes = _CommonAxes.apply(matrices / traces, weights, start, tie)
    eigenvalues = ((matrices @ axes.unsqueeze(-3)) * axes.unsqueeze(-3)).sum(-2)
    eigenvalues, axes = _WatchTies.apply(eigenvalues, axes, weights, tie)

    order = (weights.unsqueeze(-1) * eigenvalues).sum(-2).argsort(stable=True).unsqueeze(-2)
    eigenvalues = eigenvalues.gather(-1, order.expand_as(eigenvalues))
    axes = _with_standard_signs(axes.gather(-1, order.expand_as(axes)))
    return CommonEigh(eigenvalues.to(dtype).to(device), axes.to(dtype).to(device))


class _CommonAxes(torch.autograd.Function):
    """Q, (..., d, d), from matrices (..., k, d, d) and weights (..., k) that add up to 1."""

    @staticmethod
    def forward(matrices: Tensor, weights: Tensor, start: Tensor | None, tie: float) -> Tensor:
        if start is None:
            _, start = eigh((weights[..., None, None] * matrices).sum(-3))
        if matrices.numel() == 0:
            return start.clone()
        axes, is_converged = _by_chunks(partial(common_axes, tie=tie), matrices, weights, start)
        _warn_unless(is_converged, "axes")
        return axes

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], axes: Tensor) -> None:
        matrices, weights, _, ctx.tie = inputs
        ctx.save_for_backward(matrices, weights, axes)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return *_Gradients.apply(*ctx.saved_tensors, grad, ctx.tie), None, None


class _Gradients(torch.autograd.Function):
    """The backward pass, as a node that refuses to be differentiated.

    torch's `once_differentiable` would let it pass for a constant if `grad` needs no gradient.
    """

    @staticmethod
    def forward(
        matrices: Tensor, weights: Tensor, axes: Tensor, grad: Tensor, tie: float
    ) -> tuple[Tensor, Tensor]:
        solve = partial(implicit_gradients, tie=tie)
        by_matrices, by_weights, is_converged = _by_chunks(solve, matrices, weights, axes, grad)
        _warn_unless(is_converged, "gradient")
        return by_matrices, by_weights

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise NotImplementedError(
            "common_eigh has no second derivatives. Detach its results before the second pass."
        )


class _WatchTies(torch.autograd.Function):
    """Pass the eigenvalues and the axes on, and warn if a tie spoils the gradient that comes back.

    Only here can the loss's own gradients for the two be told apart.
    """

    @staticmethod
    def forward(
        eigenvalues: Tensor, axes: Tensor, weights: Tensor, tie: float
    ) -> tuple[Tensor, Tensor]:
        return eigenvalues.clone(), axes.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *tensors, ctx.tie = inputs
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(
        ctx: Any, by_eigenvalues: Tensor | None, by_axes: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if by_axes is not None:
            eigenvalues, axes, weights = ctx.saved_tensors
            is_spoilt = depends_on_ties(
                eigenvalues, weights, axes, by_eigenvalues, by_axes, ctx.tie
            )
            if (which := _which(is_spoilt)) is not None:
                warn(
                    f"The gradient of common_eigh may be wrong{which}: two eigenvalues tie in "
                    "every group, and the loss depends on their axes. Break the tie by adding a "
                    "small diagonal of distinct entries, or keep those axes out of the loss.",
                    RuntimeWarning,
                )
        return by_eigenvalues, by_axes, None, None


def _by_chunks(solve: Callable[..., Any], matrices: Tensor, *others: Tensor) -> list[Tensor]:
    """Call `solve` on parts of the flattened batch, and give its results the batch's shape again.

    On a CPU a part fits in the cache, so that the time stays in proportion to the batch.
    """
    batch = matrices.shape[:-3]
    flat = [
        tensor.reshape(batch.numel(), *tensor.shape[len(batch) :]) for tensor in (matrices, *others)
    ]
    parts = list(chunks(batch.numel(), matrices.shape[-3:].numel(), matrices.device)) or [slice(0)]
    results = zip(*(solve(*(tensor[part] for tensor in flat)) for part in parts), strict=True)
    return [torch.cat(pieces).view((*batch, *pieces[0].shape[1:])) for pieces in results]


def _which(is_faulty: Tensor) -> str | None:
    """Word which members of the batch are faulty, or return None if none is."""
    if (index := first_true(is_faulty)) is None:
        return None
    if not is_faulty.ndim:
        return ""
    return f" for {int(is_faulty.sum())} of {is_faulty.numel()} members, first at index {index}"


def _warn_unless(is_converged: Tensor, what: str) -> None:
    if (which := _which(~is_converged)) is not None:
        warn(
            f"The {what} of common_eigh did not converge{which}. The matrices may be nearly "
            "singular, with no clear common axes. Add a multiple of the identity, or a larger one.",
            RuntimeWarning,
        )


def _with_standard_signs(axes: Tensor) -> Tensor:
    sizes = axes.detach().abs()
    is_largest = sizes >= (1 - _SAME_SIZE) * sizes.amax(-2, keepdim=True)
    first_largest = axes.detach().gather(-2, is_largest.byte().argmax(-2, keepdim=True))
    return axes * first_largest.sign()


def _from_lower_triangle(matrices: Tensor) -> Tensor:
    """Mirror the lower triangles, in such a way that the gradient is symmetric, as in `eigh`."""
    values = matrices.detach()
    change = matrices - values  # Zero, or NaN where a value is not finite.
    return values.tril() + values.tril(-1).mT + (change + change.mT) / 2


def _check_type_and_shape(matrices: Any) -> None:
    if not isinstance(matrices, Tensor):
        raise TypeError(
            f"Expected matrices to be a tensor. Got {type(matrices).__name__}. Make one with "
            "torch.stack or torch.as_tensor."
        )
    if not matrices.is_floating_point():
        raise ValueError(f"Expected real floating-point matrices. Got {matrices.dtype}.")
    shape = tuple(matrices.shape)
    if len(shape) < 3 or shape[-1] != shape[-2] or 0 in shape[-3:]:
        raise ValueError(
            f"Expected matrices of shape (..., k, d, d), with k and d from 1. Got {shape}. Stack "
            "the groups' matrices along dimension -3."
        )


def _check_positive_definite(matrices: Tensor, rounding: float) -> None:
    """Refuse a matrix whose correlations have an eigenvalue that `rounding` could have made."""
    reduced = matrices.clone()
    reduced.diagonal(0, -2, -1).mul_(1 - rounding - matrices.shape[-1] * _EPS)
    factors, failures = torch.linalg.cholesky_ex(reduced)
    index = first_true((failures != 0) | ~factors.diagonal(0, -2, -1).isfinite().all(-1))
    if index is not None:
        fault = "positive definite" if matrices[index].isfinite().all() else "finite"
        raise ValueError(
            f"Expected finite, positive definite matrices, but matrices{list(index)} is not "
            f"{fault}. For NaN or infinity, check what it was computed from. To a covariance of "
            "too few rows, or one that autocast has rounded, add a multiple of the identity, such "
            "as 0.01 times its mean variance."
        )


def _with_weights(matrices: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
    """Broadcast the matrices and the weights against each other, and make those add up to 1."""
    if isinstance(weights, Tensor):
        weights = weights.to(matrices.device)  # Before widening it, which its device may not allow.
    weights = torch.as_tensor(
        1 if weights is None else weights, dtype=matrices.dtype, device=matrices.device
    )
    groups = matrices.shape[:-2]
    try:
        shape = torch.broadcast_shapes(groups, weights.shape)
    except RuntimeError:
        raise ValueError(
            f"Expected weights that broadcast against (..., k) = {tuple(groups)}. Got shape "
            f"{tuple(weights.shape)}."
        ) from None
    if shape != groups and weights.shape[-1] < groups[-1]:  # Each copy would have equal weights.
        raise ValueError(
            f"Expected the {groups[-1]} groups along the last dimension of the weights. Got shape "
            f"{tuple(weights.shape)}, which would only repeat the unweighted fit."
        )
    weights = weights.expand(shape)
    totals = weights.sum(-1, keepdim=True)
    index = first_true(~((weights >= 0) & (totals > 0) & totals.isfinite()).all(-1))
    if index is not None:
        raise ValueError(
            "Expected finite weights that are not negative, nor all zero. Got "
            f"{weights[index].tolist()} at index {index}."
        )
    return matrices.expand(*shape, -1, -1), weights / totals


def _read_start(start: Any, matrices: Tensor) -> Tensor | None:
    """Return the QR factor of `start`, since axes that were rounded are not quite orthogonal."""
    if start is None:
        return None
    shape = (*matrices.shape[:-3], *matrices.shape[-2:])
    if not isinstance(start, Tensor):
        raise TypeError(
            f"Expected start to be a tensor of eigenvectors. Got {type(start).__name__}."
        )
    start = start.detach().to(matrices.device).double()
    fits_batch = all(a in (1, b) for a, b in zip(start.shape[::-1], shape[::-1], strict=False))
    if start.ndim > len(shape) or start.shape[-2:] != shape[-2:] or not fits_batch:
        raise ValueError(f"Expected start to broadcast to {shape}. Got {tuple(start.shape)}.")
    if not start.isfinite().all():
        raise ValueError("Expected a finite start. Got NaN or infinity. Pass start=None.")
    if start.numel():  # By Cholesky QR, as CUDA's own QR loops over the matrices.
        start = kernel.forward(start, Form(shape[-1], shape[-1], is_packed=False)).weight
    return start.expand(shape)
