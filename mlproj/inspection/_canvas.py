"""What the displays share. Matplotlib is imported only when something is drawn."""

from typing import Any


def axes(ax: Any, **subplots: Any) -> Any:
    """Return ``ax``, or if it is None the new axes of ``pyplot.subplots(**subplots)``."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Install it with: pip install "matplotlib>=3.9"'
        ) from error
    return pyplot.subplots(layout="constrained", **subplots)[1]
