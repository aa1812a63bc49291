"""`Form`: how the map is to read its input, which is called the operand."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.frame import Frame


class Form(NamedTuple):
    """The layout of an operand that stands for matrices A, of shape (..., n, k) with n >= k.

    Attributes:
        n: the number of rows.
        k: the number of columns.
        frame: the orthogonal B in W = B A R^-1, or None for the identity.
        is_packed: if true, A is unit lower triangular and is called L. The operand then holds only
            the entries below its diagonal, as in `packing.py`. Otherwise the operand is A itself.
    """

    n: int
    k: int
    frame: Frame | None = None
    is_packed: bool = True

    def select(self, members: Tensor) -> "Form":
        """Return the form of `operand[members]`, for a stack of operands."""
        if self.frame is None:
            return self
        frame = Frame(*(part[members] for part in self.frame.tensors()))
        return Form(self.n, self.k, frame, self.is_packed)


def stack_forms(forms: list[Form]) -> Form:
    """Return the form of the stacked operands. A lone form stays as it is, like its operand."""
    first = forms[0]
    if len(forms) == 1 or first.frame is None:
        return first
    frames = [form.frame.tensors() for form in forms if form.frame is not None]
    frame = Frame(*(torch.stack(parts) for parts in zip(*frames, strict=True)))
    return Form(first.n, first.k, frame, first.is_packed)
