"""The choice of a mixture's size and covariance model by an information criterion."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from mlproj._core import check_choice, is_auto
from mlproj._rows import column_names
from mlproj.mixture._arguments import check_settings
from mlproj.mixture._base import BaseMixture
from mlproj.mixture._density import warn_unless_weights_are_counts
from mlproj.mixture.em._diagnosis import fit_warnings
from mlproj.mixture.estep._known import Known
from mlproj.mixture.model._structure import MCLUST_MODELS
from mlproj.mixture.starts._search import Screening

Mixture = TypeVar("Mixture", bound=BaseMixture)
_CRITERIA = ["bic", "aic", "icl"]
_FIGURES = [*_CRITERIA, "log_likelihood", "n_parameters"]
# A candidate is a contender if it trails the best by less than this share of BIC's penalty for one
# of its components. What a longer search gains grows with the parameters, as that penalty does.
_CONTENDER_MARGIN = 1 / 3


class _Outcome(NamedTuple):
    """A candidate's fitted model or the error that it raised, and its row of the table."""

    model: BaseMixture | ValueError
    record: dict[str, object]
    # Whether its search left out a thorough repair that `fit` would have made.
    was_cut_short: bool = False


def select_mixture(
    estimator: Mixture,
    X: ArrayLike,
    n_components: int | Iterable[int] = range(1, 10),
    covariance_type: str | Iterable[str] | None = None,
    criterion: str = "bic",
    n_jobs: int | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    must_link: ArrayLike | None = None,
    cannot_link: ArrayLike | None = None,
) -> tuple[Mixture, pd.DataFrame]:
    """Fit a mixture for each size and covariance model, and return the best with the whole table.

    On small data, most of a default fit is a long last round of split-and-merge moves. With
    ``n_init="auto"`` only the candidates near the best get that round, so the others can score
    worse than their own ``fit`` would. Give `n_init` a number to search all of them in full.

    Parameters
    ----------
    estimator : ConstrainedMixture or ConstrainedGaussianMixture
        The template, which gives every other setting. It is not changed.
    X : array-like of shape (n_samples, n_features)
        The data.
    n_components : int or iterable of int, default=range(1, 10)
        The numbers of components to try.
    covariance_type : str or iterable of str, default=None
        The covariance models to try. None is the template's own, and "all" is mclust's 14.
    criterion : {"bic", "aic", "icl"}, default="bic"
        What to minimise.
    n_jobs : int, default=None
        The number of fits to run at once, as in scikit-learn.
    sample_weight, labels, must_link, cannot_link : array-like, default=None
        Passed to each fit and to the criteria.

    Returns
    -------
    best : ConstrainedMixture or ConstrainedGaussianMixture
        The fitted model in the table's first row.
    table : DataFrame
        One row per candidate, best first, with the columns `n_components`, `covariance_type`,
        `bic`, `aic`, `icl`, `log_likelihood`, `n_parameters`, `converged` and `note`. A candidate
        that could not be fitted, or has a collapsed or empty component, has NaN for its figures
        and the reason in `note`. If half of them are so, there is a warning.

    Raises
    ------
    ValueError
        If no candidate gives a sound fit.

    See Also
    --------
    mlproj.inspection.SelectionDisplay : Draw the table of criteria.
    mlproj.ConstrainedMixture : The mixture for raw tables.
    mlproj.ConstrainedGaussianMixture : The Gaussian mixture, and its covariance models.

    References
    ----------
    * Schwarz, G. (1978). "Estimating the dimension of a model."
    * Akaike, H. (1974). "A new look at the statistical model identification."
    * Biernacki, C., Celeux, G. and Govaert, G. (2000). "Assessing a mixture model for clustering
      with the integrated completed likelihood."
    * Celeux, G. and Govaert, G. (1995). "Gaussian parsimonious clustering models."

    Examples
    --------
    >>> import numpy as np
    >>> from mlproj.mixture import ConstrainedGaussianMixture, select_mixture
    >>> X = np.random.default_rng(0).normal(size=(200, 2)) + np.repeat([[0], [8]], 100, axis=0)
    >>> template = ConstrainedGaussianMixture(random_state=0)
    >>> best, table = select_mixture(template, X, [1, 2, 3], ["EII", "VVV"])
    >>> best.n_components, best.covariance_type
    (2, 'EII')
    """
    if not isinstance(estimator, BaseMixture):
        raise TypeError(
            "estimator must be a ConstrainedGaussianMixture or a ConstrainedMixture; "
            f"got {estimator!r}."
        )
    check_choice(criterion, "criterion", _CRITERIA)
    kinds = _as_list(estimator.covariance_type if covariance_type is None else covariance_type)
    candidates = [
        clone(estimator).set_params(n_components=size, covariance_type=kind)
        for size in _as_list(n_components)
        for kind in (MCLUST_MODELS if kinds == ["all"] else kinds)
    ]
    if not candidates:
        raise ValueError("n_components and covariance_type must each hold at least one value.")
    for candidate in candidates:
        check_settings(candidate)

    # The filter is not for threads to set, and scikit-learn hands it on to other processes.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        known = Known(labels, must_link, cannot_link)
        outcomes: dict[int, _Outcome] = {}
        due, screens = list(range(len(candidates))), is_auto(estimator.n_init)
        while due:
            jobs = (
                delayed(_fit_candidate)(candidates[at], X, sample_weight, known, screens)
                for at in due
            )
            outcomes.update(zip(due, Parallel(n_jobs=n_jobs)(jobs), strict=True))
            table = pd.DataFrame([outcome.record for outcome in outcomes.values()])
            due = [at for at in _contenders(table, criterion) if outcomes[at].was_cut_short]
            screens = False
    table = table.sort_values(criterion, kind="stable")
    best, first = cast(Mixture, outcomes[table.index[0]].model), table.iloc[0]
    if np.isnan(first[criterion]):
        if isinstance(best, ValueError) and all(
            isinstance(outcome.model, ValueError) for outcome in outcomes.values()
        ):
            raise best
        raise ValueError(f"No candidate gave a sound fit. The first: {first['note']}")
    if sample_weight is not None:
        warn_unless_weights_are_counts(
            best._read(X, sample_weight, Known()).row_totals(best.n_components)
        )
    dropped = table[table[criterion].isna()]
    if 2 * len(dropped) >= len(table):
        warnings.warn(
            f"{len(dropped)} of the {len(table)} candidates gave no sound fit, so the best was "
            f"chosen among few. See the table's notes. The first: {dropped['note'].iloc[0]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    if not best.converged_ or best.result_.small or best.result_.blurred:
        warnings.warn(f"In the best model: {first['note']}", ConvergenceWarning, stacklevel=2)
    return best, table.reset_index(drop=True)


def _as_list(values: object) -> list[object]:
    """Return the items of an iterable, or a list of the one number or string given."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [values]


def _contenders(table: pd.DataFrame, criterion: str) -> list[int]:
    """List the rows of the table that a longer search could well bring to first place.

    Those with no sound fit are included, as nothing is known of their criterion.
    """
    penalties = (table["bic"] + 2 * table["log_likelihood"]) / table["n_components"]
    deficits = table[criterion] - table[criterion].min()
    return table.index[~(deficits > _CONTENDER_MARGIN * penalties.abs())].tolist()


def _fit_candidate(
    template: BaseMixture,
    X: ArrayLike,
    sample_weight: ArrayLike | None,
    known: Known,
    screens: bool,
) -> _Outcome:
    """Fit a clone of ``template`` to X with the ``known`` labels and links, for `select_mixture`.

    If ``screens``, the search leaves out its thorough repair. The record has the settings, criteria
    and warnings. The criteria are NaN after an error, or if a component is collapsed or empty.
    """
    model, screening = clone(template), Screening()
    record: dict[str, object] = {
        "n_components": model.n_components,
        "covariance_type": model.covariance_type,
    }
    figures = dict.fromkeys(_FIGURES, np.nan)
    model._screening = screening if screens else None
    try:
        model.fit(X, sample_weight=sample_weight, **known._asdict())
    except ValueError as error:
        record |= figures | {"converged": False, "note": str(error)}
        return _Outcome(error, record, screening.was_cut_short)
    del model._screening
    if not (model.result_.collapsed or model.result_.empty):
        figures |= model._criteria(model._expectation_on(model._read(X, sample_weight, known)))
    note = " ".join(fit_warnings(model.result_, column_names(model)))
    record |= figures | {"converged": model.converged_, "note": note}
    return _Outcome(model, record, screening.was_cut_short)
