"""The fast kernel: Cholesky QR that checks its own result, and its backward pass.

With A and the frame B as in `Form`, the forward pass is

    R'R = A'A,    Q = A R^-1,    W = B Q.

That is accurate only while A is well conditioned, which rebasing sees to. So `forward` makes an
`attempt`, reads max|W'W - I| on the host, and in the rare case that it is too large calls `mend`.

For an incoming gradient G and M = W'G, the gradient of A is

    (B'G - Q S) R^-T,   S = triu(M) + triu(M, 1)'      for any n >= k
    Q tril(M - M', -1) R^-T                            more cheaply, if A is square

If A is complex, R^-T is conjugated too, S takes the real part of M's diagonal, and the second form
keeps half the diagonal of M - M'. A packed operand takes the part of the gradient below the
diagonal. Nothing here is recorded by autograd.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map.accuracy import member_errors, orthogonality_error, tolerance
from torch_plr._map.constants import indices_on
from torch_plr._map.form import Form
from torch_plr._map.packing import quick_pack, quick_unpack
from torch_plr._map.precision import widen
from torch_plr._map.stable import cholesky_qr, stable_factors
from torch_plr._map.suspension import full_precision
from torch_plr._map.triangular import Part, add_product, gram_matrix, inverse_cholesky, product

# With more rows than this, L'L needs the care of `_gram_near_identity` to pass the check.
_MOST_ROWS_FOR_PLAIN_GRAM = 64


class Factors(NamedTuple):
    """The result W, (..., n, k), with Q, (..., n, k), and R^-1, (..., k, k), for its gradient.

    Q and R^-1 are None if the operand is zero, so that R = I, or if no gradient will be needed.
    """

    weight: Tensor
    q: Tensor | None = None
    r_inverse: Tensor | None = None


def forward(operand: Tensor, form: Form) -> Factors:
    """Compute accurate factors, at the cost of one host read."""
    with full_precision(operand.device):
        factors = attempt(operand, form)
        error, allowed = orthogonality_error(factors.weight).item(), tolerance(operand.dtype)
        if error <= allowed:
            return factors
        return mend(operand, form, factors, [error], allowed)


def forward_and_measure(
    operand: Tensor, form: Form, measure: Callable[[Tensor, Any], Tensor] | None, n_members: int = 1
) -> tuple[Factors, list[float]]:
    """Do as `forward`, and fetch the largest `measure(operand, r_inverse)` in the same host read.

    If the operand is a stack of `n_members`, each is checked and mended on its own. The list holds
    the measure's one value, and is empty if there is no `measure`.
    """
    with full_precision(operand.device):
        factors = attempt(operand, form)
        values = member_errors(factors.weight, n_members)
        if measure is not None:
            values = torch.cat([values, measure(operand, factors.r_inverse).max()[None]])
        fetched = values.tolist()
        errors, measured = fetched[:n_members], fetched[n_members:]
        allowed = tolerance(operand.dtype)
        if all(error <= allowed for error in errors):
            return factors, measured
        return mend(operand, form, factors, errors, allowed), measured


def forward_at_base(operand: Tensor, form: Form) -> Factors:
    """Do as `forward` for a packed operand that is expected to be zero, as after a rebase.

    If it is, W is the frame's own columns, for almost no work. If not, this is slow but right.
    """
    if form.frame is None:
        return forward(operand, form)
    with full_precision(operand.device):
        is_accurate = orthogonality_error(form.frame.columns) <= tolerance(operand.dtype)
        if is_accurate & (operand.count_nonzero() == 0):
            return Factors(form.frame.columns.clone())
        return _householder(operand, form)


def attempt(operand: Tensor, form: Form) -> Factors:
    """Make one pass of Cholesky QR, with no check. The caller sets `full_precision`."""
    n, k, frame, is_packed = form
    matrix = quick_unpack(operand, n, k) if is_packed else operand
    part: Part = "lower" if is_packed else "full"
    if is_packed and n > _MOST_ROWS_FOR_PLAIN_GRAM:
        r_inverse = inverse_cholesky(_gram_near_identity(matrix))
    else:
        r_inverse = inverse_cholesky(gram_matrix(matrix))
    q = product(matrix, part, r_inverse, "upper")
    del matrix  # Lowers the peak of memory.
    return Factors(q if frame is None else frame.apply(q), q, r_inverse)


def _gram_near_identity(lower: Tensor) -> Tensor:
    """Compute the upper part of L'L as N'N + L', where N = L - I.

    Adam's first step gives all entries of N one size. Added one by one to the 1 of the diagonal,
    their squares would all round the same way, and the errors would pile up.
    """
    diagonal = lower.diagonal(0, -2, -1).zero_()
    gram = product(lower.mH, "full", lower, "lower", "upper")
    diagonal.fill_(1)
    return gram.add_(lower[..., : lower.shape[-1], :].mH)


def mend(
    operand: Tensor, form: Form, factors: Factors, errors: Sequence[float], allowed: float
) -> Factors:
    """Make an attempt accurate, given its error or those of the members of its stack.

    A W that is nearly orthonormal needs only a second pass of Cholesky QR. Any other is computed
    again by Householder QR. Members within the `allowed` error keep their values.
    """
    near, far = [], []
    for member, error in enumerate(errors):
        if error <= allowed:
            continue
        if error * form.k <= 0.25:  # This bounds the spectral norm of W'W - I.
            near.append(member)
        else:  # NaN comes here too.
            far.append(member)
    if len(near) == len(errors):
        return _second_pass(factors)
    if len(far) == len(errors):
        return _householder(operand, form)
    if near:
        members = indices_on(operand.device, near)
        chosen = Factors(*(factor[members] for factor in factors if factor is not None))
        _replace_members(factors, members, _second_pass(chosen))
    if far:
        members = indices_on(operand.device, far)
        _replace_members(factors, members, _householder(operand[members], form.select(members)))
    return factors


def _replace_members(factors: Factors, members: Tensor, mended: Factors) -> None:
    for stack, new in zip(factors, mended, strict=True):
        if stack is not None and new is not None:
            stack[members] = new


def _second_pass(factors: Factors) -> Factors:
    """Multiply each factor by the inverse Cholesky factor of W'W."""
    weight, q, r_inverse = factors
    correction = inverse_cholesky(gram_matrix(weight))
    corrected = product(weight, "full", correction, "upper")
    if q is None or r_inverse is None:
        return Factors(corrected)
    q = corrected if q is weight else product(q, "full", correction, "upper")
    return Factors(corrected, q, product(r_inverse, "upper", correction, "upper"))


