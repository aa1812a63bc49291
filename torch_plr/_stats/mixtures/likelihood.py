"""The likelihood of a mixture, in the form that the fitting loops take."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_plr._stats.mixtures.data import Rows
from torch_plr._stats.models.family import Family, Information, normal_log_density
from torch_plr._stats.models.radial import information
from torch_plr._stats.optimize.objectives import Terms

# From means, whiteners, shapes, what to add to each group's log-density, and the shrinkage.
MixtureSums = Callable[[Tensor, Tensor, Tensor, Tensor, float], Tensor]

_LOGIT_BOUND = 100.0
# Smaller probabilities count for nothing, and would become slow, denormal numbers.
_LEAST_LOG_PROBABILITY = -200.0


class Mixed(Family):
    """A family with one more shape parameter: the logit of the group's proportion.

    The density ignores it. So every loop that steps shape parameters steps the proportions too.
    """

    def __init__(self, inner: Family) -> None:
        self.inner, self.contains_normal = inner, inner.contains_normal

    @property
    def name(self) -> str:
        return self.inner.name

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        return self.inner.shape_parameters(d) | {"log_proportion": (-_LOGIT_BOUND, 0, _LOGIT_BOUND)}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        return self.inner.log_density(y, d, *shape[:-1])

    def exact_information(self, shapes: Tensor, d: int) -> Information:
        unit = information(self.inner, shapes[:, :-1], d)
        return unit._replace(shape=torch.cat([unit.shape, torch.ones_like(shapes[:, :1])], 1))

    def named_shapes(self, shapes: Tensor, d: int) -> dict[str, Tensor]:
        return self.inner.named_shapes(shapes[..., :-1], d) | {"proportion": proportions(shapes)}

    def named_shape_errors(self, shapes: Tensor, errors: Tensor, d: int) -> dict[str, Tensor]:
        own = self.inner.named_shape_errors(shapes[..., :-1], errors[..., :-1], d)
        return own | {"proportion": proportions(shapes) * errors[..., -1]}

    def beta_of_shapes(self, shapes: Tensor, d: int) -> Tensor | None:
        return self.inner.beta_of_shapes(shapes[..., :-1], d)

    def exact_covariance_factors(self, shapes: Tensor, d: int) -> Tensor | None:
        return self.inner.exact_covariance_factors(shapes[..., :-1], d)

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor | None:
        return self.inner.exact_distance_draws(n, d, shape[:-1])


def proportions(shapes: Tensor) -> Tensor:
    return shapes[..., -1].softmax(-1)


def normalised(shapes: Tensor) -> Tensor:
    """With log-proportions in place of logits."""
    return torch.cat([shapes[..., :-1], shapes[..., -1:].log_softmax(-2)], -1)


class MixtureLikelihood:
    """Shrinkage is as in `GroupLikelihood`, towards one variance, `target`, for all groups."""

    def __init__(self, sums: MixtureSums, shrinkage: float = 0.0, target: float = 0.0) -> None:
        self._sums, self._share, self._target = sums, shrinkage, target

    def __call__(self, means: Tensor, whiteners: Tensor, log_dets: Tensor, shapes: Tensor) -> Terms:
        d, share, log_proportions = means.shape[-1], self._share, shapes[..., -1].log_softmax(-1)
        offsets = log_proportions - log_dets / 2
        if share:
            offsets += share * normal_log_density(
                self._target * whiteners.square().sum((-2, -1)), d
            )
        sums = self._sums(means, whiteners, shapes[..., :-1], offsets, share)
        value, counts, slopes = sums[..., 0], sums[..., 1], (1 - share) * sums[..., 2:]
        pull, products, by_shape = slopes.split([d, d * d, shapes.shape[-1] - 1], -1)
        by_whitener = -2 * products.unflatten(-1, (d, d))
        if share:
            by_whitener += (share * self._target * counts)[..., None, None] * whiteners
        by_logit = counts.sum(-1, keepdim=True) * log_proportions.exp() - counts
        by_shapes = torch.cat([-by_shape, by_logit.unsqueeze(-1)], -1)
        return Terms(-value.sum(-1), counts, 2 * pull, by_whitener, by_shapes)


def mixture_sums(
    rows: Rows,
    family: Family,
    means: Tensor,
    whiteners: Tensor,
    shapes: Tensor,
    offsets: Tensor,
    share: float,
) -> Tensor:
    """As `row_sums`, with each row shared out by its probabilities, and their sum in second place.

    The log-likelihood is in the first group's line.
    """
    lead, d = means.shape[:-1], means.shape[-1]
    centres = (means - rows.centre).unsqueeze(-1)
    maps, shifts = whiteners.mT.reshape(-1, d), (whiteners.mT @ -centres).reshape(-1, 1)
    totals = means.new_zeros(*lead, 2 + shapes.shape[-1])
    # Ones after the columns give the plain sums. BLAS is fastest on eights, this way round.
    n_ones = 8 - d % 8
    products = means.new_zeros(d + n_ones, len(maps))
    for x, known in rows.pieces(len(maps)):
        z = torch.addmm(shifts, maps, x).view(*lead, d, -1)
        radial = family.log_density_slopes((z * z).sum(-2), d, shapes.unsqueeze(-2))
        joint = torch.add(offsets.unsqueeze(-1), radial.value, alpha=1 - share)
        log_densities, probabilities = posterior(joint, known)
        z *= (probabilities * radial.by_distance).unsqueeze(-2)
        products.addmm_(pad(x, (0, 0, 0, n_ones), value=1), z.view(len(maps), -1).mT)
        totals[..., 0, 0] += log_densities.sum(-1)
        totals[..., 1] += probabilities.sum(-1)
        for index, slope in enumerate(radial.by_shape, 2):
            totals[..., index] += torch.linalg.vecdot(probabilities, slope)
    about_centre, pull = products[: d + 1].mT.reshape(*lead, d, d + 1).split([d, 1], -1)
    about_means = (about_centre - pull * centres.mT).mT.flatten(-2)
    return torch.cat([totals[..., :2], pull.squeeze(-1), about_means, totals[..., 2:]], -1)


def posterior(joint: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each row's log-density and probabilities, from (..., k, rows) logarithms that it uses up."""
    if known is not None:
        groups = torch.arange(joint.shape[-2], device=known.device).unsqueeze(-1)
        joint.masked_fill_((known >= 0) & (known != groups), -math.inf)
    top = joint.amax(-2, keepdim=True)
    total = joint.sub_(top).clamp_min_(_LEAST_LOG_PROBABILITY).exp_().sum(-2, keepdim=True)
    return (total.log() + top).squeeze(-2), joint.div_(total)
