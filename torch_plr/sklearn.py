"""`fit` as a scikit-learn estimator. It needs scikit-learn, the extra ``[sklearn]``."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from torch_plr._stats.analyses.fits import fit
from torch_plr._stats.data.measurements import is_frame
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.extras import require
from torch_plr._stats.models.family import Family
from torch_plr._stats.results.prediction import read_priors

require("sklearn", "scikit-learn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CommonPrincipalComponents"]


class CommonPrincipalComponents(
    ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    """Classify by the groups' fitted densities, and project on their common components.

    With the normal family, ``structure="equal"`` is linear and ``"unrelated"`` quadratic
    discriminant analysis; CPC lies between them.

    Args:
        family, structure, common, beta_bound, shrinkage, rank, n_starts: as for `torch_plr.fit`.
        n_components: how many leading shared components `transform` keeps; by default all.
        priors: the classes' probabilities, in the order of `classes_`; by default their shares.

    Attributes:
        result_: the `CPCResult`, whose groups are the classes.
        components_: the shared components in rows, as in scikit-learn's PCA.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> from torch_plr.sklearn import CommonPrincipalComponents
        >>> X, y = load_iris(return_X_y=True)
        >>> CommonPrincipalComponents().fit(X, y).score(X, y) > 0.95
        True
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
        self.n_components = n_components
        self.priors = priors

    def fit(self, X: Any, y: Any) -> Self:
        before = self.__dict__.copy()
        try:
            self._fit(X, y)
        except Exception:
            # validate_data has already recorded the new columns.
            self.__dict__ = before
            raise
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        rows = self._read(X)
        return self.result_.group_probabilities(rows, priors=self.priors).numpy()

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def transform(self, X: Any) -> np.ndarray:
        """Scores on the shared components, of rows centred on the overall training mean."""
        rows = self._read(X)
        if not self._n_features_out:
            raise ValueError('structure="unrelated" shares no components to project on. Use "cpc".')
        return self.result_.transform(rows)[:, : self._n_features_out].numpy()

    def _fit(self, X: Any, y: Any) -> None:
        options = self.get_params(deep=False)
        n_components, priors = options.pop("n_components"), options.pop("priors")
        rows, y = validate_data(self, X, y, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        # A frame goes in as it is, so that errors and the result carry its column names.
        named = hasattr(self, "feature_names_in_") and is_frame(X)
        self.result_ = fit(X if named else rows, y, **options)
        read_priors(self.result_.fitted, priors)

        n_common = self.result_.n_common
        if n_components is not None and n_components not in range(1, n_common + 1):
            raise ValueError(
                f"Expected n_components from 1 to the {n_common} shared ones. Got {n_components!r}."
            )
        self._n_features_out = n_common if n_components is None else int(n_components)
        components = self.result_.fitted.shown.group_components()[0]
        self.components_ = components.mT[: self._n_features_out].numpy().copy()

    def _read(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False)
