"""Small real tables for examples and experiments. They are installed with the package."""

from mlproj.datasets._loaders import load_credit, load_flights, load_hpc, load_penguins

__all__ = ["load_credit", "load_flights", "load_hpc", "load_penguins"]
