"""`base="dense"`: W = A R^-1 for a parameter A of the weight's shape. A rebase sets A to W."""

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base, Change, Limits, at_least_single
from torch_plr._map.accuracy import N_PROBES, probes
from torch_plr._map.capturable import conditioner
from torch_plr._map.form import Form
from torch_plr._map.triangular import inverse_cholesky, product, small_identity


class DenseBase(Base):
    name = "dense"
    needs_rebases = False

    def shape_of_parameter(self) -> tuple[int, ...]:
        return self.layout.shape

    def operand(self, parameter: Tensor) -> Tensor:
        return self.layout.to_matrices(at_least_single(parameter))

    def parameter_gradient(self, by_operand: Tensor) -> Tensor:
        return self.layout.to_weight(by_operand)

    def form(self, dtype: torch.dtype) -> Form:
        return Form(self.layout.n, self.layout.k, None, is_packed=False)

    @staticmethod
    def drift(entries: Tensor, r_inverse: Tensor) -> Tensor:
        """The norm of A'A - I, which is estimated for many columns, or else `shrinkage_of` A."""
        return _drift(_sketch(entries), entries.shape[-1]).maximum(shrinkage_of(r_inverse))

    @staticmethod
    def limits(k: int) -> Limits:
        # Up to the second, a layer with no rebases keeps pace with torch's own parametrisation.
        return Limits(0.5 * k**0.5, 8 * k**0.5)

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        return self.operand(parameter) if is_thorough else _sketch(self.operand(parameter))

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        if not is_thorough:
            return _drift(sketch, self.layout.k)
        gram = product(sketch.mH, "full", sketch, "full", "upper")
        return self.drift(sketch, inverse_cholesky(gram))

    def rebased_on_device(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """The parameter A T, and T, by fixed operators. T is I unless a rebase is due."""
        matrices, k = self.operand(parameter), self.layout.k
        gram, move = conditioner(matrices)
        identity = small_identity(k, gram.dtype, gram.device)
        distance = torch.linalg.vector_norm(gram - identity, dim=(-2, -1))
        is_due = distance.maximum(shrinkage_of(move)) > self.limits(k).rebase
        is_due &= torch.linalg.vector_norm(move, dim=(-2, -1)).isfinite()
        move = torch.where(is_due[..., None, None], move, identity)
        return self.layout.to_weight(matrices @ move).to(parameter.dtype), move

    def carry(self, copy: Tensor, old: Tensor, new: Tensor, r_inverse: Tensor) -> Tensor:
        """Z R^-1, which has the same weight as Z. This form also holds where A is singular."""
        offset = self.operand(copy).to(r_inverse.dtype) - self.operand(old)
        return new + self.layout.to_weight(offset @ r_inverse)

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, list[Change]]:
        # A copy, or the parameter would share its memory with a weight that the user assigned.
        parameter = self.layout.to_weight(q).to(dtype, copy=not smoothly)
        return parameter, [Change.NONE] * q.shape[:-2].numel()


def shrinkage_of(r_inverse: Tensor) -> Tensor:
    """(|R^-1| - sqrt(k)) / 6. Unlike |A'A - I|, it grows without bound as A nears singularity."""
    norms = torch.linalg.vector_norm(r_inverse, dim=(-2, -1)).nan_to_num(torch.inf, torch.inf)
    return (norms - r_inverse.shape[-1] ** 0.5) / 6


def _sketch(matrices: Tensor) -> Tensor:
    k = matrices.shape[-1]
    return matrices if k <= N_PROBES else matrices @ probes(k, matrices.dtype, matrices.device)


def _drift(sketch: Tensor, k: int) -> Tensor:
    gram = sketch.mH @ sketch
    if k <= N_PROBES:
        gram.diagonal(0, -2, -1).sub_(1)
    else:
        # Off its diagonal, the entries of Z'EZ have a mean square of |E|^2 / N_PROBES^2.
        z = probes(k, sketch.dtype, sketch.device)
        gram.sub_(z.mH @ z).diagonal(0, -2, -1).zero_()
    return torch.linalg.vector_norm(gram, dim=(-2, -1))
