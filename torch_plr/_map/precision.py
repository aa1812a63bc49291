"""Choose the precision to compute in: never below single, and double where a device has it."""

from collections.abc import Callable

import torch


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return `dtype`, raised to single precision if it is narrower."""
    return torch.promote_types(dtype, torch.float32)


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta"):
        return True
    if device.type == "xpu":  # It would make the tensor, and fail only in a kernel.
        return torch.xpu.get_device_properties(device).has_fp64
    if device.type == "mps":
        return False
    try:  # A device that torch does not ship.
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the widest dtype of the device that is real or complex as `dtype` is."""
    if has_float64(device):
        return torch.complex128 if dtype.is_complex else torch.float64
    return torch.complex64 if dtype.is_complex else torch.float32


def widen(tensor: torch.Tensor) -> torch.Tensor:
    """Return `tensor` in the widest precision of its device."""
    return tensor.to(widest(tensor.dtype, tensor.device))


def convert_unrounded(
    tensor: torch.Tensor, convert: Callable[[torch.Tensor], torch.Tensor]
) -> torch.Tensor:
    """Apply the `convert` of `Module.to`, `half` and their kin to a buffer, without degrading it.

    Indices stay indices, a real tensor stays real, and floats keep at least single precision.
    """
    converted = convert(tensor)
    if tensor.dtype == torch.int64:
        dtype = torch.int64
    elif tensor.is_complex():
        dtype = working_dtype(converted.dtype)
    else:
        dtype = working_dtype(converted.dtype).to_real()
    return converted if converted.dtype == dtype else tensor.to(converted.device, dtype)


def mark_unset(tensor: torch.Tensor) -> None:
    """Fill fresh memory with what no loader would write: NaN, or -1 for indices."""
    tensor.detach().fill_(-1 if tensor.dtype == torch.int64 else torch.nan)


def is_unset(tensor: torch.Tensor) -> bool:
    """Whether `tensor` is still just as `mark_unset` left it."""
    marks = tensor == -1 if tensor.dtype == torch.int64 else tensor.isnan()
    return tensor.numel() > 0 and bool(marks.all())
