"""`fit` and `fit_mixture` as estimators. They need scikit-learn, the extra ``[sklearn]``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np

from torch_plr._stats.api.fits import fit
from torch_plr._stats.api.mixture_fits import fit_mixture
from torch_plr._stats.api.model_options import read_structure
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import are_whole, scale_notes, warn_if_not_counts
from torch_plr._stats.data.inputs import read_weights
from torch_plr._stats.data.measurements import is_frame, library_of
from torch_plr._stats.data.missing_values import array_with_nan, unmasked
from torch_plr._stats.data.singularity import SingularError
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.extras import require
from torch_plr._stats.mixtures.diagnosis import AT_A_NESTED_FIT, ON_TIES
from torch_plr._stats.mixtures.search import CollapseError
from torch_plr._stats.models.family import Family
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.prediction import log_joint, read_priors
from torch_plr._stats.warning import held_warnings, warn

require("sklearn", "scikit-learn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    DensityMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["CPCMixture", "CommonPrincipalComponents"]

# The shrinkage that `CPCMixture` falls back on where the likelihood is unbounded.
_LAST_RESORT = 0.01
# With more columns than this, and more than rows, that would take gigabytes and hours unasked.
_MOST_COLUMNS_TO_SHRINK = 5000
# Missing values are left to the fit, whose message names its options.
_GAPS = {"ensure_all_finite": "allow-nan"}


class _TakingGaps:
    """Tells scikit-learn that NaN is allowed, unless ``missing="raise"``."""

    missing: Missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


class CommonPrincipalComponents(
    _TakingGaps, ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    """Classify by the groups' fitted densities, and project on their common components.

    Each class is one group of `torch_plr.fit`. With the normal family, ``structure="equal"`` is
    linear and ``"unrelated"`` quadratic discriminant analysis; CPC lies between them.

    It needs the extra ``[sklearn]``. Of scikit-learn 1.9's estimator checks, it fails those whose
    classes have singular covariances: five without `shrinkage`, and one with it.

    Args:
        family: ``"leptokurtic"``, ``"normal"``, ``"student-t"``, or an instance of `Family`.
        structure: How the classes' scale matrices are related, as in `torch_plr.fit`.
        common: The components that ``structure="partial"`` shares, as in `torch_plr.fit`.
        beta_bound: The largest beta, ``"paper"`` or ``"unimodal"``, as in `torch_plr.fit`.
        shrinkage: The pull of each class towards a sphere, below 1, as in `torch_plr.fit`.
        rank: The dimension of singular data, or ``"auto"``, as in `torch_plr.fit`.
        n_starts: The number of starts of the search, as in `torch_plr.fit`.
        missing: What to do about missing values: ``"raise"``, ``"drop"`` or ``"marginalize"``, as
            in `torch_plr.fit`.
        n_components: How many leading shared components `transform` keeps; by default all.
        priors: The probabilities of the k classes, in the order of `classes_`; by default their
            shares of the training data.

    Attributes:
        result_: The `CPCResult`, whose groups are the classes.
        classes_: The sorted labels of the classes, (k,).
        components_: The kept components in rows, as in scikit-learn's PCA, (n_components, d). They
            come by decreasing pooled eigenvalue, even under a diagonal structure.
        n_features_in_: The number of variables, d.
        feature_names_in_: Their names, (d,), if `X` was a data frame with text for names.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> from torch_plr.sklearn import CommonPrincipalComponents
        >>> X, y = load_iris(return_X_y=True)
        >>> model = CommonPrincipalComponents(family="normal", n_components=2).fit(X, y)
        >>> model.score(X, y) > 0.95, model.transform(X).shape
        (True, (150, 2))
    """

    def __init__(
        self,
        *,
        family: str | Family = "leptokurtic",
        structure: str = "cpc",
        common: int | Sequence[int] | None = None,
        beta_bound: Literal["paper", "unimodal"] = "paper",
        shrinkage: float = 0.0,
        rank: Rank = None,
        n_starts: int | None = None,
        missing: Missing = "raise",
        n_components: int | None = None,
        priors: Sequence[float] | None = None,
    ) -> None:
        self.family = family
        self.structure = structure
        self.common = common
        self.beta_bound = beta_bound
        self.shrinkage = shrinkage
        self.rank = rank
        self.n_starts = n_starts
        self.missing = missing
        self.n_components = n_components
        self.priors = priors

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one group to each class. If that fails, the estimator is left as it was.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            y: The class of each row, (n,).
            sample_weight: A frequency for each row, (n,). A weight of 2 counts as the row twice.

        Returns:
            The fitted estimator.

        Raises:
            ValueError: If the data or a parameter is invalid, or a class is singular and neither
                `shrinkage` nor `rank` allows for that.
        """
        with _undone_on_error(self):
            self._fit(X, y, sample_weight)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute each row's posterior probability of each class.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The probabilities, (n, k), in the order of `classes_`.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        rows = _read(self, X)
        return self.result_.group_probabilities(rows, priors=self.priors).numpy()

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Compute the logarithms of `predict_proba`, which stay finite where that rounds to 0.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The log-probabilities, (n, k), in the order of `classes_`.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        rows = _read(self, X)
        return log_joint(self.result_._fitted, rows, self.priors).log_softmax(-1).numpy()

    def decision_function(self, X: Any) -> np.ndarray:
        """Score each row, as scikit-learn's ranking metrics and calibration expect.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            For two classes the log-odds of the second, (n,), and otherwise `predict_log_proba`.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def predict(self, X: Any) -> np.ndarray:
        """Assign each row to its most probable class.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The labels, (n,).

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the accuracy of `predict`.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            y: The true class of each row, (n,).
            sample_weight: A weight for each row, (n,); by default 1.

        Returns:
            The share of the rows, or of their weight, whose class is predicted rightly.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        return super().score(X, _with_nan(y), _with_nan(sample_weight))

    def transform(self, X: Any) -> np.ndarray:
        """Centre rows on the overall training mean, and project them on `components_`.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The scores, (n, n_components).

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data, or no components are shared.
        """
        rows = _read(self, X)
        if not self._n_features_out:
            raise ValueError(f'"{self.structure}" shares no components to project on. Use "cpc".')
        return self.result_.transform(rows).numpy()[:, self._kept]

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        options = self.get_params(deep=False)
        n_components, priors = options.pop("n_components"), options.pop("priors")
        rows, y = validate_data(self, _with_nan(X), _with_nan(y), ensure_min_samples=2, **_GAPS)
        check_classification_targets(y)
        self.result_ = fit(_named(self, X, rows), y, weights=_by_position(sample_weight), **options)
        has_weight = np.isin(y, np.array(self.result_.groups))
        self.classes_ = np.unique(y[has_weight])
        read_priors(self.result_._fitted, priors)  # Refuses bad ones now, and not in `predict`.
        self._keep_components(n_components)

    def _keep_components(self, n_components: int | None) -> None:
        """Choose the shared components for `transform`, by decreasing pooled eigenvalue."""
        n_common = self.result_.n_common
        if n_components is not None and n_components not in range(1, n_common + 1):
            raise ValueError(
                f"Expected n_components from 1 to the {n_common} shared ones. Got {n_components!r}."
            )
        self._n_features_out = n_common if n_components is None else int(n_components)
        fitted, self._kept = self.result_._fitted, np.arange(self._n_features_out)
        if fitted.structure.is_diagonal:  # The result keeps these in the order of the columns.
            variances = fitted.moments.pool(self.result_.eigenvalues).numpy()
            self._kept = np.argsort(-variances, kind="stable")[: self._n_features_out]
        self.components_ = fitted.dense_on_columns.group_components()[0].mT.numpy()[self._kept]


