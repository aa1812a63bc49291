"""Apply a fit to rows, in chunks, and draw new ones."""

from collections.abc import Callable, Hashable
from numbers import Integral
from typing import Any, SupportsFloat

import torch
from torch import Tensor

from torch_plr._stats.data.inputs import check_width, read_inputs
from torch_plr._stats.data.measurements import chunks, is_frame
from torch_plr._stats.data.pairing import paired
from torch_plr._stats.models.family import draw_directions
from torch_plr._stats.models.radial import draw_distances
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import seeded

# From a group's index and rows less its mean, one line of output a row.
_PerGroup = Callable[[int, Tensor], Tensor]


def scores(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    components = fitted.shown.group_components()
    if groups is not None:
        return _apply(fitted, x, groups, lambda group, centred: centred @ components[group])
    n_common = fitted.structure.n_common(fitted.moments.d) if len(components) > 1 else None
    if n_common == 0:
        raise ValueError("This fit shares no components. Pass the groups of the rows as well.")
    rows, _ = read_rows(fitted, x, None)
    centre, shared = fitted.moments.pool(fitted.shown.means), components[0, :, :n_common]
    return torch.cat([(part - centre) @ shared for part in _pieces(rows)])


def squared_distances(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    return _apply(fitted, x, groups, _squared_distance(fitted))


def log_density(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    estimate, squared_distance = fitted.shown, _squared_distance(fitted)

    def density(group: int, centred: Tensor) -> Tensor:
        y = squared_distance(group, centred)
        radial = fitted.family.stacked_log_density(y, fitted.moments.d, estimate.shapes[group])
        return radial - estimate.log_eigenvalues[group].sum() / 2

    return _apply(fitted, x, groups, density)


def read_priors(fitted: Fitted, priors: Any) -> Tensor:
    moments = fitted.moments
    if priors is None:
        return moments.weights
    values = paired(priors, moments.groups, "priors")
    if len(values) == moments.k and all(isinstance(value, SupportsFloat) for value in values):
        weights = moments.weights.new_tensor([float(value) for value in values])
        if (weights >= 0).all() and 0 < weights.sum() < torch.inf:
            return weights
    raise ValueError(
        f"Expected priors to hold a weight of at least 0 for each of {list(moments.groups)}, not "
        f"all 0. Got {priors!r}."
    )


def draw(fitted: Fitted, sizes: Any, seed: int | None) -> tuple[Tensor, list[Hashable]]:
    _require_means(fitted)
    moments, estimate = fitted.moments, fitted.shown
    if sizes is None:
        sizes = moments.sizes
    counts = paired(sizes, moments.groups, "numbers of rows")
    if not (hasattr(sizes, "__iter__") or is_frame(sizes)) or getattr(sizes, "ndim", 1) == 0:
        counts *= moments.k
    if len(counts) != moments.k or not all(isinstance(n, Integral) and int(n) >= 0 for n in counts):
        raise ValueError(
            f"Expected a number of rows, or one for each of {list(moments.groups)}. Got {sizes!r}."
        )
    roots = estimate.roots()
    with seeded(seed):
        spherical = [
            draw_directions(draw_distances(fitted.family, shape, moments.d, int(n)), moments.d)
            for shape, n in zip(estimate.shapes.cpu(), counts, strict=True)
        ]
    rows = [z.to(r) @ r.mT + m for z, r, m in zip(spherical, roots, estimate.means, strict=True)]
    labels = [group for group, n in zip(moments.groups, counts, strict=True) for _ in range(n)]
    return torch.cat(rows), labels


def _squared_distance(fitted: Fitted) -> _PerGroup:
    whiteners = fitted.shown.whiteners()
    return lambda group, centred: (centred @ whiteners[group]).square().sum(-1)


def _apply(fitted: Fitted, x: Any, groups: Any, function: _PerGroup) -> Tensor:
    """For each row's own group or, without `groups`, for all groups along a second dimension."""
    rows, index = read_rows(fitted, x, groups)
    means = fitted.shown.means
    if groups is None:
        return torch.cat(
            [
                torch.stack([function(group, part - mean) for group, mean in enumerate(means)], 1)
                for part in _pieces(rows)
            ]
        )
    result = means.new_empty(len(rows), *function(0, means).shape[1:])
    for group, mean in enumerate(means):
        members = (index == group).nonzero().flatten()
        for chunk in chunks(len(members), rows.shape[1], rows.device):
            result[members[chunk]] = function(group, rows[members[chunk]] - mean)
    return result


def _pieces(rows: Tensor) -> list[Tensor]:
    return [rows[chunk] for chunk in chunks(len(rows), rows.shape[1], rows.device)] or [rows]


def read_rows(
    fitted: Fitted, x: Any, groups: Any, needs_groups: bool = False
) -> tuple[Tensor, Tensor]:
    """The rows, with the fit's columns, and the index of each one's group."""
    _require_means(fitted)
    moments = fitted.moments
    if needs_groups and groups is None and moments.k > 1:
        raise ValueError("This fit has several groups. Pass the group of each row.")
    measurements, labels = read_inputs(x, groups, moments.names)
    check_width(measurements.n_columns, moments.n_columns)
    index = labels.codes if groups is None else labels.indices(moments.groups)
    device = moments.weights.device
    return measurements.copy(device=device), torch.from_numpy(index).to(device)


def _require_means(fitted: Fitted) -> None:
    if fitted.moments.means is None:
        raise ValueError(
            "A fit from covariance matrices has no means, so it cannot place rows. Use fit on the "
            "rows, or multiply centred rows by result.components."
        )
