"""Draw one effect of an additive model, or the interaction of two features."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mlproj._rows import Floats
from mlproj.inspection._canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as MatplotlibAxis

_PANELS_IN_A_ROW = 3
# With more levels than the first, a panel takes a whole row. Past the second, names would overlap.
_NARROW_LEVELS, _NAMED_LEVELS = 20, 60


class Axis(NamedTuple):
    """A feature along an axis: its kind of term, and the distinct values that are tabulated.

    ``marks`` are quantiles of a numeric feature, and ``shares`` each level's share of the rows.
    """

    name: str
    kind: str
    values: pd.Series
    marks: Floats | None
    shares: Floats | None

    @property
    def places(self) -> Floats:
        """Where each value lies on the axis. Levels are at 0, 1, 2 and so on."""
        return (
            np.arange(len(self.values), dtype=float)
            if self.kind == "levels"
            else self.values.to_numpy(float)
        )

    @property
    def edges(self) -> Floats:
        """The ends of the stretch of the axis that each value stands for."""
        places = self.places
        if self.kind == "levels":
            return np.append(places, len(places)) - 0.5
        if self.kind == "bins":
            low, high = np.clip(places[[0, -1]], *self.view)
            end = places[-1] + ((high - low) or 1) / 8
            return np.append(places, end if self.marks is None else max(end, self.marks[-1]))
        return np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])

    @property
    def view(self) -> tuple[float, float]:
        """The range to show: that of the marks, widened on each side by half of its width."""
        if self.marks is None or not (width := np.ptp(self.marks)):
            return -np.inf, np.inf
        return self.marks[0] - width / 2, self.marks[-1] + width / 2

    def is_shown(self, values: pd.Series) -> pd.Series:
        """Return a mask of the values that lie in the `view`, or are missing."""
        if self.kind in ("levels", "bins"):
            return pd.Series(True, values.index)
        return values.isna() | values.astype(float).between(*self.view)


def new_panels(features: list[Axis]) -> np.ndarray:
    """Return the axes of a new figure for these features, three to a row unless one is wide."""
    width, spots, taken = min(len(features), _PANELS_IN_A_ROW), [], 0
    for feature in features:
        is_wide = feature.kind == "levels" and len(feature.values) > _NARROW_LEVELS
        width = _PANELS_IN_A_ROW if is_wide else width
        taken += -taken % _PANELS_IN_A_ROW if is_wide else 0
        row, first = divmod(taken, _PANELS_IN_A_ROW)
        spots.append((row, slice(first, None if is_wide else first + 1)))
        taken += _PANELS_IN_A_ROW if is_wide else 1
    height = spots[-1][0] + 1
    placeholder = axes(None, figsize=(3.4 * width, 2.6 * height))
    figure = placeholder.figure
    placeholder.remove()
    grid = figure.add_gridspec(height, width)
    return np.fromiter((figure.add_subplot(grid[spot]) for spot in spots), object)


def value_range(
    tables: list[tuple[pd.DataFrame, list[Axis]]], others: list[float]
) -> tuple[float, float]:
    """Return one range for the shown effects of all tables, and for the ``others``.

    It covers their bands too, but only up to a quarter of the effects' range beyond them, or one
    unit.
    """
    effects, bands = [0.0, *others], [0.0]
    for table, own in tables:
        for axis, column in zip(own, ("value", "other_value"), strict=False):
            table = table[axis.is_shown(table[column])]
        effects += table["effect"].tolist()
        bands += table.filter(["lower", "upper"]).dropna().to_numpy().ravel().tolist()
    reach = max(np.ptp(effects) / 4, 1.0)
    every = [*effects, *np.clip(bands, min(effects) - reach, max(effects) + reach)]
    margin = (np.ptp(every) or 1.0) / 12
    return min(every) - margin, max(every) + margin


def draw_effect(
    ax: Axes,
    table: pd.DataFrame,
    axis: Axis,
    special: dict[Hashable, float],
    scale: tuple[float, float],
) -> None:
    """Draw one feature's table from ``effect``, with ``scale`` as the range of the effects.

    Levels are bars, bins steps, and any other kind a line. The effects of a missing cell and of the
    ``special`` values are dotted level lines.
    """
    missing = table["value"].isna()
    known, places = table[~missing], axis.places
    foot = ax.get_xaxis_transform()
    if axis.kind == "levels" and axis.shares is not None and axis.shares.any():
        ax.vlines(
            places, 0, 0.07 * axis.shares / axis.shares.max(), color="k", lw=2, transform=foot
        )
    elif axis.marks is not None:
        ax.vlines(axis.marks, 0, 0.05, color="k", lw=0.8, transform=foot)
    band = known.filter(["lower", "upper"]).to_numpy().T
    if axis.kind == "levels":
        ax.bar(places, known["effect"])
        if len(band):
            ax.vlines(places, *band, color="0.25", lw=1)
    elif axis.kind == "bins":
        ax.stairs(known["effect"], axis.edges, baseline=None)
        if len(band):
            lower, upper = np.c_[band, band[:, -1]]
            ax.fill_between(axis.edges, lower, upper, step="post", alpha=0.2, lw=0)
    else:
        ax.plot(places, known["effect"].to_numpy())
        if len(band):
            ax.fill_between(places, *band, alpha=0.2, lw=0)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    levels = {"missing": table.loc[missing, "effect"].iloc[0]} if missing.any() else {}
    levels |= {str(code): effect for code, effect in special.items()}
    for number, (name, effect) in enumerate(levels.items(), 1):
        ax.axhline(effect, color=f"C{number}", ls=":", label=name.replace("$", r"\$"))
    if levels:
        # Inside the panel, a line could run through its own legend.
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2)
    ax.set_ylim(scale)
    if (spec := ax.get_subplotspec()) is None or spec.is_first_col():
        ax.set_ylabel("Effect on the log-odds")
    _label(ax, ax.xaxis, axis)


def draw_pair(ax: Axes, table: pd.DataFrame, both: list[Axis], scale: tuple[float, float]) -> None:
    """Draw a pair's table from ``effect`` as a heat map whose colours cover ``scale``."""
    first, second = both
    cells = table["effect"].to_numpy().reshape(len(first.values), len(second.values))
    reach = np.abs(scale).max()
    mesh = ax.pcolormesh(first.edges, second.edges, cells.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(mesh, ax=ax)
    if first.marks is not None:
        ax.vlines(first.marks, 0, 0.05, color="k", lw=0.8, transform=ax.get_xaxis_transform())
    if second.marks is not None:
        ax.hlines(second.marks, 0, 0.04, color="k", lw=0.8, transform=ax.get_yaxis_transform())
    _label(ax, ax.xaxis, first)
    _label(ax, ax.yaxis, second)


def _label(ax: Axes, side: MatplotlibAxis, axis: Axis) -> None:
    """Name the feature and its levels on one ``side`` of ``ax``, or cut that side to its view."""
    side.set_label_text(axis.name, parse_math=False)
    is_x, count = side is ax.xaxis, len(axis.values)
    if axis.kind == "levels":
        if count > _NAMED_LEVELS:
            side.set_ticks([0, count - 1], ["first", f"last of {count}"])
            return
        slant = {"rotation": 30, "ha": "right"} if count <= 8 else {"rotation": 90}
        size = "medium" if count <= 8 else "small" if is_x or count <= _NARROW_LEVELS else 3
        names = [str(value) for value in axis.values]
        side.set_ticks(
            axis.places, names, parse_math=False, fontsize=size, **(slant if is_x else {})
        )
    elif count:
        ax.locator_params("x" if is_x else "y", nbins=4)
        shown = np.clip(ends := axis.edges[[0, -1]], *axis.view)
        if np.array_equal(shown, ends) or shown[0] == shown[1]:
            return
        (ax.set_xlim if is_x else ax.set_ylim)(*shown)
        if is_x:
            ax.set_title(
                f"Full range: {ends[0]:.3g} to {ends[1]:.3g}", loc="left", fontsize="x-small"
            )
