"""`CPCResult`: what `fit` and `fit_covariances` return."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import IO, Any, ClassVar

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.singularity import is_regular
from torch_plr._stats.inference import identification
from torch_plr._stats.inference.bootstrap import Bootstrap, bootstrap
from torch_plr._stats.inference.lazy_errors import errors_of
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.module import CPCModel, model_at
from torch_plr._stats.models.radial import covariance_factors
from torch_plr._stats.results import imputation, prediction, storage
from torch_plr._stats.results.notes import notes_of, starts_agree
from torch_plr._stats.results.summary import Summary, estimates_table
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.warning import held_warnings


class CPCResult:
    """A fitted model. Print it for a summary.

    With k groups and d variables, and all tensors in float64:

    Attributes:
        groups, columns: the labels and the column names, in the order that every tensor uses.
        sizes: the number of rows in each group.
        family, structure: their names. `n_common` counts the shared components.
        means: (k, d), or None for a fit from covariance matrices.
        components: in columns; (d, d) if all are shared, else (k, d, d) with the shared ones
            first. Shared components come by decreasing pooled eigenvalue, and a group's own by
            its decreasing eigenvalue. The largest loading of each is positive. Under a diagonal
            structure they are the columns, in their own order.
        eigenvalues: (k, d), those of the scale matrices. For the normal and leptokurtic families
            the scale matrices are the covariances.
        shape_parameters: by name, one value a group.
        beta: the excess kurtosis of the leptokurtic family, zeros for the normal, otherwise None.
        log_likelihood, n_parameters, aic, bic: for the last two, smaller is better.
        converged, n_evaluations: the count covers all starts and nested fits.
        start_log_likelihoods: where each start ended, on the scale of `log_likelihood`.
        rank: the dimension of the fit. If `rank=` made it less than d, there are that many
            components and eigenvalues.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(90, 2) * torch.tensor([3.0, 1.0]), ["a", "b", "c"] * 30
        >>> result = fit(x, groups)
        >>> result.groups, result.transform(x, groups).shape
        (('a', 'b', 'c'), torch.Size([90, 2]))
    """

    _file_format: ClassVar[str] = storage.FORMAT

    def __init__(self, fitted: Fitted, sample: Sample | None = None) -> None:
        moments = fitted.moments
        self._fitted = fitted
        self._sample, self._lazy_errors = sample, errors_of(fitted, sample)
        # Copies, so that editing an attribute in place cannot change what the methods compute.
        shown = Estimate(*(part.clone() for part in fitted.dense_on_columns))

        self.groups, self.columns, self.sizes = moments.groups, moments.columns, moments.sizes
        self.family, self.structure = fitted.family.name, fitted.structure.name
        self.n_common = fitted.structure.n_common(moments.d)
        self.shrinkage, self.rank = fitted.shrinkage, moments.d
        self.means = None if moments.means is None else shown.means
        self.components = shown.components
        self.eigenvalues = shown.log_eigenvalues.exp()
        self.shape_parameters = fitted.family.named_shapes(shown.shape_parameters, moments.d)
        self.beta = fitted.family.beta_of_shapes(shown.shape_parameters, moments.d)
        self.log_likelihood = fitted.log_likelihood
        self.n_parameters = fitted.n_parameters
        self.converged = fitted.trouble is None
        self.n_evaluations = fitted.n_evaluations
        self.start_log_likelihoods = fitted.start_log_likelihoods

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 p - 2 log L for p parameters."""
        warn_if_not_counts(self._fitted.notes)
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, p log n - 2 log L, where n is the total weight of the rows."""
        warn_if_not_counts(self._fitted.notes)
        log_n = math.log(self._fitted.moments.weights.sum())
        return log_n * self.n_parameters - 2 * self.log_likelihood

    @property
    def scale_matrices(self) -> Tensor:
        """``components @ diag(eigenvalues) @ components.T`` for each group."""
        return as_dense(self._fitted.on_columns.scale_matrices())

    @property
    def covariances(self) -> Tensor:
        """(k, d, d). Not finite for a group whose tails are too heavy to have one."""
        fitted = self._fitted
        factors = covariance_factors(
            fitted.family, fitted.estimate.shape_parameters, fitted.moments.d
        )
        return factors[:, None, None] * self.scale_matrices

    @property
    def explained_variance_ratio(self) -> Tensor:
        """(k, d): each component's share of each group's variance."""
        return self._fitted.estimate.log_eigenvalues.softmax(-1)

    @property
    def identified(self) -> Tensor:
        """(k, d): False where a component's eigenvalues cannot be told from another's at 5%."""
        warn_if_not_counts(self._fitted.notes)
        return identification.identified(self._fitted)

    @property
    def starts_agree(self) -> bool | None:
        """Whether all starts ended within 0.001. None if there were no two that could differ."""
        return starts_agree(self._fitted)

    @property
    def chi_square(self) -> float | None:
        """The statistic against unrelated matrices, for normal fits without gaps or shrinkage.

        A diagonal fit has none if the covariances are singular, or were too many to compute.
        """
        moments = self._fitted.moments
        if not self._fitted.needs_only_moments or self.shrinkage:
            return None
        if self._fitted.structure.is_diagonal and not is_regular(moments):
            return None
        warn_if_not_counts(self._fitted.notes)
        # Unrelated matrices have -2 log L = sum of n_g (d (1 + log 2 pi) + log det S_g).
        pivots = torch.linalg.cholesky(moments.covariances).diagonal(0, -2, -1)
        unrelated = moments.d * (1 + math.log(2 * math.pi)) + 2 * pivots.log().sum(-1)
        return max(0.0, -2 * self.log_likelihood - float(moments.weights @ unrelated))

    @property
    def df(self) -> int:
        """How many more parameters unrelated matrices have."""
        k, d = self.eigenvalues.shape
        return k * d * (d + 1) // 2 - self._fitted.structure.n_parameters(k, d)

    @cached_property
    def model(self) -> CPCModel:
        """A module at the estimates: an `LNCPCModel` for the default family and structure."""
        fitted = self._fitted
        return model_at(fitted.estimate, fitted.moments, fitted.family, fitted.structure)

    def standard_errors(self) -> StandardErrors:
        """Return the standard errors of the components, eigenvalues, means and shape parameters.

        Normal CPC has Flury's formulas. Other models use the observed information, which takes two
        evaluations a parameter. After a distributed fit, call this in every process.
        """
        warn_if_not_counts(self._fitted.notes)
        return self._lazy_errors.get()

    def bootstrap(self, resamples: int = 999, *, seed: int | None = 0) -> Bootstrap:
        """The estimates for resampled data, aligned with these in order and sign.

        It uses the rows where this process has them all, and otherwise draws from the fitted
        model; its `method` says which. Its ``interval(level)`` gives confidence intervals.
        """
        warn_if_not_counts(self._fitted.notes)
        return bootstrap(self._fitted, self._sample, resamples, seed)

    def transform(self, x: Any, groups: Any = None) -> Tensor:
        """Scores on the components, (rows, d), each row centred on its group's mean.

        Without `groups`, rows are centred on the overall mean and scored on the shared components.
        """
        return prediction.scores(self._fitted, x, groups)

    def log_density(self, x: Any, groups: Any = None) -> Tensor:
        """Compute each row's log-density in its group or, without `groups`, in all: (rows, k)."""
        return prediction.log_density(self._fitted, x, groups)

    def mahalanobis(self, x: Any, groups: Any = None) -> Tensor:
        """Compute distances (not squared) under the scale matrices, laid out as `log_density`."""
        return prediction.squared_distances(self._fitted, x, groups).sqrt()

    def group_probabilities(self, x: Any, *, priors: Any = None) -> Tensor:
        """Compute each row's posterior probability of each group, as (rows, k).

        `priors` is a sequence or a dict by group; by default, the groups' sizes.
        """
        log_priors = prediction.read_priors(self._fitted, priors).log()
        return (prediction.log_density(self._fitted, x, None) + log_priors).softmax(-1)

    def impute(self, x: Any, groups: Any = None) -> Any:
        """`x` with each missing value replaced by its conditional mean, given the rest of its row.

        Where a row's group is not given, the groups count by their probabilities for that row. A
        data frame gives a data frame, an array an array, and anything else a tensor.
        """
        return imputation.impute(self._fitted, x, groups)

    def sample(
        self, n: int | Sequence[int] | Mapping[Any, int] | None = None, *, seed: int | None = None
    ) -> tuple[Tensor, list[Hashable]]:
        """Draw rows and their labels: `n` in each group or by group; by default as were fitted."""
        if n is None:
            warn_if_not_counts(self._fitted.notes)
        return prediction.draw(self._fitted, n, seed)

    def to_pandas(self) -> Any:
        """A data frame with one row an estimate, and standard errors where the summary has them."""
        warn_if_not_counts(self._fitted.notes)
        table = estimates_table(self._fitted, self._lazy_errors.ready())
        return table.to_pandas().reset_index(drop=True)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write a versioned file that loads with ``weights_only=True``. It holds no rows."""
        torch.save(self._to_state(), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        family: Family | None = None,
        device: torch.device | str = "cpu",
    ) -> "CPCResult":
        """Read a saved fit or mixture. One with a family of your own needs that `family` again."""
        state = torch.load(path, map_location=device, weights_only=True)
        saved_format = state.get("format") if isinstance(state, dict) else None
        for kind in CPCResult.__subclasses__():  # This file cannot import `MixtureResult`.
            if kind._file_format == saved_format:
                return kind._from_state(state, family)
        return CPCResult._from_state(state, family)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy as `save` does: without the rows, but with any errors at hand."""
        return _restore, (self._fitted, self._lazy_errors.ready())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """Lay out the facts, estimates and notes that printing shows."""
        notes = notes_of(self._fitted, self._lazy_errors)
        warn_if_not_counts(self._fitted.notes)
        with held_warnings():  # Each criterion would warn of the weights again.
            facts = self._facts()
        return Summary(facts, self._fitted, self._lazy_errors.ready(), notes)

    def _facts(self) -> dict[str, str]:
        """Format the figures at the head of the summary, by their captions."""
        facts = {
            "Family": self.family,
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "Structure": f"{self.structure} ({self.n_common} shared)",
            "AIC": f"{self.aic:.3f}",
            "Rows": f"{sum(self.sizes):.10g}",
            "BIC": f"{self.bic:.3f}",
            "Groups x variables": f"{len(self.groups)} x {len(self.columns)}",
            "Parameters": str(self.n_parameters),
            "Converged": "yes" if self.converged else "no",
            "Evaluations": str(self.n_evaluations),
        }
        if self.chi_square is not None:
            facts |= {"Chi-square against unrelated": f"{self.chi_square:.3f}", "df": str(self.df)}
        return facts

    def _to_state(self) -> dict[str, Any]:
        """Build the dict that `save` writes."""
        return storage.to_state(self._fitted, self._lazy_errors.ready())

    @classmethod
    def _from_state(cls, state: Any, family: Family | None) -> "CPCResult":
        return _restore(*storage.from_state(state, family))


def _restore(fitted: Fitted, errors: StandardErrors | None) -> CPCResult:
    result = CPCResult(fitted)
    result._lazy_errors.known = errors
    return result
