import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def table():
    """Three columns, and a target of two classes in which b has a negative coefficient."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc"))
    return X, np.where(X @ [1, -1, 0.5] + rng.logistic(size=300) > 1, "good", "bad")
