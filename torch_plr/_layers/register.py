"""`orthogonal`: the short way to register `PLROrthogonal`."""

from typing import TypeVar

from torch import nn
from torch.nn.utils import parametrize

from torch_plr._layers.bases.choices import BaseName
from torch_plr._layers.bases.layout import Convolution
from torch_plr._layers.integration.owner import adapt_owner
from torch_plr._layers.parametrization import PLROrthogonal

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def orthogonal(
    module: ModuleT, name: str = "weight", *, base: BaseName = "frame", capturable: bool = False
) -> ModuleT:
    """Constrain a weight of a module to stay orthogonal during training.

    This registers `PLROrthogonal` on the tensor. A tall or square weight gets orthonormal columns,
    a wide one orthonormal rows, and a complex one is unitary. A weight that is already orthogonal
    is kept, and any other is replaced by the Q of its QR factorisation, a wide one through its
    transpose. Make the optimiser afterwards, and pass it to `auto_rebase`.

    The weight of a convolution is constrained as one (out channels, -1) matrix for each group.
    That makes a group's filters orthonormal, unless there are more of them than a filter has
    entries, so that the matrix is tall. It does not make the convolution an orthogonal operator.
    Any other tensor is a batch of matrices in its last two dimensions.

    Args:
        module: The module that holds the tensor. It is changed in place.
        name: The name of a parameter or buffer of `module`, of shape (..., rows, columns).
        base: How the weight is stored: ``"frame"``, ``"dense"`` or ``"permutation"``, as in
            `PLROrthogonal`.
        capturable: Whether to run with no host read, for CUDA graphs, as in `PLROrthogonal`. It
            needs ``base="dense"``.

    Returns:
        The same `module`.

    Raises:
        TypeError: If `module` is not a module.
        ValueError: If the tensor is missing, already parametrised, uninitialised, sharded, not
            finite, or not a real or complex floating-point matrix or batch of matrices. Also if
            `base` is unknown, or `capturable` is set with a base other than ``"dense"``.

    Example:
        >>> import torch
        >>> from torch_plr import orthogonal
        >>> filters = orthogonal(torch.nn.Conv2d(3, 8, 3)).weight.flatten(1)
        >>> torch.allclose(filters @ filters.mT, torch.eye(8), atol=1e-5)
        True
    """
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"Expected a module. Got {type(module).__name__}. For a parameter, pass the module "
            'that holds it, as in orthogonal(model, "rotation"), or use keep_orthogonal. For any '
            "other tensor, use orthonormalize."
        )
    if parametrize.is_parametrized(module, name):
        raise ValueError(
            f"{name!r} is already parametrised. Call parametrize.remove_parametrizations(module, "
            f"{name!r}) before registering again."
        )
    if hasattr(module, name) and getattr(module, name) is None:
        raise ValueError(f"Expected {name!r} to be a tensor. Got None.")
    if isinstance(getattr(module, name, None), nn.UninitializedParameter | nn.UninitializedBuffer):
        raise ValueError(
            f"Expected {name!r} to be initialised. Got that of a lazy module. Run one forward pass "
            "before registering."
        )
    parametrization = PLROrthogonal(base=base, capturable=capturable)
    parametrization._convolution = Convolution.of(module, name)
    parametrize.register_parametrization(module, name, parametrization)
    # The global hook misses a module that had another parametrisation before it was installed.
    adapt_owner(module, name)
    return module
