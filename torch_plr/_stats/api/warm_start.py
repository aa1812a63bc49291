"""Restate an earlier result for new data and a new family, so that a fit can start from it."""

import torch

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.pairing import pairing
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Normal
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted, Model


def warm_start(start: CPCResult, moments: Moments, model: Model, takes_any_groups: bool) -> Fitted:
    """With the groups and columns of `moments`. Clusters that have no labels pair by position."""
    if not isinstance(start, CPCResult):
        raise TypeError(f"Expected start to be the result of a fit. Got {type(start).__name__}.")
    earlier, family, like = start.fitted, model.family, moments.weights
    groups = start.groups if takes_any_groups and len(start.groups) == moments.k else moments.groups
    names = {frozenset(each) for each in (earlier.moments.names, moments.names) if each}
    sizes = {(each.d, each.n_columns) for each in (earlier.moments, moments)}
    if set(start.groups) != set(groups) or len(sizes) > 1 or len(names) > 1:
        raise ValueError(
            f"start has groups {list(start.groups)} and columns {list(start.columns)}, but the "
            f"data have {list(groups)} and {list(moments.columns)}. Start from a fit to "
            "the same groups and columns, with the same rank."
        )
    order = [start.groups.index(group) for group in groups]
    by_group = earlier.shown._replace(components=earlier.shown.group_components())
    means, components, logs, shape_parameters, _ = (part[order].to(like) for part in by_group)
    if earlier.moments.names and moments.names:
        columns = pairing(earlier.moments.names, moments.names, "columns of start")
        means, components = means[:, columns], components[:, columns]
    if moments.subspace is not None:
        basis = moments.subspace.basis
        means, components = means @ basis, torch.linalg.qr(basis.mT @ components).Q
    if earlier.moments.means is None:
        means = moments.centres()
    is_nested = isinstance(earlier.family, Normal) and family.contains_normal
    if not is_nested and not is_same_family(earlier.family, family):
        shape_parameters = family.starting_shapes(0 * like, moments.d)
    shares = (earlier.moments.weights / earlier.moments.weights.sum())[order].to(like)
    log_proportions = shares.log().unsqueeze(-1)[:, : bool(model.k)]
    return earlier._replace(
        estimate=Estimate(means, components, logs, shape_parameters, log_proportions)
    )
