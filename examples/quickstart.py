"""Fit a credit model and cluster penguins under constraints, beside the free fits."""

import pandas as pd
from sklearn.metrics import adjusted_rand_score, log_loss, recall_score, roc_auc_score
from sklearn.model_selection import train_test_split

from mlproj import ConstrainedGaussianMixture, ConstrainedLogisticRegression
from mlproj import constraints as c
from mlproj.datasets import load_credit, load_penguins


def show(title, models, quality):
    print(f"\n{title}\n{'=' * len(title)}")
    report = models["constrained"].constraint_report()
    print(report.to_string(index=False, float_format="{:.4g}".format))
    print("\nOn held-out rows:")
    print(pd.DataFrame({name: quality(model) for name, model in models.items()}).round(3))


def credit():
    table = load_credit().dropna()
    y, young = table.pop("Status") == "bad", table["Age"] < 30
    X = pd.get_dummies(table, drop_first=True, dtype=float)
    X, X_test, y, y_test, young, young_test = train_test_split(X, y, young, random_state=0)
    limits = {
        "lowers risk": c.NonPositive(["Income", "Assets", "Seniority"]),
        "raises risk": c.NonNegative(["Debt", "Expenses", "Amount"]),
        "age parity": c.ScoreParity(max_gap=0.2),
        "missed defaults": c.ClassLoss(label=True, max_loss=0.7),
    }
    models = {
        "free": ConstrainedLogisticRegression().fit(X, y),
        "constrained": ConstrainedLogisticRegression(limits).fit(X, y, sensitive_features=young),
    }

    def quality(model):
        score = model.decision_function(X_test)
        return {
            "AUC": roc_auc_score(y_test, score),
            "log loss": log_loss(y_test, model.predict_proba(X_test)),
            "defaults caught": recall_score(y_test, model.predict(X_test)),
            "age gap in log-odds": score[young_test].mean() - score[~young_test].mean(),
        }

    show("Credit risk, with signs, age parity and a limit on missed defaults", models, quality)


def penguins():
    columns = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
    table = load_penguins().dropna(subset=columns)
    X = (table[columns] - table[columns].mean()) / table[columns].std()
    X, X_test, _, species = train_test_split(X, table["species"], random_state=0)
    limits = {
        "order": c.OrderedMeans("flipper_length_mm"),
        "shape": c.EigenvalueRatio(max_ratio=10),
        "spread": c.TotalVariance(upper=1.1),
    }
    models = {
        name: ConstrainedGaussianMixture(3, constraints=given, random_state=0).fit(X)
        for name, given in {"free": None, "constrained": limits}.items()
    }

    def quality(model):
        return {
            "log-likelihood per row": model.score(X_test),
            "agreement with species": adjusted_rand_score(species, model.predict(X_test)),
        }

    show("Penguins, with ordered means and limits on shape and spread", models, quality)


if __name__ == "__main__":
    credit()
    penguins()
