"""The public function, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from mlproj._core import Progress, check_choice, check_integer, check_number, format_list, warn
from mlproj._rows import UserData, is_lazy
from mlproj.inspection._bootstrap._quantities import choose_statistic
from mlproj.inspection._bootstrap._refitting import Outcome, Refitter, active_limits
from mlproj.inspection._bootstrap._resampling import (
    CountResampler,
    FitArguments,
    UnitResampler,
    choose_resampler,
)
from mlproj.inspection._models import final_model

# A refit to the given rows should return the fit. A shift of this many standard errors takes half a
# point from the coverage of a 95% interval.
_MAX_REFIT_SHIFT = 0.2
# A smaller relative shift is the solver's error, which is all that a constant estimate has.
_SOLVER_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """The outcome of `bootstrap`, which describes its attributes."""

    table: pd.DataFrame
    active: pd.Series
    samples: pd.DataFrame = field(repr=False)
    failures: pd.DataFrame = field(repr=False)
    n_failed: int


def bootstrap(
    fitted: BaseEstimator,
    X: UserData,
    y: UserData = None,
    *,
    n_resamples: int = 200,
    groups: ArrayLike | None = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    statistic: Callable[[BaseEstimator], UserData] | None = None,
    weight_type: str | None = None,
    verbose: int | None = None,
    **fit_params: UserData,
) -> BootstrapResult:
    """Estimate standard errors and intervals by refitting a model to resampled rows.

    Each refit has the model's constraints and starts from its parameters. A mixture's components
    are matched to the fitted ones, and an additive model keeps its pairs. Every step of a Pipeline
    is fitted again.

    Parameters
    ----------
    fitted : estimator
        One of mlproj's estimators, or a Pipeline that ends in one, after `fit`. It is not changed.
    X, y
        Its training data, in memory. For a mixture, `y` is None.
    n_resamples : int, default=200
        The number of refits. 200 give a standard error to about 5%. The ends of an interval need
        about 1,000.
    groups : array-like of shape (n_samples,), default=None
        Each row's group, within which rows may be dependent. Whole groups are then drawn. Rows that
        `must_link` or `cannot_link` join are always drawn together.
    confidence : float, default=0.95
        The level of the percentile intervals.
    n_jobs : int, default=None
        The number of processes, or -1 for one on each core. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        The seed of the resamples.
    statistic : callable, default=None
        A function of a fitted model, such as its predictions for some rows, whose errors are wanted
        instead of the parameters'. It returns a number, an array, a dict, a Series or a DataFrame.
    weight_type : {"survey", "counts"} or None, default=None
        With "survey", a row is one observation, and is drawn together with its `sample_weight`.
        With "counts", it stands for that many observations, which are drawn one by one. None is
        "survey", with a warning if the weights look like counts.
    verbose : int, default=None
        1 prints the progress about once a second, and 2 at every resample. None means the model's.
    **fit_params
        The other arguments that `fit` had, such as ``sample_weight`` or ``sensitive_features``.
        Those with an entry for each row are resampled with X.

    Returns
    -------
    BootstrapResult
        With these attributes:

        ``table``
            A DataFrame with the columns ``estimate``, ``std_error``, ``lower`` and ``upper``. Its
            rows are named as in ``summary``. A mixture has "weight[0]", "mean[0, column]",
            "probability[0, column = level]", "rate[0, column]", "zero[0, column]" and
            "covariance[0, column, column]" for component 0. An additive model has
            "effect[column = value]" for each level, or for five quantiles of a number.
        ``active``
            A Series with the share of the refits in which each limit is active.
        ``samples``
            A DataFrame with each resample's estimates, and NaN where it gave none.
        ``failures``, ``n_failed``
            A DataFrame with the ``message`` of each resample that had trouble, and their number.
            A refit that raised an error is left out. One that is not optimal, or that lacks a
            column, is ``kept``, because leaving out extreme refits would narrow the intervals.

    See Also
    --------
    mlproj.ConstrainedLogisticRegression.summary : Errors and tests without refitting.
    mlproj.inspection.constraint_path : Refit along a range of values of one limit.

    References
    ----------
    * Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap*.
    * Andrews, D. W. K. (2000). "Inconsistency of the bootstrap when a parameter is on the boundary
      of the parameter space."

    Examples
    --------
    The bound on the coefficient of age is active in nearly every resample.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NonPositive
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import bootstrap
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(NonPositive("Age")).fit(X, y)
    >>> result = bootstrap(model, X, y, n_resamples=50, random_state=0)
    >>> result.table.round(2)
               estimate  std_error  lower  upper
    feature
    Seniority     -0.10       0.01  -0.12  -0.08
    Age            0.00       0.00   0.00   0.00
    intercept     -0.28       0.05  -0.41  -0.18
    >>> result.active.to_dict()
    {'NonPositive[Age]': 1.0}
    """
    check_is_fitted(model := final_model(fitted))
    check_integer(n_resamples, "n_resamples", 2)
    if not 0 < check_number(confidence, "confidence") < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    if weight_type is not None:
        check_choice(weight_type, "weight_type", ["survey", "counts"])
    level = check_number(model.verbose if verbose is None else verbose, "verbose", minimum=0)
    if any(map(is_lazy, [X, y, groups, *fit_params.values()])):
        raise ValueError("bootstrap needs its rows in memory. Compute the Dask data first.")

    arguments, measure = (
        FitArguments.indexable(X, y, fit_params),
        choose_statistic(fitted, X, statistic),
    )
    seed = int(check_random_state(random_state).randint(2**31 - 1))
    refitter, estimates = Refitter(fitted, measure, seed), measure(fitted)
    repeated = _aligned(refitter.repeat(arguments), estimates.index)
    resampler = choose_resampler(
        refitter.read(arguments), groups, weight_type, refitter.takes_merged_rows
    )
    # Refits in threads change the filters of warnings for each other, and this restores them.
    with warnings.catch_warnings():
        outcomes = Parallel(n_jobs)(
            delayed(_refit_resample)(refitter, resampler, own)
            for own in _seeds(seed, n_resamples, Progress(int(level)))
        )
    result = _summarise(estimates, list(active_limits(model)), outcomes, float(confidence))
    _warn_unless_repeated(result.table, repeated)
    return result


def _seeds(seed: int, n_resamples: int, progress: Progress) -> Iterator[np.random.SeedSequence]:
    """Yield each resample's own seed, and show the progress as they are taken."""
    for number, own in enumerate(np.random.SeedSequence(seed).spawn(n_resamples), 1):
        (progress.tick if number < n_resamples else progress.say)(
            f"Resample {number} of {n_resamples}"
        )
        yield own


