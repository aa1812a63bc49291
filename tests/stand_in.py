"""An accelerator for machines that have none. Importing this changes the process for good.

Its tensors compute on the CPU. As on a GPU, mixing them with the host's is an error, and reading
one makes the host wait, which `Accelerator.waits` counts. So does a copy from the host's pageable
memory, which `Accelerator.uploads` counts. As on MPS, float64 may be missing. `refusal` lists
the calls that it refuses because a real accelerator would fail on them, or be slow.
"""

from contextlib import nullcontext
from typing import ClassVar

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torch_plr._map import tracing

NAME = "standin"
aten = torch.ops.aten
_setup_privateuseone_for_python_backend(NAME)
getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

# Their result or its shape depends on values, or they check for errors on the host.
WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
CROSSING = {"copy_", "_foreach_copy_", "index", "index_put_", "_index_put_impl_"}
FACTORIES = [
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
    *(aten.tril_indices.default, aten.triu_indices.default),
]
QR = {"linalg_qr", "geqrf", "linalg_householder_product", "ormqr"}
MOST_FOR_EIGH, MOST_FOR_QR = 30_000, 256


def refusal(operator, args, options, has_float64):
    """Say why a real accelerator should not get this call, or return None."""
    name = operator.overloadpacket.__name__
    if name in ("median", "nanmedian") and (len(args) > 1 or "dim" in options):
        return "With a dimension, CUDA refuses it in deterministic mode."
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > MOST_FOR_EIGH:
        return "CUDA fails on so many matrices."
    if name in QR and not has_float64:
        return "MPS may have no QR."
    if name in QR and args[0].shape[:-2].numel() > MOST_FOR_QR:
        return "CUDA loops over the matrices."
    if name == "linalg_cholesky_ex" and options.get("upper"):
        return "CUDA is slower with upper=True."
    if name == "linalg_solve_triangular" and args[0].shape[:-2].numel() > 8:
        return "CUDA may use MAGMA, which a graph cannot." if args[0].shape[-1] > 512 else None
    return None


class Accelerator(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    has_float64 = True
    waits: ClassVar[list[str]] = []
    uploads: ClassVar[list[str]] = []

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128) and not cls.has_float64:
            raise TypeError("The stand-in accelerator has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=f"{NAME}:0", **layout
        )
        torch._C._set_conj(tensor, values.is_conj())
        tensor.on_host = values
        return tensor

    def __repr__(self):
        return f"{NAME}({self.on_host})"

    def __tensor_flatten__(self):
        return ["on_host"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return Accelerator(inner["on_host"])

    def __reduce_ex__(self, protocol):
        return self.on_host.__reduce_ex__(protocol)  # As if it were loaded with map_location.

    def tolist(self):
        self.waits.append("tolist")
        return self.on_host.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        name, options = operator.overloadpacket.__name__, dict(kwargs or {})
        if reason := refusal(operator, args, options, cls.has_float64):
            raise RuntimeError(f"The stand-in accelerator refuses {operator}. {reason}")
        tensors = [leaf for leaf in tree_leaves((args, options)) if torch.is_tensor(leaf)]
        ours = {id(tensor.on_host): tensor for tensor in tensors if isinstance(tensor, cls)}
        hosts = [tensor for tensor in tensors if not isinstance(tensor, cls)]
        if name not in CROSSING and any(tensor.ndim for tensor in hosts):
            raise RuntimeError(f"{operator} got tensors on two devices.")
        goes_home = torch.device(options.get("device") or NAME).type != NAME
        goes_home |= name == "copy_" and not isinstance(args[0], cls)
        is_masked = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        if goes_home or is_masked or name in WAITING:
            cls.waits.append(name)
        if name in CROSSING and not goes_home and any(t.ndim or name == "copy_" for t in hosts):
            cls.uploads.append(name)
        if options.get("device") and not goes_home:
            options["device"] = torch.device("cpu")
        args_are_inference = any(tensor.is_inference() for tensor in tensors)
        args, options = tree_map_only(cls, lambda tensor: tensor.on_host, (args, options))
        result = operator(*args, **options)

        def returned(values):
            written = ours.get(id(values)) if operator._schema.is_mutable else None
            if written is None:  # A view is an inference tensor only if its base is.
                is_plain_view = operator.is_view and not args_are_inference
                with torch.inference_mode(False) if is_plain_view else nullcontext():
                    return cls(values)
            if (written.shape, written.stride()) != (values.shape, values.stride()):
                written.data = cls(values)
            return written

        return result if goes_home else tree_map_only(torch.Tensor, returned, result)


def on_host(tensor):
    return getattr(tensor, "on_host", tensor)


def copy_from(source, target, non_blocking=False):
    if isinstance(target, Accelerator) and not isinstance(source, Accelerator):
        Accelerator.uploads.append("_copy_from")
    on_host(target).copy_(on_host(source))
    return target


def made_on_host(factory):
    return lambda *args, **options: Accelerator(
        factory(*args, **options | {"device": "cpu", "pin_memory": None})
    )


def rounded(product):
    def run(*args):
        is_double = args[0].dtype == torch.float64  # Real autocast leaves these alone.
        dtype = torch.float64 if is_double else torch.get_autocast_dtype(NAME)
        with torch.autocast(NAME, enabled=False):
            return product(*tree_map_only(torch.Tensor, lambda tensor: tensor.to(dtype), args))

    return run


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl(aten._copy_from.default, copy_from, "PrivateUse1")
for each in FACTORIES:
    LIBRARY.impl(each, made_on_host(each), "PrivateUse1")

# Under autocast, products are rounded as on a GPU. Everything else is left as it is.
EVERY_OPERATOR = torch.library.Library("_", "IMPL")
EVERY_OPERATOR.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for each in (aten.linear.default, aten.matmul.default, aten.mm.default, aten.bmm.default):
    LIBRARY.impl(each, rounded(each), "AutocastPrivateUse1")

# A real accelerator's tensors are no subclass.
tracing.PLAIN_TYPES.append(Accelerator)
