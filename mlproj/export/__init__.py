"""Take a fitted model out of Python."""

from mlproj.export._sql import to_sql

__all__ = ["to_sql"]
