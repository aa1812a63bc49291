"""Turn what the search found into a result: order the groups, and assign the rows."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.mixtures.data import MixtureData, Rows
from torch_plr._stats.mixtures.likelihood import Mixed, posterior, proportions
from torch_plr._stats.mixtures.result import Clustering, MixtureResult, with_proportions
from torch_plr._stats.mixtures.search import Found, Model, Tally
from torch_plr._stats.models.estimate import Estimate, as_batch, in_standard_form
from torch_plr._stats.models.family import Family
from torch_plr._stats.search.fitted import Fitted


def moments_for(data: MixtureData, k: int) -> Moments:
    """Those of all the rows, for each of k groups."""
    overall, subspace = data.overall, data.overall.subspace
    return replace(
        overall,
        groups=data.groups(k),
        sizes=overall.sizes * k,
        weights=overall.weights.expand(k),
        means=overall.centres().expand(k, -1),
        covariances=overall.covariances.expand(k, -1, -1),
        subspace=subspace and subspace._replace(offsets=subspace.offsets.repeat(k, 1)),
    )


def assembled(data: MixtureData, model: Model, found: Found, shrinkage: float) -> MixtureResult:
    """Collective."""
    estimate, n_labels, k = found.outcome.estimate, len(data.labels), model.k
    by_size = estimate.shapes[n_labels:, -1].argsort(descending=True, stable=True) + n_labels
    order = [*range(n_labels), *by_size.tolist()]
    estimate = Estimate(*(part[:, order] for part in as_batch([estimate]))).member(
        0, model.structure
    )
    family = Mixed(model.family)
    codes, doubt = _assigned(data.rows, family, estimate)
    report = torch.cat([codes.bincount(minlength=k).to(doubt), doubt.view(1)])
    *sizes, total_doubt = data.ranks.sum(lambda: report).tolist()
    moments = replace(
        moments_for(data, k),
        sizes=tuple(map(round, sizes)),
        weights=data.n_rows * proportions(estimate.shapes),
        means=estimate.means,
        covariances=estimate.scale_matrices(),
    )
    outcome = found.outcome._replace(estimate=in_standard_form(estimate, model.structure, moments))
    fitted = Fitted(moments, family, model.structure, shrinkage, outcome)
    return MixtureResult(
        fitted, Clustering(codes, total_doubt, found.tally), (data.rows, data.ranks)
    )


def from_labelled(data: MixtureData, fitted: Fitted) -> MixtureResult:
    """The mixture that a fit with every row labelled amounts to."""
    weights, outcome = fitted.moments.weights, fitted.outcome
    logs = (weights / weights.sum()).log()
    of_labels = float(weights @ logs)
    outcome = outcome._replace(
        log_likelihood=outcome.log_likelihood + of_labels,
        start_log_likelihoods=tuple(end + of_labels for end in outcome.start_log_likelihoods),
    )
    tally = Tally(len(outcome.start_log_likelihoods), 0)
    codes: Any = data.rows.known
    mixture = with_proportions(fitted._replace(outcome=outcome), logs)
    return MixtureResult(mixture, Clustering(codes, 0.0, tally), (data.rows, data.ranks))


def _assigned(rows: Rows, family: Family, estimate: Estimate) -> tuple[Tensor, Tensor]:
    (k, d), whiteners = estimate.means.shape, estimate.whiteners().mT
    offsets = estimate.shapes[:, -1:] - estimate.log_eigenvalues.sum(-1, keepdim=True) / 2
    shifts = whiteners @ (estimate.means - rows.centre).unsqueeze(-1)
    codes, doubt = [offsets.new_empty(0, dtype=torch.long)], offsets.new_zeros(())
    for x, known in rows.pieces(k * d):
        y = (whiteners @ x).sub_(shifts).square_().sum(-2)
        joint = family.stacked_log_density(y, d, estimate.shapes.unsqueeze(-2)) + offsets
        best, code = posterior(joint, known)[1].max(0)
        codes.append(code)
        doubt -= best.log().sum()
    return torch.cat(codes), doubt
