"""A classifier's score as one SQL expression."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlproj._core import format_list
from mlproj._rows import column_names
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.additive._fitted import choose_score
from mlproj.additive.terms import Pair
from mlproj.export._effects import pair_sql, term_sql
from mlproj.export._syntax import as_float, identifier, number, total
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.ordinal import ConstrainedOrdinalRegression

_MODELS = ConstrainedLogisticRegression, ConstrainedOrdinalRegression, ConstrainedAdditiveClassifier


def to_sql(
    model: BaseEstimator,
    label: Hashable = None,
    *,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    table: str | None = None,
) -> str:
    """Write a fitted classifier's score as one expression in standard SQL.

    The score is `decision_function`, or for ordered classes `latent_score`. An additive model reads
    NULL, special values, unseen levels and far values as it does in Python, but gives no warning.
    In a logistic or ordinal model, a NULL in a column that has an effect makes the score NULL.

    Parameters
    ----------
    model : estimator
        A fitted `ConstrainedLogisticRegression`, `ConstrainedOrdinalRegression` or
        `ConstrainedAdditiveClassifier`.
    label : class label, default=None
        The class whose score is meant. Only a multinomial model needs it. The first of two classes,
        or the lowest of ordered ones, reverses the sign.
    columns : list of str or dict, default=None
        The name in the database of each column of X, or a dict that renames some. None means the
        names seen in `fit`, or "x0", "x1" and so on if X had none.
    table : str, default=None
        A table's name or alias to put before each column. Without it, SQLite reads the name of a
        column that does not exist as text, and reports no error.

    Returns
    -------
    str
        The expression, for a SELECT list or a WHERE clause. Names are in double quotes and levels
        in single quotes, with any such quote inside them doubled.

    Examples
    --------
    >>> import sqlite3
    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.export import to_sql
    >>> credit = load_credit()
    >>> X, y = credit[["Income", "Seniority", "Home"]], credit["Status"] == "bad"
    >>> model = ConstrainedAdditiveClassifier().fit(X, y)
    >>> database = sqlite3.connect(":memory:")
    >>> n_rows = X.to_sql("loans", database)
    >>> query = f"SELECT {to_sql(model, table='loans')} FROM loans LIMIT 2"
    >>> [round(score, 2) for (score,) in database.execute(query)]
    [-1.15, -1.61]
    >>> model.decision_function(X[:2]).round(2).tolist()
    [-1.15, -1.61]
    >>> database.close()
    """
    if not isinstance(model, _MODELS):
        raise TypeError(
            f"to_sql takes a {', '.join(kind.__name__ for kind in _MODELS[:-1])} or "
            f"{_MODELS[-1].__name__}; got {type(model).__name__}. From a search, pass its "
            "best_estimator_. From a Pipeline, pass its last step, and write the others in SQL."
        )
    check_is_fitted(model)
    names, every = _quoted_columns(model, columns, table), np.atleast_2d(model.coef_)
    score, sign = choose_score(model._scored_classes(), len(every), label)
    coef, terms = sign * every[score], []
    if isinstance(model, ConstrainedAdditiveClassifier):
        for at, (block, span) in enumerate(model._basis()):
            if isinstance(block, Pair):
                terms.append(
                    pair_sql(block, coef[span], [names[column] for column in block.columns])
                )
            else:
                terms.append(term_sql(block, coef[span], names[at]))
    else:
        terms = [f"{number(coef[at])} * {as_float(names[at])}" for at in np.flatnonzero(coef)]
    return total([number(sign * getattr(model, "intercept_", [0.0])[score]), *terms])


def _quoted_columns(
    model: BaseEstimator, given: Sequence[str] | Mapping[str, str] | None, table: str | None
) -> list[str]:
    """Return the quoted name of each of the model's columns, after that of the ``table`` if any."""
    size, fitted = model.n_features_in_, column_names(model)
    if given is None or isinstance(given, Mapping):
        own, renamed = (
            [f"x{at}" if fitted is None else str(fitted[at]) for at in range(size)],
            given or {},
        )
        if unknown := [name for name in renamed if name not in own]:
            raise ValueError(f"columns renames {unknown}, but the model has {format_list(own)}.")
        given = [renamed.get(name, name) for name in own]
    if (
        isinstance(given, str)
        or len(given) != size
        or not all(isinstance(x, str) and x for x in given)
    ):
        raise ValueError(f"columns must list a name for each of the {size} columns; got {given!r}.")
    folded = [name.lower() for name in given]
    if len(set(folded)) < size:
        alike = [name for name in given if folded.count(name.lower()) > 1]
        raise ValueError(
            f"Most databases cannot tell the columns {alike} apart. Rename them there, and pass "
            "the new names as columns=[...]."
        )
    prefix = "" if table is None else f"{identifier(table)}."
    return [prefix + identifier(name) for name in given]
