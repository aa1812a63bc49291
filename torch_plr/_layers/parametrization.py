"""`PLROrthogonal`: the map as a parametrisation for `torch.nn.utils.parametrize`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._layers.assignment import assign, check_fit, check_weight
from torch_plr._layers.bases.base import Base
from torch_plr._layers.bases.choices import BASES, BaseName
from torch_plr._layers.compiled import compiled_plr
from torch_plr._layers.layout import Convolution, Layout
from torch_plr._layers.saved_format import DTYPES, Header
from torch_plr._layers.upkeep import Upkeep
from torch_plr._map.differentiable import plr
from torch_plr._map.kernel import Watch
from torch_plr._torch_internals import Converting

_REGISTERED_TWICE = (
    "PLROrthogonal must be the first parametrisation of a tensor, and each instance serves one "
    "tensor. If this tensor is already parametrised, call parametrize.remove_parametrizations "
    "first; otherwise register a new PLROrthogonal()."
)


class PLROrthogonal(Converting):
    """Keep a weight orthogonal as ``W = B L R^-1``.

    L is unit lower triangular, R is the Cholesky factor of L'L, and the base B is fixed between
    rebases. The only parameter is the packed strict lower triangle of L; a complex weight adds one
    phase for each column. A tall weight gets orthonormal columns, a wide one orthonormal rows, and
    leading dimensions are a batch.

    One base does not reach every matrix, so train with `auto_rebase`. Training keeps the
    determinant of a real square weight. Registering or assigning keeps an orthogonal weight, and
    replaces any other by its QR factor.

    Args:
        base: ``"frame"`` stores an orthogonal base and starts at L = I. ``"permutation"`` is the
            paper's form, a permutation and signs: it stores no matrix, but trains less well.

    Example:
        >>> import torch
        >>> from torch.nn.utils import parametrize
        >>> from torch_plr import PLROrthogonal
        >>> layer = torch.nn.Linear(3, 5)
        >>> _ = parametrize.register_parametrization(layer, "weight", PLROrthogonal())
        >>> torch.allclose(layer.weight.mT @ layer.weight, torch.eye(3), atol=1e-5)
        True
    """

    base: Base

    def __init__(self, *, base: BaseName = "frame") -> None:
        super().__init__()
        if base not in BASES:
            raise ValueError(f'Expected base to be "frame" or "permutation". Got {base!r}.')
        self.upkeep = Upkeep()
        self._base_name = base
        self._convolution: Convolution | None = None
        self._is_bound = False
        self._dtype = torch.float32
        self.register_load_state_dict_pre_hook(PLROrthogonal._before_loading)
        self.register_load_state_dict_post_hook(PLROrthogonal._after_loading)

    @classmethod
    def of_kernel(cls, convolution: Convolution, base: BaseName) -> "PLROrthogonal":
        """One that reads its tensor as the kernel of a convolution."""
        parametrization = cls(base=base)
        parametrization._convolution = convolution
        return parametrization

    def extra_repr(self) -> str:
        return f"base={self._base_name!r}"

    def forward(self, packed: Tensor) -> Tensor:
        if not self._is_bound or packed.shape != (base := self.base).parameter_shape:
            raise ValueError(f"Got a parameter of shape {tuple(packed.shape)}. {_REGISTERED_TWICE}")
        operand = base.operand(packed)
        form = base.form(operand.dtype)
        watched = self.upkeep.watches_drift and packed.requires_grad
        if torch.compiler.is_compiling():
            q = compiled_plr(operand, form, base.name if watched else "")
        elif watched:
            q = plr(
                operand, *form, watch=Watch(base.drift, partial(self.upkeep.report_drift, base))
            )
        else:
            q = plr(operand, *form, expect_zero=self.upkeep.is_at_base)
        return base.weight(q, packed)

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to `weight`, and return the parameter that gives it."""
        check_weight(weight)
        if not self._is_bound:
            self._bind(weight)
        elif isinstance(weight, nn.Parameter):  # torch refuses to assign one.
            raise ValueError(_REGISTERED_TWICE)
        check_fit(weight, self.base)
        return assign(self.base, weight, self._dtype, next(self.buffers()).device)

    def _bind(self, weight: Tensor) -> None:
        layout = Layout.of(tuple(weight.shape), self._convolution)
        self.base = BASES[self._base_name].blank(layout, weight)
        self._dtype, self._is_bound = weight.dtype, True
        if isinstance(weight, nn.Parameter):
            weight.grad = None  # parametrize reuses this object with another shape.

    def convert(self, change: Callable[[Tensor], Tensor]) -> None:
        if self._is_bound:
            device = next(self.buffers()).device
            dtype = change(torch.empty(0, dtype=self._dtype, device=device)).dtype
            if dtype not in DTYPES or dtype.is_complex != self._dtype.is_complex:
                raise ValueError(
                    f"Cannot cast an orthogonal weight from {self._dtype} to {dtype}. Call "
                    "parametrize.remove_parametrizations, cast, and register again."
                )
            self._dtype = dtype
        super().convert(change)

    def header(self) -> Header:
        return Header.of(self._base_name, self._dtype, self.base.layout)

    def get_extra_state(self) -> Tensor:
        return self.header().encode()

    def set_extra_state(self, state: Tensor) -> None:
        """The header is only checked, and that has happened by now."""

    def check_saved(self, state: dict[str, Any], prefix: str) -> Header | None:
        if prefix + "_extra_state" not in state:
            return None
        saved = Header.decode(state[prefix + "_extra_state"])
        self.header().require_match(saved, prefix.removesuffix(".0."))
        return saved

    def _before_loading(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
    ) -> None:
        saved = self.check_saved(state, prefix)
        self.upkeep.is_at_base = False
        if saved is not None and metadata.get("assign_to_params_buffers"):
            self._dtype = saved.dtype
        self._is_widening = not metadata.get("assign_to_params_buffers") and any(
            state.get(prefix + name, buffer).element_size() < buffer.element_size()
            and not buffer.is_meta
            for name, buffer in self.named_buffers()
        )

    def _after_loading(self, _: Any) -> None:
        if self._is_widening:
            self.base.repair()
