"""Read the components, points and boxes that constraints on a mixture are given."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlproj._core import Axis, align, as_numbers, check_number, is_table
from mlproj._limits import TableLayout
from mlproj._rows import UserData


def check_component(component: object, layout: TableLayout) -> int:
    """Return a component's number as an int, or raise if the mixture has no such component."""
    if not isinstance(component, Integral) or isinstance(component, bool):
        raise TypeError(f"A component must be an integer; got {component!r}.")
    if not 0 <= int(component) < layout.n_components:
        raise ValueError(
            f"There is no component {component}: with n_components={layout.n_components} "
            f"they are numbered from 0 to {layout.n_components - 1}."
        )
    return int(component)


def select_components(components: UserData, layout: TableLayout) -> list[int]:
    """Return checked component numbers, from one number, several, or None for all."""
    if components is None:
        return list(range(layout.n_components))
    listed = components if np.ndim(components) else [components]
    if not len(listed):
        raise ValueError("components is empty; pass None to select every component.")
    return [check_component(component, layout) for component in listed]


def read_point(
    point: UserData, argument: str, layout: TableLayout
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the features that a user's point gives values for, and the values.

    The point is one number for all numeric features, a value for each, or a mapping from features
    to values. ``argument`` is its name in errors, and ``layout`` has the features' names and
    number.
    """
    named = isinstance(point, pd.Series) and layout.feature_names is not None
    if isinstance(point, Mapping) or named:
        pairs = [
            (feature, check_number(value, argument))
            for key, value in point.items()
            for feature in layout.numeric_features(key)
        ]
        features = [feature for feature, _ in pairs]
        if not features or len(set(features)) < len(features):
            raise ValueError(f"{argument} must name features, each only once; got {point!r}.")
        return np.array(features), np.array([value for _, value in pairs])
    chosen = layout.numeric_features(None)
    values = as_numbers(align(point, argument, layout.feature_axis(chosen)), argument)
    if values.shape not in ((), chosen.shape):
        raise ValueError(
            f"{argument} needs one value for each of the {len(chosen)} features; "
            f"got shape {values.shape}."
        )
    return chosen, np.broadcast_to(values, len(chosen))


def align_mean_limit(
    limit: UserData, argument: str, components: Axis, features: Axis, fill: float
) -> ArrayLike:
    """Arrange the lower or upper bounds of `MeanBounds` to broadcast to components by features.

    Labelled input is matched by label, and what it omits gets ``fill``. With one feature, a flat
    list has a bound for each component. ``argument`` is the name in errors.
    """
    parts = limit.values() if isinstance(limit, Mapping) else limit
    is_flat = not is_table(limit) and np.iterable(parts) and not any(map(np.iterable, parts))
    if len(features) == 1 and is_flat and len(limit) > 1:
        return np.reshape(align(limit, argument, features, components, fill=fill), (-1, 1))
    return align(limit, argument, components, features, fill=fill)
