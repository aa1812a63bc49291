"""How the map reads its operand."""

from typing import NamedTuple

from torch_plr._map.frame import Frame


class Form(NamedTuple):
    """The operand is the packed triangle of an n x k matrix L. `frame` multiplies the result."""

    n: int
    k: int
    frame: Frame | None = None
