"""RateParity against fairlearn's ExponentiatedGradient: time, gap and accuracy."""

import numpy as np
import pandas as pd
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from timing import publish, timed

from mlproj import ConstrainedLogisticRegression
from mlproj.constraints import RateParity
from mlproj.datasets import load_credit, load_flights

GAP, SPEEDUP = 0.01, 3


def tables():
    credit = load_credit().dropna()
    yield (
        "Credit, by owning a home",
        credit.drop(columns="Status"),
        credit.Status == "bad",
        credit.Home == "owner",
    )
    flights = load_flights().dropna()
    yield (
        "Flights, by evening",
        flights.drop(columns="arr_delay"),
        flights.arr_delay > 15,
        flights.hour >= 17,
    )


def ours(X, y, group):
    return (
        ConstrainedLogisticRegression(RateParity(GAP)).fit(X, y, sensitive_features=group).predict
    )


def theirs(X, y, group):
    # Its bound is on each group's distance from the overall rate. The smaller group is further.
    bound = GAP * max(group.mean(), 1 - group.mean())
    model = ExponentiatedGradient(LogisticRegression(), DemographicParity(difference_bound=bound))
    model.fit(X, y, sensitive_features=group)
    members = [(weight, model.predictors_[key]) for key, weight in model.weights_.items()]
    return lambda rows: sum(weight * member.predict(rows) for weight, member in members)


def figures(predict, X, y, group):
    chosen = predict(X).astype(float)
    gap = abs(chosen[group].mean() - chosen[~group].mean())
    return f"{gap:.4f}", f"{np.where(y, chosen, 1 - chosen).mean():.3f}"


def main():
    rows = []
    for name, frame, y, group in tables():
        X = scale(pd.get_dummies(frame, dtype=float))
        parts = train_test_split(
            X, y.to_numpy(int), group.to_numpy(), test_size=0.3, random_state=0
        )
        train, test, times = parts[::2], parts[1::2], []
        for tool, fit in (("mlproj", ours), ("fairlearn", theirs)):
            seconds, predict = timed(lambda fit=fit, train=train: fit(*train))
            times.append(seconds)
            rows.append(
                [name, tool, f"{seconds:.3f}", *figures(predict, *train), *figures(predict, *test)]
            )
        print(f"{name}: {times[1] / times[0]:.1f}x (needs {SPEEDUP}x)")
    header = [
        "Table",
        "Tool",
        "Seconds",
        "Training gap",
        "Training accuracy",
        "Held-out gap",
        "Held-out accuracy",
    ]
    publish("benchmarks-models.md", "rates", header, rows)


if __name__ == "__main__":
    main()
