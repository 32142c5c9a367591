"""The rows of a constraint report."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

REPORT_TYPES = {
    "constraint": str,
    "value": float,
    "lower": float,
    "upper": float,
    "active": bool,
    "shadow_price": float,
}


def report_frame(rows: Iterable[tuple[str, float, float, float, bool, float]]) -> pd.DataFrame:
    """Tabulate (constraint, value, lower, upper, active, shadow_price) tuples."""
    return pd.DataFrame(list(rows), columns=list(REPORT_TYPES)).astype(REPORT_TYPES)


ReportRow = tuple[str, float, float, float, bool, float]


def claim_pulls(pulls: np.ndarray, variables: np.ndarray, is_tight: np.ndarray) -> np.ndarray:
    """Price some bounds. The first tight one on a variable takes its pull out of ``pulls``."""
    prices, tight = np.zeros(len(variables)), np.flatnonzero(is_tight)
    taken, first = np.unique(variables[tight], return_index=True)
    prices[tight[first]], pulls[taken] = np.abs(pulls[taken]), 0
    return prices
