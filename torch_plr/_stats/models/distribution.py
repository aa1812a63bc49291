"""`LeptokurticNormal`, as a `torch.distributions.Distribution`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints
from torch.distributions.utils import lazy_property

from torch_plr._map.precision import working_dtype
from torch_plr._map.suspension import full_precision
from torch_plr._stats.models.family import draw_directions
from torch_plr._stats.models.leptokurtic import Leptokurtic, draw_distances, largest_beta


class LeptokurticNormal(Distribution):
    """The multivariate leptokurtic-normal distribution of Bagnato, Punzo and Zoia.

    This `torch.distributions.Distribution` is an elliptical distribution with heavier tails than
    the normal. In d dimensions, its density is the normal one times
    ``1 + beta (y^2 - 2(d + 2) y + d(d + 2)) / (8 d (d + 2))``, where y is the squared Mahalanobis
    distance. Its parameters are its mean, its covariance matrix and its excess kurtosis in
    Mardia's sense. Their batch shapes broadcast.

    Args:
        loc: The mean, of shape (..., d).
        covariance_matrix: The positive definite covariance matrix, of shape (..., d, d).
        beta: The excess kurtosis, a number or a tensor of shape (...). It runs from 0, which is
            the default and gives the normal distribution, to ``min(4d, 4d(d + 2) / 5)``.
        scale_tril: The lower Cholesky factor of the covariance matrix, of shape (..., d, d), in
            place of `covariance_matrix`.
        validate_args: Whether to check the parameters and the values given to `log_prob`, as for
            every torch distribution.

    Attributes:
        loc (torch.Tensor): The mean, of shape ``batch_shape + (d,)``.
        beta (torch.Tensor): The excess kurtosis, of shape ``batch_shape``.

    Raises:
        ValueError: Unless exactly one of `covariance_matrix` and `scale_tril` is given, with a
            shape that fits `loc`. With validation on, also if a parameter is out of its range.

    Example:
        >>> import torch
        >>> from torch_plr import LeptokurticNormal
        >>> distribution = LeptokurticNormal(torch.zeros(2), torch.eye(2), torch.tensor([0.0, 4.0]))
        >>> distribution.log_prob(distribution.sample((5,))).shape
        torch.Size([5, 2])
    """

    support = constraints.real_vector

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor | None = None,
        beta: Tensor | float = 0.0,
        *,
        scale_tril: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (covariance_matrix is None) == (scale_tril is None):
            raise ValueError("Expected exactly one of covariance_matrix and scale_tril.")
        matrix: Any = scale_tril if covariance_matrix is None else covariance_matrix
        if loc.ndim < 1 or matrix.shape[-2:] != loc.shape[-1:] * 2:
            raise ValueError(
                "Expected loc of shape (..., d) and a matrix of shape (..., d, d). "
                f"Got {tuple(loc.shape)} and {tuple(matrix.shape)}."
            )
        if not loc.is_floating_point():
            loc = loc.to(matrix.dtype)
        normal = MultivariateNormal(loc, covariance_matrix, None, scale_tril, validate_args)
        beta = torch.as_tensor(beta, dtype=working_dtype(loc.dtype), device=loc.device)
        batch_shape = torch.broadcast_shapes(normal.batch_shape, beta.shape)
        # Not broadcast, so that many means with one matrix take one solve.
        self._factor = torch.linalg.cholesky(matrix) if scale_tril is None else scale_tril
        self._normal = normal.expand(batch_shape)
        self.loc = self._normal.loc
        self.beta = beta.expand(batch_shape)
        super().__init__(batch_shape, normal.event_shape, validate_args)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        """The constraints on the parameters. The upper bound of `beta` depends on d."""
        return {
            "loc": constraints.real_vector,
            "covariance_matrix": constraints.positive_definite,
            "scale_tril": constraints.lower_cholesky,
            "beta": constraints.interval(0.0, largest_beta(self.loc.shape[-1], "paper")),
        }

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "LeptokurticNormal":
        """Broadcast the distribution to a larger batch shape, without copying its parameters.

        Args:
            batch_shape: The new batch shape.
            _instance: The instance to fill in, for subclasses that override this method.

        Returns:
            A new distribution with that batch shape.
        """
        new = self._get_checked_instance(LeptokurticNormal, _instance)
        shape = torch.Size(batch_shape)
        new._normal, new._factor = self._normal.expand(shape), self._factor
        new.loc, new.beta = new._normal.loc, self.beta.expand(shape)
        Distribution.__init__(new, shape, self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    @lazy_property  # torch validates no lazy parameter, and the normal has checked the given one.
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of the covariance, of shape ``batch_shape + (d, d)``."""
        return self._normal.scale_tril

    @lazy_property
    def covariance_matrix(self) -> Tensor:
        """The covariance matrix, of shape ``batch_shape + (d, d)``."""
        with full_precision(self.loc.device):
            return self._normal.covariance_matrix

    @property
    def mean(self) -> Tensor:
        """The mean, which is `loc`, of shape ``batch_shape + (d,)``."""
        return self.loc

    @property
    def mode(self) -> Tensor:
        """The point of highest density, which is `loc`, of shape ``batch_shape + (d,)``."""
        return self.loc

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance matrix, of shape ``batch_shape + (d,)``."""
        return self._normal.variance

    @property
    def excess_kurtosis(self) -> Tensor:
        """Mardia's excess kurtosis ``E[y^2] - d(d + 2)``, which is `beta`."""
        return self.beta

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-density at the given points.

        It is ``log g(y) - log det L``, where L is `scale_tril`, ``y = |L^-1 (value - loc)|^2``,
        and g is the density for a zero mean and an identity covariance, as a function of y.

        Args:
            value: The points, of shape (..., d). The leading dimensions broadcast against the
                batch shape.

        Returns:
            One log-density for each point, with the broadcast shape. It is differentiable in
            `value` and in the parameters.

        Raises:
            ValueError: With validation on, if `value` has the wrong shape or holds NaN.
        """
        if self._validate_args:
            self._validate_sample(value)
        centred = value - self.loc.to(self.beta.dtype)  # Autocast may have given half precision.
        factor = self._factor.to(torch.promote_types(self._factor.dtype, centred.dtype))
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        y = _times(whitener, centred).square().sum(-1)
        radial = Leptokurtic().log_density(y, self.event_shape[0], self.beta)
        return radial - factor.diagonal(0, -2, -1).log().sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw exact samples, which carry no gradient.

        Each is a squared distance y and a uniform direction, mapped by `scale_tril` and moved to
        `loc`.

        Args:
            sample_shape: The shape of the draws for each member of the batch. By default there is
                one draw.

        Returns:
            A tensor of shape ``sample_shape + batch_shape + (d,)``.
        """
        d = self.event_shape[0]
        y = draw_distances(self.beta.expand((*sample_shape, *self.batch_shape)), d)
        return self.loc + _times(self._factor, draw_directions(y, d))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply (..., d, d) by (..., d) in the wider dtype, unrounded by autocast and TF32."""
    dtype = torch.promote_types(matrices.dtype, vectors.dtype)
    with full_precision(vectors.device):
        return torch.einsum("...ij,...j->...i", matrices.to(dtype), vectors.to(dtype))
