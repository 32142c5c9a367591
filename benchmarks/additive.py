"""Compare monotone additive fits with pyGAM's, measure a large fit, and write the manual's tables.

Usage: python benchmarks/additive.py [share of the rows]
With a share, the tables are only printed.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from pygam import LogisticGAM, f, s
from pygam.terms import TermList
from scipy.special import expit
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from timing import publish, timed

from mlproj import ConstrainedAdditiveClassifier
from mlproj.constraints import Shape
from mlproj.datasets import load_credit, load_flights

PYGAM_SHAPES = {"increasing": "monotonic_inc", "decreasing": "monotonic_dec"}


def curves(n_rows, n_columns):
    """Return rows whose log-odds rise with each of the first half of the columns."""
    rng = np.random.default_rng(0)
    X, scores = rng.normal(size=(n_rows, n_columns)), np.zeros(n_rows)
    for column in range(n_columns):
        curve = np.tanh if column < n_columns // 2 else np.cos
        scores += curve((1 + column % 3) * X[:, column]) / 2
    y = rng.random(n_rows) < expit(scores - scores.mean())
    return pd.DataFrame(X, copy=False), y, dict.fromkeys(range(n_columns // 2), "increasing")


def tables(share):
    credit = load_credit().dropna()  # pyGAM takes no missing cells.
    shapes = {"Income": "decreasing", "Seniority": "decreasing", "Amount": "increasing"}
    yield "Credit", credit.drop(columns="Status"), credit["Status"] == "bad", shapes
    flights = load_flights().dropna().sample(frac=share, random_state=0)
    late = flights.pop("arr_delay") > 15
    yield "Flights", flights, late, {"dep_delay": "increasing"}
    yield "Simulated", *curves(int(115_000 * share), 8), 15 / 115


def compare(name, X, y, shapes, train_size=0.75):
    train, test = train_test_split(np.arange(len(X)), train_size=train_size, random_state=0)
    y, text = np.asarray(y), X.select_dtypes(exclude="number").columns
    model = ConstrainedAdditiveClassifier([Shape(*each) for each in shapes.items()])
    own, _ = timed(lambda: model.fit(X.iloc[train], y[train]))
    coded = X.assign(**{x: pd.factorize(X[x])[0] for x in text}).to_numpy(float)

    def fit_pygam():
        terms = [
            f(at) if x in text else s(at, constraints=PYGAM_SHAPES.get(shapes.get(x)))
            for at, x in enumerate(X)
        ]
        return LogisticGAM(TermList(*terms)).fit(coded[train], y[train])

    other, peer = timed(fit_pygam)
    predictions = model.predict_proba(X.iloc[test]), peer.predict_proba(coded[test])
    return [
        f"{name}, {len(train):,} x {X.shape[1]}",
        f"{own:.3f}",
        f"{other:.2f}",
        f"{other / own:.1f}",
        *(f"{log_loss(y[test], each):.4f}" for each in predictions),
    ]


def large_fit(n_rows):
    X, y, shapes = curves(n_rows, 20)
    model = ConstrainedAdditiveClassifier(Shape(list(shapes), "increasing"))
    tracemalloc.start()
    start = time.perf_counter()
    model.fit(X, y)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [f"{n_rows:,} x 20", f"{8 * X.size / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{seconds:.1f}"]


if __name__ == "__main__":
    share = float(sys.argv[1]) if sys.argv[1:] else 1.0
    show = print if sys.argv[1:] else publish
    header = ["Training rows", "mlproj (s)", "pyGAM (s)", "Ratio", "Held-out loss", "pyGAM's"]
    show("benchmarks-models.md", "pygam", header, [compare(*each) for each in tables(share)])
    header = ["Rows", "X (MB)", "Fit (MB)", "Fit (s)"]
    show("benchmarks-models.md", "memory", header, [large_fit(int(1_000_000 * share))])
