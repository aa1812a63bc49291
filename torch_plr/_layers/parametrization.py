"""`PLROrthogonal`: the map as a parametrisation for `torch.nn.utils.parametrize`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_plr._layers.bases.base import Base
from torch_plr._layers.bases.choices import BASES, BaseName
from torch_plr._layers.bases.layout import Convolution, Layout
from torch_plr._layers.fusing.slot import Slot, Supply
from torch_plr._layers.holder import Holder
from torch_plr._layers.integration.compiled import (
    RUNS_WHILE_TRACING,
    compiled_plr,
    current_columns,
    outside_the_graph,
)
from torch_plr._layers.integration.owner import Attachable, forget_old_shape, install_hook
from torch_plr._layers.integration.sharding import (
    is_sharded,
    overwrite,
    read_whole,
    reshard,
    working_device,
)
from torch_plr._layers.rebasing.step_count import watch_steps
from torch_plr._layers.rebasing.upkeep import Upkeep
from torch_plr._layers.state.assignment import assign, check_fit, check_weight, check_whole
from torch_plr._layers.state.loading import (
    PARAMETER,
    TRANSFORMERS_MARK,
    Loading,
    Stage,
    check_checkpoint,
    draw_weight,
    fill_unset,
    warn_of_missing_base,
)
from torch_plr._layers.state.saved_format import HEADER, Header
from torch_plr._map.differentiable import plr
from torch_plr._map.form import Form
from torch_plr._map.kernel import Watch
from torch_plr._map.precision import mark_unset
from torch_plr._torch_internals import (
    Converting,
    are_saved_tensors_hooked,
    has_values,
    is_transformed,
    version_of,
)

_NOT_FIRST = (
    "PLROrthogonal must be the first parametrisation of a tensor. Call "
    "parametrize.remove_parametrizations on this tensor before registering it."
)
_SECOND_TENSOR = (
    "Each PLROrthogonal serves one tensor, and this one is being given a second. Register a new "
    "PLROrthogonal() on it. If a tool is moving the parametrisation to a new module, as "
    "prepare_qat and transfer_parametrizations_and_params do, give that tool "
    "torch_plr.plain_copy(model), and call orthogonal() on the layers of its result."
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
        capturable: with the dense base, run the passes and `auto_rebase` as a fixed sequence of
            operators with no host read, for CUDA graphs and `torch.compile`. There is then no
            fallback: if A is too ill-conditioned, far beyond 300 in float32, the weight is NaN.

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

    def __init__(self, *, base: BaseName = "frame", capturable: bool = False) -> None:
        super().__init__()
        if base not in BASES:
            raise ValueError(
                f'Expected base to be "dense", "frame" or "permutation". Got {base!r}.'
            )
        if capturable and base != "dense":
            raise ValueError(f'capturable=True needs base="dense". Got base={base!r}.')
        install_hook()
        self.capturable = bool(capturable)
        self.upkeep = Upkeep(warns_far_out=not capturable)  # A warning would take a host read.
        self.loading, self.slot = Loading(), Slot()
        self._base_name = base
        self._convolution: Convolution | None = None
        self._holders: list[parametrize.ParametrizationList] = []  # Not a child, hence the list.
        self.register_load_state_dict_post_hook(PLROrthogonal._after_loading)
        if capturable:
            watch_steps(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.capturable:
            watch_steps(self)

    @classmethod
    def of_kernel(cls, convolution: Convolution, **options: Any) -> "PLROrthogonal":
        """One that reads its tensor as the kernel of a convolution."""
        parametrization = cls(**options)
        parametrization._convolution = convolution
        return parametrization

    def extra_repr(self) -> str:
        return f"base={self._base_name!r}" + ", capturable=True" * self.capturable

    def forward(self, packed: Tensor) -> Tensor:
        is_compiling = torch.compiler.is_compiling()
        if (supply := self._supply_for(packed, is_compiling)) is not None:
            base = self.base
            if not is_compiling:  # A copy, as the reader may write to it like any computed weight.
                return base.weight(supply.q.clone(), packed)
            operand = base.operand(packed)
            q = current_columns(supply, operand, base.form(operand.dtype), self.capturable)
            return base.weight(q, packed)
        stage = self.loading.stage
        if stage is Stage.UNREGISTERED:
            raise ValueError(_NOT_FIRST)
        if packed.shape != (base := self.base).parameter_shape:
            raise ValueError(
                f"Expected the parameter of this orthogonal layer, of shape {base.parameter_shape}."
                f" Got shape {tuple(packed.shape)}. To set the weight, assign it to the layer."
            )
        if (is_compiling and RUNS_WHILE_TRACING) or stage is not Stage.READY:
            _ensure_values(self)
        if not is_compiling and is_sharded(packed):  # A read from outside the model's own pass.
            packed = read_whole(packed)
        return base(packed, partial(self._orthonormalise, self.upkeep.watches_drift(packed)))

    def _supply_for(self, packed: Tensor, is_compiling: bool) -> Supply | None:
        """What a fused pass has left for this layer, if that still holds here."""
        slot = self.slot
        if slot.supply is None and slot.fill is None:
            return None
        # A checkpointed region must do the same work when it runs again, outside the pass.
        if is_transformed() or (not is_compiling and are_saved_tensors_hooked()):
            return None
        if not is_compiling and (fill := slot.fill) is not None:
            fill()
        supply = slot.supply
        if supply is None or supply.parameter is not packed or supply.is_compiled != is_compiling:
            return None
        if packed.requires_grad != supply.q.requires_grad and torch.is_grad_enabled():
            return None
        is_current = is_compiling or supply.version == version_of(packed) is not None
        return supply if is_current else None

    def _orthonormalise(self, is_watched: bool, operand: Tensor, form: Form) -> Tensor:
        if torch.compiler.is_compiling():
            return compiled_plr(
                operand, form, self._base_name if is_watched else "", self.capturable
            )
        if is_watched:
            watch = Watch(self.base.drift, partial(self.upkeep.report_drift, self.base))
            return plr(operand, *form, watch=watch)
        return plr(operand, *form, expect_zero=self.upkeep.is_at_base, capturable=self.capturable)

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to `weight`, and return the parameter that gives it."""
        check_weight(weight)
        if self.loading.stage is Stage.UNREGISTERED:
            self._bind(weight)
        elif isinstance(weight, nn.Parameter):  # torch refuses to assign one.
            raise ValueError(_SECOND_TENSOR)
        check_fit(weight, self.base)
        like = self._stored_parameter()
        like = weight if like is None else like
        check_whole(like)
        parameter = assign(self.base, weight, like.dtype, like.device)
        self.loading.reset(Stage.EMPTY if parameter.is_meta else Stage.READY)
        return parameter

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw a new weight, uniformly. Under `fully_shard`, call it on every rank."""
        parameter = self._stored_parameter()
        if parameter is not None and has_values(parameter):
            overwrite(parameter, draw_weight(self.base, parameter))
            self.loading.reset(Stage.READY)
            self.upkeep.is_at_base = False

    def ensure_values(self, may_draw: bool = True) -> None:
        """End any loading before the layer is used, and draw what it was never given."""
        stage, parameter = self.loading.stage, self._parameter()
        if stage is Stage.READY or parameter is None or is_transformed():
            return
        if not all(has_values(each) for each in (parameter, *self.base.buffers())):
            return
        with torch.inference_mode(parameter.is_inference()):
            if stage is Stage.EMPTY:
                header = getattr(self, HEADER)
                if header is not self._written_header and has_values(header):  # From a loader.
                    self.set_extra_state(header)
                fill_unset(self.base, parameter, self._holders[0], self.loading.arrived, may_draw)
            self._write_header(working_device(parameter))
        self.loading.reset(Stage.READY)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # transformers marks a module once it has loaded, and marked, all that it is going to.
        if name == TRANSFORMERS_MARK and self.loading.stage is Stage.EMPTY:
            tensors = {PARAMETER: self._parameter(), **dict(self.base.named_buffers())}
            for key, tensor in tensors.items():
                if hasattr(tensor, TRANSFORMERS_MARK):
                    self.loading.receive([key])
                elif tensor is not None and key not in self.loading.arrived:
                    mark_unset(tensor)
            self._write_header(getattr(self, HEADER).device)
            self.ensure_values()

    def attach(self, holder: parametrize.ParametrizationList) -> None:
        if self.loading.stage is Stage.UNREGISTERED and not len(holder):
            holder.__class__ = Holder
            self._holders[:] = [holder]

    def _parameter(self) -> Tensor | None:
        return getattr(self._holders[0], PARAMETER, None) if self._holders else None

    def _stored_parameter(self) -> Tensor | None:
        for holder in self._holders:
            reshard(holder)
        return self._parameter()

    def _bind(self, weight: Tensor) -> None:
        layout = Layout.of(tuple(weight.shape), self._convolution)
        self.base = BASES[self._base_name].blank(layout, weight)
        # The header is a buffer as well as extra state, as some loaders know only one of the two.
        self.register_buffer(HEADER, None)
        self._write_header(weight.device)
        for holder in self._holders:
            # torch loads the parameter before it reaches this module.
            holder.register_load_state_dict_pre_hook(self._before_loading)
        forget_old_shape(weight)  # parametrize reuses this object for the parameter.

    def convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        if self.loading.stage is Stage.UNREGISTERED:
            return
        self._write_header(change(getattr(self, HEADER).new_empty(0)).device)
        if recurse:
            before = sum(buffer.element_size() for buffer in self.base.buffers())
            self.base.convert(change, recurse)
            is_wider = sum(buffer.element_size() for buffer in self.base.buffers()) > before
            if is_wider and self.loading.stage is Stage.READY:
                self._repair()

    def _repair(self) -> None:
        if all(has_values(buffer) for buffer in self.base.buffers()):
            self.base.repair()

    def _header(self) -> Header:
        dtype = getattr(self._parameter(), "dtype", self._dtype_of_field())
        return Header.of(self._base_name, dtype, self.base.layout)

    def _dtype_of_field(self) -> torch.dtype:
        return torch.complex64 if self.base.is_complex else torch.float32

    def _write_header(self, device: torch.device) -> None:
        header = self._header()._replace(dtype=self._dtype_of_field())  # So no cast changes it.
        self._written_header = header.encode(device)
        setattr(self, HEADER, self._written_header)

    def get_extra_state(self) -> Tensor:
        return self._header().encode()

    def set_extra_state(self, state: Tensor) -> None:
        self._header().require_match(Header.decode(state), "an orthogonal layer")
        parameter = self._parameter()
        is_placed = parameter is not None and not parameter.is_meta
        self._write_header(working_device(parameter) if is_placed else state.device)

    def _before_loading(self, _: nn.Module, state: dict[str, Any], prefix: str, *__: Any) -> None:
        names = check_checkpoint(state, prefix, self._header(), self.base)
        self.loading.receive(names)
        self.upkeep.is_at_base = False
        if PARAMETER not in names:
            return
        if self.loading.has_received(self.base):
            # The header is only a check, so the tensors may come without it.
            state.setdefault(f"{prefix}0.{HEADER}", self.get_extra_state())
        elif self.upkeep.warns_of_checkpoint:
            self.upkeep.warns_of_checkpoint = False
            warn_of_missing_base(self.base)

    def _after_loading(self, _: Any) -> None:
        """A base is repaired only once all of it has come, as its parts must fit together."""
        if self.loading.stage is Stage.UNREGISTERED or not self.loading.has_received(self.base):
            return
        self._repair()
        if PARAMETER in self.loading.arrived:
            self.ensure_values()


@outside_the_graph
def _ensure_values(parametrization: PLROrthogonal) -> None:
    parametrization.ensure_values(may_draw=not parametrization._is_under_python_reducer)
