"""`CPCResult`: what `fit` and `fit_covariances` return."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import IO, Any, ClassVar

import numpy as np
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
from torch_plr._stats.results import files, imputation, prediction, storage
from torch_plr._stats.results.notes import notes_of, starts_agree
from torch_plr._stats.results.summary import Summary, estimates_frame
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.warning import held_warnings, warn


class CPCResult:
    """A fitted model of several groups, as `fit` and `fit_covariances` return it.

    Group j has the scale matrix ``Q diag(eigenvalues[j]) Q'``, where the columns of Q are its
    components. Print the result for a summary. Use `load` to read a saved one; the constructor, and
    any attribute that is not documented here, are for the library itself.

    Shapes are given for k groups and d variables. Tensors of estimates are float64, and follow the
    order of `groups` and `columns`. After a fit with ``rank=``, there are only `rank` components
    and eigenvalues, and the loadings are still on the d variables.

    Shared components come by decreasing pooled eigenvalue, and a group's own by that group's
    decreasing eigenvalue. The loading of largest magnitude in each is positive. Under a diagonal
    structure the components are the columns, and keep their order.

    Attributes:
        groups: The k labels, sorted or in a categorical's own order. Covariance matrices keep the
            order in which they were given.
        columns: The names of the d variables, or their numbers from 0 if they have none.
        sizes: The number of rows in each group, or their total weight.
        family: The name of the family that was fitted.
        structure: The name of the structure that was fitted.
        n_common: The number of components that all groups share.
        shrinkage: The shrinkage that the fit used.
        rank: The dimension of the fit, which is d unless ``rank=`` made it less.
        means: The groups' means, (k, d), or None for a fit from covariance matrices.
        components: The components, in columns. The shape is (d, d) if all are shared, and otherwise
            (k, d, d) with the shared ones first.
        eigenvalues: The eigenvalues of the scale matrices, (k, d).
        shape_parameters: A dict of tensors of shape (k,). It holds ``"beta"`` for the leptokurtic
            family and ``"degrees_of_freedom"`` for Student's t.
        beta: The excess kurtosis of the leptokurtic family, (k,). It is zero for the normal family,
            and None for any other.
        log_likelihood: The log-likelihood at the estimates, without any penalty for shrinkage.
        n_parameters: The number of free parameters.
        converged: Whether the search converged.
        n_evaluations: The number of evaluations of the likelihood, over all starts and nested fits.
        start_log_likelihoods: Where each start ended, on the scale of `log_likelihood`.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> result.groups, result.transform(x, groups).shape
        (('a', 'b'), torch.Size([100, 2]))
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
        """Akaike's criterion, 2 p - 2 log L for p parameters. Smaller is better."""
        warn_if_not_counts(self._fitted.notes)
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, p log n - 2 log L, where n is the total weight of the rows.

        Smaller is better. For a fit from covariance matrices, n is the sum of the groups' N - 1.
        """
        warn_if_not_counts(self._fitted.notes)
        log_n = math.log(self._fitted.total_weight)
        return log_n * self.n_parameters - 2 * self.log_likelihood

    @property
    def scale_matrices(self) -> Tensor:
        """Each group's ``Q diag(eigenvalues) Q'`` for its components Q, as (k, d, d).

        For the normal and leptokurtic families, these are the covariances.
        """
        return as_dense(self._fitted.on_columns.scale_matrices())

    @property
    def covariances(self) -> Tensor:
        """The covariance matrices, (k, d, d), which are not finite if tails are too heavy."""
        fitted = self._fitted
        factors = covariance_factors(
            fitted.family, fitted.estimate.shape_parameters, fitted.moments.d
        )
        return factors[:, None, None] * self.scale_matrices

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share of each group's variance, as (k, d).

        The whole includes any variance that ``rank=`` left out. In a mixture, each group is taken
        to have as much of that as all the rows have.
        """
        moments = self._fitted.moments
        if moments.subspace is not None and moments.subspace.discarded is None:
            warn(
                "This fit was saved without the variance that its rank left out, so these are "
                "shares of the variance in its subspace. If it left out any, fit again."
            )
        return self._fitted.variance_shares

    @property
    def identified(self) -> Tensor:
        """Whether the data tell each component from the others, as booleans of shape (k, d).

        An entry is False where a test at 5% cannot tell the component's eigenvalues from another's.
        Its loadings and their standard errors should then not be trusted.
        """
        warn_if_not_counts(self._fitted.notes)
        return identification.identified(self._fitted)

    @property
    def starts_agree(self) -> bool | None:
        """Whether all starts reached the same log-likelihood, to within 0.001.

        It is None unless there were two starts that could have differed.
        """
        return starts_agree(self._fitted)

    @property
    def chi_square(self) -> float | None:
        """The likelihood ratio statistic against unrelated matrices, on `df` degrees of freedom.

        It is None except for normal fits of known groups without marginalised gaps or shrinkage. It
        is also None if a group is singular, or a diagonal fit had too many covariances to compute.
        """
        moments = self._fitted.moments
        if not self._fitted.needs_only_moments or self.shrinkage:
            return None
        structure = self._fitted.structure  # A full shape of its own shows that each is regular.
        if (structure.is_diagonal or structure.shape != "V") and not is_regular(moments):
            return None
        warn_if_not_counts(self._fitted.notes)
        # Unrelated matrices have -2 log L = sum of n_g (d (1 + log 2 pi) + log det S_g).
        pivots = torch.linalg.cholesky(moments.covariances).diagonal(0, -2, -1)
        unrelated = moments.d * (1 + math.log(2 * math.pi)) + 2 * pivots.log().sum(-1)
        return max(0.0, -2 * self.log_likelihood - float(moments.weights @ unrelated))

    @property
    def df(self) -> int:
        """The degrees of freedom of `chi_square`.

        That is how many more parameters unrelated matrices have than the fitted structure.
        """
        k, d = self.eigenvalues.shape
        return k * d * (d + 1) // 2 - self._fitted.structure.n_parameters(k, d)

    @cached_property
    def model(self) -> CPCModel:
        """A `CPCModel` at the estimates, or an `LNCPCModel` for the default model."""
        fitted = self._fitted
        return model_at(fitted.estimate, fitted.moments, fitted.family, fitted.structure)

    def standard_errors(self) -> StandardErrors:
        """Return the standard errors of the components, eigenvalues, means and shape parameters.

        Normal CPC of complete rows has Flury's formulas. Other models use the observed information,
        which takes two evaluations of the likelihood for each parameter. The errors are computed
        once and kept. After a distributed fit, call this in every process.

        Returns:
            A `StandardErrors`, whose tensors have the shapes of the estimates.

        Raises:
            ValueError: If the fit used shrinkage or did not converge, or if it was saved without
                its errors and they need the rows.
        """
        warn_if_not_counts(self._fitted.notes)
        return self._lazy_errors.get()

    def bootstrap(self, resamples: int = 999, *, seed: int | None = 0) -> Bootstrap:
        """Refit the model to resampled data, to get the distribution of the estimates.

        If every group has ten rows for each variable, its rows are drawn with replacement. With
        fewer, the groups are taken to be elliptical, and skewed data give a warning. If this
        process does not hold all the rows, the data sets are drawn from the fitted model.
        Resamples whose fits fail are left out, with a warning.

        Args:
            resamples: The number of data sets to draw.
            seed: The seed of the draws. None uses torch's global generator.

        Returns:
            A `Bootstrap` of draws that match the estimates in order and sign. Its `method` says how
            the data were drawn, and its `interval` gives confidence intervals.

        Raises:
            ValueError: If `resamples` is not a valid count, the fit used shrinkage or did not
                converge, it has marginalised gaps but does not hold all its rows, or every
                resample fails.
        """
        warn_if_not_counts(self._fitted.notes)
        return bootstrap(self._fitted, self._sample, resamples, seed)

    def transform(self, x: Any, groups: Any = None) -> Tensor:
        """Compute the scores of rows on the components, ``Q'(x - mean)``.

        If the fit allowed missing values, they count as their conditional means.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. Each row is
                centred on its group's mean and scored on its group's components. If None, rows are
                centred on the overall mean and scored on the shared components only.

        Returns:
            The scores, (n, `rank`). Without `groups`, a fit of several groups gives
            (n, `n_common`).

        Raises:
            ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
                matrices and so has no means, or if `groups` is None and the groups share no
                components.
        """
        return prediction.scores(self._fitted, x, groups)

    def log_density(self, x: Any, groups: Any = None) -> Tensor:
        """Compute the log-density of each row, in its own group or in every group.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. If None,
                every group is evaluated.

        Returns:
            The log-densities, (n,) with `groups` and (n, k) without.

        Raises:
            ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
                matrices and so has no means.
        """
        return prediction.log_density(self._fitted, x, groups)

    def mahalanobis(self, x: Any, groups: Any = None) -> Tensor:
        """Compute the Mahalanobis distance of each row from its own group or from every group.

        The distance is ``sqrt((x - mean)' S^-1 (x - mean))`` for the group's scale matrix S.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. If None,
                every group is evaluated.

        Returns:
            The distances, not squared, (n,) with `groups` and (n, k) without.

        Raises:
            ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
                matrices and so has no means.
        """
        return prediction.squared_distances(self._fitted, x, groups).sqrt()

    def tail_probability(self, x: Any, groups: Any = None) -> Tensor:
        """Compute the chance that a row of the group lies at least as far out as each row does.

        It is the upper tail of the squared `mahalanobis` distance under the fitted family, which
        for the normal is chi-square. A row with gaps is judged on the values that it has. Among n
        rows, about n p will fall below p by chance, so flag those below ``0.05 / n``. The fit is
        taken as exact, and outliers that it was fitted to make themselves look less extreme.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. A mixture
                takes the most probable group for a row that has no label, or that of noise. If
                None, any other fit evaluates every group.

        Returns:
            The probabilities, (n,), or (n, k) if every group is evaluated.

        Raises:
            ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
                matrices and so has no means.
        """
        return prediction.tail_probabilities(self._fitted, x, groups)

    def group_probabilities(self, x: Any, *, priors: Any = None) -> Tensor:
        """Compute each row's posterior probability of each group, by Bayes' rule.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d). They may have gaps if the
                fit was made with ``missing="drop"`` or ``"marginalize"``.
            priors: A weight for each group, as a sequence of length k or a dict by label. They need
                not add up to 1. The default is the groups' sizes, or a mixture's proportions.

        Returns:
            The probabilities, (n, k). Each row adds up to 1, less any probability of noise.

        Raises:
            ValueError: If `x` does not match the fit, the fit has no means, or `priors` is not one
                non-negative weight for each group, with a positive total.
        """
        return prediction.log_joint(self._fitted, x, priors).softmax(-1)[:, -len(self.groups) :]

    def predict(self, x: Any, *, priors: Any = None) -> np.ndarray:
        """Assign each row to its most probable group.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            priors: A weight for each group, as in `group_probabilities`.

        Returns:
            An array of labels from `groups`, (n,). In a mixture, noise has the label -1.

        Raises:
            ValueError: If `x` or `priors` does not match the fit, or the fit has no means.
        """
        places = prediction.log_joint(self._fitted, x, priors).argmax(-1)
        return prediction.labels_of(self._fitted, places - 1 if self._fitted.noise else places)

    def impute(self, x: Any, groups: Any = None) -> Any:
        """Replace each missing value by its conditional mean, given the rest of its row.

        For the missing part m and the observed part o of a row, that is
        ``mean_m + S_mo S_oo^-1 (x_o - mean_o)``, where S is the group's scale matrix.

        Args:
            x: The rows, as a tensor, array or data frame of shape (n, d).
            groups: A label for each row, or the name of a column of `x`, as in `fit`. Where a row's
                group is not given, the groups count by their probabilities for that row.

        Returns:
            A filled copy of `x`. A data frame gives a data frame, an array an array, and anything
            else a tensor.

        Raises:
            ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
                matrices and so has no means, or if there are gaps and ``rank=`` confined the fit to
                a subspace.
        """
        return imputation.impute(self._fitted, x, groups)

    def sample(
        self, n: int | Sequence[int] | Mapping[Any, int] | None = None, *, seed: int | None = None
    ) -> tuple[Tensor, list[Hashable]]:
        """Draw new rows from the fitted groups.

        Args:
            n: The number of rows in each group, or one number for each as a sequence or a dict by
                label. The default is the fitted `sizes`, rounded.
            seed: The seed of the draws. None uses torch's global generator.

        Returns:
            The rows, group by group, as a tensor of shape (rows, d), and a list of their labels.

        Raises:
            ValueError: If `n` does not give each group a count, or the fit has no means.
        """
        if n is None:
            warn_if_not_counts(self._fitted.notes)
        return prediction.draw(self._fitted, n, seed)

    def to_pandas(self) -> Any:
        """List the estimates in a pandas data frame, with one row for each.

        Returns:
            A data frame with the columns ``parameter``, ``group``, ``variable``, ``component``,
            ``estimate`` and ``standard_error``. The last is NaN unless the errors have been
            computed or are quick to compute.

        Raises:
            ImportError: If pandas, the extra ``[pandas]``, is not installed.
        """
        warn_if_not_counts(self._fitted.notes)
        return estimates_frame(self._fitted, self._lazy_errors.ready())

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the result to a versioned file, which `load` reads.

        A saved or pickled result holds no rows. It keeps standard errors that have been computed or
        are quick to compute. In a file, labels other than numbers, text, dates and tuples of them
        become their `str`; the original objects are still accepted as labels. The file holds no
        code, and loads with torch's ``weights_only=True``.

        A named file is replaced only once the new one is whole, so a save that fails leaves the old
        one as it was. Its permissions are kept, and a symbolic link is followed. What cannot be
        replaced, such as a pipe or a file in a read-only folder, is written in place.

        Args:
            path: The name of the file, or a binary file that is open for writing.

        Raises:
            OSError: If a named file cannot be written.
        """
        files.write(self._to_state(), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | IO[bytes],
        *,
        family: Family | None = None,
        device: torch.device | str = "cpu",
    ) -> "CPCResult":
        """Read a fit or a mixture that `save` wrote.

        Args:
            path: The name of the file, or a binary file that is open for reading.
            family: An instance of your own `Family`, if the fit used one. Otherwise it is ignored.
            device: The device on which to put the tensors.

        Returns:
            A `CPCResult`, which is a `MixtureResult` if a mixture was saved.

        Raises:
            ValueError: If the file is damaged, holds something other than a fit, is of a newer
                format, or needs a `family` that was not passed.
            OSError: If the file cannot be opened.
        """
        state = files.read(path, device)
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
        """Lay out the facts, estimates and notes that printing the result shows.

        Returns:
            A `Summary`, which prints as text and displays as HTML in a notebook.
        """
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
