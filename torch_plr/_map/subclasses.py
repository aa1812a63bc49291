"""Tell ordinary tensors from subclasses, which may be sharded, fake or traced."""

import torch


def is_plain(tensor: torch.Tensor) -> bool:
    return type(tensor) in (torch.Tensor, torch.nn.Parameter)
