"""The fast kernel: Cholesky QR that checks its own result, and its backward pass.

With L unit lower triangular and B a frame, the forward pass is

    R'R = L'L,    Q = L R^-1,    W = B Q.

For an incoming gradient G and M = W'G, the gradient of L is the strict lower part of

    (B'G - Q S) R^-T,   S = triu(M) + triu(M, 1)'      any n >= k
    Q tril(M - M', -1) R^-T                            square

Nothing here records anything for autograd.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import orthogonality_error, tolerance
from torch_plr._map.frame import Frame
from torch_plr._map.packing import quick_pack, quick_unpack
from torch_plr._map.precision import full_precision, widen
from torch_plr._map.stable import cholesky_qr, stable_factors
from torch_plr._map.triangular import add_product, inverse_cholesky, product


class Factors(NamedTuple):
    """Q and R^-1 are left out where L = I, or is about to be."""

    weight: Tensor
    q: Tensor | None = None
    r_inverse: Tensor | None = None


class Watch(NamedTuple):
    """A measure of the parameter whose maximum rides to the host with the check."""

    measure: Callable[[Tensor], Tensor]
    report: Callable[[float], None]


def forward(
    packed: Tensor,
    n: int,
    k: int,
    frame: Frame | None,
    watch: Watch | None = None,
    for_base: bool = False,
) -> Factors:
    """W, Q and R^-1, at the cost of one host synchronisation.

    A weight that is to become a base comes alone, and is held to a tighter tolerance so that the
    weights built on it pass their check.
    """
    with full_precision(packed.device):
        lower = quick_unpack(packed, n, k)
        r_inverse = inverse_cholesky(product(lower.mH, "full", lower, "lower", "upper"))
        q = product(lower, "lower", r_inverse, "upper")
        del lower
        weight = q if frame is None else frame.apply(q)

        error = _fetch(orthogonality_error(weight), packed, watch)
        if error <= tolerance(packed.dtype) * (0.7 if for_base else 1):
            return Factors(weight, q, r_inverse)
        if error * k <= 0.25:  # Then W is well conditioned. NaN fails both tests.
            return _second_pass(Factors(weight) if for_base else Factors(weight, q, r_inverse))
        return _householder(packed, n, k, frame)


def forward_at_base(packed: Tensor, n: int, k: int, frame: Frame) -> Factors:
    """`forward` for a parameter that is expected to be zero, as it is just after a rebase.

    If it is, this gives the same bits for almost no work. If not, it is slow but right.
    """
    with full_precision(packed.device):
        is_accurate = orthogonality_error(frame.columns) <= tolerance(packed.dtype)
        if is_accurate & (packed.count_nonzero() == 0):
            return Factors(frame.columns.clone())
        return _householder(packed, n, k, frame)


def backward(grad: Tensor, factors: Factors, frame: Frame | None) -> Tensor:
    """The gradient of the packed triangle."""
    weight, q, r_inverse = factors
    with full_precision(grad.device):
        n, k = weight.shape[-2:]
        if n == k:
            step = _lower_skew_part(weight.mH @ grad)
            if q is None or r_inverse is None:
                return quick_pack(step)
            step = product(step, "lower", r_inverse.mH, "lower", "lower")
            return quick_pack(product(q, "full", step, "lower", "lower"))
        grad = grad.clone() if frame is None else frame.apply_inverse(grad)
        if q is None or r_inverse is None:
            grad[..., :k, :] = _lower_skew_part(grad[..., :k, :])
            return quick_pack(grad)
        s = _mirror_upper_part(product(q.mH, "full", grad, "full", "upper"))
        residual = add_product(grad, q, s, sign=-1)
        return quick_pack(product(residual, "full", r_inverse.mH, "lower", "lower"))


def _lower_skew_part(m: Tensor) -> Tensor:
    skew = (m - m.mH).tril_()
    if skew.is_complex():
        skew.diagonal(0, -2, -1).mul_(0.5)
    return skew


def _mirror_upper_part(m: Tensor) -> Tensor:
    mirrored = m.triu().add_(m.triu(1).mH)
    if mirrored.is_complex():
        mirrored.diagonal(0, -2, -1).imag.zero_()
    return mirrored


def _fetch(error: Tensor, packed: Tensor, watch: Watch | None) -> float:
    if watch is None:
        return error.item()
    error_value, watched = torch.stack([error, watch.measure(packed).max()]).tolist()
    watch.report(watched)
    return error_value


def _second_pass(factors: Factors) -> Factors:
    weight, q, r_inverse = factors
    correction = inverse_cholesky(product(weight.mH, "full", weight, "full", "upper"))
    corrected = product(weight, "full", correction, "upper")
    if q is None or r_inverse is None:
        return Factors(corrected)
    return Factors(
        corrected,
        corrected if q is weight else product(q, "full", correction, "upper"),
        product(r_inverse, "upper", correction, "upper"),
    )


def _householder(packed: Tensor, n: int, k: int, frame: Frame | None) -> Factors:
    q, r_inverse = stable_factors(quick_unpack(widen(packed), n, k), packed.dtype)
    # The extra pass removes the frame's own rounding errors.
    weight = q if frame is None else cholesky_qr(frame.to(q.dtype).apply(q))
    return Factors(*(factor.to(packed.dtype).contiguous() for factor in (weight, q, r_inverse)))
