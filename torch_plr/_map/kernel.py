"""The fast kernel: Cholesky QR that checks its own result, and its backward pass.

With A and the frame B as in `Form`, the forward pass is

    R'R = A'A,    Q = A R^-1,    W = B Q.

For an incoming gradient G and M = W'G, the gradient of A is

    (B'G - Q S) R^-T,   S = triu(M) + triu(M, 1)'      any n >= k
    Q tril(M - M', -1) R^-T                            square

A packed triangle takes its strict lower part. Nothing here records anything for autograd.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import member_errors, orthogonality_error, tolerance
from torch_plr._map.constants import indices_on
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.packing import quick_pack, quick_unpack
from torch_plr._map.precision import widen
from torch_plr._map.stable import cholesky_qr, stable_factors
from torch_plr._map.suspension import full_precision
from torch_plr._map.triangular import Part, add_product, inverse_cholesky, product

_MOST_ROWS_FOR_PLAIN_GRAM = 64


class Factors(NamedTuple):
    """Q and R^-1 are left out where R = I, or is about to be."""

    weight: Tensor
    q: Tensor | None = None
    r_inverse: Tensor | None = None


class Watch(NamedTuple):
    """A measure of the operand and R^-1, whose maximum rides to the host with the check."""

    measure: Callable[[Tensor, Any], Tensor]
    report: Callable[[float], None]


def forward(operand: Tensor, form: Form, watch: Watch | None = None, count: int = 1) -> Factors:
    """W, Q and R^-1, at the cost of one host synchronisation. A stack has `count` members."""
    with full_precision(operand.device):
        factors = attempt(operand, form)
        measures = member_errors(factors.weight, count)
        if watch is not None:
            measures = torch.cat([measures, watch.measure(operand, factors.r_inverse).max()[None]])
        errors = measures.tolist()
        if watch is not None:
            watch.report(errors.pop())
        if all(error <= tolerance(operand.dtype) for error in errors):
            return factors
        return mend(operand, form, factors, errors, tolerance(operand.dtype))


def attempt(operand: Tensor, form: Form) -> Factors:
    """One pass of Cholesky QR, not yet checked. The caller sets `full_precision`."""
    part: Part = "lower" if form.is_packed else "full"
    matrix = quick_unpack(operand, form.n, form.k) if form.is_packed else operand
    if form.is_packed and form.n > _MOST_ROWS_FOR_PLAIN_GRAM:
        r_inverse = inverse_cholesky(_gram_near_identity(matrix))
    else:
        r_inverse = inverse_cholesky(product(matrix.mH, "full", matrix, part, "upper"))
    q = product(matrix, part, r_inverse, "upper")
    del matrix
    return Factors(q if form.frame is None else form.frame.apply(q), q, r_inverse)


def _gram_near_identity(lower: Tensor) -> Tensor:
    """The upper part of L'L, as N'N + L' for N = L - I.

    Adam's first step gives all entries of N one size. Added one by one to the 1 of the diagonal,
    their squares would all round the same way.
    """
    diagonal = lower.diagonal(0, -2, -1).zero_()
    gram = product(lower.mH, "full", lower, "lower", "upper")
    diagonal.fill_(1)
    return gram.add_(lower[..., : lower.shape[-1], :].mH)


def mend(
    operand: Tensor, form: Form, factors: Factors, errors: Sequence[float], allowed: float
) -> Factors:
    """An attempt made accurate. Several `errors` belong to a stack, whose good members stay."""
    # Under the first bound W is well conditioned. NaN fails both tests.
    failed = [i for i, error in enumerate(errors) if not error <= allowed]
    near = [i for i in failed if errors[i] * form.k <= 0.25]
    far = [i for i in failed if not errors[i] * form.k <= 0.25]
    if len(near) == len(errors):
        return _second_pass(factors)
    if len(far) == len(errors):
        return _householder(operand, form)
    for indices in filter(None, (near, far)):
        members = indices_on(operand.device, indices)
        if indices is near:
            weight, *rest = factors
            rest = [None if factor is None else factor[members] for factor in rest]
            mended = _second_pass(Factors(weight[members], *rest))
        else:
            mended = _householder(operand[members], form.select(members))
        for stack, new in zip(factors, mended, strict=True):
            if stack is not None and new is not None:
                stack[members] = new
    return factors


def forward_at_base(packed: Tensor, form: Form, frame: Frame) -> Factors:
    """`forward` for a parameter that is expected to be zero, as it is just after a rebase.

    If it is, this gives the same bits for almost no work. If not, it is slow but right.
    """
    with full_precision(packed.device):
        is_accurate = orthogonality_error(frame.columns) <= tolerance(packed.dtype)
        if is_accurate & (packed.count_nonzero() == 0):
            return Factors(frame.columns.clone())
        return _householder(packed, form)


def backward(grad: Tensor, factors: Factors, form: Form) -> Tensor:
    """The gradient of the operand."""
    with full_precision(grad.device):
        result = _gradient(grad, factors, form.frame, "lower" if form.is_packed else "full")
        return quick_pack(result) if form.is_packed else result


def _gradient(grad: Tensor, factors: Factors, frame: Frame | None, wanted: Part) -> Tensor:
    weight, q, r_inverse = factors
    n, k = weight.shape[-2:]
    if n == k:
        step = _lower_skew_part(weight.mH @ grad)
        if q is None or r_inverse is None:
            return step
        step = product(step, "lower", r_inverse.mH, "lower", "lower")
        return product(q, "full", step, "lower", wanted)
    grad = grad.clone() if frame is None else frame.apply_inverse(grad)
    if q is None or r_inverse is None:
        grad[..., :k, :] = _lower_skew_part(grad[..., :k, :])
        return grad
    s = _mirror_upper_part(product(q.mH, "full", grad, "full", "upper"))
    residual = add_product(grad, q, s, sign=-1)
    return product(residual, "full", r_inverse.mH, "lower", wanted)


def _lower_skew_part(m: Tensor) -> Tensor:
    skew = (m - m.mH).tril_()
    if skew.dtype.is_complex:  # torch 2.6 cannot compile `is_complex()` in a backward pass.
        skew.diagonal(0, -2, -1).mul_(0.5)
    return skew


def _mirror_upper_part(m: Tensor) -> Tensor:
    mirrored = m.triu().add_(m.triu(1).mH)
    if mirrored.dtype.is_complex:  # Not `is_complex()`, for torch 2.6 as above.
        mirrored.diagonal(0, -2, -1).imag.zero_()
    return mirrored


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


def _householder(operand: Tensor, form: Form) -> Factors:
    n, k, frame, is_packed = form
    matrix = quick_unpack(widen(operand), n, k) if is_packed else widen(operand)
    q, r_inverse = stable_factors(matrix, operand.dtype, is_packed)
    # The extra pass removes the frame's own rounding errors.
    weight = q if frame is None else cholesky_qr(frame.to(q.dtype).apply(q))
    return Factors(*(factor.to(operand.dtype).contiguous() for factor in (weight, q, r_inverse)))
