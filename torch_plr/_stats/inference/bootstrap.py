"""The bootstrap distribution of a fit's estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference import draws
from torch_plr._stats.inference.refits import copies, estimates_of, failed_resamples, refit
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.optimize.problem import select
from torch_plr._stats.search.fitted import SHRINKAGE_REASON, Fitted
from torch_plr._stats.seeding import seeded
from torch_plr._stats.warning import warn

# With fewer rows a variable, the repeated rows of a resample leave its matrix nearly singular.
_ROWS_TO_REPLACE = 10


class Intervals(NamedTuple):
    """Each has the shape of its estimate, after a first dimension that holds lower and upper."""

    components: Tensor
    eigenvalues: Tensor
    means: Tensor | None
    shape_parameters: dict[str, Tensor]

    @property
    def beta(self) -> Tensor | None:
        return self.shape_parameters.get("beta")


class Bootstrap:
    """Draws of `components`, `eigenvalues`, `means`, `shape_parameters` and `beta`.

    Each has the shape of its estimate after a first dimension of resamples, and its components in
    the estimate's order and sign. `method` says how the data sets were drawn.
    """

    def __init__(self, fitted: Fitted, batch: Estimate, method: str) -> None:
        moments, shown = fitted.moments, batch.on_columns(fitted.moments)
        if fitted.structure.is_diagonal:  # These do not vary, so one matrix serves all draws.
            shown = shown._replace(
                components=fitted.shown.components.expand(*shown.means.shape[:2], -1, -1)
            )
        self._family, self._d, self.method = fitted.family, moments.d, method
        self._batch, self._logs = shown, fitted.estimate.log_eigenvalues
        is_shared = fitted.estimate.components.ndim == 2
        self.components = shown.components[:, 0] if is_shared else shown.components
        self.eigenvalues = shown.log_eigenvalues.exp()
        self.means = None if moments.means is None else shown.means
        self.shape_parameters = self._family.named_shapes(shown.shape_parameters, self._d)
        self.beta = self.shape_parameters.get("beta")

    def interval(self, level: float = 0.95) -> Intervals:
        """Percentile intervals, as in ``lower, upper = bootstrap.interval().eigenvalues``.

        Those of eigenvalues are reflected about the estimate on the log scale, which takes their
        bias off where percentiles would double it.
        """
        if not 0 < level < 1:
            raise ValueError(f"Expected a level between 0 and 1. Got {level!r}.")
        count = len(self.eigenvalues)
        rank = min(max(0, round((count + 1) * (1 - level) / 2) - 1), (count - 1) // 2)

        def ends(values: Tensor) -> Tensor:
            return values.sort(0).values[[rank, count - 1 - rank]]

        return Intervals(
            ends(self.components),
            (2 * self._logs - ends(self._batch.log_eigenvalues)).flip(0).exp(),
            None if self.means is None else ends(self.means),
            {name: ends(values) for name, values in self.shape_parameters.items()},
        )

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.eigenvalues)} resamples, by {self.method}"


def bootstrap(fitted: Fitted, sample: Sample | None, resamples: int, seed: int | None) -> Bootstrap:
    draws.check_resamples(resamples)
    if fitted.shrinkage or fitted.trouble is not None:
        reason = SHRINKAGE_REASON if fitted.shrinkage else "it did not converge; use start=result"
        raise ValueError(f"Cannot bootstrap this fit: {reason}.")
    moments, family, estimate = fitted.moments, fitted.family, fitted.estimate
    found = []
    with seeded(seed):
        if sample is None or not sample.processes.is_alone:
            scheme = draws.parametric(moments, family, estimate, needs_rows=False)
        elif min(moments.sizes) >= _ROWS_TO_REPLACE * moments.d:
            scheme = draws.with_replacement(sample)
        else:
            scheme = draws.redirected(draws.unweighted(sample), family, estimate, replaces=True)
        for batch in scheme.batches(resamples):
            start = copies(estimate, len(batch.means))
            refits = refit(family, fitted.structure, batch, start)
            found.append(
                select(estimates_of(refits, fitted.structure, batch), refits.loss.isfinite())
            )
    whole = Estimate(*map(torch.cat, zip(*found, strict=True)))
    if n_failed := resamples - len(whole.means):
        cause = failed_resamples(n_failed, resamples)
        if n_failed == resamples:
            raise ValueError(f"{cause}. Use standard_errors().")
        warn(f"{cause}. They are left out, so intervals may be too narrow.")
    return Bootstrap(fitted, _aligned(whole, fitted), scheme.method)


def _aligned(batch: Estimate, fitted: Fitted) -> Estimate:
    """Pair each component with one of the estimate's, the nearest pairs first."""
    if fitted.structure.is_diagonal:
        return batch
    d, target = fitted.moments.d, fitted.estimate.group_components()
    is_shared = torch.arange(d, device=target.device) < fitted.structure.n_common(d)
    nearness = (target.mT @ batch.components).abs()
    nearness.masked_fill_(is_shared.unsqueeze(-1) != is_shared, -1)
    order = torch.zeros_like(batch.log_eigenvalues, dtype=torch.long)
    for _ in range(d):
        pair = nearness.flatten(-2).argmax(-1, keepdim=True)
        row, column = pair // d, pair % d
        order.scatter_(-1, row, column)
        nearness.scatter_(-2, row.unsqueeze(-1).expand(-1, -1, 1, d), -2)
        nearness.scatter_(-1, column.unsqueeze(-1).expand(-1, -1, d, 1), -2)
    components = batch.components.take_along_dim(order.unsqueeze(-2), -1)
    is_flipped = (components * target).sum(-2, keepdim=True) < 0
    return batch._replace(
        components=torch.where(is_flipped, -components, components),
        log_eigenvalues=batch.log_eigenvalues.take_along_dim(order, -1),
    )
