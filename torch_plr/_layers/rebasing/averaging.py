"""Average models whose orthogonal layers are rebased along the way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import swa_utils

from torch_plr._layers.bases.base import at_least_single
from torch_plr._layers.finding import Layer, find_layers
from torch_plr._layers.holder import Holder
from torch_plr._layers.integration.owner import give_own_class
from torch_plr._layers.stacks import Stack, factorise, group_by_kind
from torch_plr._layers.state.assignment import write_move
from torch_plr._map.frame import nearest_orthogonal
from torch_plr._map.precision import convert_unrounded, widen
from torch_plr._map.suspension import full_precision
from torch_plr._torch_internals import Converting, has_values

# Each is a tensor of the average, and the matching tensor of the model in training.
Pairs = list[tuple[Tensor, Tensor]]


class AveragedModel(swa_utils.AveragedModel):
    """A running average (SWA or EMA) of a model that has orthogonal layers.

    Use it in place of `torch.optim.swa_utils.AveragedModel`. That class averages parameters, but
    those from before and after a rebase are in different coordinates. This class averages the
    orthogonal weights themselves, by the same rule as every other parameter, and gives its copy of
    the model the nearest orthogonal matrix to each average. That costs one SVD a layer, paid only
    when the copy is next used, saved or asked for its tensors.

    Calling the average runs the copy. Sharded models are not supported.

    Args:
        model: The model to average. It is deep-copied.
        *args: The further arguments of torch's class, in the order of the keywords below.
        **kwargs: The same arguments, by name.

    Keyword Args:
        device: The device for the copy. By default it is that of `model`.
        avg_fn: A function ``(average, value, n_averaged)`` that returns the new average of one
            tensor. By default, all updates have equal weight.
        multi_avg_fn: A function ``(averages, values, n_averaged)`` that updates a list of
            averages in place. Give at most one of `avg_fn` and `multi_avg_fn`.
        use_buffers: Whether to average the buffers too. By default they are copied from the
            model at each update.

    Attributes:
        module (torch.nn.Module): The copy of the model, which holds the averages.
        n_averaged (torch.Tensor): The number of updates so far, as a scalar.

    Example:
        >>> import torch
        >>> from torch.optim.swa_utils import get_ema_multi_avg_fn
        >>> from torch_plr import AveragedModel, orthogonal
        >>> layer = orthogonal(torch.nn.Linear(4, 4))
        >>> average = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(0.99))
        >>> average.update_parameters(layer)
        >>> torch.allclose(average.module.weight, layer.weight, atol=1e-5)
        True
    """

    def __init__(self, model: nn.Module, *args: Any, **kwargs: Any) -> None:
        for layer in find_layers(model):
            layer.parametrization._ensure_values()
        super().__init__(model, *args, **kwargs)
        for module in self.module.modules():
            give_own_class(module)
        layers = list(find_layers(self.module))
        self.weight_averages = nn.ModuleList(map(_WeightAverage, layers, _weights(layers)))

    @torch.no_grad()
    def update_parameters(self, model: nn.Module) -> None:
        """Add the present state of a model to the average.

        Call it after an optimiser step. The first call copies the state. Each call takes at most
        two host reads.

        Args:
            model: The model in training, with the same layers as the one that was copied.

        Raises:
            ValueError: If `model` has another number of orthogonal layers, parameters or buffers.
        """
        averages = [each for each in self.weight_averages if isinstance(each, _WeightAverage)]
        weights = _weights(list(find_layers(model)))
        pairs = list(zip((average.mean for average in averages), weights, strict=True))
        with _left_unprojected(averages):
            parameters, buffers = _other_tensors(self.module, model)
        pairs += parameters
        if self.use_buffers:
            pairs += buffers
        else:
            _copy(buffers)
        if (count := int(self.n_averaged)) == 0:
            _copy(pairs)
        else:
            self._average(pairs, count)
        self.n_averaged += 1
        for average in averages:
            average.is_pending = True

    def _average(self, pairs: Pairs, count: int) -> None:
        """Apply the user's rule, or else the plain mean of `count` earlier values and a new one."""
        kinds: dict[Any, Pairs] = {}
        for mine, theirs in pairs:
            kinds.setdefault((mine.device, mine.dtype), []).append((mine, theirs.to(mine)))
        for (device, _), members in kinds.items():
            if self.multi_avg_fn is not None:
                means, values = map(list, zip(*members, strict=True))
                self.multi_avg_fn(means, values, self.n_averaged.to(device))
                continue
            rule = self.avg_fn or swa_utils.get_swa_avg_fn()
            n_averaged = self.n_averaged.to(device) if self.avg_fn else count
            for mean, value in members:
                mean.copy_(rule(mean, value, n_averaged))


