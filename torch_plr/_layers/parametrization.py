"""`PLROrthogonal`: the map as a parametrisation for `torch.nn.utils.parametrize`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES, BaseName
from torch_plr._layers.integration.compiled import compiled_plr
from torch_plr._layers.rebasing.step_count import watch_steps
from torch_plr._layers.state.stateful import Stateful
from torch_plr._map import capturable, kernel
from torch_plr._map.differentiable import plr
from torch_plr._map.form import Form


class PLROrthogonal(Stateful):
    """A parametrisation that keeps a weight orthogonal, for `torch.nn.utils.parametrize`.

    The weight is ``W = A R^-1``, where the matrix A is built from an unconstrained parameter and R
    is the upper Cholesky factor of A'A. A tall or square weight gets orthonormal columns, a wide
    one orthonormal rows, and leading dimensions are a batch. `orthogonal` is the short way to
    register it. Each instance serves one tensor, and must be that tensor's first parametrisation.

    By default ``A = B L``, where L is unit lower triangular and the *base* B is an orthogonal
    buffer. The only parameter is then the packed strict lower triangle of L; a complex weight adds
    one phase for each column. Training slows as A drifts from W, so train with `auto_rebase`,
    which moves the base to the weight when that is due.

    Registering or assigning keeps an orthogonal weight, and replaces any other by the Q of its QR
    factorisation, a wide one through its transpose.

    Args:
        base: How A is stored.

            - ``"frame"``, the default, stores B as a buffer. It trains only the triangle, and
              keeps the determinant of a real square weight.
            - ``"dense"`` trains A itself, so the parameter has the weight's shape and holds all
              the state. Choose it for tools that copy, average or scale by parameters.
            - ``"permutation"`` is the paper's form, where B is a permutation with signs. It
              stores no matrix, but trains less well.

        capturable: Whether to run the passes and `auto_rebase` as a fixed sequence of operators
            with no host read, for CUDA graphs and `torch.compile`. It needs ``base="dense"``.
            There is then no fallback: if the condition number of A is too large, far beyond 300
            in float32, the weight is NaN.

    Attributes:
        capturable (bool): The argument of that name.

    Raises:
        ValueError: If `base` is unknown, or `capturable` is set with a base other than
            ``"dense"``. Also on registering it for a second tensor.

    Example:
        >>> import torch
        >>> from torch.nn.utils import parametrize
        >>> from torch_plr import PLROrthogonal
        >>> layer = torch.nn.Linear(3, 5)
        >>> _ = parametrize.register_parametrization(layer, "weight", PLROrthogonal())
        >>> torch.allclose(layer.weight.mT @ layer.weight, torch.eye(3), atol=1e-5)
        True
    """

    def __init__(self, *, base: BaseName = "frame", capturable: bool = False) -> None:
        if base not in BASES:
            raise ValueError(
                f'Expected base to be "dense", "frame" or "permutation". Got {base!r}.'
            )
        if capturable and base != "dense":
            raise ValueError(f'capturable=True needs base="dense". Got base={base!r}.')
        super().__init__(base)
        self.capturable = bool(capturable)
        if capturable:  # Measuring its drift would take a host read.
            self._upkeep.warns_far_out = False
            watch_steps(self)

    def forward(self, parameter: Tensor | None = None, *, packed: Tensor | None = None) -> Tensor:
        """Compute the orthogonal weight from the unconstrained parameter.

        The base builds A from `parameter`, and the weight is ``W = A R^-1`` with ``R'R = A'A``. So
        W is the Q of A's QR factorisation, computed by Cholesky QR. torch calls this method when
        the weight is read, unless `fuse` or ``parametrize.cached`` already has the result.

        Args:
            parameter: A tensor with the shape of ``module.parametrizations.weight.original``.
                That is the weight's shape for the dense base, and a packed triangle otherwise.
            packed: Another name for `parameter`.

        Returns:
            The weight, with the shape of the tensor that was registered.

        Raises:
            TypeError: Unless exactly one of `parameter` and `packed` is given.
            ValueError: If this is not registered as the first parametrisation of a tensor, or
                `parameter` has another shape.

        Warns:
            RuntimeWarning: Once, if A has drifted far and nothing is rebasing the layer.

        Example:
            For a square weight on the default base, this is the whole map in plain torch:

            >>> import torch
            >>> from torch_plr import orthogonal
            >>> layer = orthogonal(torch.nn.Linear(3, 3))
            >>> parametrization = layer.parametrizations.weight[0]
            >>> a, b, c = 0.1, 0.2, 0.3
            >>> L = torch.tensor([[1, 0, 0], [a, 1, 0], [b, c, 1]])
            >>> A = parametrization.base.columns @ L
            >>> R = torch.linalg.cholesky(A.mT @ A, upper=True)
            >>> W = A @ torch.linalg.inv(R)
            >>> packed = torch.tensor([b, c, a])  # The order is that of the saved format.
            >>> torch.allclose(parametrization(packed), W, atol=1e-6)
            True
        """
        if parameter is None:
            parameter, packed = packed, None
        if parameter is None or packed is not None:
            raise TypeError("Expected one tensor, as either `parameter` or `packed`.")
        self._require_registered()
        return self.base(parameter, partial(self._orthonormalise, parameter))

    def _orthonormalise(self, parameter: Tensor, operand: Tensor, form: Form) -> Tensor:
        """Compute A R^-1 for the `operand` that the base has made of `parameter`.

        The routes differ in how they make sure of their accuracy, and give the same result.
        """
        watches_drift = self._upkeep.watches_drift(parameter)
        if torch.compiler.is_compiling():
            watched_base = self._base_name if watches_drift else None
            return compiled_plr(operand, form, self.capturable, watched_base)
        if self.capturable:
            return plr(operand, form, capturable.forward)
        if watches_drift:
            return plr(operand, form, self._factorise_and_report_drift)
        if self._upkeep.is_at_base:
            return plr(operand, form, kernel.forward_at_base)
        return plr(operand, form, kernel.forward)

    def _factorise_and_report_drift(self, operand: Tensor, form: Form) -> kernel.Factors:
        base = self.base
        factors, (drift,) = kernel.forward_and_measure(operand, form, base.drift)
        self._upkeep.report_drift(base, drift)
        return factors

    def extra_repr(self) -> str:
        """Return the options, as text for the module's ``repr``."""
        if self.capturable:
            return f"base={self._base_name!r}, capturable=True"
        return f"base={self._base_name!r}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.capturable:  # A deep copy does not pass through `__init__`.
            watch_steps(self)
