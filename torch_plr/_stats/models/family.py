"""`Family`: an elliptical distribution, given by its radial log-density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import table_on


class Derivatives(NamedTuple):
    """log g for each row, with its derivatives in y and in each shape parameter. All are like y."""

    value: Tensor
    by_distance: Tensor
    by_shape: list[Tensor]


class Information(NamedTuple):
    """The Fisher information in one row of each group, at unit eigenvalues.

    Below, u = -2 (log g)'(y). For the normal family, `mean` and `rotation` are 1.
    """

    mean: Tensor  # (k,): E[u^2 y] / d
    rotation: Tensor  # (k,): E[u^2 y^2] / (d (d + 2)), as a multiple of the normal's on an angle.
    log_eigenvalue: Tensor  # (k,): (3 rotation - 1) / 4
    shape: Tensor  # (k, s): the mean squared derivative of log g in each shape parameter.


# The names under which earlier subclasses override these methods, and call those of `Family`.
_EARLIER_NAMES = {
    "shape_bounds": "_bounds",
    "stacked_log_density": "_log_density",
    "log_density_slopes": "_derivatives",
    "starting_shapes": "_start",
    "named_shape_errors": "_reported_errors",
    "named_shapes": "_reported",
    "beta_of_shapes": "_beta",
    "exact_covariance_factors": "_covariance_factors",
    "exact_distance_draws": "_draw_distances",
    "contains_normal": "_contains_normal",
}


class Family:
    """Subclass this and write `log_density` to fit your own elliptical distribution.

    A group with mean m and scale matrix S has the density ``det(S)^(-1/2) g(y)``, where
    ``y = (x - m)' S^-1 (x - m)``. Gradients, standard errors, covariances, quantiles and sampling
    are all derived from log g. The other methods may be overridden with closed forms.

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
    contains_normal = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Let a method that is overridden under its earlier name take effect under today's."""
        super().__init_subclass__(**options)
        for name, earlier in _EARLIER_NAMES.items():
            overrides_earlier = getattr(cls, earlier) is not getattr(Family, name)
            if overrides_earlier and name not in vars(cls):
                owner = next(kind for kind in cls.__mro__ if earlier in vars(kind))
                # A parent that is a `Family` has had its turn. A mixin has not.
                if owner is cls or not issubclass(owner, Family):
                    setattr(cls, name, vars(owner)[earlier])

    @property
    def name(self) -> str:
        """The name under which results show the family."""
        return type(self).__name__

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        """Map the name of each shape parameter to its lower bound, start and upper bound.

        Each group has its own estimate of them. The bounds are finite, and the density must be
        valid on them. By default there are none.
        """
        return {}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        """Return log g(y) in `d` dimensions, entry by entry, with its normalising constant.

        `shape` holds one tensor like `y` for each of the `shape_parameters`, in their order.
        """
        raise NotImplementedError(f"{self.name} must define log_density(self, y, d, *shape).")

    def marginal_log_density(self, y: Tensor, p: int, d: int, *shape: Tensor) -> Tensor:
        """Return log g(y) for any `p` of the `d` variables. Only rows with missing values need it.

        For a scale mixture of normals, such as the t, it is ``self.log_density(y, p, *shape)``.
        """
        raise ValueError(
            f"{self.name} cannot take missing values. Define marginal_log_density(self, y, p, d, "
            '*shape), the log-density of p of its d variables, or use missing="drop".'
        )

    def marginal_slopes(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Derivatives:
        """Do as `log_density_slopes`, for `marginal_log_density`."""
        return _differentiated(
            lambda y, *shape: self.marginal_log_density(y, p, d, *shape), y, shape_parameters
        )

    def shape_bounds(self, d: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the lower bounds, starts and upper bounds of the s shape parameters.

        Each is (s,), with the dtype and device of `like`.
        """
        rows = tuple(tuple(map(float, row)) for row in self.shape_parameters(d).values())
        table = table_on(rows, like.dtype, like.device).reshape(-1, 3).clone()
        return table[:, 0], table[:, 1], table[:, 2]

    def stacked_log_density(self, y: Tensor, d: int, shape_parameters: Tensor) -> Tensor:
        """Call `log_density` with the shape parameters given as one tensor, (..., s)."""
        unstacked = (parameter.expand_as(y) for parameter in shape_parameters.unbind(-1))
        return self.log_density(y, d, *unstacked)

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        """Return log g(y), and its derivatives in y and in each shape parameter.

        The leading dimensions of `shape_parameters` (..., s) broadcast against `y`. By default the
        derivatives come from autograd.
        """
        return _differentiated(
            lambda y, *shape: self.log_density(y, d, *shape), y, shape_parameters
        )

    def starting_shapes(self, excess_kurtosis: Tensor, d: int) -> Tensor:
        """Choose starting shape parameters (k, s), given each group's excess kurtosis (k,)."""
        _, start, _ = self.shape_bounds(d, excess_kurtosis)
        return start.repeat(len(excess_kurtosis), 1)

    def named_shapes(self, shape_parameters: Tensor, d: int) -> dict[str, Tensor]:
        """Turn `shape_parameters` (..., s) into the values that results show, by name."""
        return dict(zip(self.shape_parameters(d), shape_parameters.unbind(-1), strict=True))

    def named_shape_errors(
        self, shape_parameters: Tensor, errors: Tensor, d: int
    ) -> dict[str, Tensor]:
        """Turn the standard `errors` of the shape parameters into those of `named_shapes`."""
        return self.named_shapes(errors, d)

    def beta_of_shapes(self, shape_parameters: Tensor, d: int) -> Tensor | None:
        """Return each group's `beta`, or None if the family has no such parameter."""
        return self.named_shapes(shape_parameters, d).get("beta")

    def exact_covariance_factors(self, shape_parameters: Tensor, d: int) -> Tensor | None:
        """Return each group's covariance over its scale matrix (k,), or None to integrate."""
        return None

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor | None:
        """Draw y `n` times for one group's `shape` (s,), or return None to use quantiles."""
        return None

    def exact_information(self, shape_parameters: Tensor, d: int) -> Information | None:
        """Return the Fisher information in closed form, or None to integrate for it."""
        return None

    def smooth_shape_limits(self, d: int) -> list[float] | None:
        """Return each shape parameter's limit for a smooth fit, or None if there is no need.

        Above that limit the density has a local minimum that traps rows, so that the likelihood has
        many maxima and the search hops between them.
        """
        return None


for _name, _earlier in _EARLIER_NAMES.items():
    setattr(Family, _earlier, getattr(Family, _name))


def _differentiated(
    log_density: Callable[..., Tensor], y: Tensor, shape_parameters: Tensor
) -> Derivatives:
    """Differentiate `log_density(y, *shape)` by autograd, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        # A row that sits on the mean must not give 0 * infinity for a density with a cusp.
        inputs = [
            y.clamp_min(1e-200),
            *(s.expand_as(y).clone() for s in shape_parameters.unbind(-1)),
        ]
        value = log_density(*(tensor.requires_grad_() for tensor in inputs))
        by_distance, *by_shape = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
    return Derivatives(value.detach(), by_distance, by_shape)


class ScaleMixture(Family):
    """A scale mixture of normals, whose marginals have its own form in fewer dimensions."""

    def marginal_log_density(self, y: Tensor, p: int, d: int, *shape: Tensor) -> Tensor:
        return self.log_density(y, p, *shape)

    def marginal_slopes(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Derivatives:
        return self.log_density_slopes(y, p, shape_parameters)


class Normal(ScaleMixture):
    """The normal family: log g(y) = -y / 2 - d log(2 pi) / 2."""

    contains_normal = True

    @property
    def name(self) -> str:
        return "normal"

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        return normal_log_density(y, d)

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        return Derivatives(normal_log_density(y, d), y.new_full((), -0.5).expand_as(y), [])

    def exact_information(self, shape_parameters: Tensor, d: int) -> Information:
        one = shape_parameters.new_ones(len(shape_parameters))
        return Information(one, one, one / 2, shape_parameters)

    def beta_of_shapes(self, shape_parameters: Tensor, d: int) -> Tensor:
        return shape_parameters.new_zeros(len(shape_parameters))

    def exact_covariance_factors(self, shape_parameters: Tensor, d: int) -> Tensor:
        return shape_parameters.new_ones(len(shape_parameters))

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor:
        return draw_chi_square(shape.new_full((n,), d))


NORMAL = Normal()


def normal_log_density(y: Tensor, d: int) -> Tensor:
    return -0.5 * y - d / 2 * math.log(2 * math.pi)


def draw_chi_square(degrees_of_freedom: Tensor) -> Tensor:
    return torch.distributions.Chi2(degrees_of_freedom, validate_args=False).sample()


def draw_directions(radii_squared: Tensor, d: int) -> Tensor:
    """Draw points (..., d) at these squared distances from the origin, in uniform directions."""
    z = torch.randn(*radii_squared.shape, d, dtype=radii_squared.dtype, device=radii_squared.device)
    lengths = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
    return z / lengths.clamp_min(torch.finfo(z.dtype).tiny) * radii_squared.sqrt().unsqueeze(-1)
