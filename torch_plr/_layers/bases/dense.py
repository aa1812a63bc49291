"""`base="dense"`: W = A R^-1 for a parameter A of the weight's shape. A rebase sets A to W.

There are no buffers. A can drift in two ways: its columns grow or lean together, which |A'A - I|
shows cheaply, or it nears a singular matrix, which only R^-1 shows.
"""

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base, Change, Limits, Move, at_least_single
from torch_plr._map.accuracy import N_PROBES, probes
from torch_plr._map.capturable import shifted_inverse_cholesky
from torch_plr._map.constants import small_identity
from torch_plr._map.form import Form
from torch_plr._map.triangular import gram_matrix, inverse_cholesky


class DenseBase(Base):
    name = "dense"
    needs_rebases = False

    def shape_of_parameter(self) -> tuple[int, ...]:
        return self.layout.shape

    def operand(self, parameter: Tensor) -> Tensor:
        return self.layout.to_matrices(at_least_single(parameter))

    def form(self, dtype: torch.dtype) -> Form:
        return Form(self.layout.n, self.layout.k, None, is_packed=False)

    def parameter_gradient(self, operand_gradient: Tensor) -> Tensor:
        return self.layout.to_weight(operand_gradient)

    @staticmethod
    def drift(operand: Tensor, r_inverse: Tensor) -> Tensor:
        """Return the larger of |A'A - I|, which is estimated for many columns, and `_shrinkage`."""
        return _gram_distance(_probed(operand), operand.shape[-1]).maximum(_shrinkage(r_inverse))

    @staticmethod
    def limits(k: int) -> Limits:
        # Up to the second, a layer with no rebases keeps pace with torch's own parametrisation.
        return Limits(rebase=0.5 * k**0.5, warn=8 * k**0.5)

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        return self.operand(parameter) if is_thorough else _probed(self.operand(parameter))

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        if is_thorough:
            return self.drift(sketch, inverse_cholesky(gram_matrix(sketch)))
        return _gram_distance(sketch, self.layout.k)

    def move_to(self, columns: Tensor, dtype: torch.dtype, smoothly: bool) -> Move:
        # An assignment, which is not smooth, passes the user's own tensor, so that is copied.
        parameter = self.layout.to_weight(columns).to(dtype, copy=not smoothly)
        return Move({}, parameter, [Change.NONE] * columns.shape[:-2].numel())

    def rebased_on_device(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Rebase a capturable layer where that is due, by fixed operators and with no host read.

        Returns:
            The new parameter A T, and T, which is about R^-1 if a rebase is due and I otherwise.
        """
        matrices, k = self.operand(parameter), self.layout.k
        gram = matrices.mH @ matrices
        r_inverse = shifted_inverse_cholesky(gram)
        identity = small_identity(k, gram.dtype, gram.device)
        is_due = _norms(gram - identity).maximum(_shrinkage(r_inverse)) > self.limits(k).rebase
        is_due &= _norms(r_inverse).isfinite()
        move = torch.where(is_due[..., None, None], r_inverse, identity)
        return self.layout.to_weight(matrices @ move).to(parameter.dtype), move

    def carry(self, copy: Tensor, old: Tensor, new: Tensor, r_inverse: Tensor) -> Tensor:
        """Take the copy Z to Z R^-1, which has the same weight.

        It is computed as W + (Z - A) R^-1, which also holds where A is singular.
        """
        offset = self.operand(copy).to(r_inverse.dtype) - self.operand(old)
        return new + self.layout.to_weight(offset @ r_inverse)


def _norms(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(-2, -1))


def _shrinkage(r_inverse: Tensor) -> Tensor:
    """Return (|R^-1| - sqrt(k)) / 6, which is 0 for an orthogonal A, and infinite if singular.

    The 6 puts it on the scale of |A'A - I|: a rebase is due when |R^-1| passes 4 sqrt(k).
    """
    norms = _norms(r_inverse).nan_to_num(torch.inf, torch.inf)
    return (norms - r_inverse.shape[-1] ** 0.5) / 6


def _probed(matrices: Tensor) -> Tensor:
    """Return A Z for the probes Z, or A itself if it has no more columns than Z."""
    k = matrices.shape[-1]
    return matrices if k <= N_PROBES else matrices @ probes(k, matrices.dtype, matrices.device)


def _gram_distance(probed: Tensor, k: int) -> Tensor:
    """Return the Frobenius norm of E = A'A - I, or an estimate of it, from `_probed(A)`."""
    gram = probed.mH @ probed
    if k <= N_PROBES:
        gram.diagonal(0, -2, -1).sub_(1)
    else:
        # Off its diagonal, the entries of Z'EZ have a mean square of |E|^2 / N_PROBES^2.
        z = probes(k, probed.dtype, probed.device)
        gram.sub_(z.mH @ z).diagonal(0, -2, -1).zero_()
    return _norms(gram)
