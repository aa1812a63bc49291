"""Turn the fit of a mixture into a result: order the groups, and assign the rows."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import describe_unseen, seen_together
from torch_plr._stats.data.diagonal import is_diagonal
from torch_plr._stats.data.rows import Rows, weighted_sum
from torch_plr._stats.data.sample import Sample, whole_if_possible
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.em import Tally
from torch_plr._stats.models.estimate import Estimate, in_standard_form
from torch_plr._stats.models.likelihood import log_densities, posterior, with_labels
from torch_plr._stats.models.noise import noise_levels, with_noise
from torch_plr._stats.models.requirements import pairs_needed
from torch_plr._stats.results.mixture import Clustering, MixtureResult
from torch_plr._stats.search.fitted import Fitted


def assembled(data: MixtureData, fitted: Fitted, tally: Tally) -> MixtureResult:
    """Order the groups, assign each row to its most probable one, and build the result.

    Labelled groups come first, and the others by decreasing proportion. All processes must call
    this together.
    """
    sample, estimate, n_labels = data.sample, fitted.estimate, len(data.labels)
    k, (rows,) = len(estimate.means), sample.blocks
    by_size = estimate.proportions()[n_labels:].argsort(descending=True, stable=True) + n_labels
    estimate = estimate.of_groups([*range(n_labels), *by_size.tolist()])
    codes, entropy, pair_weights = _assigned(rows, fitted, estimate, not sample.is_complete)
    sizes = entropy.new_zeros(1 + k).index_add_(
        0, codes + 1, entropy.new_ones(len(codes)) if rows.weights is None else rows.weights
    )
    n_noise, *totals, total_entropy = sample.processes.sum(
        lambda: torch.cat([sizes, entropy.view(1)])
    ).tolist()
    moments = replace(
        data.moments_for(k),
        sizes=tuple(map(whole_if_possible, totals)),
        weights=sample.moments.weights * estimate.proportions(),
        means=estimate.means,
        covariances=estimate.scale_matrices(),
    )
    fitted = fitted._replace(
        moments=moments,
        estimate=in_standard_form(estimate, fitted.structure, moments),
        notes=(*fitted.notes, *sample.notes),
    )
    if not sample.is_complete:
        fitted = _with_warning_of_unseen(fitted, sample, pair_weights)
    if sample.idle is not None and rows.positions is not None:  # Rows of no weight get labels too.
        others, _, _ = _assigned(sample.idle, fitted, estimate, counts_pairs=False)
        positions = torch.cat([rows.positions, torch.as_tensor(sample.idle.positions)])
        codes = torch.cat([codes, others])[positions.argsort()]
    else:
        codes = rows.in_given_order(codes)
    n_collapsed = min(tally.n_starts, tally.n_collapsed)
    clustering = Clustering(codes, total_entropy, tally.n_starts, n_collapsed, n_noise)
    return MixtureResult(fitted, clustering, sample)


def with_shares(fitted: Fitted) -> Fitted:
    """Turn a fit with every row labelled into a mixture, with the groups' shares as proportions."""
    weights = fitted.moments.weights
    logs = (weights / weights.sum()).log()
    of_labels = float(weights @ logs)
    return fitted._replace(
        estimate=fitted.estimate._replace(log_proportions=logs.unsqueeze(-1)),
        log_likelihood=fitted.log_likelihood + of_labels,
        start_log_likelihoods=tuple(end + of_labels for end in fitted.start_log_likelihoods),
    )


def _assigned(
    rows: Rows, fitted: Fitted, estimate: Estimate, counts_pairs: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's most probable group, (n,), the entropy of those labels, and `pair_weights`.

    Noise is group -1. If it `counts_pairs`, `pair_weights` is each group's weight of rows in which
    two variables were both seen: (k, d, d), or only the diagonals under a diagonal structure.
    """
    codes, entropy = [estimate.means.new_empty(0, dtype=torch.long)], estimate.means.new_zeros(())
    pair_weights = torch.zeros_like(estimate.group_components())
    levels = noise_levels(fitted.noise, estimate.log_proportions[:, 0])
    for piece in rows.pieces(estimate.means.numel()):
        joint = log_densities(piece, fitted.family, estimate) + estimate.log_proportions
        joint = with_noise(with_labels(joint, piece.known), piece.known, levels)
        responsibilities = posterior(joint, None)[1]
        best, code = responsibilities.max(0)
        codes.append(code - 1 if fitted.noise else code)
        entropy -= weighted_sum(best.log(), piece.weights)
        if counts_pairs:
            weights = (
                responsibilities if piece.weights is None else responsibilities * piece.weights
            )
            pair_weights += seen_together(piece, weights, is_diagonal(pair_weights))
    return torch.cat(codes), entropy, pair_weights


def _with_warning_of_unseen(fitted: Fitted, sample: Sample, pair_weights: Tensor) -> Fitted:
    """Add a warning if gaps leave a group less than half a row for a variance or covariance."""
    moments = fitted.moments
    half_a_row = 0.5 * min(1.0, sample.moments.sizes[0] / sample.counts[0])
    counts, needed = sample.processes.sum(lambda: pair_weights), pairs_needed(fitted.structure)
    fault = describe_unseen(counts, moments.groups, moments.columns, needed, half_a_row)
    if not fault:
        return fitted
    return fitted._replace(warnings=(*fitted.warnings, f"{fault} That estimate is arbitrary."))
