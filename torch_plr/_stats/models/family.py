"""`Family`: an elliptical distribution, given by its radial log-density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import table_on
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.seeding import generator, through_global_generator
from torch_plr._torch_internals import standard_gamma


class Derivatives(NamedTuple):
    """A family's log g(y) with its derivatives, as `Family.log_density_slopes` returns them.

    Attributes:
        value: The values of log g, with the shape of y.
        by_distance: Their derivatives in y, with the same shape.
        by_shape: A list with their derivatives in each shape parameter, each with the same shape.
    """

    value: Tensor
    by_distance: Tensor
    by_shape: list[Tensor]


class Information(NamedTuple):
    """The Fisher information in one row of each group, at unit eigenvalues.

    `Family.exact_information` returns it. Below, ``u = -2 (log g)'(y)``, and there are k groups and
    s shape parameters.

    Attributes:
        mean: ``E[u^2 y] / d``, of shape (k,). It is 1 for the normal family.
        rotation: ``E[u^2 y^2] / (d (d + 2))``, of shape (k,). This is the information on an angle,
            as a multiple of the normal family's.
        log_eigenvalue: ``(3 rotation - 1) / 4``, of shape (k,).
        shape: The mean squared derivative of log g in each shape parameter, of shape (k, s).
    """

    mean: Tensor
    rotation: Tensor
    log_eigenvalue: Tensor
    shape: Tensor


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
    """The base class for fitting an elliptical distribution of your own.

    Subclass it, write `log_density`, and pass an instance as the ``family`` of `fit`. In d
    variables, a group with mean m and scale matrix S has the density ``det(S)^(-1/2) g(y)``, where
    ``y = (x - m)' S^-1 (x - m)`` is the squared Mahalanobis distance. Gradients, standard errors,
    covariances, quantiles and sampling are all derived from log g.

    Override `shape_parameters` if g has parameters to estimate, and `marginal_log_density` to
    allow ``missing="marginalize"``. The other methods have working defaults, which you may replace
    by closed forms. In their shapes, k is the number of groups and s that of shape parameters.

    Attributes:
        contains_normal (bool): Whether shape parameters of zero, their lower bound, give the
            normal distribution. It is False unless a subclass sets it.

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
    # What the library asks of its own families. A user's is taken to have heavy tails.
    _is_normal = False
    _has_light_tails = False  # They fall as quickly as the normal's, so an outlier needs a group.
    _tails_change_variance = False  # Then groups that share a scale have dependent shapes.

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

    def _needs_only_moments(self, has_gaps: bool) -> bool:
        """Whether the means and covariances of known groups are all that the likelihood needs."""
        return self._is_normal and not has_gaps

    def _upper_tail(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Tensor | None:
        """Return P(Y >= y), (k, m), for `p` of the variables, if it has a closed form."""
        return None

    @property
    def name(self) -> str:
        """The name under which results show the family. By default it is that of the class."""
        return type(self).__name__

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        """Declare the parameters of g, of which each group has its own estimates.

        Args:
            d: The number of variables.

        Returns:
            A dict from each parameter's name to ``(lower bound, start, upper bound)``. The bounds
            must be finite, and the density must be valid on them. By default the dict is empty.
        """
        return {}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        """Compute log g(y), with its normalising constant. Every subclass must define this.

        Work entry by entry, with torch operations that autograd can differentiate.

        Args:
            y: Squared Mahalanobis distances, of any shape.
            d: The number of variables.
            *shape: One tensor like `y` for each of the `shape_parameters`, in their order.

        Returns:
            A tensor with the shape of `y`.

        Raises:
            NotImplementedError: If the subclass does not define it.
        """
        raise NotImplementedError(f"{self.name} must define log_density(self, y, d, *shape).")

    def marginal_log_density(self, y: Tensor, p: int, d: int, *shape: Tensor) -> Tensor:
        """Compute log g(y) for the marginal distribution of any `p` of the `d` variables.

        Only rows with missing values need it. For a scale mixture of normals, such as the t, it is
        ``self.log_density(y, p, *shape)``.

        Args:
            y: Squared Mahalanobis distances in the observed variables, of any shape.
            p: The number of observed variables.
            d: The number of all variables.
            *shape: One tensor like `y` for each of the `shape_parameters`, in their order.

        Returns:
            A tensor with the shape of `y`.

        Raises:
            ValueError: If the subclass does not define it.
        """
        raise ValueError(
            f"{self.name} cannot take missing values. Define marginal_log_density(self, y, p, d, "
            '*shape), the log-density of p of its d variables, or use missing="drop".'
        )

    def marginal_slopes(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Derivatives:
        """Compute `marginal_log_density` with its derivatives, by default through autograd.

        Args:
            y: Squared Mahalanobis distances in the observed variables, of any shape.
            p: The number of observed variables.
            d: The number of all variables.
            shape_parameters: A tensor of shape (..., s), whose leading dimensions broadcast to the
                shape of `y`.

        Returns:
            A `torch_plr.types.Derivatives`.

        Raises:
            ValueError: If the subclass does not define `marginal_log_density`.
        """
        return _differentiated(
            lambda y, *shape: self.marginal_log_density(y, p, d, *shape), y, shape_parameters
        )

    def shape_bounds(self, d: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the bounds and starts that `shape_parameters` declares, as tensors.

        Args:
            d: The number of variables.
            like: A tensor whose dtype and device the results take.

        Returns:
            The lower bounds, the starts and the upper bounds, each of shape (s,).
        """
        rows = tuple(tuple(map(float, row)) for row in self.shape_parameters(d).values())
        table = table_on(rows, like.dtype, like.device).reshape(-1, 3).clone()
        return table[:, 0], table[:, 1], table[:, 2]

    def stacked_log_density(self, y: Tensor, d: int, shape_parameters: Tensor) -> Tensor:
        """Call `log_density` with the shape parameters given as one tensor.

        Args:
            y: Squared Mahalanobis distances, of any shape.
            d: The number of variables.
            shape_parameters: A tensor of shape (..., s), whose leading dimensions broadcast to the
                shape of `y`.

        Returns:
            The values of log g(y), with the shape of `y`.
        """
        unstacked = (parameter.expand_as(y) for parameter in shape_parameters.unbind(-1))
        return self.log_density(y, d, *unstacked)

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        """Compute log g(y) with its derivatives, by default through autograd.

        Args:
            y: Squared Mahalanobis distances, of any shape.
            d: The number of variables.
            shape_parameters: A tensor of shape (..., s), whose leading dimensions broadcast to the
                shape of `y`.

        Returns:
            A `torch_plr.types.Derivatives`.
        """
        return _differentiated(
            lambda y, *shape: self.log_density(y, d, *shape), y, shape_parameters
        )

    def starting_shapes(self, excess_kurtosis: Tensor, d: int) -> Tensor:
        """Choose the shape parameters from which a fit starts.

        Args:
            excess_kurtosis: Each group's sample excess kurtosis, of shape (k,). A mixture, whose
                groups are not yet known, passes the mild value ``d (d + 2) / 10``.
            d: The number of variables.

        Returns:
            A tensor of shape (k, s). By default each row holds the starts that `shape_parameters`
            declares.
        """
        _, start, _ = self.shape_bounds(d, excess_kurtosis)
        return start.repeat(len(excess_kurtosis), 1)

    def named_shapes(self, shape_parameters: Tensor, d: int) -> dict[str, Tensor]:
        """Turn the fitted shape parameters into the values that results show.

        Override it, with `named_shape_errors`, to report them on another scale than they are
        fitted on.

        Args:
            shape_parameters: The values as fitted, of shape (..., s).
            d: The number of variables.

        Returns:
            A dict from names to tensors of shape (...). By default the values are unchanged.
        """
        return dict(zip(self.shape_parameters(d), shape_parameters.unbind(-1), strict=True))

    def named_shape_errors(
        self, shape_parameters: Tensor, errors: Tensor, d: int
    ) -> dict[str, Tensor]:
        """Turn the shape parameters' standard errors into those of `named_shapes`.

        Args:
            shape_parameters: The values as fitted, of shape (..., s).
            errors: Their standard errors, of the same shape.
            d: The number of variables.

        Returns:
            A dict from names to tensors of shape (...). By default it is `named_shapes` applied to
            `errors`.
        """
        return self.named_shapes(errors, d)

    def beta_of_shapes(self, shape_parameters: Tensor, d: int) -> Tensor | None:
        """Give the value that results show as ``beta``.

        Args:
            shape_parameters: Each group's shape parameters, of shape (k, s).
            d: The number of variables.

        Returns:
            A tensor of shape (k,), or None if the family has no such parameter. By default it is
            the entry ``"beta"`` of `named_shapes`.
        """
        return self.named_shapes(shape_parameters, d).get("beta")

    def exact_covariance_factors(self, shape_parameters: Tensor, d: int) -> Tensor | None:
        """Give the ratio of covariance to scale matrix, ``E[y] / d``, if it has a closed form.

        Args:
            shape_parameters: Each group's shape parameters, of shape (k, s).
            d: The number of variables.

        Returns:
            A tensor of shape (k,), or by default None, to have it integrated numerically.
        """
        return None

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor | None:
        """Draw squared Mahalanobis distances for one group, if there is an exact method.

        Draw from torch's global generator. Under a ``seed``, that is seeded for this call and then
        restored, so no other thread should draw from it without a seed meanwhile.

        Args:
            n: The number of draws.
            d: The number of variables.
            shape: The group's shape parameters, of shape (s,).

        Returns:
            A tensor of shape (n,), or by default None, to draw through numerical quantiles.
        """
        return None

    def exact_information(self, shape_parameters: Tensor, d: int) -> Information | None:
        """Give the Fisher information in one row of each group, if it has a closed form.

        Args:
            shape_parameters: Each group's shape parameters, of shape (k, s).
            d: The number of variables.

        Returns:
            A `torch_plr.types.Information`, or by default None, to have it integrated numerically.
        """
        return None

    def smooth_shape_limits(self, d: int) -> list[float] | None:
        """Give the limit of each shape parameter up to which the likelihood is well behaved.

        Above that limit the density has a local minimum that traps rows, so that the likelihood has
        many maxima, and the search for known groups hops between them.

        Args:
            d: The number of variables.

        Returns:
            A list of s limits, or by default None, if the family has no such trouble.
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

    contains_normal = _is_normal = _has_light_tails = True

    @property
    def name(self) -> str:
        return "normal"

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        return normal_log_density(y, d)

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        return Derivatives(normal_log_density(y, d), y.new_full((), -0.5).expand_as(y), [])

    def _upper_tail(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Tensor:
        return upper_tail(y, p)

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
    """Draw one value for each of the `degrees_of_freedom`, of any shape."""
    if standard_gamma is None:
        with through_global_generator():
            return torch.distributions.Chi2(degrees_of_freedom, validate_args=False).sample()
    draws = 2 * standard_gamma(degrees_of_freedom.detach() / 2, generator())
    return draws.clamp_min_(torch.finfo(draws.dtype).tiny)


def draw_directions(radii_squared: Tensor, d: int) -> Tensor:
    """Draw points (..., d) at these squared distances from the origin, in uniform directions."""
    z = radii_squared.new_empty(*radii_squared.shape, d).normal_(generator=generator())
    lengths = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
    return z / lengths.clamp_min(torch.finfo(z.dtype).tiny) * radii_squared.sqrt().unsqueeze(-1)
