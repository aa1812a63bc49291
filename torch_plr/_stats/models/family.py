"""`Family`: an elliptical distribution, given by its radial log-density."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Derivatives(NamedTuple):
    """For each row: the log-density, and its slopes in y and in the shape parameters."""

    value: Tensor
    by_distance: Tensor
    by_shape: list[Tensor]


class Family:
    """Subclass this and write `log_density` to fit your own elliptical distribution.

    A group with mean m and scale matrix S has the density ``det(S)^(-1/2) g(y)``, where
    ``y = (x - m)' S^-1 (x - m)``. Gradients, standard errors, covariances, quantiles and sampling
    are all derived from log g.

    Example:
        >>> import math, torch
        >>> from torch_plr import Family, fit
        >>> class Kotz(Family):
        ...     def log_density(self, y, d):
        ...         constant = math.lgamma(d / 2) - math.lgamma(d) - d / 2 * math.log(math.pi)
        ...         return constant - math.log(2) - y.sqrt()
        >>> fit(torch.randn(200, 3), torch.arange(200) % 2, family=Kotz()).converged
        True
    """

    # Whether shape parameters of zero, their lower bound, give the normal distribution.
    _contains_normal = False

    @property
    def name(self) -> str:
        """How results call the family."""
        return type(self).__name__

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        """Name, lower bound, starting value and upper bound of what is estimated in each group.

        The bounds are finite, and the density must be valid on them. By default there is nothing.
        """
        return {}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        """log g(y) in `d` dimensions, entry by entry, with its normalising constant.

        `shape` holds one tensor like `y` for each of the `shape_parameters`, in their order.
        """
        raise NotImplementedError(f"{self.name} must define log_density(self, y, d, *shape).")

    def _bounds(self, d: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Lower bounds, starting values and upper bounds."""
        table = like.new_tensor(list(self.shape_parameters(d).values())).reshape(-1, 3)
        return table[:, 0], table[:, 1], table[:, 2]

    def _log_density(self, y: Tensor, d: int, shapes: Tensor) -> Tensor:
        """With the shape parameters along the last dimension of one tensor."""
        return self.log_density(y, d, *(shape.expand_as(y) for shape in shapes.unbind(-1)))

    def _derivatives(self, y: Tensor, d: int, shapes: Tensor) -> Derivatives:
        with torch.inference_mode(False), torch.enable_grad():
            # A row that sits on the mean must not give 0 * infinity for a density with a cusp.
            inputs = [y.clamp_min(1e-200), *(s.expand_as(y).clone() for s in shapes.unbind(-1))]
            y, *shape = (tensor.requires_grad_() for tensor in inputs)
            value = self.log_density(y, d, *shape)
            by_distance, *by_shape = torch.autograd.grad(
                value.sum(), inputs, materialize_grads=True
            )
        return Derivatives(value.detach(), by_distance, by_shape)

    def _start(self, excess_kurtosis: Tensor, d: int) -> Tensor:
        """Starting shapes, one row a group."""
        return self._bounds(d, excess_kurtosis)[1].repeat(len(excess_kurtosis), 1)

    def _reported(self, shapes: Tensor, d: int) -> dict[str, Tensor]:
        return dict(zip(self.shape_parameters(d), shapes.unbind(-1), strict=True))

    def _reported_errors(self, shapes: Tensor, errors: Tensor, d: int) -> dict[str, Tensor]:
        return self._reported(errors, d)

    def _beta(self, shapes: Tensor, d: int) -> Tensor | None:
        return self._reported(shapes, d).get("beta")

    def _covariance_factors(self, shapes: Tensor, d: int) -> Tensor | None:
        """Covariance over scale matrix for each group, if it is known in closed form."""
        return None

    def _draw_distances(self, n: int, d: int, shape: Tensor) -> Tensor | None:
        """`n` draws of y, if there is an exact method."""
        return None


class Normal(Family):
    _contains_normal = True

    @property
    def name(self) -> str:
        return "normal"

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        return normal_log_density(y, d)

    def _beta(self, shapes: Tensor, d: int) -> Tensor:
        return shapes.new_zeros(len(shapes))

    def _covariance_factors(self, shapes: Tensor, d: int) -> Tensor:
        return shapes.new_ones(len(shapes))

    def _draw_distances(self, n: int, d: int, shape: Tensor) -> Tensor:
        return draw_chi_square(shape.new_full((n,), d))


def normal_log_density(y: Tensor, d: int) -> Tensor:
    return -0.5 * y - d / 2 * math.log(2 * math.pi)


def draw_chi_square(degrees_of_freedom: Tensor) -> Tensor:
    return torch.distributions.Chi2(degrees_of_freedom, validate_args=False).sample()


def draw_directions(radii_squared: Tensor, d: int) -> Tensor:
    """Points at these squared distances from the origin, in uniformly random directions."""
    z = torch.randn(*radii_squared.shape, d, dtype=radii_squared.dtype, device=radii_squared.device)
    lengths = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
    return z / lengths.clamp_min(torch.finfo(z.dtype).tiny) * radii_squared.sqrt().unsqueeze(-1)
