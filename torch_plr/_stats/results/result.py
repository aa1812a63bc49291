"""`CPCResult`: what `fit` and `fit_covariances` return."""

import math
import os
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import IO, Any

import torch
from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.fitting.objectives import NormalObjective, RowObjective, row_sums
from torch_plr._stats.models.estimate import eigenvectors
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.module import CPCModel, model_at
from torch_plr._stats.models.radial import covariance_factors
from torch_plr._stats.results import prediction, storage, uncertainty
from torch_plr._stats.results.fitted import SHRINKAGE_REASON, Fitted
from torch_plr._stats.results.summary import Summary, estimates_table
from torch_plr._stats.results.uncertainty import StandardErrors

# Printing and saving compute standard errors unasked only up to about a second's work.
_FEW_PARAMETERS, _LITTLE_WORK = 400, 1e8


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
            its decreasing eigenvalue. The largest loading of each is positive.
        eigenvalues: (k, d), those of the scale matrices. For the normal and leptokurtic families
            the scale matrices are the covariances.
        shape_parameters: by name, one value a group.
        beta: the excess kurtosis of the leptokurtic family, zeros for the normal, otherwise None.
        log_likelihood, n_parameters, aic, bic: for the last two, smaller is better.
        converged, n_evaluations: the count covers all starts and nested fits.
        start_log_likelihoods: where each start ended, the shrinkage penalty included.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(90, 2) * torch.tensor([3.0, 1.0]), ["a", "b", "c"] * 30
        >>> result = fit(x, groups)
        >>> result.groups, result.transform(x, groups).shape
        (('a', 'b', 'c'), torch.Size([90, 2]))
    """

    def __init__(self, fitted: Fitted, sample: Sample | None = None) -> None:
        moments, outcome = fitted.moments, fitted.outcome
        self._fitted = fitted
        self._sample = None if isinstance(fitted.family, Normal) else sample
        self._errors: StandardErrors | None = None
        # Copies, so that editing an attribute in place cannot change what the methods compute.
        means, components, log_eigenvalues, shapes = (part.clone() for part in fitted.estimate)

        self.groups, self.columns, self.sizes = moments.groups, moments.columns, moments.sizes
        self.family, self.structure = fitted.family.name, fitted.structure.name
        self.n_common = fitted.structure.n_common(moments.d)
        self.shrinkage = fitted.shrinkage
        self.means = None if moments.means is None else means
        self.components = components
        self.eigenvalues = log_eigenvalues.exp()
        self.shape_parameters = fitted.family._reported(shapes, moments.d)
        self.beta = fitted.family._beta(shapes, moments.d)
        self.log_likelihood = outcome.log_likelihood
        self.n_parameters = fitted.n_parameters
        self.aic = 2 * self.n_parameters - 2 * self.log_likelihood
        self.bic = math.log(moments.weights.sum()) * self.n_parameters - 2 * self.log_likelihood
        self.converged = outcome.trouble is None
        self.n_evaluations = outcome.n_evaluations
        self.start_log_likelihoods = outcome.start_log_likelihoods

    @property
    def scale_matrices(self) -> Tensor:
        """``components @ diag(eigenvalues) @ components.T`` for each group."""
        return self._fitted.estimate.scale_matrices()

    @property
    def covariances(self) -> Tensor:
        """(k, d, d). Not finite for a group whose tails are too heavy to have one."""
        fitted = self._fitted
        factors = covariance_factors(fitted.family, fitted.estimate.shapes, fitted.moments.d)
        return factors[:, None, None] * self.scale_matrices

    @property
    def explained_variance_ratio(self) -> Tensor:
        """(k, d): each component's share of each group's variance."""
        return self._fitted.estimate.log_eigenvalues.softmax(-1)

    @property
    def identified(self) -> Tensor:
        """(k, d): False where a component's eigenvalues cannot be told from another's at 5%."""
        return uncertainty.identified(self._fitted)

    @property
    def starts_agree(self) -> bool:
        """Whether all starts ended within 0.001 of one log-likelihood."""
        return max(self.start_log_likelihoods) - min(self.start_log_likelihoods) < 1e-3

    @property
    def chi_square(self) -> float | None:
        """For normal fits without shrinkage, the statistic against unrelated matrices."""
        moments = self._fitted.moments
        if not isinstance(self._fitted.family, Normal) or self.shrinkage:
            return None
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
        """Those of `components`, `eigenvalues`, `means`, `shape_parameters` and `beta`.

        Normal CPC has Flury's formulas. Other models use the observed information, which takes two
        evaluations a parameter. After a distributed fit, call this on every rank.
        """
        if reason := self._why_no_errors():
            raise ValueError(f"Standard errors are withheld: {reason}.")
        if self._errors is None:
            self._errors = self._compute_errors()
        return self._errors

    def transform(self, x: Any, groups: Any = None) -> Tensor:
        """Scores on the components, (rows, d), each row centred on its group's mean.

        Without `groups`, rows are centred on the overall mean and scored on the shared components.
        """
        return prediction.scores(self._fitted, x, groups)

    def log_density(self, x: Any, groups: Any = None) -> Tensor:
        """For each row in its group or, without `groups`, in every group: (rows, k)."""
        return prediction.log_density(self._fitted, x, groups)

    def mahalanobis(self, x: Any, groups: Any = None) -> Tensor:
        """Distances (not squared) under the scale matrices, shaped as for `log_density`."""
        return prediction.squared_distances(self._fitted, x, groups).sqrt()

    def group_probabilities(self, x: Any, *, priors: Any = None) -> Tensor:
        """(rows, k). `priors` is a sequence or a dict by group; by default, the groups' sizes."""
        log_priors = prediction.read_priors(self._fitted, priors).log()
        return (self.log_density(x) + log_priors).softmax(-1)

    def sample(
        self, n: int | Sequence[int] | None = None, *, seed: int | None = None
    ) -> tuple[Tensor, list[Hashable]]:
        """New rows and their labels: `n` in each group, by default as many as were fitted."""
        return prediction.draw(self._fitted, n, seed)

    def to_pandas(self) -> Any:
        """A data frame with one row an estimate, and standard errors where the summary has them."""
        table = estimates_table(self._fitted, self._ready_errors())
        return table.to_pandas().reset_index(drop=True)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write a versioned file that loads with ``weights_only=True``. It holds no rows."""
        torch.save(storage.to_state(self._fitted, self._ready_errors()), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        family: Family | None = None,
        device: torch.device | str = "cpu",
    ) -> "CPCResult":
        """Read what `save` wrote. A fit with a family of your own needs that `family` again."""
        state = torch.load(path, map_location=device, weights_only=True)
        return _restore(*storage.from_state(state, family))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._fitted, self._ready_errors())

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def _why_no_errors(self) -> str | None:
        if self.shrinkage:
            return SHRINKAGE_REASON
        if not self.converged:
            return "the fit did not converge; continue it with start=result"
        needs_rows = self._errors is None and not isinstance(self._fitted.family, Normal)
        if needs_rows and self._sample is None:
            return (
                "they need the rows, which a saved fit does not hold. Call standard_errors() "
                "before saving, or fit again with start=result"
            )
        return None

    def _ready_errors(self) -> StandardErrors | None:
        """The standard errors if they are known, or cheap and in need of no other process."""
        if self._why_no_errors():
            return None
        entries = 0 if self._sample is None else sum(self.sizes) * (len(self.columns) + 10)
        is_cheap = uncertainty.has_formulas(self._fitted) or (
            self.n_parameters <= _FEW_PARAMETERS
            and self.n_parameters * entries <= _LITTLE_WORK
            and (self._sample is None or self._sample.ranks.is_alone)
        )
        return self.standard_errors() if is_cheap else self._errors

    def _compute_errors(self) -> StandardErrors:
        fitted, moments = self._fitted, self._fitted.moments
        if uncertainty.has_formulas(fitted):
            return uncertainty.by_formulas(fitted)
        if self._sample is None:
            axes = eigenvectors(moments.pool(moments.covariances))
            return uncertainty.by_observed_information(fitted, NormalObjective(moments, axes))
        return self._sample.ranks.lead(
            partial(row_sums, self._sample, fitted.family),
            lambda sums: uncertainty.by_observed_information(
                fitted, RowObjective(moments, sums, 0)
            ),
        )

    def _summary(self) -> Summary:
        errors, trouble = self._ready_errors(), self._fitted.outcome.trouble
        facts = {
            "Family": self.family,
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "Structure": f"{self.structure} ({self.n_common} shared)",
            "AIC": f"{self.aic:.3f}",
            "Rows": str(sum(self.sizes)),
            "BIC": f"{self.bic:.3f}",
            "Groups x variables": f"{len(self.groups)} x {len(self.columns)}",
            "Parameters": str(self.n_parameters),
            "Converged": "yes" if self.converged else "no",
            "Evaluations": str(self.n_evaluations),
        }
        if self.chi_square is not None:
            facts |= {"Chi-square against unrelated": f"{self.chi_square:.3f}", "df": str(self.df)}
        notes = [f"The fit did not converge: {trouble}."] if trouble else []
        if errors is not None:
            notes += [f"Standard errors, in brackets, are from {errors.method}.", *errors.notes]
        else:
            reason = self._why_no_errors() or "call standard_errors() to compute them"
            notes += [f"No standard errors: {reason}.", *uncertainty.caveats(self._fitted)]
        if self.shrinkage:
            notes.append(
                f"Shrinkage is {self.shrinkage:g}. AIC and BIC count every parameter in full."
            )
        if not self.starts_agree:
            ends = ", ".join(f"{value:.3f}" for value in sorted(self.start_log_likelihoods)[::-1])
            notes.append(f"The starts disagree ({ends}). The best is shown; try more n_starts.")
        if self.means is None:
            notes.append("Groups are weighted by N - 1, as the matrices are unbiased.")
        return Summary(facts, self._fitted, errors, notes)


def _restore(fitted: Fitted, errors: StandardErrors | None) -> CPCResult:
    result = CPCResult(fitted)
    result._errors = errors
    return result
