"""Every use of torch's private names, each with a fallback for the day that it goes.

Most fallbacks cost only speed or a convenience. Those for FSDP and DDP switch a guard off, so
`tests/project/test_torch_internals.py` fails when one comes into use.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize


def _find(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return None


_are_transforms_active = _find("_C._are_functorch_transforms_active")
_is_legacy_batched = _find("_C._functorch.is_legacy_batchedtensor")
_dispatch_mode = _find("_C._get_dispatch_mode")
_FAKE = _find("_C._TorchDispatchModeKey.FAKE")
_FakeTensor = _find("_subclasses.FakeTensor")
_saved_tensor_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")
_foreach_copy = _find("_foreach_copy_")
_fp32_precision = _find("_C._get_fp32_precision_getter")
# Whether autocast is, or may be, on for some device. Asking for one device takes much longer.
may_autocast: Callable[[], bool] = _find("_C._is_any_autocast_enabled") or (lambda: True)
# The only sampler of the gamma distribution that takes a generator, or None.
standard_gamma = _find("_standard_gamma")
# The class of torch's own orthogonal parametrisation, or None.
TorchOrthogonal = _find("nn.utils.parametrizations._Orthogonal")
# The method by which `DataParallel` makes a shallow copy of a module.
REPLICATE = "_replicate_for_data_parallel"


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is, or may be, at work."""
    if _are_transforms_active is None:
        return True
    return _are_transforms_active() or getattr(forward_ad, "_current_level", 0) >= 0


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether `grad` comes, or may come, from ``autograd.grad(..., is_grads_batched=True)``."""
    return _is_legacy_batched is None or _is_legacy_batched(grad)


def is_faking() -> bool:
    """Whether new tensors are fake. Unnoticed, a fake tensor raises when the kernel reads it."""
    return _dispatch_mode is not None and _FAKE is not None and _dispatch_mode(_FAKE) is not None


def has_values(tensor: Tensor) -> bool:
    is_fake = _FakeTensor is not None and isinstance(tensor, _FakeTensor)
    return not (tensor.is_meta or is_fake or is_faking())


def are_saved_tensors_hooked() -> bool:
    """Whether something, such as activation checkpointing, takes over what autograd saves."""
    if _saved_tensor_hooks is not None:
        return _saved_tensor_hooks(True) is not None
    try:  # Before torch 2.8 the name is missing, and only this slower way tells.
        with torch.autograd.graph.disable_saved_tensors_hooks("Hooks are on."):
            return False
    except RuntimeError:
        return True


def matmul_precisions() -> tuple[str, str]:
    """Return the `fp32_precision` of CUDA's products and of oneDNN's, from torch 2.9 on.

    The public attributes cost a tenth of a small layer's time, as each is first looked for in vain.
    """
    if _fp32_precision is None:
        backends: Any = torch.backends
        return backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision
    return _fp32_precision("cuda", "matmul"), _fp32_precision("mkldnn", "matmul")


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, in one call, which on CUDA is one kernel."""
    if _foreach_copy is not None:
        _foreach_copy(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def version_of(tensor: Tensor) -> int | None:
    """Return a count that most writes raise, or None. An inference tensor has none, and gives 0."""
    if torch.compiler.is_compiling():
        return tensor._version
    return 0 if tensor.is_inference() else getattr(tensor, "_version", None)


def is_managed_by_fsdp(module: nn.Module) -> bool:
    """Whether FSDP may be showing a gathered copy in place of the module's parameter."""
    return module.__dict__.get("_is_fsdp_managed_module", False)


def is_inside_ddp() -> bool:
    """Whether a forward pass of `DistributedDataParallel` is running."""
    return getattr(nn.parallel.DistributedDataParallel, "_active_ddp_module", None) is not None


def ddp_uses_python_reducer() -> bool:
    """Whether a `DistributedDataParallel` that is made now will be hidden from `is_inside_ddp`."""
    return str(_find("_dynamo.config.optimize_ddp")).startswith("python_reducer")


def compiled_module(module: nn.Module) -> nn.Module | None:
    """Return the module inside what `torch.compile` has returned."""
    return dict(module.named_children()).get("_orig_mod")


def is_tracing_a_subgraph() -> bool:
    """Whether dynamo is inside, say, a checkpointed region, where it refuses side effects."""
    translator = _find("_dynamo.symbolic_convert.InstructionTranslator")
    try:
        return translator.current_tx().output.current_tracer.parent is not None
    except AttributeError:
        return False


def parametrize_cache() -> dict[tuple[int, str], Any] | None:
    """Return the store of `parametrize.cached`, while that is on."""
    is_on = getattr(parametrize, "_cache_enabled", 0)
    return getattr(parametrize, "_cache", None) if is_on else None


def cached_weights(rnn: nn.RNNBase) -> list[Tensor | None]:
    """Return the weights that a recurrent module kept from its last pass."""
    return getattr(rnn, "_flat_weights", [])


def forget_sizes(optimizer: Any) -> None:
    """Make L-BFGS count its parameters' entries again. Without this, its next step raises."""
    if hasattr(optimizer, "_numel_cache"):
        optimizer._numel_cache = None


def edit_state_before_loading(kind: Any, edit: Callable[[Any, dict[str, Any], str], None]) -> None:
    """Act as a pre-hook of `load_state_dict` for a whole class. Without it, keys are refused."""
    load = getattr(kind, "_load_from_state_dict", None)

    def edit_and_load(self: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        edit(self, state, prefix)
        if load is not None:
            load(self, state, prefix, *rest)

    kind._load_from_state_dict = edit_and_load


class Converting(nn.Module):
    """A module that has a say in `to`, `half`, `to_empty` and their kin.

    Should torch stop calling `_apply`, buffers are cast like any others, and the kernel's check
    makes up for the rounding.
    """

    def _convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        """Apply `change` to the tensors of this module and, if `recurse`, of its children."""
        super()._apply(change, recurse)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._convert(fn, recurse)
        return self
