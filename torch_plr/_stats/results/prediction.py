"""Apply a fit to rows, in chunks, and draw new ones."""

import reprlib
from collections.abc import Callable, Hashable
from numbers import Integral
from typing import Any, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import times, transposed_times
from torch_plr._stats.data.inputs import check_width, read_inputs
from torch_plr._stats.data.measurements import chunks, is_frame
from torch_plr._stats.data.pairing import paired
from torch_plr._stats.data.rows import Piece, Rows
from torch_plr._stats.models import likelihood
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import draw_directions
from torch_plr._stats.models.noise import NO_GAPS, NOISE_LABEL, noise_levels, with_noise
from torch_plr._stats.models.radial import draw_distances, upper_tails
from torch_plr._stats.models.whitening import complete
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import seeded
from torch_plr._stats.warning import listed

# From a piece of m rows and an estimate of k groups, values that are (k, m) or (k, d, m).
_ByGroup = Callable[[Piece, Estimate], Tensor]


def scores(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    """Compute Q'(x - mean) for each row, with any gaps at their conditional means.

    With `groups`, the components Q and the mean are those of the row's group. Without, they are
    the shared components and the pooled mean.
    """
    estimate = fitted.on_columns
    if groups is not None:
        return by_group(fitted, *read_rows(fitted, x, groups), _scores)
    n_common = fitted.structure.n_common(fitted.moments.d) if fitted.moments.k > 1 else None
    if n_common == 0:
        raise ValueError("This fit shares no components. Pass the groups of the rows as well.")
    rows = filled(fitted, *read_rows(fitted, x, None))
    centre = fitted.moments.pool(estimate.means)
    shared = estimate.group_components()[0, :, :n_common]
    parts = [rows[chunk] for chunk in chunks(len(rows), rows.shape[1], rows.device)] or [rows]
    return torch.cat([transposed_times(shared, (part - centre).mT).mT for part in parts])


def squared_distances(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    rows, index = read_rows(fitted, x, groups)
    return by_group(fitted, rows, index, lambda *both: likelihood.squared_distances(*both)[0])


def tail_probabilities(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    def tails(piece: Piece, estimate: Estimate) -> Tensor:
        d, (y, _) = fitted.moments.d, likelihood.squared_distances(piece, estimate)
        p = d if piece.gaps is None else d - len(piece.gaps)
        return upper_tails(fitted.family, estimate.shape_parameters, d, p, y)

    if fitted.estimate.is_mixture:
        rows, index, _ = read_clustered(fitted, x, groups)
        return by_group(fitted, rows, index, tails)
    return by_group(fitted, *read_rows(fitted, x, groups), tails)


def log_density(fitted: Fitted, x: Any, groups: Any) -> Tensor:
    return _log_densities(fitted, *read_rows(fitted, x, groups))


def log_joint(fitted: Fitted, x: Any, priors: Any = None) -> Tensor:
    """Return log(prior x density) of each row in each group, (n, k), after any noise, (n, 1)."""
    rows, _ = read_rows(fitted, x, None)
    if fitted.noise and rows.isnan().any():
        raise ValueError(NO_GAPS)
    weights = read_priors(fitted, priors)
    logs = (weights / weights.sum()).log()
    if fitted.estimate.is_mixture:  # The groups share out what noise leaves.
        own = fitted.estimate.log_proportions[:, 0]
        logs = own if priors is None else logs + own.logsumexp(0)
    joint = _log_densities(fitted, rows, None) + logs
    return with_noise(joint.mT, None, noise_levels(fitted.noise, logs)).mT


def labels_of(fitted: Fitted, codes: Tensor) -> np.ndarray:
    """Name groups, and -1 for noise, in an array of integers or else of unconverted objects."""
    names = (*fitted.moments.groups, NOISE_LABEL)
    are_integers = all(type(name) is int for name in names)
    table = np.array(names) if are_integers else np.fromiter(names, dtype=object, count=len(names))
    return table[codes.cpu().numpy()]


def read_clustered(fitted: Fitted, x: Any, groups: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Read rows of a mixture. Return them, their given or likeliest groups, and which are noise.

    Any row may lack a label, and a row of noise also gets the group that is likeliest.
    """
    rows, index = read_rows(fitted, x, groups, labels_may_be_missing=True, allows_noise=True)
    k = fitted.moments.k
    joint = _log_densities(fitted, rows, None) + fitted.estimate.log_proportions.mT
    best, likeliest = joint.max(-1)
    index = torch.full_like(likeliest, -1) if index is None else index
    is_noise = index == k
    if (level := noise_levels(fitted.noise, fitted.estimate.log_proportions[:, 0])) is not None:
        is_noise |= (index < 0) & (best <= level) & ~rows.isnan().any(1)
    return rows, index.where((index >= 0) & (index < k), likeliest), is_noise


def filled(fitted: Fitted, rows: Tensor, index: Tensor | None) -> Tensor:
    """Put conditional means in the gaps of `rows` (n, d), which are left as they are.

    For a row with the missing part m and the observed part o, that is
    mean_m + S_mo S_oo^-1 (x_o - mean_o) in a group with the scale matrix S. `index` holds each
    row's group, or -1 to average over the groups by their posterior probabilities.
    """
    incomplete = rows.isnan().any(1).nonzero()[:, 0]
    if not len(incomplete):
        return rows
    rows, (k, d) = rows.to(torch.float64, copy=True), fitted.on_columns.means.shape
    # `by_group` cuts each chunk again to suit the cache, so here it may be 16 times as large.
    for chunk in chunks(len(incomplete), k * d // 16 + 1, rows.device):
        some = incomplete[chunk]
        part, known = rows[some], None if index is None else index[some]
        if known is not None and (known >= 0).all():
            means = by_group(fitted, part, known, _completed)
        elif fitted.noise:
            raise ValueError(NO_GAPS)
        else:
            joint = _log_densities(fitted, part, None) + fitted.moments.weights.log()
            shares = likelihood.posterior(joint.mT, known)[1].mT
            means = (shares.unsqueeze(-1) * by_group(fitted, part, None, _completed)).sum(1)
        rows[some] = torch.where(part.isnan(), means, part)
    return rows


def _log_densities(fitted: Fitted, rows: Tensor, index: Tensor | None) -> Tensor:
    return by_group(
        fitted, rows, index, lambda piece, own: likelihood.log_densities(piece, fitted.family, own)
    )


def _centred(piece: Piece, estimate: Estimate) -> Tensor:
    """Subtract each group's mean, giving (k, d, m), with gaps at their conditional means."""
    if piece.gaps is None:
        return piece.values - estimate.means.unsqueeze(-1)
    return complete(piece.values, piece.gaps, estimate.means, estimate.whiteners()).centred


def _completed(piece: Piece, estimate: Estimate) -> Tensor:
    return _centred(piece, estimate) + estimate.means.unsqueeze(-1)


def _scores(piece: Piece, estimate: Estimate) -> Tensor:
    return transposed_times(estimate.components, _centred(piece, estimate))


def read_priors(fitted: Fitted, priors: Any) -> Tensor:
    """Return a weight for each group, (k,), in the fit's order. They need not add up to 1."""
    moments = fitted.moments
    if priors is None:
        return moments.weights
    values = paired(priors, moments.groups, "priors")
    if len(values) == moments.k and all(isinstance(value, SupportsFloat) for value in values):
        weights = moments.weights.new_tensor([float(value) for value in values])
        if (weights >= 0).all() and 0 < weights.sum() < torch.inf:
            return weights
    raise ValueError(
        f"Expected priors to hold a weight of at least 0 for each of {listed(moments.groups)}, "
        f"not all 0. Got {listed(values)}."
    )


def draw(fitted: Fitted, sizes: Any, seed: int | None) -> tuple[Tensor, list[Hashable]]:
    """Draw rows as mean + sqrt(y) R u, group by group, and return them with their labels.

    R R' is the scale matrix, u a uniform direction and y a squared distance from the family.
    """
    _require_means(fitted)
    moments, estimate = fitted.moments, fitted.on_columns
    if sizes is None:
        sizes = tuple(map(round, moments.sizes))
    counts = paired(sizes, moments.groups, "numbers of rows")
    if not (hasattr(sizes, "__iter__") or is_frame(sizes)) or getattr(sizes, "ndim", 1) == 0:
        counts *= moments.k
    if len(counts) != moments.k or not all(isinstance(n, Integral) and int(n) >= 0 for n in counts):
        raise ValueError(
            f"Expected a number of rows, or one for each of {listed(moments.groups)}. Got "
            f"{reprlib.repr(sizes)}."
        )
    roots, shape_parameters, rows = estimate.roots(), estimate.shape_parameters.cpu(), []
    with seeded(seed):
        for group, n in enumerate(counts):
            y = draw_distances(fitted.family, shape_parameters[group], moments.d, int(n))
            whitened = draw_directions(y, moments.d).to(roots)
            rows.append(times(roots[group], whitened.mT).mT + estimate.means[group])
    labels = [group for group, n in zip(moments.groups, counts, strict=True) for _ in range(n)]
    return torch.cat(rows), labels


def by_group(fitted: Fitted, rows: Tensor, index: Tensor | None, function: _ByGroup) -> Tensor:
    """Apply `function` to each of the `rows` (n, d) in the group that `index` gives it.

    The result is (n, ...). Without an `index` it is (n, k, ...), for every group.
    """
    estimate = fitted.on_columns
    if index is None:
        return _over_rows(rows, estimate, function)
    order = index.argsort(stable=True)
    members = order.split(index.bincount(minlength=fitted.moments.k).tolist())
    found = [
        _over_rows(rows[each], estimate.of_groups(slice(group, group + 1)), function)[:, 0]
        for group, each in enumerate(members)
    ]
    return torch.cat(found)[order.argsort()]


def _over_rows(values: Tensor, estimate: Estimate, function: _ByGroup) -> Tensor:
    """Apply `function` to `values` (n, d), a piece at a time, giving (n, k, ...)."""
    rows = Rows(values.mT).with_gaps_found()
    pieces = list(rows.pieces(estimate.means.numel())) or [Piece(rows.values.double())]
    return rows.in_given_order(
        torch.cat([function(piece, estimate).movedim(-1, 0) for piece in pieces])
    )


def read_rows(
    fitted: Fitted,
    x: Any,
    groups: Any,
    needs_groups: bool = False,
    labels_may_be_missing: bool = False,
    missing: str | None = None,
    allows_noise: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Read `x` as rows (n, d) in the fit's columns, with the index of each one's group, (n,).

    The index is -1 for a missing label, and k for that of noise if the caller `allows_noise`. It is
    None without `groups`, unless the caller `needs_groups`, which only a fit of one group can then
    supply. By default the rows may have gaps unless the fit refused those.
    """
    _require_means(fitted)
    moments = fitted.moments
    if needs_groups and groups is None and moments.k > 1:
        raise ValueError("This fit has several groups. Pass the group of each row.")
    measurements, labels = read_inputs(x, groups, moments.names, labels_may_be_missing)
    check_width(measurements.n_columns, moments.n_columns)
    device = moments.weights.device
    rows = measurements.copy(device=device, missing=missing or moments.gaps.missing)
    if moments.subspace is not None and rows.isnan().any():
        raise ValueError(
            "A fit with rank= cannot place rows with missing values. Drop those rows, or leave the "
            "redundant columns out of the fit."
        )
    if groups is not None:
        if fitted.noise and not allows_noise and NOISE_LABEL in labels.distinct:
            raise ValueError(
                "Rows with the label -1 are noise, and so in no group. Leave them out, or pass no "
                "groups."
            )
        known = (*moments.groups, NOISE_LABEL) if fitted.noise else moments.groups
        return rows, torch.from_numpy(labels.indices(known)).to(device)
    if needs_groups:
        return rows, torch.zeros(len(rows), dtype=torch.long, device=device)
    return rows, None


def _require_means(fitted: Fitted) -> None:
    if fitted.moments.means is None:
        raise ValueError(
            "A fit from covariance matrices has no means, so it cannot place rows. Use fit on the "
            "rows, or multiply centred rows by result.components."
        )
