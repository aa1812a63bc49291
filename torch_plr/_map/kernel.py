"""The fast kernel: Cholesky QR that checks its own result, and its backward pass.

With L unit lower triangular and B a frame, the forward pass is

    R'R = L'L,    Q = L R^-1,    W = B Q.

For an incoming gradient G and M = W'G, the gradient of L is the strict lower part of

    (B'G - Q S) R^-T,   S = triu(M) + triu(M, 1)'      any n >= k
    Q tril(M - M', -1) R^-T                            square

Neither function records anything for autograd.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import orthogonality_error, tolerance
from torch_plr._map.frame import Frame
from torch_plr._map.packing import pack, unpack
from torch_plr._map.precision import full_precision, widen
from torch_plr._map.stable import cholesky_qr, stable_factors
from torch_plr._map.triangular import add_product, inverse_cholesky, product


class Factors(NamedTuple):
    weight: Tensor
    q: Tensor
    r_inverse: Tensor


class Watch(NamedTuple):
    """A scalar that rides to the host with the accuracy check, and the function that gets it."""

    value: Tensor
    report: Callable[[float], None]


def forward(
    packed: Tensor,
    n: int,
    k: int,
    frame: Frame | None,
    watch: Watch | None = None,
    strictness: float = 1.0,
) -> Factors:
    """W, Q and R^-1, at the cost of one host synchronisation."""
    with full_precision(packed.device):
        lower = unpack(packed, n, k)
        r_inverse = inverse_cholesky(product(lower.mH, "upper", lower, "lower", "upper"))
        q = product(lower, "lower", r_inverse, "upper")
        del lower
        factors = Factors(q if frame is None else frame.apply(q), q, r_inverse)

        error = _fetch(orthogonality_error(factors.weight), watch)
        if error <= tolerance(packed.dtype) / strictness:
            return factors
        if error * k**0.5 <= 0.1:  # Then W is well conditioned. NaN fails both tests.
            return _second_pass(factors)
        return _householder(packed, n, k, frame)


def backward(grad: Tensor, factors: Factors, frame: Frame | None) -> Tensor:
    """The gradient of the packed triangle."""
    weight, q, r_inverse = factors
    with full_precision(grad.device):
        if q.shape[-2] == q.shape[-1]:
            m = weight.mH @ grad
            rotation = _lower_skew_part(m)
            step = product(rotation, "lower", r_inverse.mH, "lower", "lower")
            del m, rotation
            return pack(product(q, "full", step, "lower", "lower"))
        if frame is not None:
            grad = frame.apply_inverse(grad)
        s = _mirror_upper_part(product(q.mH, "full", grad, "full", "upper"))
        residual = add_product(grad, q, s, sign=-1)
        del grad
        return pack(product(residual, "full", r_inverse.mH, "lower", "lower"))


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


def _fetch(error: Tensor, watch: Watch | None) -> float:
    if watch is None:
        return error.item()
    error_value, watched = torch.stack([error, watch.value]).tolist()
    watch.report(watched)
    return error_value


def _second_pass(factors: Factors) -> Factors:
    weight, q, r_inverse = factors
    correction = inverse_cholesky(product(weight.mH, "full", weight, "full", "upper"))
    corrected = product(weight, "full", correction, "upper")
    return Factors(
        corrected,
        corrected if q is weight else product(q, "full", correction, "upper"),
        product(r_inverse, "upper", correction, "upper"),
    )


def _householder(packed: Tensor, n: int, k: int, frame: Frame | None) -> Factors:
    q, r_inverse = stable_factors(unpack(widen(packed), n, k), packed.dtype)
    # The extra pass removes the frame's own rounding errors.
    weight = q if frame is None else cholesky_qr(frame.to(q.dtype).apply(q))
    return Factors(*(factor.to(packed.dtype).contiguous() for factor in (weight, q, r_inverse)))
