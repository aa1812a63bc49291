"""The bootstrap distribution of a fit's estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.subspace import subspace_caveats
from torch_plr._stats.inference import draws
from torch_plr._stats.inference.refits import copies, estimates_of, failed_resamples, refit
from torch_plr._stats.inference.skewness import is_skewed
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.optimize.problem import concatenated, select
from torch_plr._stats.search.fitted import SHRINKAGE_REASON, Fitted
from torch_plr._stats.seeding import seeded
from torch_plr._stats.warning import warn

# With fewer rows a variable, the repeated rows of a resample leave its matrix nearly singular.
_ROWS_TO_REPLACE = 10


class Intervals(NamedTuple):
    """Confidence intervals, each with a first dimension of 2 for the lower and the upper end.

    Attributes:
        components: The ends for the loadings, (2, d, d) or (2, k, d, d).
        eigenvalues: The ends for the eigenvalues, (2, k, d).
        means: The ends for the means, (2, k, d), or None for a fit from covariance matrices.
        shape_parameters: The ends for the shape parameters, as a dict of tensors of shape (2, k).
        beta: The ends for the leptokurtic family's beta, (2, k), or None if there is none.
    """

    components: Tensor
    eigenvalues: Tensor
    means: Tensor | None
    shape_parameters: dict[str, Tensor]

    @property
    def beta(self) -> Tensor | None:
        """The ends for beta, (2, k), or None if the family has no such parameter."""
        return self.shape_parameters.get("beta")


class Bootstrap:
    """Bootstrap draws of a fit's estimates, as `CPCResult.bootstrap` returns them.

    The components of each draw have the order and the signs of the estimate's. Shapes are given for
    k groups, d variables and the b resamples whose fits converged. The constructor is for the
    library itself.

    Attributes:
        components: The draws of the components, (b, d, d) or (b, k, d, d).
        eigenvalues: The draws of the eigenvalues, (b, k, d).
        means: The draws of the means, (b, k, d), or None for a fit from covariance matrices.
        shape_parameters: The draws of the shape parameters, as a dict of tensors of shape (b, k).
        beta: The draws of the leptokurtic family's beta, (b, k), or None if there is none.
        method: How the data sets were drawn.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> lower, upper = result.bootstrap(99).interval(0.9).eigenvalues
        >>> lower.shape, bool((lower < upper).all())
        (torch.Size([2, 2]), True)
    """

    def __init__(self, fitted: Fitted, batch: Estimate, method: str) -> None:
        is_shared = fitted.estimate.components.ndim == 2
        if is_shared:  # Only one group's are needed, which matters if there are many columns.
            batch = batch._replace(components=batch.components[:, :1])
        moments, shown = fitted.moments, batch.on_columns(fitted.moments)
        if fitted.structure.is_diagonal:  # These do not vary, so one matrix serves all draws.
            count, k = shown.means.shape[:2]
            shown = shown._replace(
                components=fitted.dense_on_columns.components.expand(count, k, -1, -1)
            )
        self.method = method + (", in a fixed subspace" if subspace_caveats(moments) else "")
        self._batch, self._logs = shown, fitted.estimate.log_eigenvalues
        self.components = shown.components[:, 0] if is_shared else shown.components
        self.eigenvalues = shown.log_eigenvalues.exp()
        self.means = None if moments.means is None else shown.means
        self.shape_parameters = fitted.family.named_shapes(shown.shape_parameters, moments.d)
        self.beta = self.shape_parameters.get("beta")

    def interval(self, level: float = 0.95) -> Intervals:
        """Compute a confidence interval for each estimate.

        These are percentile intervals, except that eigenvalues get the basic bootstrap interval on
        the log scale: for an estimate l whose draws have the percentiles a and b, it runs from
        ``l^2 / b`` to ``l^2 / a``. That takes their bias off, where percentiles would double it.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A named tuple with the attributes `components`, `eigenvalues`, `means`,
            `shape_parameters` and `beta`. Each tensor has the shape of its estimate after a first
            dimension of 2, for the lower and the upper end.

        Raises:
            ValueError: If `level` is not strictly between 0 and 1.
        """
        if not 0 < level < 1:
            raise ValueError(f"Expected a level between 0 and 1. Got {level!r}.")
        count = len(self.eigenvalues)
        n_below = min(max(0, round((count + 1) * (1 - level) / 2) - 1), (count - 1) // 2)

        def ends(values: Tensor) -> Tensor:
            return values.sort(0).values[[n_below, count - 1 - n_below]]

        return Intervals(
            components=ends(self.components),
            eigenvalues=(2 * self._logs - ends(self._batch.log_eigenvalues)).flip(0).exp(),
            means=None if self.means is None else ends(self.means),
            shape_parameters={name: ends(values) for name, values in self.shape_parameters.items()},
        )

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.eigenvalues)} resamples, by {self.method}"


def bootstrap(fitted: Fitted, sample: Sample | None, resamples: int, seed: int | None) -> Bootstrap:
    """Draw data sets, refit each from the estimate, and align the fits that converged with it."""
    draws.check_resamples(resamples)
    if fitted.shrinkage or fitted.trouble is not None:
        reason = SHRINKAGE_REASON if fitted.shrinkage else "it did not converge; use start=result"
        raise ValueError(f"Cannot bootstrap this fit: {reason}.")
    found = []
    with seeded(seed):
        scheme = _scheme(fitted, sample)
        for batch in scheme.batches(resamples):
            start = copies(fitted.estimate, len(batch.means))
            refits = refit(fitted.family, fitted.structure, batch, start)
            estimates = estimates_of(refits, fitted.structure, batch)
            found.append(select(estimates, refits.loss.isfinite()))
    whole = concatenated(found)
    if n_failed := resamples - len(whole.means):
        cause = failed_resamples(n_failed, resamples)
        if n_failed == resamples:
            raise ValueError(f"{cause}. Use standard_errors().")
        warn(f"{cause}. They are left out, so intervals may be too narrow.")
    for caveat in subspace_caveats(fitted.moments):
        warn(caveat)
    return Bootstrap(fitted, _aligned(whole, fitted), scheme.method)


def _scheme(fitted: Fitted, sample: Sample | None) -> draws.Scheme:
    """Choose the way to draw that assumes the least, of those that the rows at hand allow."""
    moments, family, estimate = fitted.moments, fitted.family, fitted.estimate
    if sample is None or not sample.processes.is_alone:
        return draws.parametric(moments, family, estimate, needs_rows=False)
    if min(moments.sizes) >= _ROWS_TO_REPLACE * moments.d:
        return draws.with_replacement(sample)
    sample = draws.unweighted(sample)
    if is_skewed(sample, estimate):
        warn(
            f"The data are skewed, but with under {_ROWS_TO_REPLACE} rows a variable in some group "
            "the bootstrap assumes elliptical groups, so intervals may be too narrow. Use fewer "
            "columns, or transform them towards symmetry, for example by taking logarithms."
        )
    return draws.redirected(sample, family, estimate, replaces=True)


def _aligned(batch: Estimate, fitted: Fitted) -> Estimate:
    """Give the components of each refit the order and the signs of the estimate's."""
    if fitted.structure.is_diagonal:
        return batch
    d, target = fitted.moments.d, fitted.estimate.group_components()
    is_shared = torch.arange(d, device=target.device) < fitted.structure.n_common(d)
    cosines = (target.mT @ batch.components).abs()
    # A shared component is never paired with one of a group's own.
    order = _greedy_matching(cosines.masked_fill_(is_shared.unsqueeze(-1) != is_shared, -1))
    components = batch.components.take_along_dim(order.unsqueeze(-2), -1)
    is_flipped = (components * target).sum(-2, keepdim=True) < 0
    return batch._replace(
        components=torch.where(is_flipped, -components, components),
        log_eigenvalues=batch.log_eigenvalues.take_along_dim(order, -1),
    )


def _greedy_matching(nearness: Tensor) -> Tensor:
    """Give each row its own column, the nearest pairs first, and return those, (count, k, d).

    `nearness` is (count, k, d, d), with entries of at least -1, and is overwritten.
    """
    d, taken = nearness.shape[-1], -2
    order = nearness.new_zeros(nearness.shape[:-1], dtype=torch.long)
    for _ in range(d):
        pair = nearness.flatten(-2).argmax(-1, keepdim=True)
        row, column = pair // d, pair % d
        order.scatter_(-1, row, column)
        nearness.scatter_(-2, row.unsqueeze(-1).expand(-1, -1, 1, d), taken)
        nearness.scatter_(-1, column.unsqueeze(-1).expand(-1, -1, d, 1), taken)
    return order
