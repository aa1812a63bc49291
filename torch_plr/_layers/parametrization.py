"""`PLROrthogonal`: the map as a parametrisation for `torch.nn.utils.parametrize`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_plr._layers.assignment import assign, check_fit, check_weight, check_whole
from torch_plr._layers.attachment import Attachable, forget_accumulator, install_hooks
from torch_plr._layers.bases.base import Base
from torch_plr._layers.bases.choices import BASES, BaseName
from torch_plr._layers.compiled import RUNS_WHILE_TRACING, compiled_plr, outside_the_graph
from torch_plr._layers.initialisation import draw_weight, initialise_if_empty
from torch_plr._layers.layout import Convolution, Layout
from torch_plr._layers.loading import check_checkpoint
from torch_plr._layers.passes import supplied_weight
from torch_plr._layers.saved_format import DTYPES, Header
from torch_plr._layers.sharding import is_sharded, read_whole, reshard
from torch_plr._layers.upkeep import Upkeep
from torch_plr._map.differentiable import plr
from torch_plr._map.kernel import Watch
from torch_plr._torch_internals import Converting, has_values, is_transformed

_REGISTERED_TWICE = (
    "PLROrthogonal must be the first parametrisation of a tensor, and each instance serves one "
    "tensor. If this tensor is already parametrised, call parametrize.remove_parametrizations "
    "first; otherwise register a new PLROrthogonal()."
)


class PLROrthogonal(Attachable, Converting):
    """Keep a weight orthogonal as ``W = A R^-1``, where R is the Cholesky factor of A'A.

    By default A = B L, with L unit lower triangular and a base B that is fixed between rebases.
    The only parameter is then the packed strict lower triangle of L; a complex weight adds one
    phase for each column. A tall weight gets orthonormal columns, a wide one orthonormal rows, and
    leading dimensions are a batch.

    Training slows as A drifts from W, so train with `auto_rebase`. Registering or assigning keeps
    an orthogonal weight, and replaces any other by its QR factor.

    Args:
        base: ``"frame"`` stores B as a buffer. It has the fewest parameters, and keeps the
            determinant of a real square weight. ``"dense"`` trains A itself, so the parameter has
            the weight's shape and holds all the state: choose it for tools that copy, average or
            scale by parameters. ``"permutation"`` is the paper's form, where B is a permutation
            and signs: it stores no matrix, but trains less well.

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
            raise ValueError(
                f'Expected base to be "dense", "frame" or "permutation". Got {base!r}.'
            )
        install_hooks()
        self.upkeep = Upkeep()
        self._base_name = base
        self._convolution: Convolution | None = None
        self._holders: list[parametrize.ParametrizationList] = []  # Not a child, hence the list.
        self._is_bound = self.may_be_empty = self._has_met_header = False
        self._like = torch.empty(0, device="cpu")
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
        is_compiling = torch.compiler.is_compiling()
        if not is_compiling and (weight := supplied_weight(self, packed)) is not None:
            return weight
        if not self._is_bound or packed.shape != (base := self.base).parameter_shape:
            raise ValueError(f"Got a parameter of shape {tuple(packed.shape)}. {_REGISTERED_TWICE}")
        if (is_compiling and RUNS_WHILE_TRACING) or self.may_be_empty:
            _ensure_values(self)
        if not is_compiling and is_sharded(packed):  # A read from outside the model's own pass.
            packed = read_whole(packed)
        operand = base.operand(packed)
        form = base.form(operand.dtype)
        watched = self.upkeep.watches_drift and packed.requires_grad
        if is_compiling:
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
        like = self._stored_parameter()
        check_whole(like)
        parameter = assign(self.base, weight, like.dtype, like.device)
        self.may_be_empty = parameter.is_meta
        return parameter

    def reset_parameters(self) -> None:
        """Draw a new weight, uniformly. Under `fully_shard`, call it on every rank."""
        parameter = self._stored_parameter()
        if parameter is not self._like and has_values(parameter):
            draw_weight(self.base, parameter)
            self.may_be_empty = self.upkeep.is_at_base = False

    def ensure_values(self) -> None:
        """Initialise a layer that was built on the meta device, unless it has been filled since."""
        parameter = self._parameter()
        if not self.may_be_empty or parameter is self._like or is_transformed():
            return
        if all(has_values(each) for each in (parameter, *self.buffers())):
            with torch.inference_mode(parameter.is_inference()), torch.no_grad():
                if self._has_met_header:
                    self.base.repair()
                else:
                    initialise_if_empty(self.base, parameter, self._holders[0])
            self.may_be_empty = False

    def attach(self, holder: parametrize.ParametrizationList) -> None:
        if not self._is_bound:
            self._holders[:] = [holder]

    def _parameter(self) -> Tensor:
        """The parameter or, for want of one, an empty tensor of its dtype and device."""
        return getattr(self._holders[0], "original", self._like) if self._holders else self._like

    def _stored_parameter(self) -> Tensor:
        for holder in self._holders:
            reshard(holder)
        return self._parameter()

    def _bind(self, weight: Tensor) -> None:
        layout = Layout.of(tuple(weight.shape), self._convolution)
        self.base = BASES[self._base_name].blank(layout, weight)
        self._like, self._is_bound = weight.new_empty(0), True
        for holder in self._holders:
            # torch loads the parameter before it reaches this module.
            holder.register_load_state_dict_pre_hook(self._before_loading)
        if isinstance(weight, nn.Parameter):  # parametrize reuses this object with another shape.
            weight.grad = None
            forget_accumulator(weight)

    def convert(self, change: Callable[[Tensor], Tensor]) -> None:
        if self._is_bound:
            old = self._parameter()
            new = change(torch.empty(0, dtype=old.dtype, device=old.device))
            if new.dtype not in DTYPES or new.is_complex() != old.is_complex():
                raise ValueError(
                    f"Cannot cast an orthogonal weight from {old.dtype} to {new.dtype}. Call "
                    "parametrize.remove_parametrizations, cast, and register again."
                )
            self._like = new
            if old.is_meta or new.is_meta:
                self.may_be_empty, self._has_met_header = True, False
        super().convert(change)

    def _header(self) -> Header:
        return Header.of(self._base_name, self._parameter().dtype, self.base.layout)

    def get_extra_state(self) -> Tensor:
        return self._header().encode()

    def set_extra_state(self, state: Tensor) -> None:
        self._header().require_match(Header.decode(state), "an orthogonal layer")
        self._has_met_header = True

    def _before_loading(self, _: nn.Module, state: dict[str, Any], prefix: str, *__: Any) -> None:
        is_whole = check_checkpoint(state, prefix, self._header(), self.base, self.upkeep)
        self._has_met_header, self.upkeep.is_at_base = is_whole, False
        if is_whole:  # The header is only a check, so the tensors may come without it.
            state.setdefault(prefix + "0._extra_state", self.get_extra_state())

    def _after_loading(self, _: Any) -> None:
        if self.may_be_empty:
            if self._has_met_header:
                self.ensure_values()
        elif all(has_values(buffer) for buffer in self.buffers()):
            self.base.repair()


@outside_the_graph
def _ensure_values(parametrization: PLROrthogonal) -> None:
    parametrization.ensure_values()
