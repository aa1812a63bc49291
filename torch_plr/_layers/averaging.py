"""Average models whose orthogonal layers are rebased along the way."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import swa_utils

from torch_plr._layers.register import Layer, find_layers
from torch_plr._map.frame import nearest_orthogonal
from torch_plr._map.precision import convert_unrounded, full_precision, widen, working_dtype
from torch_plr._torch_internals import Converting


class AveragedModel(swa_utils.AveragedModel):
    """`torch.optim.swa_utils.AveragedModel` for models with orthogonal layers.

    Parameters from different bases cannot be averaged. This class averages the orthogonal weights
    themselves, by the same rule as every other parameter, and gives its copy of the model the
    nearest orthogonal matrix to each average. That costs one SVD a layer, paid only when the copy
    is next used or saved. The arguments are those of torch's class.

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
        super().__init__(model, *args, **kwargs)
        self.weight_averages = nn.ModuleList(
            _WeightAverage(layer) for layer in find_layers(self.module)
        )

    @torch.no_grad()
    def update_parameters(self, model: nn.Module) -> None:
        count = self.n_averaged.clone()
        super().update_parameters(model)
        for average, layer in zip(self.weight_averages, find_layers(model), strict=True):
            assert isinstance(average, _WeightAverage)
            mean = average.mean
            weight = _unrounded_weight(layer).to(mean)
            if count == 0:
                mean.copy_(weight)
            elif self.multi_avg_fn is not None:
                self.multi_avg_fn([mean], [weight], count.to(mean.device))
            else:
                rule = self.avg_fn or swa_utils.get_swa_avg_fn()
                mean.copy_(rule(mean, weight, count.to(mean.device)))
            average.is_pending = True


class _WeightAverage(Converting):
    """The running mean of one weight, which it projects into the layer just before that is read."""

    mean: Tensor

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        with torch.no_grad():
            self.register_buffer("mean", _unrounded_weight(layer))
        self.is_pending = False
        layer.parametrization.upkeep.warns_far_out = False
        layer.holder.register_forward_pre_hook(self._project)
        layer.holder.register_state_dict_pre_hook(self._project)

    def _project(self, holder: Any, *_: Any) -> None:
        if not self.is_pending:
            return
        base, parameter = holder[0].base, holder.original
        with torch.no_grad(), full_precision(parameter.device):
            q = nearest_orthogonal(base.layout.to_matrices(widen(self.mean)))
            parameter.copy_(base.move_to(q, parameter.dtype, smoothly=False)[0])
        self.is_pending = False

    def convert(self, change: Callable[[Tensor], Tensor]) -> None:
        # In half precision the small updates of a long average would round to nothing.
        self.mean = convert_unrounded(self.mean, change)


def _unrounded_weight(layer: Layer) -> Tensor:
    return layer.parametrization(layer.parameter.to(working_dtype(layer.parameter.dtype)))
