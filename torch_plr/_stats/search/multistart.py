"""Choose where to start climbing, and keep the best summit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import (
    Estimate,
    eigenvectors,
    estimate_along,
    in_standard_form,
    spectra_along,
)
from torch_plr._stats.models.family import NORMAL, Family, Normal
from torch_plr._stats.models.structures import Common, Partial, Structure
from torch_plr._stats.optimize.finishing import Summit
from torch_plr._stats.optimize.objectives import RowSums
from torch_plr._stats.optimize.rotations import normal_loss
from torch_plr._stats.optimize.settings import Settings
from torch_plr._stats.search.optimiser import SAME_LOSS, Climber, Rough, lowest

# A problem is small if one evaluation from every default start takes fewer multiplications.
_SMALL_WORK = 3e7
_WORK_A_ROW, _WORK_A_GROUP = 50, 100_000  # Overheads, counted as multiplications.
_MOST_GROUP_STARTS = 20
_MOST_COLUMNS_FOR_PARTIAL_CHAIN = 10


class Outcome(NamedTuple):
    """`n_distinct_starts` counts the starts that began at different points."""

    estimate: Estimate
    log_likelihood: float
    trouble: str | None
    n_evaluations: int
    start_log_likelihoods: tuple[float, ...]
    n_distinct_starts: int


class Rows(NamedTuple):
    """What a family other than the normal needs beyond the moments."""

    sums: RowSums
    start_shapes: Tensor


class Search:
    """Fits to one data set, of the normal and at most one other family, which share their work."""

    def __init__(
        self,
        moments: Moments,
        rows: Rows | None,
        settings: Settings,
        on_evaluations: Callable[[int], object] = lambda _: None,
        always_nest: bool = False,
    ) -> None:
        self.climber = Climber(moments, rows and rows.sums, settings, on_evaluations)
        self._moments, self._rows, self._settings = self.climber.moments, rows, settings
        self._always_nest = always_nest
        self._found: dict[tuple[bool, Structure], list[Rough]] = {}

    def run(
        self, family: Family, structure: Structure, start: tuple[Estimate, Structure] | None = None
    ) -> Outcome:
        """With `start`, that takes the place of the first start and of the nested models."""
        before, climber, n_starts = (
            self.climber.n_evaluations,
            self.climber,
            self._settings.n_starts,
        )
        if start is not None:
            more = islice(self._starts(family, structure), (n_starts or 1) - 1)
            starts = list(chain([self._warm_start(*start, family, structure)], more))
            roughs = self._approach(family, structure, starts)
        else:
            roughs = self._roughs_of(family, structure)
        summit = climber.finish(family, structure, roughs)
        return self.outcome(family, structure, summit, roughs, before)

    def outcome(
        self, family: Family, structure: Structure, summit: Summit, roughs: list[Rough], before: int
    ) -> Outcome:
        """`summit` is the best of the `roughs`, finished. `before` is the count at the outset."""
        climber, best = self.climber, lowest(roughs)
        loss, others = summit.loss, [rough.loss for rough in roughs]
        if self._settings.shrinkage:
            loss = climber.unpenalised_loss(family, summit.estimate)
            others = [climber.unpenalised_loss(family, rough.estimate()) for rough in roughs]
        ends = [loss if rough is best else end for rough, end in zip(roughs, others, strict=True)]
        return Outcome(
            in_standard_form(summit.estimate, structure, self._moments),
            -loss,
            summit.trouble,
            climber.n_evaluations - before,
            tuple(-end for end in ends),
            len({f"{rough.start_loss:.10g}" for rough in roughs}),
        )

    def _roughs_of(self, family: Family, structure: Structure) -> list[Rough]:
        key = (isinstance(family, Normal), structure)
        if key not in self._found:
            starts = islice(self._starts(family, structure), self._n_starts(family, structure))
            roughs = self._approach(family, structure, list(starts))
            for nested in self._nested_roughs(family, structure):
                if nested.loss < lowest(roughs).loss - SAME_LOSS:
                    start = self._convert(nested.estimate(), family, structure)
                    roughs += self._approach(family, structure, [start])
            if self._settings.n_starts != 1:
                is_thorough = self._is_small(family)
                roughs += self.climber.hop(family, structure, lowest(roughs), is_thorough)
            self._found[key] = roughs
        return self._found[key]

    def _approach(
        self, family: Family, structure: Structure, starts: list[Estimate]
    ) -> list[Rough]:
        moments, climber = self._moments, self.climber
        is_unique = structure.ties_shape or structure.n_common(moments.d) == 0
        if not (isinstance(family, Normal) and is_unique):
            return climber.approach(family, structure, starts)
        axes = climber.tied_axes(structure) if structure.ties_shape else climber.pooled_axes
        exact = climber.normal_along(axes, structure)
        loss = float(normal_loss(exact.log_eigenvalues.sum(-1), moments.weights, moments.d))
        return [Rough(loss, loss, 0, lambda: exact, exact)] * len(starts)

    def _n_starts(self, family: Family, structure: Structure) -> int:
        if self._settings.n_starts is not None:
            return self._settings.n_starts
        k, d = self._moments.k, self._moments.d
        worthwhile = structure.has_local_maxima and k > 1 and d > 1 and self._is_small(family)
        return 1 + min(k, _MOST_GROUP_STARTS) if worthwhile else 1

    def _is_small(self, family: Family) -> bool:
        k, d = self._moments.k, self._moments.d
        work: float = k * d**3
        if not isinstance(family, Normal):
            work += sum(self._moments.sizes) * (d * d + _WORK_A_ROW) + k * _WORK_A_GROUP
        return (1 + min(k, _MOST_GROUP_STARTS)) * work <= _SMALL_WORK

    def _starts(self, family: Family, structure: Structure) -> Iterator[Estimate]:
        """The pooled eigenvectors, those of each group from the largest, then random ones."""
        moments, shapes = self._moments, self._start_shapes(family)
        if isinstance(structure, Partial):
            # Any other start could end up sharing other components than those asked for.
            cpc = lowest(self._roughs_of(family, Common())).estimate()
            yield self._warm_start(cpc, Common(), family, structure)
            return
        if not self._is_small(family) and not isinstance(family, Normal):
            normal = lowest(self._roughs_of(NORMAL, structure)).estimate()
            yield normal._replace(shapes=shapes)
        yield estimate_along(self.climber.pooled_axes, structure, moments, shapes)
        if structure.has_local_maxima:
            order = moments.weights.argsort(descending=True, stable=True)
            for groups in order.split(_MOST_GROUP_STARTS if self._is_small(NORMAL) else 1):
                bases = eigenvectors(moments.covariances[groups])
                logs = spectra_along(bases, structure, moments.covariances, moments.weights)[1]
                for axes, each in zip(bases, logs, strict=True):
                    yield Estimate(moments.centres(), axes, each, shapes)
        lower, _, upper = family.shape_bounds(moments.d, shapes)
        for seed in count():
            draw: dict[str, Any] = {
                "generator": torch.Generator().manual_seed(seed),
                "device": "cpu",
            }
            turn = torch.linalg.qr(torch.randn(moments.d, moments.d, **draw).to(shapes)).Q
            shapes = torch.lerp(lower, upper, 0.9 * torch.rand(shapes.shape, **draw).to(shapes))
            yield estimate_along(self.climber.pooled_axes @ turn, structure, moments, shapes)

    def _warm_start(
        self, estimate: Estimate, origin: Structure, family: Family, structure: Structure
    ) -> Estimate:
        """`_convert`, after bringing the components that are to be shared to the front."""
        if isinstance(structure, Partial):
            d, wanted = self._moments.d, structure
            if (
                isinstance(origin, Partial)
                and origin.n_common(d) < d
                and structure.contains(origin, d)
            ):
                wanted = structure.within(origin)
            else:
                cpc = self._convert(estimate, family, Common())
                estimate = in_standard_form(cpc, Common(), self._moments)
            estimate = estimate.reordered(wanted.order(d))
        return self._convert(estimate, family, structure)

    def _nested_roughs(self, family: Family, structure: Structure) -> Iterator[Rough]:
        """The maxima of the next smaller models, below which this one must not end."""
        if self._settings.n_starts == 1 and not self._always_nest:
            return
        is_normal, d = isinstance(family, Normal), self._moments.d
        if family.contains_normal and not is_normal:
            yield lowest(self._roughs_of(NORMAL, structure))
        smaller = structure.nested(d)
        if smaller is None or (is_normal and structure.n_common(d) == 0):  # That one is exact.
            return
        is_known = (is_normal, smaller) in self._found
        if isinstance(smaller, Partial) and d > _MOST_COLUMNS_FOR_PARTIAL_CHAIN and not is_known:
            if isinstance(structure, Partial):
                return
            smaller = Common()
        if isinstance(structure, Partial) and smaller == Common():  # It was the start.
            return
        if is_normal or self._always_nest or self._is_small(family):
            yield lowest(self._roughs_of(family, smaller))

    def _convert(self, estimate: Estimate, family: Family, structure: Structure) -> Estimate:
        """The same model if `structure` holds it, and otherwise one close to it."""
        moments = replace(
            self._moments, means=estimate.means, covariances=estimate.scale_matrices()
        )
        axes, n_common = estimate.group_components()[0], structure.n_common(moments.d)
        shared = estimate.components[..., :n_common]
        if not (shared == axes[:, :n_common]).all():
            axes = eigenvectors(moments.pool(moments.covariances))
        shapes = estimate.shapes
        if shapes.shape[1] == 0:
            shapes = shapes.new_zeros(moments.k, len(family.shape_parameters(moments.d)))
        converted = estimate_along(axes, structure, moments, shapes)
        if isinstance(family, Normal):
            return converted._replace(means=self._moments.centres())
        return converted

    def _start_shapes(self, family: Family) -> Tensor:
        if isinstance(family, Normal) or self._rows is None:
            return self._moments.weights.new_zeros(self._moments.k, 0)
        return self._rows.start_shapes
