"""Restate an earlier result for new data and a new family, so that a fit can start from it."""

from collections.abc import Hashable

import torch

from torch_plr._stats.data.moments import Moments, positions_of
from torch_plr._stats.data.pairing import pairing
from torch_plr._stats.models.choices import is_same_family
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.noise import STARTING_SHARE
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.warning import listed


def warm_start(
    start: CPCResult, moments: Moments, model: Model, pairs_by_position: bool = False
) -> Fitted:
    """Return the fit in `start`, with an estimate for the groups and columns of `moments`.

    The estimate suits the model's family, but keeps its own structure, which the search converts.
    Groups are paired by label or, for clusters that have none, by position.
    """
    if not isinstance(start, CPCResult):
        raise TypeError(f"Expected start to be the result of a fit. Got {type(start).__name__}.")
    earlier, family, like = start._fitted, model.family, moments.weights
    groups = moments.groups
    if pairs_by_position and len(start.groups) == moments.k:
        groups = start.groups
    _check_same_groups_and_columns(start, groups, moments)

    order = positions_of(groups, start.groups)
    shown = earlier.dense_on_columns
    means = shown.means[order].to(like)
    components = shown.group_components()[order].to(like)
    log_eigenvalues = shown.log_eigenvalues[order].to(like)

    if earlier.moments.names and moments.names:
        columns = pairing(earlier.moments.names, moments.names, "columns of start")
        means, components = means[:, columns], components[:, columns]
    if moments.subspace is not None:
        basis = moments.subspace.basis
        means, components = means @ basis, torch.linalg.qr(basis.mT @ components).Q
    if earlier.moments.means is None:  # It was fitted to covariance matrices alone.
        means = moments.centres()

    is_nested = earlier.family._is_normal and family.contains_normal
    if is_nested or is_same_family(earlier.family, family):
        shape_parameters = shown.shape_parameters[order].to(like)
    else:
        shape_parameters = family.starting_shapes(torch.zeros_like(like), moments.d)

    if model.is_mixture:
        shares = earlier.moments.weights / earlier.moments.weights.sum()
        if model.noise:
            left = (
                float(earlier.estimate.proportions().sum()) if earlier.noise else 1 - STARTING_SHARE
            )
            shares = left * shares
        log_proportions = shares[order].to(like).log().unsqueeze(-1)
    else:
        log_proportions = like.new_empty(moments.k, 0)
    estimate = Estimate(means, components, log_eigenvalues, shape_parameters, log_proportions)
    return earlier._replace(estimate=estimate)


def _check_same_groups_and_columns(
    start: CPCResult, groups: tuple[Hashable, ...], moments: Moments
) -> None:
    """Their order may differ. Names are compared only if both sides have them."""
    earlier = start._fitted.moments
    is_same = (
        set(start.groups) == set(groups)
        and earlier.d == moments.d
        and earlier.n_columns == moments.n_columns
    )
    if earlier.names and moments.names:
        is_same = is_same and set(earlier.names) == set(moments.names)
    if not is_same:
        raise ValueError(
            f"start has groups {listed(start.groups)} and columns {listed(start.columns)}, but "
            f"the data have {listed(groups)} and {listed(moments.columns)}. Start from a fit to "
            "the same groups and columns, with the same rank."
        )