class CPCMixture(_TakingGaps, DensityMixin, BaseEstimator):
    """Cluster with common principal components, with the methods of `GaussianMixture`.

    It wraps `torch_plr.fit_mixture`. With the normal family, ``structure="equal"`` is the
    ``"tied"`` of `GaussianMixture`, and ``"unrelated"`` its ``"full"``. Where few, collinear or
    repeated rows make the likelihood unbounded, it warns and uses a shrinkage of 0.01. It still
    needs more rows than groups, some variation, and a distinct row for each group. Beyond 5,000
    columns it also needs more rows than columns, or `rank`, `shrinkage` or a diagonal structure.

    It needs the extra ``[sklearn]``, and passes all of scikit-learn 1.9's estimator checks.

    Args:
        n_components: The number of groups, k.
        family: ``"leptokurtic"``, ``"normal"``, ``"student-t"``, or an instance of `Family`.
        structure: How the groups' scale matrices are related, as in `torch_plr.fit_mixture`.
        noise: Whether to add uniform noise, or its volume, as in `torch_plr.fit_mixture`. Its rows
            get the label -1, as in `DBSCAN`.
        beta_bound: The largest beta, ``"paper"`` or ``"unimodal"``, as in `torch_plr.fit`.
        shrinkage: The pull towards one sphere, below 1, as in `torch_plr.fit_mixture`.
        rank: The dimension of singular data, or ``"auto"``, as in `torch_plr.fit`.
        n_starts: The number of k-means partitions to start from, as in `torch_plr.fit_mixture`.
        missing: What to do about missing values: ``"raise"``, ``"drop"`` or ``"marginalize"``, as
            in `torch_plr.fit`.
        random_state: An integer, a NumPy `RandomState` or None, for the starts and for `sample`.

    Attributes:
        result_: The `MixtureResult` that `torch_plr.fit_mixture` returned.
        weights_: The mixing proportions, (k,), in decreasing order. Any noise has the rest.
        means_: The groups' means, (k, d).
        components_: The shared components in rows, (shared components, d).
        converged_: Whether the search converged.
        labels_: The most probable group of each training row, (n,).
        n_features_in_: The number of variables, d.
        feature_names_in_: Their names, (d,), if `X` was a data frame with text for names.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> from torch_plr.sklearn import CPCMixture
        >>> X, _ = make_blobs([60, 40], centers=[[0, 0], [10, 10]], random_state=0)
        >>> CPCMixture(2, family="normal", n_starts=1).fit(X).weights_.round(2).tolist()
        [0.6, 0.4]
    """

    noise: bool | float = False  # For an estimator that was pickled without it.

    def __init__(
        self,
        n_components: int = 1,
        *,
        family: str | Family = "leptokurtic",
        structure: str = "cpc",
        noise: bool | float = False,
        beta_bound: Literal["paper", "unimodal"] = "paper",
        shrinkage: float = 0.0,
        rank: Rank = None,
        n_starts: int | None = None,
        missing: Missing = "raise",
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.structure = structure
        self.noise = noise
        self.beta_bound = beta_bound
        self.shrinkage = shrinkage
        self.rank = rank
        self.n_starts = n_starts
        self.missing = missing
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture. If that fails, the estimator is left as it was.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            y: Ignored.
            sample_weight: A frequency for each row, (n,). A weight of 2 counts as the row twice.

        Returns:
            The fitted estimator.

        Raises:
            ValueError: If the data or a parameter is invalid.
        """
        options = self.get_params(deep=False)
        n_groups, _ = options.pop("n_components"), options.pop("random_state")
        options |= {"seed": self._seed(), "weights": _by_position(sample_weight)}
        with _undone_on_error(self):
            rows = validate_data(self, _with_nan(X), ensure_min_samples=2, **_GAPS)
            rows = _named(self, X, rows)
            attempt = partial(fit_mixture, rows, n_groups, **options)
            result = self._regularised_if_needed(attempt) if self._may_shrink(rows) else attempt()
            # The result has no label for a row that missing="drop" left out.
            labels = result.labels if len(result.labels) == len(rows) else result.predict(rows)
        self.result_ = result
        shown = result._fitted.dense_on_columns
        self.weights_, self.means_ = result.proportions.numpy(), shown.means.numpy().copy()
        self.__dict__.pop("covariances_", None)  # Those of an earlier fit.
        self.components_ = shown.group_components()[0].mT[: result.n_common].numpy().copy()
        self.converged_, self.labels_ = result.converged, labels
        return self

    @cached_property
    def covariances_(self) -> np.ndarray:
        """The groups' covariance matrices, (k, d, d) under every structure.

        They are computed when first read, as they can be far larger than wide data.
        """
        return self.result_.covariances.numpy()

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit the mixture, and assign each row to its most probable group.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            y: Ignored.
            sample_weight: A frequency for each row, (n,). A weight of 2 counts as the row twice.

        Returns:
            A copy of `labels_`, (n,).

        Raises:
            ValueError: If the data or a parameter is invalid.
        """
        return self.fit(X, sample_weight=sample_weight).labels_.copy()

    def predict(self, X: Any) -> np.ndarray:
        """Assign each row to its most probable group.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The groups' indices from 0, or -1 for noise, (n,).

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        rows = _read(self, X)
        return self.result_.predict(rows)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute each row's posterior probability of each group.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The probabilities, (n, k). What they leave of 1 is that of noise.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        rows = _read(self, X)
        return self.result_.group_probabilities(rows).numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """Compute the log-density of each row under the mixture.

        Args:
            X: The rows, as an array or data frame of shape (n, d).

        Returns:
            The log-densities, (n,).

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data.
        """
        rows = _read(self, X)
        return self.result_.log_density(rows).numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-density of the rows that hold any value.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            y: Ignored.
            sample_weight: A weight for each row, (n,); by default 1.

        Returns:
            The weighted mean. Larger is better.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data, or none of its rows counts.
        """
        scores, weights = self._weighted_scores(X, sample_weight, drops_gaps=False)
        return float(scores @ weights / weights.sum())

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw new rows from the mixture. An integer `random_state` gives the same ones each time.

        Args:
            n_samples: The number of rows in all.

        Returns:
            The rows, (n_samples, d), and the indices of their groups, (n_samples,).

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `n_samples` is not a count.
        """
        check_is_fitted(self)
        rows, labels = self.result_.sample(n_samples, seed=self._seed())
        return rows.numpy(), np.array(labels)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Akaike's information criterion, ``2 p - 2 log L`` for p parameters.

        It counts the rows that `fit` would count.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            sample_weight: A frequency for each row, (n,). A weight of 2 counts as the row twice.

        Returns:
            The criterion on `X`. Smaller is better.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data, or none of its rows counts.
        """
        total, _ = self._log_likelihood(X, sample_weight)
        return -2 * total + 2 * self.result_.n_parameters

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the Bayesian information criterion, ``p log N - 2 log L`` for p parameters.

        It counts the rows that `fit` would count, and N is their total weight.

        Args:
            X: The rows, as an array or data frame of shape (n, d).
            sample_weight: A frequency for each row, (n,). A weight of 2 counts as the row twice.

        Returns:
            The criterion on `X`. Smaller is better.

        Raises:
            NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` does not match the training data, or none of its rows counts.
        """
        total, size = self._log_likelihood(X, sample_weight)
        return -2 * total + float(np.log(size)) * self.result_.n_parameters

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        """Return the log-likelihood and the sample size of the rows that `fit` would count."""
        scores, weights = self._weighted_scores(X, sample_weight, self.missing == "drop")
        size = float(weights.sum())
        if not are_whole(weights):
            warn_if_not_counts(scale_notes(size, int((weights > 0).sum()), len(weights)))
        return float(scores @ weights), size

    def _weighted_scores(
        self, X: Any, sample_weight: Any, drops_gaps: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log-density and weight. A row that is empty or dropped weighs zero."""
        rows = _read(self, X)
        weights = read_weights(_by_position(sample_weight), rows, len(rows))
        if weights is None:
            weights = np.ones(len(rows))
        is_gap = np.isnan(rows)
        if self.missing != "raise":
            is_lost = is_gap.any(1) if drops_gaps else is_gap.all(1)
            weights = np.where(is_lost, 0, weights)
        if not weights.any():
            raise ValueError(
                "No row of X counts: each has a weight of zero, or is left out for its missing "
                "values. Pass some rows that have weight and values."
            )
        if is_gap.any():  # Gaps in a row of no weight are no fault.
            rows = np.where((weights == 0)[:, None], 0, rows)
        return self.result_.log_density(rows).numpy(), weights

    def _may_shrink(self, rows: Any) -> bool:
        """Whether the last resort is more shrinkage than was asked for, and is affordable."""
        n, d = rows.shape
        has_full_matrices = self.rank is None and not read_structure(self.structure).is_diagonal
        is_too_wide = has_full_matrices and d > max(n, _MOST_COLUMNS_TO_SHRINK)
        return self.shrinkage < _LAST_RESORT and not is_too_wide

    def _regularised_if_needed(self, attempt: Callable[..., MixtureResult]) -> MixtureResult:
        """Call `attempt`, and again with shrinkage if it finds the likelihood unbounded.

        One warning that says so then takes the place of the first attempt's warnings.
        """
        with held_warnings() as held:
            try:
                result = attempt()
                causes = [text for text, _ in held if text == ON_TIES or AT_A_NESTED_FIT in text]
            except (CollapseError, SingularError) as error:
                causes = [str(error)]
        if causes:
            result = attempt(shrinkage=_LAST_RESORT)
            held = [
                (f"{causes[0]} This fit has used shrinkage={_LAST_RESORT}.", ConvergenceWarning)
            ]
        for message, category in held:
            warn(message, category)
        return result

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))


@contextmanager
def _undone_on_error(estimator: BaseEstimator) -> Iterator[None]:
    """Restore the estimator on an error, as `validate_data` changes it before the fit can fail."""
    before = estimator.__dict__.copy()
    try:
        yield
    except Exception:
        estimator.__dict__ = before
        raise


def _by_position(sample_weight: Any) -> np.ndarray | None:
    """Drop any index from the weights: scikit-learn pairs them by position, as it does `y`."""
    return None if sample_weight is None else array_with_nan(sample_weight)


def _with_nan(values: Any) -> Any:
    """Mark gaps as NaN: scikit-learn reads what is under a mask, and fails on `pandas.NA`."""
    if isinstance(values, np.ndarray | list | tuple):
        return array_with_nan(values)
    if is_frame(values) and library_of(values) == "pandas":
        values = values.copy(deep=False)
        for position in np.flatnonzero(values.dtypes == "object"):
            values.isetitem(position, array_with_nan(values.iloc[:, position]))
    return unmasked(values)


def _named(estimator: BaseEstimator, X: Any, rows: np.ndarray) -> Any:
    """Choose what to fit: a data frame itself, so that its names reach errors and the result."""
    return X if hasattr(estimator, "feature_names_in_") and is_frame(X) else rows


def _read(estimator: BaseEstimator, X: Any) -> np.ndarray:
    """Check new rows against the fitted columns, and return them as an array."""
    check_is_fitted(estimator)
    return validate_data(estimator, _with_nan(X), reset=False, **_GAPS)
