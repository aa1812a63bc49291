"""Choose where to start climbing, and keep the best summit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, count, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.fitting.climb import Climb, Summit
from torch_plr._stats.fitting.objectives import (
    NormalObjective,
    Objective,
    ProfiledObjective,
    RowObjective,
    RowSums,
)
from torch_plr._stats.fitting.settings import Settings
from torch_plr._stats.models.estimate import (
    Estimate,
    eigenvectors,
    estimate_along,
    in_standard_form,
)
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.structures import Common, Partial, Structure

# A problem is small if one evaluation from every default start takes fewer multiplications.
_SMALL_WORK = 3e7
_WORK_A_ROW, _WORK_A_GROUP = 50, 100_000  # Overheads, counted as multiplications.
_MOST_GROUP_STARTS = 20
_MOST_COLUMNS_FOR_PARTIAL_CHAIN = 10
# Summits this close are the same one. The first is kept, so that rounding does not choose.
_SAME_LOSS = 1e-7

NORMAL = Normal()


class Outcome(NamedTuple):
    estimate: Estimate
    log_likelihood: float
    trouble: str | None
    n_evaluations: int
    start_log_likelihoods: tuple[float, ...]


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
        on_evaluation: Callable[[], object] = lambda: None,
        always_nest: bool = False,
    ) -> None:
        self._data, self._moments = moments, moments.shrunk(settings.shrinkage)
        self._rows, self._settings, self._on_evaluation = rows, settings, on_evaluation
        self._always_nest = always_nest
        self._n_evaluations = 0
        self._summits: dict[tuple[bool, Structure], list[Summit]] = {}

    def run(
        self, family: Family, structure: Structure, start: tuple[Estimate, Structure] | None = None
    ) -> Outcome:
        """With `start`, that takes the place of the first start and of the nested models."""
        before = self._n_evaluations
        if start is None:
            summits = self._summits_of(family, structure)
        else:
            more = islice(self._starts(family, structure), (self._settings.n_starts or 1) - 1)
            starts = chain([self._warm_start(*start, family, structure)], more)
            summits = [self._climb(family, structure, each) for each in starts]
        best = _best(summits)
        loss = best.loss
        if self._settings.shrinkage:
            loss = self._unpenalised(family)(best.estimate).loss
        return Outcome(
            in_standard_form(best.estimate, structure, self._moments),
            -loss,
            best.trouble,
            self._n_evaluations - before,
            tuple(-summit.loss for summit in summits),
        )

    def _summits_of(self, family: Family, structure: Structure) -> list[Summit]:
        key = (isinstance(family, Normal), structure)
        if key not in self._summits:
            starts = islice(self._starts(family, structure), self._n_starts(family, structure))
            summits = [self._climb(family, structure, start) for start in starts]
            for nested in self._nested_summits(family, structure):
                if nested.loss < _best(summits).loss - _SAME_LOSS:
                    start = self._convert(nested.estimate, family, structure)
                    summits.append(self._climb(family, structure, start))
            self._summits[key] = summits
        return self._summits[key]

    def _n_starts(self, family: Family, structure: Structure) -> int:
        if self._settings.n_starts is not None:
            return self._settings.n_starts
        k, d = self._moments.k, self._moments.d
        worthwhile = structure.has_local_maxima and k > 1 and d > 1 and self._is_small(family)
        return 1 + min(k, _MOST_GROUP_STARTS) if worthwhile else 1

    def _is_small(self, family: Family) -> bool:
        k, d = self._moments.k, self._moments.d
        work = k * d**3
        if not isinstance(family, Normal):
            work += sum(self._moments.sizes) * (d * d + _WORK_A_ROW) + k * _WORK_A_GROUP
        return (1 + min(k, _MOST_GROUP_STARTS)) * work <= _SMALL_WORK

    def _starts(self, family: Family, structure: Structure) -> Iterator[Estimate]:
        """The pooled eigenvectors, those of each group from the largest, then random ones."""
        moments, shapes = self._moments, self._start_shapes(family)
        if isinstance(structure, Partial):
            # Any other start could end up sharing other components than those asked for.
            cpc = _best(self._summits_of(family, Common())).estimate
            yield self._warm_start(cpc, Common(), family, structure)
            return
        if self._settings.n_starts is None and not self._is_small(family) and shapes.numel():
            normal = _best(self._summits_of(NORMAL, structure)).estimate
            yield normal._replace(shapes=shapes)
        yield estimate_along(self._pooled_axes, structure, moments, shapes)
        if structure.has_local_maxima:
            for group in moments.weights.argsort(descending=True, stable=True).tolist():
                axes = eigenvectors(moments.covariances[group])
                yield estimate_along(axes, structure, moments, shapes)
        lower, _, upper = family._bounds(moments.d, shapes)
        for seed in count():
            draw: dict[str, Any] = {
                "generator": torch.Generator().manual_seed(seed),
                "device": "cpu",
            }
            turn = torch.linalg.qr(torch.randn(moments.d, moments.d, **draw).to(shapes)).Q
            shapes = torch.lerp(lower, upper, 0.9 * torch.rand(shapes.shape, **draw).to(shapes))
            yield estimate_along(self._pooled_axes @ turn, structure, moments, shapes)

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
                wanted = Partial(tuple(sorted(origin.common).index(i) for i in structure.common))
            else:
                cpc = self._convert(estimate, family, Common())
                estimate = in_standard_form(cpc, Common(), self._moments)
            estimate = estimate.reordered(wanted.order(d))
        return self._convert(estimate, family, structure)

    def _nested_summits(self, family: Family, structure: Structure) -> Iterator[Summit]:
        """The maxima of the next smaller models, below which this one must not end."""
        if self._settings.n_starts == 1 and not self._always_nest:
            return
        is_normal, d = isinstance(family, Normal), self._moments.d
        if family._contains_normal and not is_normal:
            yield _best(self._summits_of(NORMAL, structure))
        smaller = structure.nested(d)
        if smaller is None or (is_normal and structure.n_common(d) == 0):  # That one is exact.
            return
        is_known = (is_normal, smaller) in self._summits
        if isinstance(smaller, Partial) and d > _MOST_COLUMNS_FOR_PARTIAL_CHAIN and not is_known:
            if isinstance(structure, Partial):
                return
            smaller = Common()
        if isinstance(structure, Partial) and smaller == Common():  # It was the start.
            return
        if is_normal or self._always_nest or self._is_small(family):
            yield _best(self._summits_of(family, smaller))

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

    def _climb(self, family: Family, structure: Structure, start: Estimate) -> Summit:
        weights, axes = self._moments.weights, self._pooled_axes
        climb = partial(Climb, family, structure, weights, self._settings, self._count)
        if not isinstance(family, Normal) and self._rows is not None:
            shrinkage = self._settings.shrinkage
            return climb(RowObjective(self._data, self._rows.sums, shrinkage)).run(start)
        objective = ProfiledObjective(self._along_pooled_axes, weights, structure)
        summit = climb(objective).run(start.turned(axes.mT))
        return summit._replace(estimate=summit.estimate.turned(axes))

    def _unpenalised(self, family: Family) -> Objective:
        if isinstance(family, Normal) or self._rows is None:
            return NormalObjective(self._data, self._pooled_axes)
        return RowObjective(self._data, self._rows.sums, 0.0)

    @cached_property
    def _pooled_axes(self) -> Tensor:
        return eigenvectors(self._moments.pool(self._moments.covariances))

    @cached_property
    def _along_pooled_axes(self) -> Tensor:
        """The covariances in a basis where a small variance is no difference of large numbers."""
        return self._moments.covariances_along(self._pooled_axes)

    def _count(self) -> None:
        self._n_evaluations += 1
        self._on_evaluation()


def _best(summits: list[Summit]) -> Summit:
    lowest = min(summit.loss for summit in summits)
    highest = [summit for summit in summits if summit.loss <= lowest + _SAME_LOSS]
    return next((summit for summit in highest if summit.trouble is None), highest[0])
