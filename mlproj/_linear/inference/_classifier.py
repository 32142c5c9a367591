"""The methods that give standard errors and tests of a linear classifier's coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlproj._core import Progress, check_choice, check_number
from mlproj._limits import TrainingData
from mlproj._linear.inference._criteria import LikelihoodClassifier
from mlproj._linear.inference._estimates import Estimates
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._linear.inference._likelihood_ratio import (
    ConstraintTest,
    kept_names,
    ratio_test_of_effect,
    ratio_test_of_limits,
    require_testable,
)
from mlproj._linear.inference._sandwich import Sandwich
from mlproj._linear.inference._summary import summarize
from mlproj._linear.inference._weights import warn_unless_counts
from mlproj._linear.rates._confidence import HoldOut, confident_limits
from mlproj._linear.solve._fitting import Fit
from mlproj._linear.solve._report import stored_state
from mlproj._rows import Partitions, UserData, single_threaded_blas
from mlproj.optimize import Status


class InferentialClassifier(LikelihoodClassifier):
    """A linear classifier whose coefficients have standard errors, and whose limits have tests."""

    def summary(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        cov_type: str = "classical",
        clusters: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Tabulate the coefficients with their standard errors, intervals and p-values.

        The errors take the active limits and the L1 penalty's zeros as known in advance. Where a
        limit may be active only by chance, the intervals and p-values allow for that, and an
        interval is then wider than its error implies. Only with ``C=np.inf`` are the figures the
        classical ones, and a penalty that is strong enough to make the p-values invalid gets a
        warning.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. The model keeps no rows, so it needs them again.
        alpha : float, default=0.05
            The significance level: the intervals have a coverage of ``1 - alpha``.
        cov_type : {"classical", "robust", "survey"}, default="classical"
            "robust" gives the sandwich errors (HC0), which do not assume that the model is right.
            Both count a weight as copies of its row. "survey" is the sandwich for sampling weights,
            whose scale does not matter.
        clusters : array-like of shape (n_samples,), default=None
            Each row's cluster or primary sampling unit, within which rows may be dependent. It
            implies a sandwich, with the small-sample correction of statsmodels and Stata.

        Returns
        -------
        DataFrame
            A row for each coefficient and intercept. The columns are ``coef``, ``std_error``,
            ``lower``, ``upper``, ``p_value``, ``odds_ratio``, ``odds_lower``, ``odds_upper``,
            ``held`` and ``limited_by``. The last names the active limits on that coefficient,
            which then has no p-value. If they leave it no freedom it is ``held``, and has no
            standard error either. One that separates the classes has no p-value, and an infinite
            error.

        See Also
        --------
        covariance : The covariance matrix behind these errors.
        test_constraints : Test whether the data contradict the constraints.
        mlproj.inspection.bootstrap : Errors and intervals from refits, for any model.
        constraint_report : The value and shadow price of each limit.

        References
        ----------
        * White, H. (1980). "A heteroskedasticity-consistent covariance matrix estimator and a
          direct test for heteroskedasticity."
        * Liang, K.-Y. and Zeger, S. L. (1986). "Longitudinal data analysis using generalized linear
          models."

        Examples
        --------
        The coefficient of age is held at its bound, so it has no standard error.

        >>> import numpy as np
        >>> from mlproj import ConstrainedLogisticRegression
        >>> from mlproj.constraints import NonPositive
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
        >>> model = ConstrainedLogisticRegression(NonPositive("Age"), C=np.inf).fit(X, y)
        >>> model.summary(X, y)[["coef", "std_error", "held"]].round(3)
                    coef  std_error   held
        feature
        Seniority -0.100      0.006  False
        Age        0.000        NaN   True
        intercept -0.284      0.047  False
        """
        if not 0 < check_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
        arguments = X, y, sample_weight, sensitive_features, reference_proba
        with single_threaded_blas():
            return summarize(
                self._estimates("summary", arguments, cov_type, clusters), float(alpha)
            )

    def covariance(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
        *,
        cov_type: str = "classical",
        clusters: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients, given the limits that are active.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`.
        cov_type, clusters
            As in `summary`.

        Returns
        -------
        DataFrame
            Its rows and columns are the rows of `summary`, and its diagonal is the square of
            ``std_error``. A ``held`` coefficient has zeros. One whose error is infinite has NaN for
            its covariances.

        See Also
        --------
        summary : Standard errors, intervals and p-values.
        mlproj.inspection.bootstrap : Errors that let the set of active limits vary.

        Examples
        --------
        The standard error of the difference between two coefficients:

        >>> import numpy as np
        >>> from mlproj import ConstrainedLogisticRegression
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
        >>> covariance = ConstrainedLogisticRegression(C=np.inf).fit(X, y).covariance(X, y)
        >>> contrast = np.array([1, -1, 0])
        >>> print(f"{np.sqrt(contrast @ covariance @ contrast):.4f}")
        0.0083
        """
        arguments = X, y, sample_weight, sensitive_features, reference_proba
        with single_threaded_blas():
            return self._estimates("covariance", arguments, cov_type, clusters).covariance()

    def test_constraints(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
        *,
        null: str = "hold",
        keep: str | Iterable[str] = (),
    ) -> ConstraintTest:
        """Test whether the data contradict the linear limits, or show an effect within them.

        The likelihood ratio is referred to its chi-bar-square distribution.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. Weights count as repeated rows.
        null : {"hold", "equal"}, default="hold"
            "hold" tests the hypothesis that the limits hold, against the fit without them. "equal"
            tests the hypothesis that they are all equalities, against this fit. With a sign, that
            is the one-sided test for an effect, and with `Ordered` the test for a trend.
        keep : str or list of str, default=()
            The names of constraints that are not tested, and that both models have, such as a
            `Fixed` offset. A name is a key of the dict of constraints, or else the class's name.

        Returns
        -------
        ConstraintTest
            It has the ``statistic``, the ``pvalue``, and the ``weights`` of the chi-square
            distributions with 0, 1, 2 and more degrees of freedom.

        Raises
        ------
        ValueError
            If the fit has a penalty, class weights or limits of another kind, or if a model has
            no finite optimum.

        See Also
        --------
        summary : Standard errors and Wald intervals of the coefficients.
        constraint_report : The value and shadow price of each limit.

        References
        ----------
        * Silvapulle, M. J. and Sen, P. K. (2005). *Constrained Statistical Inference*.

        Examples
        --------
        Test the hypothesis that, at equal seniority, the risk of a bad loan does not rise with age.

        >>> import numpy as np
        >>> from mlproj import ConstrainedLogisticRegression
        >>> from mlproj.constraints import NonPositive
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
        >>> model = ConstrainedLogisticRegression(NonPositive("Age"), C=np.inf).fit(X, y)
        >>> test = model.test_constraints(X, y)
        >>> print(f"statistic {test.statistic:.2f}, p-value {test.pvalue:.3f}")
        statistic 6.54, p-value 0.005

        Test whether the risk falls with seniority, with the sign of age kept in both models.

        >>> signs = {"age": NonPositive("Age"), "seniority": NonPositive("Seniority")}
        >>> model = ConstrainedLogisticRegression(signs, C=np.inf).fit(X, y)
        >>> test = model.test_constraints(X, y, null="equal", keep="age")
        >>> print(f"statistic {test.statistic:.0f}, weights {test.weights}")
        statistic 327, weights [0.5 0.5]
        """
        check_is_fitted(self)
        self._check_settings()
        check_choice(null, "null", ["hold", "equal"])
        with single_threaded_blas():
            data = self._read(X, y, sample_weight, sensitive_features, reference_proba, reset=False)
            fit, active = self._rebuild_last_fit(data, "test_constraints")
            require_testable(fit.problem, self.result_, self.constraints, self.class_weight)
            kept, settings = kept_names(keep, fit.problem), self._engine_settings(Progress(0))
            warn_unless_counts(
                data.sample_weight,
                "The test takes each weight as that many rows, so its p-value is not valid for "
                "sampling weights. For those, use summary with cov_type='survey'.",
            )
            test = ratio_test_of_limits if null == "hold" else ratio_test_of_effect
            return test(fit, self._parameters(), active, kept, settings)

    def _read_rows(self, X: UserData, *, reset: bool) -> Partitions:
        """Check X and return it in partitions. The bootstrap passes rows that it read once."""
        return X if isinstance(X, Partitions) else super()._read_rows(X, reset=reset)

    def _estimates(
        self, method: str, fit_arguments: tuple[UserData, ...], cov_type: str, clusters: UserData
    ) -> Estimates:
        """Return the last fit's `Estimates`, from the arguments of the public ``method``."""
        check_is_fitted(self)
        self._check_settings()
        check_choice(cov_type, "cov_type", ["classical", "robust", "survey"])
        data = self._read(*fit_arguments, reset=False)
        fit, active = self._rebuild_last_fit(data, method)
        sandwich = None
        if cov_type != "classical" or clusters is not None:
            sandwich = Sandwich.of(data, clusters, is_survey=cov_type == "survey")
        if cov_type != "survey" and clusters is None:
            warn_unless_counts(
                data.sample_weight,
                f"With cov_type={cov_type!r} each weight is taken as that many rows, so the errors "
                "can be far too small. For sampling weights, pass cov_type='survey'.",
            )
        if confident := confident_limits(fit.problem):
            # The held-out rows set only the intercept, so they must not narrow the errors.
            visible = HoldOut(data, confident).visible
            weight = data.sample_weight.map(np.minimum, visible.sample_weight)
            fit = self._state(replace(visible, sample_weight=weight))
            fit.rescale()
        is_separated = self.result_.status is Status.UNBOUNDED
        return Estimates(fit.problem, data, self._parameters(), active, sandwich, is_separated)

    def _degrees_of_freedom(self, *fit_arguments: UserData) -> float:
        """Return the effective number of parameters on the face of the active limits."""
        self._check_settings()
        with single_threaded_blas():
            data = self._read(*fit_arguments, reset=False)
            fit, active = self._rebuild_last_fit(data, "An information criterion")
            return Face(fit.problem, self._parameters(), active).degrees_of_freedom()

    def _rebuild_last_fit(self, data: TrainingData, method: str) -> tuple[Fit, ActiveSet]:
        """Rebuild the last fit from ``data``, and return it with its active set.

        If the data do not reproduce the stored objective and report, a ValueError names the public
        ``method`` that needed them.
        """
        fit = self._state(data)
        fit.rescale()
        state = stored_state(fit.problem, self._parameters(), self.result_.fun, self._report_rows)
        if state is None:
            raise ValueError(
                f"{method} needs the data and the settings of the last fit, but these give "
                "another objective or report. Pass the same arguments as to fit, or fit again."
            )
        return fit, state
