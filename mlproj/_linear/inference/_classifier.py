"""The methods that give standard errors and tests of a linear classifier's coefficients."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mlproj._core import Progress, check_choice, check_number
from mlproj._limits import TrainingData
from mlproj._linear.inference._criteria import LikelihoodClassifier
from mlproj._linear.inference._face import ActiveSet, Face
from mlproj._linear.inference._likelihood_ratio import (
    ConstraintTest,
    likelihood_ratio,
    require_testable,
)
from mlproj._linear.inference._sandwich import Sandwich
from mlproj._linear.inference._summary import summarize
from mlproj._linear.problem._problem import Problem
from mlproj._linear.rates._confidence import HoldOut, confident_limits
from mlproj._linear.solve._report import stored_state
from mlproj._rows import UserData, single_threaded_blas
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
        """Tabulate the coefficients with Wald intervals, given the limits that are active.

        The active limits and the L1 penalty's zeros are taken as known in advance. Weights count
        as repeated rows. Only with ``C=np.inf`` are the figures the classical ones, and a penalty
        that is strong enough to make the p-values invalid gets a warning.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. The model keeps no rows, so it needs them again.
        alpha : float, default=0.05
            The significance level: the intervals have a coverage of ``1 - alpha``.
        cov_type : {"classical", "robust"}, default="classical"
            "robust" gives the sandwich errors (HC0), which do not assume that the model is right.
        clusters : array-like of shape (n_samples,), default=None
            Each row's cluster, within which rows may be dependent. It implies "robust", with the
            small-sample correction of statsmodels and Stata.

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
        test_constraints : Test whether the data contradict the constraints.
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
        check_is_fitted(self)
        self._check_settings()
        if not 0 < check_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
        check_choice(cov_type, "cov_type", ["classical", "robust"])
        with single_threaded_blas():
            data = self._read(X, y, sample_weight, sensitive_features, reference_proba, reset=False)
            (problem, active), parameters = (
                self._rebuild_last_fit(data, "summary"),
                self._parameters(),
            )
            sandwich = None
            if cov_type == "robust" or clusters is not None:
                sandwich = Sandwich.of(data, clusters)
            if confident := confident_limits(problem):
                # The held-out rows set only the intercept, so they must not narrow the errors.
                visible = HoldOut(data, confident).visible
                fit = self._state(
                    replace(
                        visible,
                        sample_weight=data.sample_weight.map(np.minimum, visible.sample_weight),
                    )
                )
                fit.rescale()
                problem = fit.problem
            is_separated = self.result_.status is Status.UNBOUNDED
            return summarize(
                problem, data, parameters, active, float(alpha), sandwich, is_separated
            )

    def test_constraints(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
    ) -> ConstraintTest:
        """Test whether the data contradict the linear limits on coefficients.

        The null hypothesis is that all limits hold. The likelihood ratio against the free fit is
        referred to its chi-bar-square distribution at the least favourable point.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. Weights count as repeated rows.

        Returns
        -------
        ConstraintTest
            It has the ``statistic``, the ``pvalue``, and the ``weights`` of the chi-square
            distributions with 0, 1, 2 and more degrees of freedom.

        Raises
        ------
        ValueError
            If the fit has a penalty, class weights or limits of another kind, or if the free model
            has no finite optimum.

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
        """
        check_is_fitted(self)
        self._check_settings()
        with single_threaded_blas():
            data = self._read(X, y, sample_weight, sensitive_features, reference_proba, reset=False)
            problem, active = self._rebuild_last_fit(data, "test_constraints")
            require_testable(problem, self.result_, self.constraints, self.class_weight)
            free = copy.copy(self)
            free.constraints = None
            settings = self._engine_settings(Progress(0))
            return likelihood_ratio(
                problem, self._parameters(), active, free._state(data), settings
            )

    def _degrees_of_freedom(self, *fit_arguments: UserData) -> float:
        """Return the effective number of parameters on the face of the active limits."""
        self._check_settings()
        with single_threaded_blas():
            data = self._read(*fit_arguments, reset=False)
            problem, active = self._rebuild_last_fit(data, "An information criterion")
            return Face(problem, self._parameters(), active).degrees_of_freedom()

    def _rebuild_last_fit(self, data: TrainingData, method: str) -> tuple[Problem, ActiveSet]:
        """Rebuild the last fit's problem from ``data``, and return it with its active set.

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
        return fit.problem, state