class _WeightAverage(Converting):
    """The running mean of one weight, and the means to project it into the copy's layer.

    After an update the projection `is_pending`, until something reads that layer.
    """

    mean: Tensor

    def __init__(self, layer: Layer, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", weight.clone())
        self.is_pending = False
        layer.upkeep.warns_far_out = False
        holder = layer.holder
        vars(holder)["refresh"] = self._project
        holder.register_state_dict_pre_hook(self._project)
        holder.__class__ = _Refreshing

    def _project(self, holder: Any, *_: Any) -> None:
        if self.is_pending:  # Asked apart, so that a compiled graph breaks only if it is.
            self._project_now(holder)

    @torch.compiler.disable
    def _project_now(self, holder: Any) -> None:
        # By ways that do not come back here.
        base, parameter = holder._first().base, next(holder.parameters(recurse=False))
        with torch.no_grad(), full_precision(parameter.device):
            columns = nearest_orthogonal(base.layout.to_matrices(widen(self.mean)))
            move = base.move_to(columns.to(parameter.device), parameter.dtype, smoothly=False)
            write_move(move, base, parameter)
        self.is_pending = False

    def _convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        # In half precision the small updates of a long average would round to nothing.
        self.mean = convert_unrounded(self.mean, change)


class _Refreshing(Holder):
    """A holder that takes any pending projection on each way to its parameter and its base."""

    refresh: Callable[[nn.Module], None]

    def __getattr__(self, name: str) -> Any:
        if name == "original":
            self.refresh(self)
        return super().__getattr__(name)

    def __getitem__(self, index: Any) -> Any:
        self.refresh(self)
        return super().__getitem__(index)

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        self.refresh(self)
        return super().named_children()

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        self.refresh(self)
        return super().named_modules(*args, **kwargs)


@contextmanager
def _left_unprojected(averages: list[_WeightAverage]) -> Iterator[None]:
    """Let the copy's tensors be listed without setting off the projections, each an SVD."""
    pending = [average for average in averages if average.is_pending]
    try:
        for average in pending:
            average.is_pending = False
        yield
    finally:
        for average in pending:
            average.is_pending = True


def _copy(pairs: Pairs) -> None:
    for mine, theirs in pairs:
        mine.copy_(theirs)


@torch.no_grad()
def _weights(layers: list[Layer]) -> list[Tensor]:
    """Compute the layers' weights by one host read, in at least single precision."""
    if not all(has_values(layer.parameter) for layer in layers):
        return [layer.parametrization(at_least_single(layer.parameter)) for layer in layers]
    stacks = [Stack(group, [layer.parameter for layer in group]) for group in group_by_kind(layers)]
    found: dict[Layer, Tensor] = {}
    for stack, factors in zip(stacks, factorise(stacks), strict=True):
        weights = stack.stacked_base().weight(factors.weight, at_least_single(stack.parameter))
        found |= dict(zip(stack.layers, stack.unstack(weights), strict=True))
    return [found[layer] for layer in layers]


def _other_tensors(mine: nn.Module, theirs: nn.Module) -> tuple[Pairs, Pairs]:
    """Pair up the parameters, and the buffers, that belong to no orthogonal weight."""
    orthogonal_ids = {
        id(tensor)
        for layer in find_layers(mine)
        for tensor in (layer.parameter, *layer.parametrization.buffers())
    }

    def pair_up(own: Iterator[Tensor], others: Iterator[Tensor]) -> Pairs:
        pairs = zip(own, others, strict=True)
        return [(a.detach(), b.detach()) for a, b in pairs if id(a) not in orthogonal_ids]

    parameters = pair_up(mine.parameters(), theirs.parameters())
    return parameters, pair_up(mine.buffers(), theirs.buffers())
