"""Read the components, points and boxes that constraints on a mixture are given."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mlproj._core import Axis, align, as_numbers, check_number, is_table, select_features
from mlproj._limits import BlockLayout


def check_component(component: Any, layout: BlockLayout) -> int:
    if not isinstance(component, Integral) or isinstance(component, bool):
        raise TypeError(f"A component must be an integer; got {component!r}.")
    if not 0 <= int(component) < layout.n_components:
        raise ValueError(
            f"There is no component {component}: with n_components={layout.n_components} "
            f"they are numbered from 0 to {layout.n_components - 1}."
        )
    return int(component)


def select_components(components: Any, layout: BlockLayout) -> list[int]:
    if components is None:
        return list(range(layout.n_components))
    listed = components if np.ndim(components) else [components]
    if not len(listed):
        raise ValueError("components is empty; pass None to select every component.")
    return [check_component(component, layout) for component in listed]


def read_point(point: Any, argument: str, layout: BlockLayout) -> tuple[np.ndarray, np.ndarray]:
    """Return the features that a point gives values for, and those values."""
    named = isinstance(point, pd.Series) and layout.feature_names is not None
    if isinstance(point, Mapping) or named:
        pairs = [
            (feature, check_number(value, argument))
            for key, value in point.items()
            for feature in select_features(key, layout.feature_names, layout.n_features)
        ]
        features = [feature for feature, _ in pairs]
        if not features or len(set(features)) < len(features):
            raise ValueError(f"{argument} must name features, each only once; got {point!r}.")
        return np.array(features), np.array([value for _, value in pairs])
    values = as_numbers(align(point, argument, layout.feature_axis()), argument)
    if values.shape not in ((), (layout.n_features,)):
        raise ValueError(
            f"{argument} needs one value for each of the {layout.n_features} features; "
            f"got shape {values.shape}."
        )
    return np.arange(layout.n_features), np.broadcast_to(values, layout.n_features)


def align_mean_limit(
    limit: Any, argument: str, components: Axis, features: Axis, fill: float
) -> Any:
    """Align one side of a box of means. With one feature, a flat limit runs over components."""
    parts = limit.values() if isinstance(limit, Mapping) else limit
    is_flat = not is_table(limit) and np.iterable(parts) and not any(map(np.iterable, parts))
    if len(features) == 1 and is_flat and len(limit) > 1:
        return np.reshape(align(limit, argument, features, components, fill=fill), (-1, 1))
    return align(limit, argument, components, features, fill=fill)
