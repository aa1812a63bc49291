"""Starting points for a fit to known groups, and how many a problem can afford."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, count

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import (
    Estimate,
    converted,
    eigenvectors,
    estimate_along,
    in_standard_form,
    normal_estimate,
    pooled_axes,
    spectra_along,
)
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.search.base import as_start
from torch_plr._stats.search.fitted import Model

_MOST_GROUP_STARTS = 20
# A problem is small if one evaluation from every default start takes fewer multiplications.
_SMALL_WORK = 3e7


class Guide:
    """What the starts are made from: rough estimates of each group's moments.

    `moments` are those of the data, after any shrinkage, or an estimate of them if there are gaps.
    `excess_kurtosis` (k,) is Mardia's, and zero if it is not given.
    """

    def __init__(self, moments: Moments, excess_kurtosis: Tensor | None = None) -> None:
        self.moments = moments
        if excess_kurtosis is None:
            excess_kurtosis = torch.zeros_like(moments.weights)
        self.excess_kurtosis = excess_kurtosis
        # One from the pooled matrix, and one from each group up to a limit.
        self.n_default_starts = 1 + min(moments.k, _MOST_GROUP_STARTS)

    @cached_property
    def pooled_axes(self) -> Tensor:
        """The eigenvectors (d, d) of the pooled covariance matrix."""
        return pooled_axes(CPC, self.moments.covariances, self.moments.weights)

    def axes_for(self, structure: Structure) -> Tensor:
        """The `pooled_axes` or, for a diagonal structure, the identity as a diagonal (1, d)."""
        if structure.is_diagonal:
            return pooled_axes(structure, self.moments.covariances, self.moments.weights)
        return self.pooled_axes

    def is_small(self, work_on_rows: float = 0) -> bool:
        """Whether all default starts are cheap, if each evaluation also takes `work_on_rows`."""
        work_on_matrices = self.moments.k * self.moments.d**3
        return self.n_default_starts * (work_on_matrices + work_on_rows) <= _SMALL_WORK

    def shape_parameters(self, family: Family) -> Tensor:
        """Starting values that match each group's kurtosis, one row a group."""
        return family.starting_shapes(self.excess_kurtosis, self.moments.d)

    def starts(self, model: Model) -> Iterator[Estimate]:
        """Yield starts without end: from the pooled axes, each group's axes, then random ones.

        Each has the groups' means, and the eigenvalues that are best along its axes for normal
        groups. Only a structure that has local maxima starts from the groups' axes.
        """
        structure, shape_parameters = model.structure, self.shape_parameters(model.family)
        pooled = estimate_along(self.axes_for(structure), structure, self.moments)
        by_group = self._along_group_axes(structure) if structure.has_local_maxima else ()
        for normal in chain([pooled], by_group):
            yield normal._replace(shape_parameters=shape_parameters)
        for seed in count():
            yield self._random_start(model, shape_parameters, seed)

    def start_from(self, estimate: Estimate, origin: Structure, model: Model) -> Estimate:
        """Turn an estimate with the structure `origin` into a start for `model`."""
        if model.structure.common is not None:
            estimate = self._with_shared_first(estimate, origin, model.structure)
        return as_start(estimate, model, self.moments.weights).member(0, model.structure)

    def _along_group_axes(self, structure: Structure) -> Iterator[Estimate]:
        """Yield the normal estimate that shares each group's eigenvectors, largest group first."""
        moments = self.moments
        by_size = moments.weights.argsort(descending=True, stable=True)
        # A large problem may use only a few of them, so it computes each when it is asked for.
        at_once = _MOST_GROUP_STARTS if self.is_small() else 1
        for groups in by_size.split(at_once):
            axes = eigenvectors(moments.covariances[groups])
            _, logs = spectra_along(axes, structure, moments.covariances, moments.weights)
            for components, log_eigenvalues in zip(axes, logs, strict=True):
                yield normal_estimate(moments.centres(), components, log_eigenvalues)

    def _random_start(self, model: Model, like: Tensor, seed: int) -> Estimate:
        """Draw axes, and shape parameters `like` these from the lower 90% of their range.

        The draws are made on the CPU, so that every device gets the same.
        """
        generator = torch.Generator().manual_seed(seed)
        axes = self.axes_for(model.structure)
        if not model.structure.is_diagonal:
            noise = torch.randn(axes.shape, generator=generator, device="cpu").to(like)
            axes = axes @ torch.linalg.qr(noise).Q
        lower, _, upper = model.family.shape_bounds(self.moments.d, like)
        uniform = torch.rand(like.shape, generator=generator, device="cpu").to(like)
        normal = estimate_along(axes, model.structure, self.moments)
        return normal._replace(shape_parameters=torch.lerp(lower, upper, 0.9 * uniform))

    def _with_shared_first(
        self, estimate: Estimate, origin: Structure, partial: Structure
    ) -> Estimate:
        """Move the components that the `partial` structure is to share to the front."""
        d = self.moments.d
        if 0 < origin.n_common(d) < d and partial.contains(origin, d):
            # The estimate is partial too, and those components are among its shared ones.
            return estimate.reordered(partial.within(origin).order(d))
        # The indices in `common` count the components of a CPC fit, in their standard order.
        cpc = in_standard_form(converted(estimate, CPC, self.moments.weights), CPC, self.moments)
        return cpc.reordered(partial.order(d))
