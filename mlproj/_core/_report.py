"""The rows of a constraint report."""

from collections.abc import Iterable

import pandas as pd

ReportRow = tuple[str, float, float, float, bool, float]
REPORT_TYPES = {
    "constraint": str,
    "value": float,
    "lower": float,
    "upper": float,
    "active": bool,
    "shadow_price": float,
}


def report_frame(rows: Iterable[ReportRow]) -> pd.DataFrame:
    """Tabulate (constraint, value, lower, upper, active, shadow_price) tuples."""
    return pd.DataFrame(list(rows), columns=list(REPORT_TYPES)).astype(REPORT_TYPES)
