"""A transformer that fills missing cells from a mixture."""

from __future__ import annotations

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._core import VersionedMixin, atomic_fit
from mlproj._rows import UserData, copy_columns
from mlproj.mixture._base import BaseMixture
from mlproj.mixture._tabular import ConstrainedMixture
from mlproj.mixture.em._diagnosis import fit_warnings
from mlproj.mixture.estep._known import Known

# By default the mixture grows from one component through these sizes while AIC falls.
_SIZES = 2, 4, 8
# A good density serves as well as the best one, so the default mixture hardly searches.
_QUICK: dict[str, Any] = {"n_init": 1, "init_params": "kmeans", "tol": 1e-3}


class MixtureImputer(VersionedMixin, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each missing cell from the rest of its row, by a mixture fitted to the training rows.

    A measurement gets its conditional mean, a count that mean rounded, and a categorical cell its
    likeliest level. Observed cells do not change.

    Parameters
    ----------
    mixture : ConstrainedMixture or ConstrainedGaussianMixture, default=None
        The model, of which a copy is fitted. Its settings can be tuned, as in
        ``mixture__n_components``. None is a `ConstrainedMixture` of 1, 2, 4 or 8 components, chosen
        by AIC.
    random_state : int, RandomState or None, default=0
        Seeds the mixture's starts, unless that has a seed of its own.

    Attributes
    ----------
    mixture_ : ConstrainedMixture or ConstrainedGaussianMixture
        The fitted mixture.
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    See Also
    --------
    mlproj.ConstrainedMixture.impute : Also gives the standard deviation of each filled cell.
    sklearn.impute.IterativeImputer : Imputes by regressing each column on the others.

    References
    ----------
    * Ghahramani, Z. and Jordan, M. I. (1994). "Supervised learning from incomplete data via an EM
      approach."

    Examples
    --------
    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture, MixtureImputer
    >>> X = pd.DataFrame({"age": [*range(20, 30), *range(50, 60)], "plan": ["a"] * 10 + ["b"] * 10})
    >>> imputer = MixtureImputer(ConstrainedMixture(2)).fit(X)
    >>> imputer.transform(pd.DataFrame({"age": [22, 57], "plan": None}))["plan"].tolist()
    ['a', 'b']
    """

    def __init__(
        self,
        mixture: BaseMixture | None = None,
        *,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.mixture = mixture
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may hold NaN and text, and that float32 stays float32."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The table, which may have text and missing cells.
        y : ignored
            Present for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of two counts as two copies of the row.

        Returns
        -------
        self
            The fitted transformer.
        """
        if not isinstance(self.mixture, BaseMixture | None):
            raise TypeError(
                "mixture must be a ConstrainedMixture or a ConstrainedGaussianMixture, as in "
                f"MixtureImputer(ConstrainedMixture(3)); got {self.mixture!r}."
            )
        mixture = ConstrainedMixture(**_QUICK) if self.mixture is None else clone(self.mixture)
        if mixture.random_state is None:
            mixture.set_params(random_state=self.random_state)
        with atomic_fit(self):
            if self.mixture is None:
                mixture = _best_size(mixture, X, sample_weight)
            else:
                mixture.fit(X, sample_weight=sample_weight)
            for name in "feature_names_in_", "_numbered_names":
                self.__dict__.pop(name, None)
            copy_columns(mixture, self)
            self.mixture_ = mixture
        return self

    def transform(self, X: ArrayLike) -> UserData:
        """Return a copy of `X` with its missing cells filled.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        array-like of shape (n_samples, n_features)
            In the form of `X`: a table keeps its names, index and text, and Dask stays lazy.
        """
        check_is_fitted(self)
        return self.mixture_.impute(X)


def _best_size(template: BaseMixture, X: ArrayLike, sample_weight: ArrayLike | None) -> BaseMixture:
    """Fit copies of ``template`` with ever more components while AIC falls, and return the best.

    The first fit gives any errors and warnings about X. Larger ones count only if they are sound.
    """
    best = clone(template).fit(X, sample_weight=sample_weight)
    data = best._read(X, sample_weight, Known())
    least = best._criteria(best._expectation_on(data))["aic"]
    for size in _SIZES:
        larger = copy(best).set_params(n_components=size)
        try:
            larger._fit(data)
        except ValueError:
            break
        aic = larger._criteria(larger._expectation_on(data))["aic"]
        if aic >= least or fit_warnings(larger.result_, None):
            break
        best, least = larger, aic
    return best