def _householder(operand: Tensor, form: Form) -> Factors:
    """Compute the factors by Householder QR in the widest precision, which suits any A."""
    n, k, frame, is_packed = form
    matrix = quick_unpack(widen(operand), n, k) if is_packed else widen(operand)
    q, r_inverse = stable_factors(matrix, operand.dtype, is_packed)
    # The extra pass removes the frame's own rounding errors.
    weight = q if frame is None else cholesky_qr(frame.to(q.dtype).apply(q))
    return Factors(*(factor.to(operand.dtype).contiguous() for factor in (weight, q, r_inverse)))


def backward(grad: Tensor, factors: Factors, form: Form) -> Tensor:
    """Return the gradient of the operand, given that of W, by the formulas at the top."""
    gradient_of = _gradient_of_square if form.n == form.k else _gradient_of_tall
    with full_precision(grad.device):
        if form.is_packed:
            return quick_pack(gradient_of(grad, factors, form, "lower"))
        return gradient_of(grad, factors, form, "full")


def _gradient_of_square(grad: Tensor, factors: Factors, form: Form, wanted: Part) -> Tensor:
    """Compute the `wanted` part of Q tril(M - M', -1) R^-T."""
    weight, q, r_inverse = factors
    skew = _lower_skew_part(weight.mH @ grad)
    if q is None or r_inverse is None:
        return skew
    skew = product(skew, "lower", r_inverse.mH, "lower", "lower")
    return product(q, "full", skew, "lower", wanted)


def _gradient_of_tall(grad: Tensor, factors: Factors, form: Form, wanted: Part) -> Tensor:
    """Compute the `wanted` part of (B'G - Q S) R^-T."""
    _, q, r_inverse = factors
    grad = grad.clone() if form.frame is None else form.frame.apply_inverse(grad)
    if q is None or r_inverse is None:  # Q is the first k columns of the identity.
        grad[..., : form.k, :] = _lower_skew_part(grad[..., : form.k, :])
        return grad
    return product(project(grad, q), "full", r_inverse.mH, "lower", wanted)


def project(grad: Tensor, q: Tensor) -> Tensor:
    """Return G - Q S, the gradient of A where A = Q. This may overwrite `grad`."""
    s = _mirror_upper_part(product(q.mH, "full", grad, "full", "upper"))
    return add_product(grad, q, s, sign=-1)


def _lower_skew_part(m: Tensor) -> Tensor:
    """Return tril(M - M') with its diagonal halved. For a real M that diagonal is zero."""
    skew = (m - m.mH).tril_()
    if skew.dtype.is_complex:  # torch 2.6 cannot compile `is_complex()` in a backward pass.
        skew.diagonal(0, -2, -1).mul_(0.5)
    return skew


def _mirror_upper_part(m: Tensor) -> Tensor:
    """Return the Hermitian matrix that has the upper triangle of M."""
    is_upper = torch.ones(m.shape[-2:], dtype=torch.bool, device=m.device).triu_()
    mirrored = torch.where(is_upper, m, m.mH)
    if mirrored.dtype.is_complex:  # Not `is_complex()`, for torch 2.6 as above.
        mirrored.diagonal(0, -2, -1).imag.zero_()
    return mirrored
