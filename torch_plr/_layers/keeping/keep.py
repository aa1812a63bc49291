"""`keep_orthogonal`: put the projection and the retraction around an optimiser's step."""

import warnings
from collections.abc import Callable, Container, Iterable
from functools import partial, wraps
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import LBFGS, Optimizer

from torch_plr._layers.bases.dense import DenseBase
from torch_plr._layers.bases.layout import Convolution, Layout
from torch_plr._layers.integration.sharding import gathered, overwrite, reshard
from torch_plr._layers.integration.wrappers import takes_hooks, unwrapped
from torch_plr._layers.keeping.step import (
    Weights,
    project,
    retract,
    retract_on_device,
    stacks_of,
)
from torch_plr._layers.rebasing.optimizer_state import (
    COPIES,
    SCHEDULE_FREE_ITERATE,
    copies_following,
    foreign_entries,
    has_only_moments,
)
from torch_plr._layers.state.assignment import (
    allowed_deviation,
    check_weight,
    deviation_of,
    move_for,
)
from torch_plr._torch_internals import has_values

_USE_A_LAYER = 'Use orthogonal(layer, base="dense") and auto_rebase instead.'
_SCHEDULE_FREE = (
    f"A schedule-free optimiser evaluates an average of weights, which is not orthogonal. "
    f"{_USE_A_LAYER}"
)


def keep_orthogonal(
    weights: Iterable[nn.Module | Tensor] | nn.Module | Tensor, optimizer: Optimizer
) -> "KeepHandle":
    """Keep ordinary weights orthogonal, by working before and after each step of an optimiser.

    Before a step, each gradient G is replaced by ``G - W S``, where S is the symmetric matrix that
    has the upper triangle of ``W'G``. After it, each weight is replaced by the Q of its QR
    factorisation, with R's diagonal positive. That trains as ``orthogonal(layer, base="dense")``
    would with a rebase at every step, and has the same accuracy, but the model's passes do no work
    for it. The model's class, parameters and ``state_dict`` stay as they are.

    Shapes are read as in `orthogonal`, and a weight that is not orthogonal is replaced now by the Q
    of its QR factorisation. A weight with no gradient is left alone by a step. Clipping sees a
    gradient before its projection, and a write between steps is not constrained until the next.

    A step reads the host once for all the weights. Under an optimiser with ``capturable=True`` it
    never does, and a step that leaves a weight nearly singular makes it NaN. Under `fully_shard`,
    call this on every rank, after sharding.

    Args:
        weights: Modules, each of which stands for its ``weight``, or parameters of shape
            (..., rows, columns). Pass a convolution as a module, so that its filters are found.
        optimizer: The optimiser that trains them, or a framework's wrapper around it.

    Returns:
        A `KeepHandle`. Its ``remove()``, or the end of a ``with`` block on it, ends the constraint.
        You need not keep the handle otherwise.

    Raises:
        TypeError: If an entry of `weights` has no weight, or `optimizer` takes no step hooks.
        ValueError: If a weight is parametrised, is not a finite floating-point matrix or batch of
            matrices, or is not in `optimizer`. Also for L-BFGS and schedule-free optimisers, which
            need `orthogonal`. Nothing is changed then.

    Warns:
        RuntimeWarning: At a step, if `optimizer` holds an unknown tensor that may be a copy of a
            weight. Known copies, such as master weights, move with the weight.

    Example:
        >>> import torch
        >>> from torch_plr import keep_orthogonal
        >>> layer = torch.nn.Linear(4, 4)
        >>> optimizer = torch.optim.AdamW(layer.parameters(), lr=0.1)
        >>> handle = keep_orthogonal([layer], optimizer)
        >>> layer(torch.randn(8, 4)).sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight.mT @ layer.weight, torch.eye(4), atol=1e-5)
        True
    """
    optimizers = unwrapped(optimizer)
    _check_optimizers(optimizers)
    is_lone = isinstance(weights, Tensor) or not isinstance(weights, Iterable)
    entries = [weights] if is_lone else list(weights)  # type: ignore[arg-type]
    if not entries:
        raise ValueError("Expected at least one module or parameter to keep orthogonal. Got none.")

    stepped = _parameters_of(optimizers)
    layouts: dict[Tensor, Layout] = {}
    firsts: dict[Tensor, Tensor] = {}
    for index, entry in enumerate(entries):
        try:
            parameter, convolution = _read_entry(entry, stepped)
            (whole,) = gathered([parameter.detach()])
            check_weight(whole)
            layout = Layout.of(tuple(whole.shape), convolution)
            if layouts.setdefault(parameter, layout) != layout:
                raise ValueError("It is also listed as a weight of another kind. List it once.")
        except (TypeError, ValueError) as error:
            raise type(error)(f"Cannot keep weights[{index}] orthogonal. {error}") from None
        # One within the promised bound keeps its bits, so that a run resumes exactly.
        if not deviation_of(whole, layout) <= allowed_deviation(whole.dtype):
            base = DenseBase.blank(layout, whole)
            firsts[parameter] = move_for(base, whole, whole.dtype, whole.device).parameter

    with copies_following(optimizers, list(firsts)):  # Only now that all have been checked.
        for parameter, first in firsts.items():
            overwrite(parameter.detach(), first)
    return KeepHandle(layouts, optimizers)


