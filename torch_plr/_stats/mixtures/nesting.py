"""What the models that have been searched on one data set can do for each other.

They give each other starts, and a model must not end below one that is nested in it.
"""

import math
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Solution, Status
from torch_plr._stats.search.base import as_start
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.tolerances import SAME_LOSS


class Neighbour(NamedTuple):
    """A model with the sound maxima that have been found for it, best first."""

    model: Model
    maxima: Solution

    def fit(self, index: int) -> Estimate:
        return self.maxima.state.member(index, self.model.structure)


def neighbours_of(
    model: Model, searched: list[Model], found: dict[Hashable, Solution]
) -> list[Neighbour]:
    """Return the `searched` models, and this one with a group fewer, if they have a maximum."""
    neighbours = []
    for other in [*searched, model._replace(k=model.k - 1)]:
        maxima = found.get(other.key())
        if maxima is not None and maxima.size:
            neighbours.append(Neighbour(other, maxima))
    return neighbours


def hints_from(neighbours: list[Neighbour]) -> list[Estimate]:
    """Return the best fit of each normal neighbour, for EM to start from."""
    return [neighbour.fit(0) for neighbour in neighbours if neighbour.model.family._is_normal]


def is_nested(other: Model, model: Model, d: int) -> bool:
    """Whether `other`, which has no more groups, is a special case of `model` and not the same."""
    is_within_family = other.family is model.family or (
        other.family._is_normal and model.family.contains_normal
    )
    is_same = other.key() == model.key()
    return is_within_family and not is_same and _contains(model.structure, other.structure, d)


_contains = cache(Structure.contains)  # A table asks this thousands of times.


def better_nested_fit(
    model: Model, maxima: Solution, nested: list[Neighbour], degeneracy: Degeneracy
) -> Solution | None:
    """Return the best `nested` fit that beats the model's own `maxima`, restated for the model.

    A fit is passed over if it has a group that is too small for the model's structure.
    """
    loss_to_beat = float(maxima.loss[0]) - SAME_LOSS if maxima.size else math.inf
    candidates = [
        (loss, index, neighbour)
        for neighbour in nested
        for index, loss in enumerate(neighbour.maxima.loss.tolist())
        if loss < loss_to_beat
    ]
    for loss, index, neighbour in sorted(candidates, key=lambda candidate: candidate[0]):
        start = start_from_fit(neighbour.fit(index), model)
        if degeneracy.status_of(model.structure, start) == Status.CONVERGED:
            return Solution.at(start, start.means.new_tensor([loss]))
    return None


def start_from_fit(estimate: Estimate, model: Model) -> Estimate:
    """Turn the fit of another model into a starting point for `model`, as a batch of one.

    If `model` has one more group, the largest is split into equal halves, which keeps the density.
    """
    k = len(estimate.means)
    if k < model.k:
        largest = int(estimate.log_proportions.argmax())
        estimate = estimate.of_groups([*range(k), largest])
        estimate.log_proportions[[largest, k]] -= math.log(2)
    return as_start(estimate, model, estimate.proportions())
