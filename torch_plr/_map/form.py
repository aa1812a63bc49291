"""How the map reads its operand."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map.frame import Frame


class Form(NamedTuple):
    """The operand stands for n x k matrices A, and the map gives B A R^-1 with R'R = A'A.

    If it `is_packed`, it holds the triangle of a unit lower triangular A, called L. Otherwise it
    is A itself. B is the `frame`, if there is one.
    """

    n: int
    k: int
    frame: Frame | None = None
    is_packed: bool = True

    def select(self, members: Tensor) -> "Form":
        """For some of a stack of operands."""
        if self.frame is None:
            return self
        columns, *blocks = self.frame
        frame = Frame(columns[members], *(None if b is None else b[members] for b in blocks))
        return Form(self.n, self.k, frame, self.is_packed)


def stack_forms(forms: list[Form]) -> Form:
    """For a stack of their operands. A lone one stays as it is."""
    first = forms[0]
    if len(forms) == 1 or first.frame is None:
        return first
    frames: list[Any] = [form.frame for form in forms]
    parts: Any = [
        None if part is None else torch.stack([frame[index] for frame in frames])
        for index, part in enumerate(first.frame)
    ]
    return Form(first.n, first.k, Frame(*parts), first.is_packed)