class KeepHandle:
    """The handle that `keep_orthogonal` returns, by which the constraint can be ended.

    Call `remove`, or use the handle as a context manager. Do not construct one yourself.

    Args:
        layouts: How each parameter is read as matrices.
        optimizers: The optimiser, followed by any that it wraps.

    Example:
        >>> import torch
        >>> from torch_plr import keep_orthogonal
        >>> layer = torch.nn.Linear(4, 4)
        >>> optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
        >>> with keep_orthogonal([layer], optimizer):
        ...     layer(torch.randn(8, 4)).sum().backward()
        ...     optimizer.step()
    """

    def __init__(self, layouts: dict[Tensor, Layout], optimizers: list[Any]) -> None:
        self._optimizers, self._parameters = optimizers, list(layouts)
        self._weights = _by_layout(layouts, layouts)
        self._projected: list[Weights] = []  # Since the last retraction.
        self._has_stepped, self._n_running_wrappers, self._warns = False, 0, True
        self._undoings: list[Callable[[], None]] = []
        for optimizer in optimizers:
            if _is_wrapper(optimizer):
                self._wrap_step(optimizer)
                continue
            own = _by_layout(layouts, _parameters_of([optimizer]))
            self._undoings += [
                optimizer.register_step_pre_hook(partial(self._before_step, own)).remove,
                optimizer.register_step_post_hook(self._after_step).remove,
            ]

    def remove(self) -> None:
        """Let later steps move the weights freely. A second call does nothing."""
        while self._undoings:
            self._undoings.pop()()

    def __enter__(self) -> "KeepHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    @torch.compiler.disable
    def _before_step(
        self, weights: list[Weights], _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        """Project the gradients now or, if a closure is yet to compute them, after that."""
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            self._project(weights)
            return None

        @torch.compiler.disable
        def projecting_closure(*arguments: Any, **options: Any) -> Any:
            loss = closure(*arguments, **options)
            self._project(weights)
            return loss

        if "closure" in kwargs:
            return args, kwargs | {"closure": projecting_closure}
        return (args[0], projecting_closure, *args[2:]), kwargs

    def _project(self, weights: list[Weights]) -> None:
        stacks = stacks_of(weights, _has_gradient)
        project(stacks)
        self._projected = stacks

    @torch.compiler.disable
    def _after_step(self, *_: Any) -> None:
        self._has_stepped = True
        if not self._n_running_wrappers:
            self._retract()

    def _wrap_step(self, wrapper: Any) -> None:
        """Retract only when the wrapper's step ends, as it may write to the weights until then.

        Most wrappers run no hooks of their own, so the method is replaced, as schedulers do.
        """
        step, own = wrapper.step, vars(wrapper).get("step")

        @wraps(getattr(step, "__func__", step))
        def step_and_retract(_: Any, *args: Any, **kwargs: Any) -> Any:
            self._n_running_wrappers += 1
            try:
                return step(*args, **kwargs)
            finally:
                self._n_running_wrappers -= 1
                if self._has_stepped and not self._n_running_wrappers:
                    self._retract()

        def restore() -> None:
            if vars(wrapper).get("step") is replaced:  # If not, it stays, with nothing to do.
                vars(wrapper).pop("step") if own is None else vars(wrapper).update(step=own)

        vars(wrapper)["step"] = replaced = MethodType(step_and_retract, wrapper)
        self._undoings.append(restore)

    @torch.compiler.disable
    def _retract(self) -> None:
        """Retract the weights that have moved, and let the optimisers' copies of them follow."""
        optimizers = self._optimizers
        suspects = [] if has_only_moments(optimizers) else self._parameters
        entries = {each: foreign_entries(optimizers, each) for each in suspects}
        copied = [each for each, names in entries.items() if names & COPIES]
        stacks, self._projected, self._has_stepped = self._projected, [], False
        if sum(len(stack.parameters) for stack in stacks) < len(self._parameters):
            # Others may have moved too: by another inner optimiser or process, or towards a copy.
            moved = set(copied).union(*(stack.parameters for stack in stacks))
            stacks = stacks_of(self._weights, lambda each: each in moved or _has_gradient(each))
        with copies_following(optimizers, copied):
            if any(group.get("capturable") for group in _groups_of(optimizers)):
                retract_on_device(stacks)
            else:
                retract(stacks)
        self._judge_state(set().union(*entries.values()))

    def _judge_state(self, names: set[str]) -> None:
        """Object to the optimisers' entries of these `names`, which only a step brings to light."""
        if SCHEDULE_FREE_ITERATE in names:
            raise ValueError(_SCHEDULE_FREE)
        if (unknown := names - COPIES) and self._warns:
            self._warns = False
            warnings.warn(
                f"{type(self._optimizers[0]).__name__} keeps {sorted(unknown)}. If that is a copy "
                f"of the weight, it undoes each retraction, and training suffers. {_USE_A_LAYER}",
                RuntimeWarning,
                stacklevel=2,
            )


def _check_optimizers(optimizers: list[Any]) -> None:
    innermost = [each for each in optimizers if not _is_wrapper(each)]
    if not innermost or not all(map(takes_hooks, innermost)):
        raise TypeError(
            "Expected keep_orthogonal(weights, optimizer) with an Optimizer that takes step hooks. "
            f"Got {type(optimizers[0]).__name__}. With any other, use orthogonal(layer)."
        )
    if any(isinstance(each, LBFGS) for each in optimizers):
        raise ValueError(
            "L-BFGS moves the weights many times within a step, where no hook can constrain them. "
            "Use orthogonal(layer) and auto_rebase instead."
        )
    if any("ScheduleFree" in kind.__name__ for each in optimizers for kind in type(each).__mro__):
        raise ValueError(_SCHEDULE_FREE)


def _read_entry(entry: Any, stepped: set[Tensor]) -> tuple[Tensor, Convolution | None]:
    """Return the parameter that a module or parameter stands for, if it is among the `stepped`."""
    parameter, convolution = entry, None
    if isinstance(entry, nn.Module):
        if parametrize.is_parametrized(entry, "weight"):
            raise ValueError(
                "It is already parametrised. Call parametrize.remove_parametrizations(module, "
                '"weight") before making the optimiser.'
            )
        reshard(entry, "weight")
        parameter, convolution = getattr(entry, "weight", None), Convolution.of(entry, "weight")
    if not isinstance(parameter, Tensor):
        raise TypeError(
            f"Expected a parameter, or a module that has a weight. Got {type(entry).__name__}. "
            "List its layers, or its parameters, such as rnn.weight_hh_l0."
        )
    if isinstance(parameter, nn.UninitializedParameter) or not has_values(parameter):
        raise ValueError("It has no values yet. Initialise it, or run a lazy module once.")
    if parameter not in stepped:
        raise ValueError(
            "The optimiser does not hold it. Pass a parameter that is not parametrised, and make "
            "the optimiser after any sharding or loading with assign=True."
        )
    return parameter, convolution


def _by_layout(layouts: dict[Tensor, Layout], wanted: Container[Tensor]) -> list[Weights]:
    alike: dict[Layout, list[Tensor]] = {}
    for parameter, layout in layouts.items():
        if parameter in wanted:
            alike.setdefault(layout, []).append(parameter)
    return [Weights(layout, parameters) for layout, parameters in alike.items()]


def _is_wrapper(optimizer: Any) -> bool:
    return len(unwrapped(optimizer)) > 1


def _groups_of(optimizers: list[Any]) -> list[dict[str, Any]]:
    return [group for each in optimizers for group in getattr(each, "param_groups", ())]


def _parameters_of(optimizers: list[Any]) -> set[Tensor]:
    return {parameter for group in _groups_of(optimizers) for parameter in group["params"]}


def _has_gradient(parameter: Tensor) -> bool:
    return parameter.grad is not None
