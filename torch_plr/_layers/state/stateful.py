"""`Stateful`: the part of `PLROrthogonal` that registers, assigns, casts, saves and loads."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_plr._layers.bases.base import Base
from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.bases.layout import Convolution, Layout
from torch_plr._layers.holder import Holder
from torch_plr._layers.integration.owner import Attachable, forget_old_shape, install_hook
from torch_plr._layers.integration.sharding import reshard, working_device
from torch_plr._layers.rebasing.upkeep import Upkeep
from torch_plr._layers.state.assignment import (
    check_fit,
    check_weight,
    check_whole,
    move_for,
    write_move,
)
from torch_plr._layers.state.loading import (
    Loading,
    Stage,
    check_checkpoint,
    fill_unset,
    random_move,
)
from torch_plr._layers.state.saved_format import HEADER, HEADER_KEY, PARAMETER, Header
from torch_plr._map.precision import mark_unset
from torch_plr._torch_internals import Converting, has_values, is_transformed

# transformers 5 sets this attribute on each tensor that it loads, and then on each module.
_TRANSFORMERS_MARK = "_is_hf_initialized"


class Stateful(Attachable, Converting):
    """A parametrisation with a base, whose parameter belongs to the `Holder` around it.

    The base exists once torch has shown it the weight, by the first call of `right_inverse`.
    """

    base: Base

    def __init__(self, base_name: str) -> None:
        super().__init__()
        install_hook()
        self._base_name = base_name
        self._convolution: Convolution | None = None  # Set for the kernel of a convolution.
        self._loading = Loading()
        self._upkeep = Upkeep()
        # At most one. As a plain attribute, the holder would become a child of its own child.
        self._holders: list[parametrize.ParametrizationList] = []
        self.register_load_state_dict_post_hook(Stateful._after_loading)

    # Registering and assigning.

    def _attach(self, holder: parametrize.ParametrizationList) -> None:
        if len(holder) > 0:  # It is a later parametrisation, or a replica for `DataParallel`.
            return
        if self._loading.stage is not Stage.UNREGISTERED:
            raise ValueError(
                "Each PLROrthogonal serves one tensor, and this one is being given a second. "
                "Register a new PLROrthogonal() on it. If a tool is moving the parametrisation to "
                "a new module, as prepare_qat and transfer_parametrizations_and_params do, give "
                "that tool torch_plr.plain_copy(model), and call orthogonal() on the layers of "
                "its result."
            )
        holder.__class__ = Holder
        # By this `torch.fx` tells torch's own modules, which it calls and does not trace.
        holder.__module__ = parametrize.ParametrizationList.__module__
        self._holders[:] = [holder]

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to a weight, and return the parameter that gives that weight.

        torch calls this on registering, and on each assignment to the weight.

        Args:
            weight: The new weight, of shape (..., rows, columns). If it is not orthogonal, the Q
                of its QR factorisation is taken in its place.

        Returns:
            The unconstrained parameter. It has the weight's shape for the dense base, and is a
            packed triangle otherwise.

        Raises:
            TypeError: If `weight` is not a tensor.
            ValueError: If `weight` is not a finite floating-point matrix or batch of matrices, is
                sharded, has another shape than the registered one, or is complex for a real
                layer.
        """
        check_weight(weight)
        if self._loading.stage is Stage.UNREGISTERED:
            self._make_base(weight)
        check_fit(weight, self.base)
        old = self._stored_parameter()
        like = weight if old is None else old
        check_whole(like)
        move = move_for(self.base, weight, like.dtype, like.device)
        # torch stores the parameter too, but an interrupt could come between that and the buffers.
        write_move(move, self.base, old if move.buffers else None)
        self._loading.reset(Stage.EMPTY if move.parameter.is_meta else Stage.READY)
        return move.parameter

    def _make_base(self, weight: Tensor) -> None:
        layout = Layout.of(tuple(weight.shape), self._convolution)
        self.base = BASES[self._base_name].blank(layout, weight)
        self.register_buffer(HEADER, None)
        self._write_header(weight.device)
        for holder in self._holders:
            # On the holder, since torch loads the parameter before it reaches this module.
            holder.register_load_state_dict_pre_hook(self._before_loading)
        forget_old_shape(weight)  # parametrize reuses this object for the parameter.

    def _require_registered(self) -> None:
        """Raise if there is no base: torch tries a later parametrisation before it can make one."""
        if self._loading.stage is Stage.UNREGISTERED:
            raise ValueError(
                "This PLROrthogonal is not registered on a tensor. To map a tensor directly, call "
                "torch_plr.orthonormalize. If you are registering it, it must be the tensor's "
                "first parametrisation, so call parametrize.remove_parametrizations before."
            )

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw a new orthogonal weight, uniformly at random.

        Under `fully_shard`, call it on every rank. It does nothing on the meta device.
        """
        parameter = self._stored_parameter()
        if parameter is not None and has_values(parameter):
            write_move(random_move(self.base, parameter), self.base, parameter)
            self._loading.reset(Stage.READY)
            self._upkeep.is_at_base = False

    def _parameter(self) -> Tensor | None:
        """Return the parameter that the holder now shows, or None before there is one."""
        return getattr(self._holders[0], PARAMETER, None) if self._holders else None

    def _stored_parameter(self) -> Tensor | None:
        """Do as `_parameter`, but never return the gathered copy that `fully_shard` may show."""
        for holder in self._holders:
            reshard(holder, PARAMETER)
        return self._parameter()

    # Casting and moving.

    def _convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        """Move the header but never cast it, and make a base that is widened accurate again."""
        if self._loading.stage is Stage.UNREGISTERED:
            return
        self._write_header(change(getattr(self, HEADER).new_empty(0)).device)
        if recurse:
            old_bytes = sum(buffer.element_size() for buffer in self.base.buffers())
            self.base._convert(change, recurse)
            new_bytes = sum(buffer.element_size() for buffer in self.base.buffers())
            if new_bytes > old_bytes and self._loading.stage is Stage.READY:
                self._repair_base()

    def _repair_base(self) -> None:
        if all(has_values(buffer) for buffer in self.base.buffers()):
            self.base.repair()

    # The header. It is both torch's extra state and a buffer of the same name, since
    # `load_state_dict` passes on the first, while accelerate and transformers write the second.

    def get_extra_state(self) -> Tensor:
        """Return the header that torch puts into the `state_dict`.

        Returns:
            A small tensor that encodes the format version and the kind of layer.
        """
        return self._header().encode()

    def set_extra_state(self, state: Tensor) -> None:
        """Check that a saved header describes a layer like this one, as torch loads it.

        Args:
            state: A header from `get_extra_state`.

        Raises:
            RuntimeError: If the header is that of a layer with another base or shape, of a complex
                layer for a real one or the reverse, or of a newer format.
        """
        self._header().require_match(Header.decode(state), "an orthogonal layer")
        parameter = self._parameter()
        if parameter is None or parameter.is_meta:
            self._write_header(state.device)
        else:
            self._write_header(working_device(parameter))

    def _header(self) -> Header:
        dtype = getattr(self._parameter(), "dtype", self._single_dtype())
        return Header.of(self._base_name, dtype, self.base.layout)

    def _single_dtype(self) -> torch.dtype:
        return torch.complex64 if self.base.is_complex else torch.float32

    def _write_header(self, device: torch.device) -> None:
        """Set the buffer, and remember the tensor so as to notice when a loader replaces it."""
        header = self._header()._replace(dtype=self._single_dtype())  # So no cast changes it.
        self._written_header = header.encode(device)
        setattr(self, HEADER, self._written_header)

    # Loading.

    def _before_loading(self, _: nn.Module, state: dict[str, Any], prefix: str, *__: Any) -> None:
        """Check the entries that `load_state_dict` is about to copy, and note which they are."""
        names = check_checkpoint(state, prefix, self._header(), self.base)
        self._loading.receive(names)
        self._upkeep.is_at_base = False
        if PARAMETER not in names:
            return
        if self._loading.has_received(self.base):
            # The header is only a check, so the tensors may come without it.
            state.setdefault(prefix + HEADER_KEY, self.get_extra_state())
        else:
            self._loading.warn_of_missing_base(self.base)

    def _after_loading(self, keys: Any) -> None:
        """Repair the base once all of it has come, as its parts must fit together."""
        # The header is missed both as a buffer and as extra state.
        keys.missing_keys[:] = dict.fromkeys(keys.missing_keys)
        if self._loading.stage is Stage.UNREGISTERED or not self._loading.has_received(self.base):
            return
        self._repair_base()
        if PARAMETER in self._loading.arrived:
            self._ensure_values()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == _TRANSFORMERS_MARK and self._loading.stage is Stage.EMPTY:
            self._after_from_pretrained()

    def _after_from_pretrained(self) -> None:
        """End a load by transformers, which runs no hook and leaves missing tensors as garbage."""
        tensors = {PARAMETER: self._parameter(), **dict(self.base.named_buffers())}
        for name, tensor in tensors.items():
            if hasattr(tensor, _TRANSFORMERS_MARK):
                self._loading.receive([name])
            elif tensor is not None and name not in self._loading.arrived:
                mark_unset(tensor)
        self._write_header(getattr(self, HEADER).device)
        self._ensure_values()

    def _ensure_values(self, may_draw: bool = True) -> None:
        """End any loading before the layer is used, and draw a weight if it was given none."""
        stage, parameter = self._loading.stage, self._parameter()
        if stage is Stage.READY or parameter is None or is_transformed():
            return
        if not all(has_values(tensor) for tensor in (parameter, *self.base.buffers())):
            return  # Still on the meta device, or offloaded.
        with torch.inference_mode(parameter.is_inference()):
            if stage is Stage.EMPTY:
                header = getattr(self, HEADER)
                if header is not self._written_header and has_values(header):  # From a loader.
                    self.set_extra_state(header)
                fill_unset(self.base, parameter, self._holders[0], self._loading.arrived, may_draw)
            self._write_header(working_device(parameter))
        self._loading.reset(Stage.READY)
