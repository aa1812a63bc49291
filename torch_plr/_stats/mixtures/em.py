"""EM for a batch of normal mixtures, which brings starts near to their maxima."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.mixtures.data import Rows
from torch_plr._stats.mixtures.degeneracy import is_collapsed
from torch_plr._stats.mixtures.likelihood import posterior
from torch_plr._stats.models.estimate import Estimate, eigenvectors
from torch_plr._stats.models.family import normal_log_density
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget
from torch_plr._stats.optimize.rotations import Rotations, normal_spectra, tied_matrices

# Up to here the products of all pairs of columns are kept, and each step is one matrix product.
_MOST_COLUMNS_FOR_PRODUCTS = 32
_LEAST_GAIN = 2e-3


class Runs(NamedTuple):
    """The parameters after a step, and what follows from them. A collapsed run has infinite loss.

    `covariances` are those of the groups' rows, before the structure is imposed.
    """

    loss: Tensor
    members: Tensor
    counts: Tensor
    means: Tensor
    covariances: Tensor
    axes: Tensor

    def select(self, which: Tensor) -> "Runs":
        return Runs(*(part[which] for part in self))


class EM:
    def __init__(
        self, rows: Rows, shrinkage: float, on_evaluations: Callable[[int], object]
    ) -> None:
        self.x, self.known = rows.block - rows.centre.unsqueeze(-1), rows.known
        self._centre, self._share, self._on_evaluations = rows.centre, shrinkage, on_evaluations
        self.target, (d, n) = 0.0, self.x.shape
        self.overall = self.x @ self.x.mT / n
        self._identity = torch.eye(d).to(self.x)
        self._products = None
        if d <= _MOST_COLUMNS_FOR_PRODUCTS:
            self._products = (self.x.unsqueeze(1) * self.x).flatten(0, 1)

    def begin(self, structure: Structure, members: Tensor) -> Runs:
        return self._step(structure, members, None)

    def proceed(self, structure: Structure, runs: Runs, steps: int) -> Runs:
        """Each run stops once it gains little or collapses."""
        ends, going = Runs(*(part.clone() for part in runs)), runs.loss.isfinite().nonzero()[:, 0]
        runs = runs.select(going)
        for step in range(steps if len(going) else 0):
            before, runs = runs.loss, self._step(structure, runs.members, runs.axes)
            goes_on = (before - runs.loss > _LEAST_GAIN) & (step < steps - 1)
            if not goes_on.all():
                for ended, part in zip(ends, runs, strict=True):
                    ended[going] = part
                kept = goes_on.nonzero()[:, 0]
                going, runs = going[kept], runs.select(kept)
                if not len(going):
                    break
        return ends

    def estimates(self, structure: Structure, runs: Runs) -> Estimate:
        """Their shapes are the log-proportions alone."""
        components, logs = normal_spectra(structure, runs.covariances, runs.counts, runs.axes)
        log_proportions = (runs.counts / self.x.shape[1]).log().unsqueeze(-1)
        return Estimate(runs.means + self._centre, components, logs, log_proportions)

    def log_joint(self, estimate: Estimate) -> Tensor:
        """(k, rows): as if the groups of one estimate were normal."""
        y = self._distances(estimate.means - self._centre, estimate.whiteners())
        return (estimate.shapes[:, -1] - estimate.log_eigenvalues.sum(-1) / 2).unsqueeze(-1) - y / 2

    def _step(self, structure: Structure, members: Tensor, axes: Tensor | None) -> Runs:
        self._on_evaluations(len(members))
        (d, n), share = self.x.shape, self._share
        counts = members.sum(-1).clamp_min(1e-9)
        means = members @ self.x.mT / counts.unsqueeze(-1)
        if self._products is None:
            squares = torch.stack([(self.x * each.unsqueeze(-2)) @ self.x.mT for each in members])
        else:
            squares = (members @ self._products.mT).unflatten(-1, (d, d))
        covariances = squares / counts[..., None, None] - means.unsqueeze(-1) * means.unsqueeze(-2)
        if share:
            covariances = covariances.lerp(self.target * self._identity, share)
        whiteners, log_dets, axes = self._maximise(structure, covariances, counts, axes)

        y = self._distances(means, whiteners)
        offsets = (counts / n).log() + normal_log_density(log_dets, d)
        if share:
            offsets -= share * self.target * whiteners.square().sum((-2, -1)) / 2
        log_densities, members = posterior(
            y.mul_((share - 1) / 2).add_(offsets.unsqueeze(-1)), self.known
        )
        loss = -log_densities.sum(-1)
        pooled = (covariances * (counts / n)[..., None, None]).sum(1)
        is_lost = is_collapsed(structure, n, counts, whiteners, pooled, self.overall, share > 0)
        loss.masked_fill_(is_lost | ~loss.isfinite(), math.inf)
        return Runs(loss, members, counts, means, covariances, axes)

    def _maximise(
        self, structure: Structure, covariances: Tensor, counts: Tensor, axes: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Whiteners, log-determinants and shared axes that are the best, or at least better."""
        size, k, d = covariances.shape[:3]
        if structure.has_local_maxima:
            budget = Budget(0.05, 2)
            if axes is None:  # By turns from the pooled eigenvectors and from each group's.
                pooled = (covariances * counts[..., None, None]).sum(1, keepdim=True)
                runs = torch.arange(size, device=counts.device)
                sources = torch.cat([pooled, pooled, covariances], 1)[runs, runs % (k + 2)]
                axes, budget = eigenvectors(sources), Budget(0.05, 10)
            (axes,) = Rotations(covariances, counts).solve(axes, budget).state
            variances = (axes.unsqueeze(1) * (covariances @ axes.unsqueeze(1))).sum(-2)
            return (
                axes.unsqueeze(1) * variances.rsqrt().unsqueeze(-2),
                variances.log().sum(-1),
                axes,
            )
        ratios = torch.ones_like(counts)
        if structure.ties_shape:
            shared, ratios = tied_matrices(structure, covariances, counts, most=3)
            covariances = shared.unsqueeze(1)
        factors, failures = torch.linalg.cholesky_ex(covariances)
        whiteners = torch.linalg.solve_triangular(factors, self._identity, upper=False).mT
        log_dets = 2 * factors.diagonal(0, -2, -1).log().sum(-1).masked_fill(
            failures != 0, math.nan
        )
        unused = self._identity.expand(size, d, d)
        return whiteners * ratios.rsqrt()[..., None, None], log_dets + d * ratios.log(), unused

    def _distances(self, means: Tensor, whiteners: Tensor) -> Tensor:
        if self._products is None:
            pairs = zip(whiteners.mT, means.unsqueeze(-1), strict=True)
            return torch.stack([(each @ (self.x - mean)).square_().sum(-2) for each, mean in pairs])
        precisions = whiteners @ whiteners.mT
        pulls = (precisions @ means.unsqueeze(-1)).squeeze(-1)
        y = (precisions.flatten(-2) @ self._products).sub_(pulls @ self.x, alpha=2)
        return y.add_((pulls * means).sum(-1, keepdim=True))