def _refit_resample(
    refitter: Refitter, resampler: CountResampler | UnitResampler, seed: np.random.SeedSequence
) -> Outcome:
    """Draw one resample from its own seed, and refit the model to it."""
    return refitter.attempt(resampler.draw(np.random.default_rng(seed)))


def _aligned(estimates: pd.Series | None, index: pd.Index) -> np.ndarray:
    """Return a refit's estimates in the order of ``index``, with NaN for those that it lacks."""
    if estimates is None:
        return np.full(len(index), np.nan)
    return (estimates if estimates.index.equals(index) else estimates.reindex(index)).to_numpy()


def _summarise(
    estimates: pd.Series, limits: list[str], outcomes: list[Outcome], confidence: float
) -> BootstrapResult:
    """Gather the refits' outcomes, and warn of any failures. Raise if nearly all failed."""
    resamples = pd.RangeIndex(len(outcomes), name="resample")
    messages, kept = [x.message for x in outcomes], [x.estimates is not None for x in outcomes]
    failures = pd.DataFrame({"message": messages, "kept": kept}, resamples)
    failures = failures[failures["message"] != ""]
    if len(failures):
        commonest = f"The commonest cause: {failures['message'].mode().iloc[0]}"
        if sum(kept) < 2:
            raise ValueError(f"Fewer than two of the {len(kept)} refits gave a model. {commonest}")
        warn(
            f"{len(failures)} of the {len(kept)} refits failed, so the errors may be wrong: "
            f"{kept.count(False)} gave no model and are left out, and the others are kept. The "
            f"result's failures lists them. {commonest}"
        )
    values = np.array([_aligned(x.estimates, estimates.index) for x in outcomes])
    samples = pd.DataFrame(values, resamples, estimates.index)
    # The order statistics of rank (n + 1) p. NumPy's default would lose a point of coverage at 200.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    with warnings.catch_warnings(action="ignore"):  # An estimate that no refit has gets NaN.
        lower, upper = np.nanquantile(values, tails, axis=0, method="weibull")
    columns = {"estimate": estimates.to_numpy(), "std_error": samples.std().to_numpy()}
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, estimates.index)
    flags = pd.DataFrame([[x.active.get(name, np.nan) for name in limits] for x in outcomes])
    active = pd.Series(flags.astype(float).mean().to_numpy(), pd.Index(limits, name="constraint"))
    return BootstrapResult(table, active.rename("active"), samples, failures, len(failures))


def _warn_unless_repeated(table: pd.DataFrame, repeated: np.ndarray) -> None:
    """Warn if the ``repeated`` estimates, of a refit to the rows as given, are not the table's."""
    allowed = _MAX_REFIT_SHIFT * table["std_error"] + _SOLVER_ERROR * table["estimate"].abs()
    if (moved := (table["estimate"] - repeated).abs() > allowed).any():
        warn(
            f"Fitting again to the rows as given moves {format_list(table.index[moved].tolist())}, "
            "so the intervals are not centred on the estimates. Pass the arguments that fit had, "
            "with any sample_weight, and check that the fit converged."
        )
