"""`PLROrthogonal`: the map as a parametrisation for `torch.nn.utils.parametrize`."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_plr._layers.bases import BASES, Base, Change
from torch_plr._layers.compiled import compiled_plr
from torch_plr._layers.drift import Limits, drift, limits, warn_far_out
from torch_plr._layers.layout import Convolution, Layout
from torch_plr._layers.saved_format import DTYPES, Header
from torch_plr._map import kernel
from torch_plr._map.accuracy import largest_deviation, tolerance
from torch_plr._map.decomposition import check_matrices
from torch_plr._map.differentiable import plr
from torch_plr._map.packing import packed_size
from torch_plr._map.precision import full_precision, widen, working_dtype
from torch_plr._map.stable import householder_qr

_REGISTERED_TWICE = (
    "PLROrthogonal must be the first parametrisation of a tensor, and each instance serves one "
    "tensor. If this tensor is already parametrised, call parametrize.remove_parametrizations "
    "first; otherwise register a new PLROrthogonal()."
)


class PLROrthogonal(nn.Module):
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

    _layout: Layout
    _dtype: torch.dtype
    base: Base

    def __init__(self, *, base: Literal["frame", "permutation"] = "frame") -> None:
        super().__init__()
        if base not in BASES:
            raise ValueError(f'Expected base to be "frame" or "permutation". Got {base!r}.')
        self._base_name, self._is_pivoted = base, base == "permutation"
        self._convolution: Convolution | None = None
        self._packed_shape: tuple[int, ...] | None = None
        self._warns_far_out = True
        self._n_rebasers = 0
        # A hint for speed alone, which `auto_rebase` keeps up to date and the kernel verifies.
        self._is_at_base = False

    def __getstate__(self) -> dict[str, Any]:
        # No optimiser rebases a copy.
        return super().__getstate__() | {"_n_rebasers": 0, "_is_at_base": False}

    def extra_repr(self) -> str:
        return f"base={self._base_name!r}"

    def forward(self, packed: Tensor) -> Tensor:
        if self._packed_shape is None or packed.shape != self._packed_shape:
            raise ValueError(f"Got a parameter of shape {tuple(packed.shape)}. {_REGISTERED_TWICE}")
        n, k = self._layout.n, self._layout.k
        triangle, phases = self._split(packed)
        frame = self.base.frame(triangle.dtype)
        watched = self._warns_far_out and not self._n_rebasers and packed.requires_grad
        if torch.compiler.is_compiling():
            q = compiled_plr(triangle, n, k, frame, watched)
        elif not watched:
            q = plr(triangle, n, k, frame, expect_zero=self._is_at_base)
        else:
            q = plr(triangle, n, k, frame, kernel.Watch(self._drift, self._report_drift))
        weight = self._layout.to_weight(self._finish(q, phases))
        return weight if weight.dtype == packed.dtype else weight.to(packed.dtype)

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to `weight`, and return the parameter that gives it."""
        _check_weight(weight)
        if self._packed_shape is None:
            self._bind(weight)
        else:
            self._check_assignment(weight)
        weight = weight.to(self.base.device, torch.promote_types(weight.dtype, self._dtype))
        if weight.is_meta:
            return weight.new_empty(self._parameter_shape(), dtype=self._dtype)
        q = _orthonormalise(self._layout.to_matrices(weight), working_dtype(self._dtype))
        return self._move_base(q, smoothly=False)[0]

    @torch.no_grad()
    def _rebase(self, packed: Tensor) -> tuple[Tensor, Change]:
        """Move the base to the present weight. Returns the parameter that now gives it."""
        triangle, phases = self._split(packed.to(self.base.device))
        if self._is_pivoted:
            triangle = widen(triangle)  # Pivoting magnifies rounding errors.
        frame = self.base.frame(triangle.dtype)
        n, k = self._layout.n, self._layout.k
        q = kernel.forward(triangle, n, k, frame, for_base=True).weight
        return self._move_base(self._finish(q, phases), smoothly=True)

    def _drift(self, packed: Tensor) -> Tensor:
        return drift(_at_least_single(packed), self._is_pivoted)

    def _limits(self) -> Limits:
        return limits(self._layout.k, self._is_pivoted)

    def _report_drift(self, value: float) -> None:
        if value > self._limits().warn:
            self._warns_far_out = False
            warn_far_out(self._layout.n, self._layout.k)

    def _split(self, packed: Tensor) -> tuple[Tensor, Tensor | None]:
        """The triangle, and the phases that a complex parameter holds after it, two to an entry."""
        if not packed.is_complex():
            return _at_least_single(packed), None
        size = packed_size(self._layout.n, self._layout.k)
        tail = packed[..., size:]
        return packed[..., :size], torch.cat([tail.real, tail.imag], -1)[..., : self._layout.k]

    def _finish(self, q: Tensor, phases: Tensor | None) -> Tensor:
        if phases is not None:
            q = q * torch.complex(phases.cos(), phases.sin()).unsqueeze(-2)
        return self.base.finish(q)

    def _move_base(self, q: Tensor, smoothly: bool) -> tuple[Tensor, Change]:
        with full_precision(q.device):
            triangle, change = self.base.move_to(q, self._dtype, smoothly)
        if not triangle.is_complex():
            return triangle, change
        n_phases = self._parameter_shape()[-1] - triangle.shape[-1]
        return nn.functional.pad(triangle, (0, n_phases)), change

    def _parameter_shape(self) -> tuple[int, ...]:
        n, k = self._layout.n, self._layout.k
        phases = (k + 1) // 2 if self._dtype.is_complex else 0
        return (*self._layout.batch, packed_size(n, k) + phases)

    def _bind(self, weight: Tensor) -> None:
        self._layout = Layout.of(tuple(weight.shape), self._convolution)
        self._dtype = weight.dtype
        like = weight.new_empty(0, dtype=working_dtype(weight.dtype))
        self.base = BASES[self._base_name](self._layout, like)
        self._packed_shape = self._parameter_shape()
        if isinstance(weight, nn.Parameter):
            weight.grad = None  # parametrize reuses this object with another shape.

    def _check_assignment(self, weight: Tensor) -> None:
        # torch refuses to assign a Parameter, so one can only come from a second registration.
        if isinstance(weight, nn.Parameter):
            raise ValueError(_REGISTERED_TWICE)
        if weight.shape != self._layout.shape:
            raise ValueError(
                f"Expected a weight of shape {self._layout.shape}. Got {tuple(weight.shape)}. "
                "Reshape or transpose it before assigning."
            )
        if weight.is_complex() and not self._dtype.is_complex:
            raise ValueError("Expected a real weight. Got a complex one. Build a complex layer.")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "PLROrthogonal":
        if self._packed_shape is not None:
            dtype = fn(torch.empty(0, dtype=self._dtype, device=self.base.device)).dtype
            if dtype not in DTYPES or dtype.is_complex != self._dtype.is_complex:
                raise ValueError(
                    f"Cannot cast an orthogonal weight from {self._dtype} to {dtype}. Call "
                    "parametrize.remove_parametrizations, cast, and register again."
                )
            self._dtype = dtype
        return super()._apply(fn, recurse)

    def _header(self) -> Header:
        return Header.of(self._base_name, self._dtype, self._layout)

    def get_extra_state(self) -> Tensor:
        return self._header().encode()

    def set_extra_state(self, state: Tensor) -> None:
        """The header is only checked, and that has happened by now."""

    def _check_saved(self, state: dict[str, Any], prefix: str) -> Header | None:
        if prefix + "_extra_state" not in state:
            return None
        saved = Header.decode(state[prefix + "_extra_state"])
        self._header().require_match(saved, prefix.removesuffix(".0."))
        return saved

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *arguments: Any
    ) -> None:
        saved = self._check_saved(state, prefix)
        self._is_at_base = False
        if saved is not None and metadata.get("assign_to_params_buffers"):
            self._dtype = saved.dtype
        super()._load_from_state_dict(state, prefix, metadata, *arguments)


def _at_least_single(packed: Tensor) -> Tensor:
    return packed.float() if packed.element_size() < 4 else packed


def _check_weight(weight: Tensor) -> None:
    check_matrices(weight, "the weight")
    if weight.dtype not in DTYPES:
        raise ValueError(f"Expected a weight with a dtype in {DTYPES}. Got {weight.dtype}.")
    if hasattr(weight, "full_tensor"):
        raise ValueError(
            "Expected a whole weight. Got a sharded one. Register and assign before fully_shard."
        )
    if not weight.is_meta and not weight.isfinite().all():
        raise ValueError(
            "Expected a finite weight. Got NaN or infinity. Initialise it first, for example "
            "with torch.nn.init.orthogonal_."
        )


def _orthonormalise(tall: Tensor, dtype: torch.dtype) -> Tensor:
    """`tall` itself if it is orthogonal in `dtype`, and its QR factor otherwise."""
    tall = widen(tall)
    if largest_deviation(tall) <= tolerance(dtype) / 8:
        return tall
    return householder_qr(tall)[0]
