import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture
def raw():
    """Numbers with gaps, a skewed column, few values, text and an ordered categorical."""
    rng, n = np.random.default_rng(0), 600
    X = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.lognormal(size=n),
            "count": rng.choice([0, 1, 2, 7], n),
            "town": rng.choice(["p", "q", "r"], n),
            "grade": pd.Categorical(rng.choice(list("lmh"), n), list("lumh"), ordered=True),
        }
    )
    scores = np.sin(2 * X["a"]) + np.log(X["b"]) + (X["count"] == 1) - (X["town"] == "q")
    y = (rng.random(n) < expit(scores + (X["grade"] == "m"))).to_numpy()
    X.loc[::11, "a"] = X.loc[::17, "town"] = np.nan
    return X, y
